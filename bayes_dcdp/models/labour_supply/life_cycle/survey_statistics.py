"""Statistics of a survey, each with every row's share of its sampling error.

To first order a statistic's error is the sum of those shares. Summing them within households, and
taking cross-products, gives the covariance of any set of statistics, clustered by household.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dcdp.models.labour_supply import design, instrumental
from bayes_dcdp.models.labour_supply.survey import KIDS

YOUNGEST, OLDEST = 25, 55
FEWEST = 30  # Rows behind a statistic.


class Statistic(NamedTuple):
    value: float
    errors: np.ndarray  # [rows]


def ages_of(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's age in whole years, and whether the moments cover it."""
    age = np.floor(data["age"].to_numpy()).astype(int)
    return age, (age >= YOUNGEST) & (age <= OLDEST)


def husbands_earnings(data: pd.DataFrame) -> np.ndarray:
    """Empty unless he is employed and has some, as the life cycle's husbands always are and do."""
    if "husband_earnings" not in data:
        return np.full(len(data), np.nan)
    earns = (data["husband_earnings"] > 0) & (data.get("husband_employed", 1) == 1)
    return data["husband_earnings"].where(earns).to_numpy()


def children_of(data: pd.DataFrame) -> np.ndarray | None:
    """How many are under 18, if the data say."""
    if all(name in data for name in KIDS):
        return data[KIDS].sum(axis=1).to_numpy()
    return data["children"].to_numpy() if "children" in data else None


def mean(values: np.ndarray, among: np.ndarray) -> Statistic | None:
    """None if the rows are too few or all alike, as in the functions below."""
    if among.sum() < FEWEST or np.ptp(values[among]) == 0:
        return None
    average = values[among].mean()
    return Statistic(average, np.where(among, values - average, 0) / among.sum())


def quantile(values: np.ndarray, among: np.ndarray, level: float) -> Statistic | None:
    """The density is measured between the quantiles at level ± n^(−1/3)."""
    count = among.sum()
    if count < FEWEST or np.ptp(values[among]) == 0:
        return None
    low, high = np.clip(level + np.array([-1, 1]) * count ** (-1 / 3), 0, 1)
    below, value, above = np.quantile(values[among], [low, level, high])
    lower = values <= value
    errors = np.where(among, lower[among].mean() - lower, 0) * (above - below) / (high - low)
    return Statistic(value, errors / count)


class Regression:
    """Least squares among some rows, for which alone `regressors` and `outcome` are given."""

    def __init__(self, regressors: Any, outcome: np.ndarray, among: np.ndarray) -> None:
        self._regressors, self._among = regressors, among
        basis = instrumental.partialler(regressors)
        self._inverse, self._products = basis.T @ basis, design.cross_product(regressors)
        self._coefficients = self._inverse @ (regressors.T @ outcome)
        self.residuals = outcome - regressors @ self._coefficients

    def contrast(self, weights: np.ndarray) -> Statistic | None:
        """A weighted sum of the first coefficients, or None if the regressors leave it open."""
        weights = np.pad(weights, (0, len(self._coefficients) - len(weights)))
        if np.abs(weights @ self._inverse @ self._products - weights).max() > 1e-6:
            return None
        errors = np.zeros(len(self._among))
        errors[self._among] = self._regressors @ (self._inverse @ weights) * self.residuals
        return Statistic(weights @ self._coefficients, errors)


def covariance(statistics: Iterable[Statistic], household: pd.Series) -> np.ndarray:
    errors = np.column_stack([statistic.errors for statistic in statistics])
    sums = instrumental.sums_by(pd.factorize(household)[0], errors)
    return sums.T @ sums


def with_errors(statistics: Iterable[Statistic | None], household: pd.Series) -> pd.DataFrame:
    """The columns `data` and `data_se`, which are empty for a statistic that is None."""
    cluster = pd.factorize(household)[0]
    rows = [
        (one.value, np.linalg.norm(np.bincount(cluster, one.errors))) if one else (np.nan, np.nan)
        for one in statistics
    ]
    return pd.DataFrame(rows, columns=["data", "data_se"])
