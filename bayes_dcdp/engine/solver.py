"""What the likelihood, the simulator and the table of decisions need from a solver.

A solver is the only part of the engine that knows the shocks to choices, and wealth. It numbers the
discrete states, and sorts people into *groups* that share one solution. The rest of the engine
speaks to it in those numbers. A *draw* is one combination of the values of the model's `shocks`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.records import Columns, Records
from bayes_dcdp.engine.states import States


@dataclass(frozen=True)
class Entrants:
    """The people whom a solver serves, each where she is first met."""

    people: pd.DataFrame  # A checked row each: the time, covariates and any wealth.
    positions: np.ndarray  # [people, states]: each state's place in its grid.
    last_time: int  # Nobody is asked about after this period; 0 if there is no horizon.
    richest: float = 0.0  # The most wealth, or debt, at which anyone will be asked about.

    @classmethod
    def of(
        cls, model: Declaration, people: pd.DataFrame, positions: np.ndarray, asked: pd.DataFrame
    ) -> Self:
        """`asked` has the time, and any wealth, of every row that they will be asked about."""
        last_time = int(asked[model.time].max()) if model.periods else 0
        wealth = np.abs(asked[model.wealth_columns].to_numpy(float))
        return cls(people, positions, last_time, float(np.nanmax(wealth, initial=0.0)))


@dataclass(frozen=True)
class Situations(Records):
    """Where some people stand when they choose. The arrays are of one length."""

    state: np.ndarray
    group: np.ndarray
    wealth: np.ndarray | None = None  # Only in a model with saving.


@dataclass(frozen=True)
class Cells(Records):
    """Feasible choices made in known situations, and what was recorded with them."""

    at: Situations
    choice: np.ndarray
    recorded: Columns = field(default_factory=dict)  # The wage, or consumption; NaN if unseen.
    reported: np.ndarray | None = None  # Under misclassification, the choice that a wage came with.


@dataclass(frozen=True)
class Decisions(Records):
    """What some people did."""

    choice: np.ndarray
    true: Columns = field(default_factory=dict)  # The wage (NaN if unpaid), or consumption.
    recorded: Columns = field(default_factory=dict)  # The same, with errors of measurement.


class CellLikelihood(ABC):
    """A solver laid out for some cells, once, so that each evaluation only does arithmetic."""

    @abstractmethod
    def log_prob(self, params: Tensors) -> Mapping[str, TensorVariable]:
        """Vectors by cell, whose sum is log P(choice, what was recorded | situation).

        They are named for what they explain: `"choices"`, and the recorded column where its
        density is a term of its own. Offers are averaged over.
        """


class Solution(ABC):
    """A model solved at one set of parameter values."""

    normals_needed = 0  # The standard normal draws that `draw` and `next_wealth` use in a period.

    @abstractmethod
    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        """`probability`, `value` and any `consumption`, each as [situations, choices]."""

    def probabilities(self, at: Situations) -> np.ndarray:
        """[situations, choices], with 0 where a choice is not feasible."""
        return self.decisions(at)["probability"]

    def draw(self, at: Situations, uniforms: np.ndarray, normals: np.ndarray) -> Decisions:
        """What each does, given a uniform and [normals_needed, situations] normal draws."""
        return Decisions(draw_categories(self.probabilities(at), uniforms))

    def recorded_with(
        self, at: Situations, made: Decisions, reported: np.ndarray, normals: np.ndarray
    ) -> Columns:
        """What is recorded when these choices are reported, given the normals that `draw` had."""
        return made.recorded

    @abstractmethod
    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        """[situations, draws] after choices that go on. A row sums to P(alive next period)."""

    def next_wealth(
        self,
        at: Situations,
        made: Decisions,
        draw: np.ndarray,
        following: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray | None:
        """Wealth in the `following` states, given the normals that `draw` had."""
        return None

    @abstractmethod
    def lifetime_utility(self, at: Situations) -> np.ndarray:
        """The expected sum of utilities and shocks, discounted without present bias."""


class Solver(ABC):
    """A declared model laid out for some entrants. It is built as `Solver(model, entrants)`."""

    model: Declaration
    space: States
    group: np.ndarray  # [types, people]

    @abstractmethod
    def likelihood(self, cells: Cells) -> CellLikelihood:
        """For cells that the entrants can reach."""

    @abstractmethod
    def solve(self, values: Values) -> Solution:
        """Or raise an `InputError` that says why the model makes no sense at these values."""
