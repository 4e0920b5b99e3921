"""The runs behind the figures in the card of `retirement`. All data are simulated."""

from typing import Any

import numpy as np
import pandas as pd
from common import fitted, report_coverage, report_recovery, run
from retirement_search import retirement_by_search

import bayes_dcdp as dc

MODEL = dc.models.Retirement()
TRUTH = MODEL.published()


def recovery() -> None:
    """All nine parameters, from 1,000 people."""
    data = MODEL.simulate(TRUTH, n=1000, seed=1)
    fit = fitted("retirement", MODEL, data)
    report_coverage(fit, TRUTH)
    print(dc.check(fit)["verdict"])


def _with_pay_known(name: str, model: Any, truth: dict[str, Any], n: int, **settings: Any) -> None:
    data = model.simulate(truth, n=n, seed=1)
    held = {part: truth[part] for part in ("income", "income_sd")}
    fit = fitted(f"retirement_{name}", model, data, fixed=held, **settings)
    report_coverage(fit, truth)
    print(dc.check(fit).loc["Numerical error", "verdict"])


def small_shocks() -> None:
    """A twentieth of the usual taste shocks. Risk to pay still smooths consumption."""
    _with_pay_known("small_shocks", MODEL, TRUTH | {"taste_scale": 0.01}, 1000, chains=2)


def jumps() -> None:
    """The same without risk to pay, so that consumption jumps and the fit is refused."""
    truth = TRUTH | {"taste_scale": 0.01, "income_sd": 0.0}
    try:
        _with_pay_known("jumps", MODEL.with_options(income_nodes=1), truth, 300, chains=2)
    except dc.InputError as error:
        print(error)


def other_values() -> None:
    """Maximum likelihood, far from where the searches start."""
    changes: list[dict[str, Any]] = [
        {"discount": 0.9, "risk_aversion": 3.0, "disutility": 0.1, "taste_scale": 0.05},
        {"discount": 0.98, "risk_aversion": 0.7, "disutility": 1.2, "taste_scale": 0.5},
    ]
    for change in changes:
        data = MODEL.simulate(TRUTH | change, n=1000, seed=2)
        table = dc.mle(MODEL, data, starts=1).table
        print(table.round(4))
        report_recovery("MLE", table["mle"], table["mle_se"], TRUTH | change)


def accuracy() -> None:
    """The default solver against value iteration with a global search, at 1,500 workers' states."""
    grid = pd.MultiIndex.from_product([range(25), range(1, 61)])
    states = grid.to_frame(index=False, name=["period", "wealth"])
    changes: list[dict[str, Any]] = [
        {},
        {"risk_aversion": 1.0, "discount": 0.97, "disutility": 0.8},
        {"risk_aversion": 0.6, "discount": 0.98, "disutility": 1.5, "taste_scale": 0.5},
        {"risk_aversion": 3.0, "discount": 0.9, "income_sd": 0.5},
        {"taste_scale": 0.05, "income_sd": 0.2},
        {"taste_scale": 0.01},
        {"taste_scale": 0.05, "income_sd": 0.0},
    ]
    for change in changes:
        searched = retirement_by_search(TRUTH | change, states)
        ours = MODEL.decisions(TRUTH | change, states).query("choice == 'work'")
        errors = np.abs(ours[["consumption", "probability"]].to_numpy() - searched).max(axis=0)
        print(
            f"{change}: at most {errors[0]:.4f} in consumption and {errors[1]:.1g} in probability"
        )


if __name__ == "__main__":
    studies = recovery, small_shocks, jumps, other_values, accuracy
    run({study.__name__: study for study in studies})
