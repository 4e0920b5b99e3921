"""The `Solver` of a game, whose "choice" is the profile of all its players' choices."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.games.equilibria import Equilibria, Equilibrium
from bayes_dcdp.engine.games.graph import GameGraph
from bayes_dcdp.engine.games.joint import Joint
from bayes_dcdp.engine.games.tables import Tables, Tabulator
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.solver import (
    CellLikelihood,
    Cells,
    Entrants,
    Situations,
    Solution,
    Solver,
)
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.engine.tabulation.groups import group_people
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.ops.games import EQUILIBRIUM

# In a check for other equilibria: the starts, and the most groups that are looked at.
CHECKED_STARTS, CHECKED_GROUPS = 24, 8
LAST_RESORT = 100  # Starts, before values are refused for having no equilibrium.


class GameSolver(Solver):
    """Markets of one type that share their covariates are a group."""

    model: Joint
    space: StateSpace

    def __init__(self, model: Joint, entrants: Entrants) -> None:
        people, self.model = entrants.people, model
        time = people[model.time].to_numpy()
        self.space = StateSpace(model, time, entrants.positions, model.traits(people))
        if self.space.regimes > 1:
            raise InputError(
                "In a game, feasibility and laws of motion cannot depend on a covariate or the type. "
                "Make the covariate a dc.State without `next`, which never changes."
            )
        covariates = {name: people[name].to_numpy(float) for name in model.covariates}
        alike = combine(*covariates.values(), rows=len(people))
        groups = group_people(covariates, alike, self.space.regime[self.space.entries])
        self.group, self._example, traits = groups.of, groups.example, groups.traits
        graph = GameGraph(model.cast, self.space, self._laws(traits))
        tables = Tabulator(graph, model, model.payoffs, traits)
        self.game = Equilibria(graph, tables, traits, model.normal)
        self.target = self.game.target(model.near)
        self._has_looked_for_others = False

    def _laws(self, traits: Columns) -> list[tuple[Declaration, Columns]]:
        return [(self.model, traits)]

    def for_model(self, model: Joint) -> Self:
        """The same layout, for a model that differs only in how its equilibrium is found."""
        twin = copy(self)
        twin.model, twin.target = model, self.game.target(model.near)
        return twin

    def likelihood(self, cells: Cells) -> CellLikelihood:
        return PlayLikelihood(self.game, self.log_plays, self.game.place_of(cells, cells.at.group))

    def log_plays(self, params: Tensors) -> TensorVariable:
        arguments = self.game.arguments(self.target, self.model.searches)
        return EQUILIBRIUM.result(*self.game.tables.build(params), *arguments)

    def solve(self, values: Values) -> "GameSolution":
        solution = self.nearest(values)
        if self.model.near is None and (count := self._count_once(solution)) > 1:
            warn(
                f"The game has at least {count} equilibria at these values. This is the one reached "
                "from equal probabilities; choose another with equilibrium=, from `equilibria`."
            )
        return solution

    def nearest(self, values: Values) -> "GameSolution":
        tables = self.game.tables.evaluate(values)
        equilibrium = self.game.solve(tables, self.target, self.model.searches)
        if not equilibrium.is_found:
            equilibrium = self.game.solve(tables, self.target, LAST_RESORT)
        if not equilibrium.is_found:
            raise InputError(
                "No equilibrium of the game was found at these parameter values. Newton's method "
                "needs payoffs that are not huge beside the shocks and, with no horizon, a discount "
                "below 1. Rescale the payoffs, or use other values."
            )
        return GameSolution(self.game, tables, equilibrium)

    def _count_once(self, solution: "GameSolution") -> int:
        has_looked, self._has_looked_for_others = self._has_looked_for_others, True
        return 1 if has_looked else solution.count_equilibria()


@dataclass(frozen=True)
class PlayLikelihood(CellLikelihood):
    """Picks the cells out of the log-probabilities of every group's plays."""

    game: Equilibria
    log_plays: Callable[[Tensors], TensorVariable]
    place: np.ndarray

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        shape = self.game.groups, len(self.game.graph.plays.state)
        return {"choices": pt.specify_shape(self.log_plays(params), shape).ravel()[self.place]}


@dataclass(frozen=True)
class GameSolution(Solution):
    game: Equilibria
    tables: Tables
    equilibrium: Equilibrium

    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        """A profile has no value, as nobody chooses it."""
        play = self.game.graph.play_at[at.state]
        probability = np.exp(self.equilibrium.log_play)[at.group[:, None], play]
        return {"probability": probability * (play >= 0)}

    @cached_property
    def _by_draw(self) -> np.ndarray:
        """[groups, classes of plays, draws]."""
        graph, model = self.game.graph, self.game.graph.space.model
        sizes = [len(shock.values) for shock in model.shocks.values()]
        draw = np.ravel_multi_index([graph.arcs.drawn[name] for name in model.shocks], sizes)
        table = np.zeros((self.game.groups, graph.play_class.max() + 1, len(graph.space.draws)))
        group = np.arange(self.game.groups)[:, None]
        np.add.at(table, (group, graph.arcs.source, draw), self.tables.transition)
        return table

    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        graph = self.game.graph
        return self._by_draw[at.group, graph.play_class[graph.play_at[at.state, choice]]]

    def lifetime_utility(self, at: Situations) -> np.ndarray:
        """Of all the players together."""
        node = self.game.graph.node_at[at.state]
        size = self.game.graph.node_size[node] * (node >= 0)
        return (size * self.equilibrium.value[at.group[:, None], node]).sum(axis=1)

    def count_equilibria(self) -> int:
        """The most that a short search finds for any of a few groups, this one included."""
        groups = np.unique(np.linspace(0, self.game.groups - 1, CHECKED_GROUPS).astype(int))
        return max(
            len(self.game.distinct(self.tables, g, CHECKED_STARTS, [self.equilibrium.indices[g]]))
            for g in groups
        )
