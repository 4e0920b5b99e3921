"""`Score`: how well data that were not fitted are predicted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.design import Design
from bayes_dcdp.core.printing import PERSON, Noun, number
from bayes_dcdp.errors import InputError


def total_and_error(
    values: pd.Series, weights: pd.Series, design: Design | None
) -> tuple[float, float]:
    """Σ w·value over people, and its standard error.

    A person or cluster with much of the weight pulls the mean towards itself, so each squared
    residual is divided by 1 − its share of the weight.
    """
    value, weight = values.to_numpy(), weights.to_numpy()
    total, whole = weight @ value, weight.sum()
    residuals = weight * (value - total / whole)
    if design is None:
        return float(total), float(np.sqrt(residuals**2 @ (whole / (whole - weight))))
    residuals, weight = design.totals(np.column_stack([residuals, weight])).T
    stretch = whole / (whole - weight) * (1 - 1 / design.clusters)
    deviations = design.deviations((residuals * np.sqrt(stretch))[:, None])
    return float(total), float(np.linalg.norm(deviations))


@dataclass(frozen=True, repr=False, eq=False)
class Score:
    """What `log_score` and `dc.kfold` return. One score less another is their paired difference.

    Attributes:
        people: By id, each person's `log_score`, her `weight` and her `cluster`. It names people, so
            it is as confidential as the data.
        explains: What the score is a log probability of.
        rows: How many rows were scored.
        noun: What an id stands for.
    """

    people: pd.DataFrame
    explains: tuple[str, ...]
    rows: int
    noun: Noun = PERSON

    @property
    def total(self) -> float:
        """The weighted sum over people, which is on the scale of LOO's `elpd`."""
        return float(self.people["weight"] @ self.people["log_score"])

    @property
    def se(self) -> float:
        """The standard error of `total`."""
        clusters = pd.factorize(self.people["cluster"], use_na_sentinel=False)[0]
        design = Design(clusters, np.zeros(len(clusters), int))
        if design.degrees_of_freedom < 1 or not np.isfinite(self.total):
            return np.nan
        return total_and_error(self.people["log_score"], self.people["weight"], design)[1]

    def __sub__(self, other: Self) -> Self:
        if not isinstance(other, Score):
            return NotImplemented
        if self.rows != other.rows or not self.people.index.equals(other.people.index):
            raise InputError("The two scores are of different people or rows. Score the same data.")
        if set(self.explains) != set(other.explains):
            raise InputError(
                f"One score is of {'; '.join(self.explains)} and the other of "
                f"{'; '.join(other.explains)}, so they cannot be compared."
            )
        if not np.allclose(self.people["weight"], other.people["weight"]):
            raise InputError("The two scores are weighted differently. Give both fits the same.")
        difference = self.people["log_score"] - other.people["log_score"]
        return replace(self, people=self.people.assign(log_score=difference))

    def __repr__(self) -> str:
        return (
            f"Log score {number(self.total, 1)} (s.e. {number(self.se, 1)}) for {self.rows:,} rows "
            f"of {self.noun.counted(len(self.people))}"
        )
