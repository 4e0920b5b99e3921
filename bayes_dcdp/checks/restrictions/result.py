"""What a classical test takes and returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.printing import number, table_text
from bayes_dcdp.core.weights import is_sum_over_people
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HypothesisTest:
    """What `dc.lr_test`, `dc.wald_test`, `dc.distance_test` and `dc.fit_test` return.

    Attributes:
        title: The test and its hypothesis, in words.
        statistic: Larger values speak against the hypothesis.
        degrees_of_freedom: The number of restrictions, or of independent cells.
        p_value: From the `reference` distribution, which is often not the plain χ².
        reference: The statistic's distribution if the hypothesis is true, in words.
        cells: Of a test of fit: each cell's `observed` and `expected` shares, and its `z`.
    """

    title: str
    statistic: float
    degrees_of_freedom: int
    p_value: float
    reference: str
    cells: pd.DataFrame | None = None

    def __repr__(self) -> str:
        p_value = number(self.p_value, 4) if self.p_value >= 1e-4 else "under 0.0001"
        lines = [
            self.title,
            f"statistic {number(self.statistic)}, degrees of freedom {self.degrees_of_freedom}, "
            f"p-value {p_value}",
            f"Reference distribution: {self.reference}.",
        ]
        return "\n".join(lines if self.cells is None else [*lines, table_text(self.cells)])


def check_estimate(estimate: Any, test: str) -> None:
    if isinstance(estimate, Fit):
        raise InputError(
            f"{test} takes a classical estimate. For a posterior, use dc.posterior_probability or "
            "dc.bayes_factor."
        )
    if not isinstance(estimate, Estimate):
        raise InputError(f"{test} takes what dc.mle returns, not a {type(estimate).__name__}.")
    if not estimate.converged:
        warn("The estimate failed a guard. See in its warnings whether that bears on this test.")


def is_minimum_distance(estimate: Estimate) -> bool:
    return "distance" in estimate.statistics and not isinstance(estimate._problem, EstimatedInSteps)


def is_likelihood_maximum(estimate: Estimate) -> bool:
    is_full = estimate.method == "full" and not is_minimum_distance(estimate)
    return is_full and is_sum_over_people(estimate._problem)


def require_likelihood(problem: Problem, test: str, remedy: str) -> None:
    if not is_sum_over_people(problem):
        raise InputError(
            f"{test} needs a likelihood for each person, and the model {problem.model.name!r} is "
            f"not estimated from one. {remedy}"
        )
