"""`Game`: a dynamic game declared in a page of Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict, by_name
from bayes_dcdp.core.printing import MARKET, Noun
from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.read import MAX_ROWS
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.ar1 import AR1
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.editing import Editable
from bayes_dcdp.declare.game import Cast, Player
from bayes_dcdp.declare.markov import Markov
from bayes_dcdp.declare.parts import Shock, State, Types
from bayes_dcdp.engine.declared_model import DeclaredModel
from bayes_dcdp.engine.games import listing
from bayes_dcdp.engine.games.following import PolicySolver
from bayes_dcdp.engine.games.joint import Joint
from bayes_dcdp.engine.games.problem import THOROUGH, GameProblem, as_data
from bayes_dcdp.engine.games.solver import GameSolver
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.errors import InputError

_AS_DECLARED = (
    "parameters", "periods", "time", "covariates", "types", "fit_transitions", "start_at_entry",
    "steady_state", "gaps", "period_years", "name",
)  # fmt: skip


class JointModel(Joint, DeclaredModel):
    """A `Joint` joined to the engine, and to its own solver."""

    def solver(self, model: Declaration, entrants: Entrants) -> GameSolver:
        return (PolicySolver if self.origin else GameSolver)(self, entrants)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Game(Editable):
    """Players see the states and their own shocks, choose at once, and play a Markov equilibrium.

    In utilities, laws of motion and the probabilities of shocks, `x.NAME` is the position of that
    player's choice in this period, from 0. For identical players, `x.NAME_CHOICE` counts them.

    The other arguments are `DynamicModel`'s, with a market for a person: `parameters`, `periods`,
    `time`, `covariates`, `shocks`, `types`, `fit_transitions`, `start_at_entry`, `steady_state`,
    `gaps`, `period_years` and `name`.

    Attributes:
        players: By name, each a `Player` or just its utilities by choice.
        states: By name, each a `State` or a `Markov`. All players see them.
        choice_shocks: `"logit"` for Gumbel shocks or, if every player has two choices, `"normal"`
            for shocks whose difference is standard normal.
    """

    noun: ClassVar[Noun] = MARKET

    players: Mapping[str, Any]
    states: Mapping[str, State | Markov] = field(default_factory=dict)
    parameters: Mapping[str, Any]
    periods: Sequence[int] | None
    time: str = "period"
    covariates: Sequence[str] = ()
    shocks: Mapping[str, Shock] = field(default_factory=dict)
    choice_shocks: str = "logit"
    types: Types | None = None
    fit_transitions: bool = True
    start_at_entry: bool = False
    steady_state: bool = False
    gaps: str = "sum"
    period_years: float | None = None  # type: ignore[misc]
    name: str = "custom"  # type: ignore[misc]
    definition: JointModel = field(init=False)

    def __post_init__(self) -> None:
        players = FrozenDict(
            (name, player if isinstance(player, Player) else Player(player))
            for name, player in by_name("players", self.players).items()
        )
        check_count("The number of players", len(players))
        check_option("choice_shocks", self.choice_shocks, ["logit", "normal"])
        states, shocks = by_name("states", self.states), by_name("shocks", self.shocks)
        cast = Cast(players)
        if self.choice_shocks == "normal" and cast.width > 2:
            raise InputError("Normal shocks in a game need two choices for each player. Use logit.")
        if any(isinstance(state, AR1) for state in states.values()):
            raise InputError("A game's states must be discrete. Use a dc.Markov with binned=True.")
        every_state = dict(states) | {
            name: state for name, state in cast.memories().items() if name not in states
        }
        definition = JointModel(
            cast=cast,
            payoffs=cast.payoffs(),
            normal=self.choice_shocks == "normal",
            utility=dict.fromkeys(range(len(cast.profiles)), 0.0),  # type: ignore[arg-type]
            feasible=cast.feasibility(),  # type: ignore[arg-type]
            choice=f"choices of {', '.join(map(str, players))}",
            states={name: _seeing(cast, state, "next") for name, state in every_state.items()},
            shocks={name: _seeing(cast, shock, "probabilities") for name, shock in shocks.items()},
            **{name: getattr(self, name) for name in _AS_DECLARED},
        )
        _check_names(definition, [*states])
        copies = {name: getattr(definition, name) for name in _AS_DECLARED}
        vars(self).update(copies, players=players, states=states, shocks=shocks)
        vars(self).update(definition=definition)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {', '.join(self.players)}>"

    @classmethod
    def _users_class(cls) -> type["Game"]:
        return Game

    def defined_as(self, **changes: Any) -> Self:
        """The same game, with other settings for finding its equilibrium."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), definition=self.definition.with_options(**changes))
        return twin

    def exact(self) -> Self:
        return self.defined_as(searches=THOROUGH)

    def columns(self) -> dict[str, str]:
        cast, rest = self.definition.cast, self.definition.columns()
        columns = {"id": rest["id"], self.time: rest[self.time]}
        for name in cast.columns:
            columns[name] = "how many made that choice; may be empty"
            if name in cast.players:
                codes = ", ".join(f"{j} for {c}" for j, c in enumerate(cast.players[name].choices))
                columns[name] = f"{codes}; may be empty"
            elif name not in cast.variables:
                columns[name] = "how many moved from the one choice to the other; optional"
        for name in rest.keys() & {*columns, self.definition.choice}:
            del rest[name]
        return columns | rest

    def bind(self, data: pd.DataFrame) -> GameProblem:
        return GameProblem(self, Checker(data, "market"))

    def _playing(self, equilibrium: pd.DataFrame | None) -> JointModel:
        if equilibrium is None:
            return self.definition
        near = listing.frequencies_of(self.definition, equilibrium)
        return self.definition.with_options(near=near, searches=THOROUGH)

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        return listing.Decisions(self.definition, states)

    def decisions(
        self,
        params: Mapping[str, Any],
        states: pd.DataFrame,
        *,
        equilibrium: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """A row for each state, player and feasible choice, with its `probability` and `value`."""
        return listing.Decisions(self._playing(equilibrium), states)(params)

    def equilibria(
        self, params: Mapping[str, Any], markets: pd.DataFrame | None = None, *, starts: int = 200
    ) -> pd.DataFrame:
        """Every choice's probability in each equilibrium that Newton's method finds.

        There may be others. They are numbered from 1 for each type and set of covariates.

        Args:
            params: A value for every parameter.
            markets: The covariates, if the game has any.
            starts: From how many scattered probabilities to search.
        """
        check_count("starts", starts, 1, 100_000)
        solver = listing.solver_from_every_start(self.definition, markets)
        return listing.equilibria(solver, params, int(starts))

    def long_run(
        self,
        params: Mapping[str, Any],
        markets: pd.DataFrame | None = None,
        *,
        equilibrium: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Each state's `probability` in the steady state, for each type and set of covariates.

        If that depends on where a market begins, all of its possible starts count equally.
        """
        if self.periods is not None:
            raise InputError("A game with a horizon has no long run. Simulate it instead.")
        solver = listing.solver_from_every_start(self._playing(equilibrium), markets)
        return listing.long_run(solver, params)

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        periods: int | None = None,
        equilibrium: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Simulated markets in the game's columns.

        Args:
            params: A value for every parameter.
            n: How many markets, unless `people` is given.
            seed: The same seed gives the same data.
            people: One row per market, with covariates and starting states. Without it, a game with
                no horizon, types or covariates starts in its long run, unless all states have starts.
            periods: How long each is followed; by default to the horizon.
            equilibrium: The rows of `equilibria` for the one that is played.
        """
        model = self._playing(equilibrium)
        starts_known = all(state.origins for state in model.states.values())
        starts_in_long_run = not (starts_known or model.periods or model.types or model.covariates)
        if people is None and starts_in_long_run:
            check_count("n", n, 1, MAX_ROWS)
            if seed is not None:
                check_count("seed", seed, 0)
            states = self.long_run(params, equilibrium=equilibrium)
            rng = np.random.default_rng(None if seed is None else [seed, 1])
            drawn = rng.choice(len(states), n, p=states["probability"])
            people = states.drop(columns="probability").iloc[drawn].reset_index(drop=True)
        return as_data(model, model.simulate(params, n, seed, people=people, periods=periods))


def _seeing(cast: Cast, part: Any, function: str) -> Any:
    """A state or shock whose function can read the players' choices."""
    if not isinstance(part, State | Shock) or not hasattr(part, function):
        return part
    return replace(part, **{function: cast.seeing(getattr(part, function))})


def _check_names(model: Joint, declared_states: Sequence[str]) -> None:
    cast = model.cast
    others = [model.time, *declared_states, *model.shocks, *model.person_columns]
    names = ["id", "type", "chose", *listing.LISTED, *cast.columns, *cast.memories(), *others]
    tidy = [tidy_name(name) for name in names]
    for name, spelling in zip(names, tidy):
        if not (isinstance(name, str) and spelling):
            raise InputError(f"Players need text as names, not {name!r}.")
        if tidy.count(spelling) > 1:
            raise InputError(f"The name {name!r} is reserved or used twice. Choose another.")
