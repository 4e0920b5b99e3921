"""Who a statistic is about: people, under their own ids, and the weight that each carries."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Population:
    """Attributes:
    weights: Indexed by id, with mean 1. Without survey weights they are all 1.
    """

    weights: pd.Series

    @classmethod
    def of(cls, ids: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """These people, with weights on any scale or else equal ones."""
        given = pd.Series(1.0 if weights is None else np.asarray(weights, float), pd.Index(ids))
        return cls(given / given.mean())

    @property
    def is_weighted(self) -> bool:
        return bool(self.weights.nunique() > 1)

    @property
    def effective_size(self) -> float:
        """Kish's (Σw)² / Σw²: how many equally weighted people would be as informative."""
        return float(self.weights.sum() ** 2 / (self.weights**2).sum())

    def weight_of(self, rows: pd.DataFrame) -> np.ndarray:
        """The weight of the person whose `id` is in each row."""
        if not self.is_weighted:
            return np.ones(len(rows))
        return self.weights.to_numpy()[self.weights.index.get_indexer(rows["id"])]

    def mean(self, rows: pd.DataFrame, values: ArrayLike) -> float:
        """Σ w·value / Σ w, over the rows whose value is not empty."""
        numbers = np.asarray(values, dtype=float)
        seen = ~np.isnan(numbers)
        if not seen.any():
            return np.nan
        return float(np.average(numbers[seen], weights=self.weight_of(rows)[seen]))

    def mean_by(self, rows: pd.DataFrame, values: ArrayLike, by: Any) -> pd.Series:
        """The same within groups; `by` is anything that `rows.groupby` takes but a column's name."""
        numbers = pd.Series(np.asarray(values, dtype=float), rows.index)
        weights = numbers.notna() * self.weight_of(rows)
        return (numbers * weights).groupby(by).sum() / weights.groupby(by).sum()
