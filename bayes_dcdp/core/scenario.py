"""One arm of a policy, solved at one set of parameter values."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_dcdp.core.population import Population


@dataclass(frozen=True, eq=False)
class Breakdown:
    """The cells that outcomes are reported for: groups of people and, if asked, periods.

    A table of outcomes has a column for each outcome and a row for each cell. Its index is the
    group's number or, with `period`, the pair of that number and the period.

    Attributes:
        population: The scenario's.
        group: Each person's group, numbered from 0, in the order of the population.
        period: The name of a column that changes over a life, if outcomes are wanted for each of
            its values: the period's own or, in a declared model, a state's.
        stand_ins: By id and period, numbers that take the period's place in the cells. A row that
            it lacks gets −1.
    """

    population: Population
    group: np.ndarray
    period: str | None = None
    stand_ins: pd.Series | None = None

    @classmethod
    def whole(cls, population: Population) -> Self:
        """One cell, which holds everyone in every period."""
        return cls(population, np.zeros(len(population.weights), dtype=int))

    @property
    def shares(self) -> np.ndarray:
        """[groups, people]: each person's share of her group's weight, so rows sum to 1."""
        member = self.group == np.arange(self.group.max() + 1)[:, None]
        weights = member * self.population.weights.to_numpy()
        return weights / weights.sum(axis=1, keepdims=True)

    def cells(self, rows: pd.DataFrame) -> list[np.ndarray]:
        """Keys for `groupby` that put rows, which have an `id` and any period, in their cells."""
        group = self.group[self.population.weights.index.get_indexer(rows["id"])]
        if self.period is None:
            return [group]
        if self.stand_ins is None:
            return [group, rows[self.period].to_numpy()]
        at = pd.MultiIndex.from_frame(rows[["id", self.period]])
        return [group, self.stand_ins.reindex(at, fill_value=-1).to_numpy()]

    @property
    def paths(self) -> np.ndarray:
        """A number for each person, shared by those who are in the same cell in every period."""
        if self.stand_ins is None:
            return self.group
        by_period = self.stand_ins.unstack(fill_value=-1)
        by_period = by_period.reindex(self.population.weights.index, fill_value=-1)
        return np.unique(np.column_stack([self.group, by_period]), axis=0, return_inverse=True)[1]

    def mean(self, rows: pd.DataFrame, values: ArrayLike) -> pd.Series:
        """The weighted mean in each cell, over the rows whose value is not empty."""
        return self.population.mean_by(rows, values, self.cells(rows))


class Scenario(ABC):
    """Equal generators give equal shocks, so two arms differ only by the policy."""

    population: Population

    @abstractmethod
    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        """One simulated life for each person, under her own id, with nothing hidden."""

    @abstractmethod
    def outcomes(self, rng: np.random.Generator, copies: int, by: Breakdown) -> pd.DataFrame:
        """The model's own outcomes in each cell, weighted by the population.

        They are exact where the model can compute them, and `rng` is then left unused. Otherwise
        they are averaged over `copies` simulated lives of each person. One scenario may be asked
        several times, so it should solve the model only once.
        """

    def samples(self, rng: np.random.Generator, copies: int) -> Iterator[pd.DataFrame]:
        """`lives` that many times over, which a model may simulate together."""
        for _ in range(copies):
            yield self.lives(rng)

    def welfare(self, by: Breakdown) -> pd.DataFrame:
        """Lifetime utility and its worth in money, as far as the policy asks, for each group."""
        return pd.DataFrame()
