"""The result of a classical estimator."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.printing import table_text


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate:
    """What `dc.mle` returns.

    Attributes:
        params: Every parameter, in the form that `simulate` and `loglik` take.
        loglik: The maximum.
        loglik_parts: The maximum split into choices, transitions and outcomes, where it splits.
        covariance: Of the estimates, as `mle_se` is.
        maxima: Each distinct local maximum, with the number of searches that reached it.
        warnings: Local maxima, boundaries and a singular Hessian, in words.
        weights: The column of survey weights, if any.
        cluster: The column of clusters, if any.
        strata: The column of strata, if any.
        notes: What the model left out or assumed for these data.
        rows: The observations that the likelihood counts.
        refinements: How many times the model's solver was refined.
    """

    model: Model
    params: dict[str, Any]
    loglik: float
    loglik_parts: dict[str, float]
    table: pd.DataFrame
    covariance: pd.DataFrame
    maxima: pd.DataFrame
    fixed: dict[str, float]
    warnings: list[str]
    notes: list[str]
    data_hash: str
    gradients: int
    seconds: float
    people: int = 0
    rows: int = 0
    refinements: int = 0
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    _problem: Problem | None = None  # As it was maximised: weighted, and on its final solver.
    statistics: dict[str, float] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """`mle`, and standard errors from the Hessian (`mle_se`), outer product and sandwich.

        With weights, clusters or strata `mle_se` is the sandwich, and there is no outer product.
        Where clusters are few it is wider than `se_sandwich`, as Student's t is than the normal.
        """
        return self.table.copy()

    def __repr__(self) -> str:
        lines = [f"{self.model.name}: log-likelihood {self.loglik:.3f}", table_text(self.table, 4)]
        return "\n".join([*lines, *self.notes, *self.warnings])
