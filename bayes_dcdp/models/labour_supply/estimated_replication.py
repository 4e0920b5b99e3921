"""The estimates and tests of the paper's Tables 3, 4 and 15 to 17, beside ours on a simulated survey.

The paper's survey is not distributed. Ours is drawn at its estimates, so these rows show only whether
the estimators and tests behave as the paper's do. For step 1 its instruments are made as weak as
the paper's. An estimate misses if the paper's is outside its
95% interval, and a test misses if its verdict at the 10% level differs.
"""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.summaries import targets
from bayes_dcdp.errors import FitWarning
from bayes_dcdp.models.labour_supply.parameters import CURVATURES

_NOTE = "on one simulated survey"
_LEVEL = 0.1
_WEAK = 0.4  # The simulator's `strength` at which θ's standard error is typically the paper's.
# θ and φ, by instrument set, and then by table, estimator and dependent variable.
_PRINTED = {
    "trends": {
        (15, "fuller", "wage"): (1.75, 0.76),
        (15, "gmm", "wage"): (0.46, 0.61),
        (15, "gmm", "leisure"): (13.8, 0.17),
        (15, "gmm", "consumption"): (0.13, 1.38),
        (16, "fuller", "leisure"): (1.84, 0.76),
        (16, "fuller", "consumption"): (1.75, 0.77),
    },
    "years": {(17, "fuller", "wage"): (1.93, 0.76), (17, "gmm", "wage"): (0.08, 0.52)},
}
Row = tuple[str, float, float, float, str]


def _estimators(model: Any, survey: pd.DataFrame) -> list[Row]:
    rows = []
    for instrument_set, printed in _PRINTED.items():
        ours = model.with_options(instrument_set=instrument_set).compare_estimators(survey)
        for (table, estimator, dependent), curvatures in printed.items():
            row = ours.loc[estimator, dependent]
            for name, paper in zip(CURVATURES, curvatures):
                title = f"Table {table}, {estimator} with {dependent} on the left, {name}"
                rows.append((title, paper, row[name], 1.96 * row[f"{name}_se"], _NOTE))
    return rows


def _p_value(hypothesis: str, paper: float, ours: float) -> Row:
    agrees = (paper < _LEVEL) == (ours < _LEVEL)
    note = f"{_NOTE}, by Wald's test where the paper has a bootstrap"
    return f"Section 5.1, p-value of {hypothesis}", paper, ours, np.inf if agrees else 0.0, note


def _mrs(model: Any, survey: pd.DataFrame, dc: ModuleType) -> list[Row]:
    estimate = dc.mle(model.with_options(steps=1), survey)
    cobb_douglas = dc.wald_test(estimate, dict.fromkeys(CURVATURES, 1))
    ces = dc.wald_test(estimate, lambda p: p["leisure_curvature"] - p["consumption_curvature"])
    theta_error, phi_error = estimate.table["mle_se"][CURVATURES]
    strength = estimate.statistics["mrs_cragg_donald"]
    chosen = f"{_NOTE}; used to choose its instruments' strength, so no test of the paper"
    return [
        ("Table 3, Cragg-Donald statistic", 2.0, strength, 0.5, f"{_NOTE}; ours is clustered"),
        ("Table 3, s.e. of leisure_curvature", 1.23, theta_error, 0.3, chosen),
        ("Table 3, s.e. of consumption_curvature", 0.103, phi_error, 0.025, _NOTE),
        _p_value("Cobb-Douglas utility", 0.01, cobb_douglas.p_value),
        _p_value("CES utility", 0.06, ces.p_value),
    ]


def _euler(model: Any, survey: pd.DataFrame, dc: ModuleType) -> list[Row]:
    plain = dc.mle(model.with_options(steps=[1, 2]), survey).table
    extended = dc.mle(model.with_options(participation_term=True), survey).table
    gamma, gamma_error = plain.loc["intertemporal_curvature", ["mle", "mle_se"]]
    eta, eta_error = extended.loc["participation_utility", ["mle", "mle_se"]]
    note = f"{_NOTE}; the paper says only that it is negative and not significant, and sets it to 0"
    return [
        ("Table 4, intertemporal_curvature", 2.07, gamma, 1.96 * gamma_error, _NOTE),
        ("Table 4, s.e. of intertemporal_curvature", 0.656, gamma_error, 0.16, _NOTE),
        ("Section 5.2, participation_utility", 0.0, eta, 1.96 * eta_error, note),
    ]


def estimated_targets(model: Any, dc: ModuleType) -> pd.DataFrame:
    """`model` is a `LabourSupply` with its default options, and `dc` is the package."""
    weak, usual = (model.simulate(model.published(), seed=0, strength=s) for s in (_WEAK, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return targets(_mrs(model, weak, dc) + _euler(model, usual, dc) + _estimators(model, weak))
