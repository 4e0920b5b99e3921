"""The equilibrium under a policy: the one that the fitted equilibrium turns into."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.core.printing import percent
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.games.joint import Joint, before_policy
from bayes_dcdp.engine.games.solver import GameSolution, GameSolver
from bayes_dcdp.engine.games.tables import Tabulator
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.simulation.dated import CLOCK, HEARS
from bayes_dcdp.engine.solver import (
    Entrants,
)
from bayes_dcdp.errors import InputError, warn


class PolicySolver(GameSolver):
    """Follows the fitted equilibrium as payoffs and laws of motion move to the policy's."""

    def __init__(self, model: Joint, entrants: Entrants) -> None:
        assert model.origin is not None
        self._origin, self._start = model.origin, None
        super().__init__(model, entrants)
        self._solve = lru_cache(maxsize=8)(self._followed)
        if not _is_alike(self._origin, model):
            return
        origin, game, people = self._origin, self.game, entrants.people
        people = people.assign(**{n: people[before_policy(n)] for n in origin.covariates})
        positions = entrants.positions[:, : len(origin.states)]
        self._fitted = GameSolver(origin, replace(entrants, people=people, positions=positions))
        traits = self._traits_before(game.traits)
        self._before = Tabulator(game.graph, origin, origin.payoffs, traits)
        old, plain = self._fitted.game.graph, {"type": np.zeros(1)}
        known = old.nodes(plain)
        wanted = pd.MultiIndex.from_frame(game.graph.nodes(plain)[known.columns])
        node = pd.MultiIndex.from_frame(known).get_indexer(wanted)
        if (node >= 0).all() and np.array_equal(old.is_move[node], game.graph.is_move):
            group = self._fitted.group[game.traits["type"], self._example]
            self._start = np.ix_(group, old.move_at[node][game.graph.is_move])

    def _traits_before(self, traits: Columns) -> Columns:
        before = {name: traits[before_policy(name)] for name in self._origin.covariates}
        return before | {"type": traits["type"]}

    def _laws(self, traits: Columns) -> list[tuple[Declaration, Columns]]:
        if not _is_alike(self._origin, self.model):
            return super()._laws(traits)
        return [*super()._laws(traits), (self._origin, self._traits_before(traits))]

    def log_plays(self, params: Tensors) -> TensorVariable:
        """It has no gradient, which outcomes do not need."""
        names = list(self.model.all_parameters)

        @wrap_py(itypes=[params[name].type for name in names], otypes=[pt.dmatrix])
        def followed(*values: np.ndarray) -> np.ndarray:
            return self.solve(dict(zip(names, values))).equilibrium.log_play

        return followed(*(params[name] for name in names))

    def solve(self, values: Values) -> GameSolution:
        packed = [np.asarray(values[name], float).tobytes() for name in self.model.all_parameters]
        return self._solve(*packed)

    def _followed(self, *packed: bytes) -> GameSolution:
        values = {
            name: np.frombuffer(numbers).reshape(-1 if parameter.labels else ())
            for (name, parameter), numbers in zip(self.model.all_parameters.items(), packed)
        }
        tables, path = self.game.tables.evaluate(values), None
        if self._start is not None:
            fitted = {name: values[before_policy(name)] for name in self._origin.all_parameters}
            start = self._fitted.nearest(fitted).equilibrium.indices[self._start]
            path = self.game.follow(start, self._before.evaluate(fitted), self._before.site, tables)
        if path is None:
            return self._only_equilibrium(values)
        share, equilibrium = path
        if share < 1:
            raise InputError(
                f"The fitted equilibrium ends {percent(share)} of the way to this policy, at one of "
                "the values tried. Beyond that the market jumps to another, and the data do not say "
                "which. Try a smaller change, or simulate from one of the policy's `equilibria`."
            )
        solution = GameSolution(self.game, tables, equilibrium)
        if (count := self._count_once(solution)) > 1:
            warn(
                f"Under the policy the game has at least {count} equilibria. The results are for "
                "the one that the fitted equilibrium turns into as the policy is phased in."
            )
        return solution

    def _only_equilibrium(self, values: Values) -> GameSolution:
        solution = self.nearest(values)
        if (count := solution.count_equilibria()) > 1:
            raise InputError(
                "The policy changes the players, states or rules, so the fitted equilibrium cannot "
                f"be followed to it, and the new game has at least {count}. Write the policy as a "
                "change of payoffs, or simulate from one of its `equilibria`."
            )
        return solution


def _is_alike(origin: Joint, changed: Joint) -> bool:
    """Whether they have the same players, states and shocks, but for a dated policy's own."""

    def outline(model: Joint) -> tuple[Any, ...]:
        parts = {**model.states, **model.shocks}.items()
        values = [(name, part.values) for name, part in parts if name not in (CLOCK, HEARS)]
        return model.cast.outline, model.normal, model.periods, list(model.processes), values

    return outline(origin) == outline(changed)
