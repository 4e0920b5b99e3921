"""Who a statistic is about: people, under their own ids, and the weight that each carries."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import index_as_columns
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError


def with_ids(people: pd.DataFrame) -> pd.DataFrame:
    """A table with a row for each person, who are numbered from 1 unless they have ids."""
    people = index_as_columns(people)
    if "id" in map(tidy_name, people.columns):
        return people
    return people.assign(id=np.arange(1, len(people) + 1))


def constant_columns(data: pd.DataFrame, without: Iterable[Hashable] = ()) -> pd.DataFrame:
    """By id, the columns that never change within a person, other than those in `without`."""
    data = index_as_columns(data)
    left_out = {"id", *map(tidy_name, without)}
    names = [name for name in data if tidy_name(name) not in left_out]
    id_column = [name for name in data if tidy_name(name) == "id"]
    if not (names and id_column):
        return pd.DataFrame()
    table = Checker(data[id_column])
    rows, first = table.clean.index.to_numpy(), table.first

    def is_constant(name: Hashable) -> bool:
        codes = pd.factorize(data[name])[0][rows]
        return bool((codes == codes[first][table.person]).all())

    people = data[list(filter(is_constant, names))].iloc[rows[first]]
    return people.set_axis(pd.Index(table.clean["id"][first]))


def read_weights(table: Checker, column: str) -> pd.Series:
    """Each person's weight, by id."""
    weights = table.constant(column, table.number(column, 0, remedy="a weight cannot be negative"))
    ids = table.finish()["id"][table.first]
    if not weights.any():
        raise InputError(f"Every weight in {column!r} is 0. Give some people a positive weight.")
    return pd.Series(weights / weights.max(), pd.Index(ids), name=column)


@dataclass(frozen=True, eq=False)
class Population:
    weights: pd.Series  # Indexed by id, with mean 1. Without survey weights they are all 1.
    scale: float = 1.0  # How many people a weight of 1 stands for in a total.

    @classmethod
    def of(cls, ids: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """These people, with weights on any scale or else equal ones."""
        given = pd.Series(1.0 if weights is None else np.asarray(weights, float), pd.Index(ids))
        return cls(given / given.mean())

    @classmethod
    def read(cls, people: pd.DataFrame, weights: str | None) -> Self:
        """From a user's table with a row for each person, which may lack the column `weights`."""
        table = Checker(with_ids(people))
        table.report(~table.first, "id", "repeats; people needs one row per person")
        ids = table.finish()["id"]
        return cls.of(ids, read_weights(table, weights) if weights and weights in table else None)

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
