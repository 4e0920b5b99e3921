"""The `Solver` of a game, whose "choice" is the profile of all its players' choices."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.core.printing import MARKET, Noun, percent
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.game import MAX_PROFILES, Cast
from bayes_dcdp.engine.declared_model import DeclaredModel
from bayes_dcdp.engine.games.equilibria import Equilibria, Equilibrium, Target
from bayes_dcdp.engine.games.frequencies import Frequencies
from bayes_dcdp.engine.games.graph import GameGraph
from bayes_dcdp.engine.games.tables import Payoffs, Tables, Tabulator
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.simulation.dated import CLOCK, HEARS
from bayes_dcdp.engine.solver import (
    CellLikelihood,
    Cells,
    Entrants,
    Situations,
    Solution,
    Solver,
)
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.ops.games import EQUILIBRIUM

# In a check for other equilibria: the starts, and the most groups that are looked at.
CHECKED_STARTS, CHECKED_GROUPS = 24, 8
LAST_RESORT = 100  # Starts, before values are refused for having no equilibrium.


def before_policy(name: str) -> str:
    return f"{name} before the policy"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class JointModel(DeclaredModel):
    """A game as the engine sees it: a market that chooses among profiles.

    Attributes:
        payoffs: In place of `utility`, whose keys only number the profiles.
        normal: Whether shocks are normal, and not Gumbel.
        near: What selects the equilibrium, if anything does.
        searches: How many starts are tried, to find the nearest.
        origin: Under a policy, the fitted game. Its parameters and covariates are here as well, under
            the names that `before_policy` gives.
    """

    most_choices: ClassVar[int] = MAX_PROFILES
    noun: ClassVar[Noun] = MARKET

    cast: Cast
    payoffs: Payoffs
    normal: bool
    near: Frequencies | None = None
    searches: int = 1
    origin: "JointModel | None" = None

    def solver(self, model: Declaration, entrants: Entrants) -> "GameSolver":
        return (PolicySolver if self.origin else GameSolver)(self, entrants)

    def choice_outcomes(self, choice: pd.Series) -> dict[str, pd.Series]:
        """Each player's choices but the first, and their totals where players share a choice."""
        outcomes, totals = {}, dict[str, list[np.ndarray]]()
        for name, player in self.cast.players.items():
            for option, count in list(zip(player.choices, self.cast.chosen[name].T))[1:]:
                unit = "mean number" if player.count else "share"
                outcomes[f"{unit} choosing {option}: {name}"] = count
                totals.setdefault(option, []).append(count)
        fewest = min(len(self.cast.players), 2)
        shared = {
            f"mean number choosing {k}": sum(v) for k, v in totals.items() if len(v) >= fewest
        }
        profile = choice.to_numpy(int)
        return {k: pd.Series(np.take(count, profile)) for k, count in (shared | outcomes).items()}


class GameSolver(Solver):
    """Markets of one type that share their covariates are a group."""

    model: JointModel
    space: StateSpace

    def __init__(self, model: JointModel, entrants: Entrants) -> None:
        people, self.model = entrants.people, model
        time = people[model.time].to_numpy()
        self.space = StateSpace(model, time, entrants.positions, model.traits(people))
        if self.space.regimes > 1:
            raise InputError(
                "In a game, feasibility and laws of motion cannot depend on a covariate or the type. "
                "Make the covariate a dc.State without `next`, which never changes."
            )
        codes = [pd.factorize(people[name], sort=True)[0] for name in model.covariates]
        alike = combine(np.zeros(len(people), dtype=int), *codes)
        self.group = alike * model.type_count + np.arange(model.type_count)[:, None]
        self._example = np.repeat(first_of_each(alike), model.type_count)
        traits = {name: people[name].to_numpy(float)[self._example] for name in model.covariates}
        traits["type"] = np.arange(len(self._example)) % model.type_count
        graph = GameGraph(model.cast, self.space, self._laws(traits))
        tables = Tabulator(graph, model, model.payoffs, traits)
        self.game = Equilibria(graph, tables, traits, model.normal)
        self._has_looked_for_others = False

    def _laws(self, traits: Columns) -> list[tuple[Declaration, Columns]]:
        return [(self.model, traits)]

    @cached_property
    def target(self) -> Target:
        return self.game.target(self.model.near)

    def likelihood(self, cells: Cells) -> CellLikelihood:
        return _GameLikelihood(self, self.game.place_of(cells, cells.at.group))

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


class PolicySolver(GameSolver):
    """Follows the fitted equilibrium as payoffs and laws of motion move to the policy's."""

    def __init__(self, model: JointModel, entrants: Entrants) -> None:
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
        self._before = Tabulator(
            game.graph, origin, origin.payoffs, self._traits_before(game.traits)
        )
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

    def solve(self, values: Values) -> "GameSolution":
        return self._solve(
            *(np.asarray(values[n], float).tobytes() for n in self.model.all_parameters)
        )

    def _followed(self, *packed: bytes) -> "GameSolution":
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

    def _only_equilibrium(self, values: Values) -> "GameSolution":
        solution = self.nearest(values)
        if (count := solution.count_equilibria()) > 1:
            raise InputError(
                "The policy changes the players, states or rules, so the fitted equilibrium cannot "
                f"be followed to it, and the new game has at least {count}. Write the policy as a "
                "change of payoffs, or simulate from one of its `equilibria`."
            )
        return solution


def _is_alike(origin: JointModel, changed: JointModel) -> bool:
    """Whether they have the same players, states and shocks, but for a dated policy's own."""

    def outline(model: JointModel) -> tuple[Any, ...]:
        parts = {**model.states, **model.shocks}.items()
        values = [(name, part.values) for name, part in parts if name not in (CLOCK, HEARS)]
        return model.cast.outline, model.normal, model.periods, list(model.processes), values

    return outline(origin) == outline(changed)


@dataclass(frozen=True)
class _GameLikelihood(CellLikelihood):
    solver: GameSolver
    place: np.ndarray

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        game = self.solver.game
        shape = game.groups, len(game.graph.plays.state)
        return {
            "choices": pt.specify_shape(self.solver.log_plays(params), shape).ravel()[self.place]
        }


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
