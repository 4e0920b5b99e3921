"""What every declared model states, as immutable copies, and what follows directly from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict, by_name
from bayes_dcdp.data.arguments import check_has_order, make_plain, plain
from bayes_dcdp.declare.ar1 import AR1
from bayes_dcdp.declare.editing import Editable
from bayes_dcdp.declare.foreseen import Foreseen, Paths
from bayes_dcdp.declare.heterogeneity import Heterogeneity, RandomCoefficients, Varies
from bayes_dcdp.declare.markov import Markov
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.declare.parts import Offer, Outcome, Shock, State, Types, as_entries, as_names
from bayes_dcdp.declare.process import Process
from bayes_dcdp.errors import InputError, unknown

MAX_PERIODS = 50_000
_ENTRY_CLASSES = {
    "states": (State, Markov, AR1),
    "shocks": (Shock,),
    "outcomes": (Outcome,),
    "varies": (Varies,),
}
_PART_CLASSES = {"normal_shocks": NormalShocks, "random_coefficients": RandomCoefficients}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fields(Editable):
    """`DynamicModel` documents them, and `Declaration` checks that they can go together."""

    saves: ClassVar[bool] = False  # Whether she also has wealth, and chooses her consumption.
    most_choices: ClassVar[int] = 31  # A menu is held as the bits of one integer.

    utility: Mapping[str, Any]
    states: Mapping[str, State | Process]
    parameters: Mapping[str, Any]
    periods: Sequence[int] | None
    time: str = "period"
    choice: str = "choice"
    codes: Sequence[Any] | None = None
    covariates: Sequence[str] = ()
    foreseen: Mapping[str, Any] = field(default_factory=dict)
    terminal: Sequence[str] = ()
    terminal_value: Callable[..., Any] | float | None = None
    survival: Callable[..., Any] | float | None = None
    nests: Mapping[str, Sequence[str]] = field(default_factory=dict)
    feasible: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    shocks: Mapping[str, Shock] = field(default_factory=dict)
    offers: Sequence[Offer] = ()
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    normal_shocks: NormalShocks | None = None
    agent: str = "exponential"
    types: Types | None = None
    random_coefficients: RandomCoefficients | None = None
    varies: Mapping[str, Varies] = field(default_factory=dict)
    misclassification: bool | Callable[..., Any] = False
    fit_transitions: bool = True
    start_at_entry: bool = False
    steady_state: bool = False
    counted: Callable[..., Any] | None = None
    interpolate: Any = None
    gaps: str = "sum"
    period_years: float | None = None  # type: ignore[misc]
    name: str = "custom"  # type: ignore[misc]

    def __post_init__(self) -> None:
        """Later edits to what the caller passed cannot change the model."""
        for part in ("utility", "parameters", "feasible", *_ENTRY_CLASSES):
            object.__setattr__(self, part, as_entries(part, getattr(self, part)))
        nests = FrozenDict(
            (name, as_names("A nest", choices))
            for name, choices in as_entries("nests", self.nests).items()
        )
        object.__setattr__(self, "nests", nests)
        foreseen = FrozenDict(
            (plain(name), path if isinstance(path, Foreseen) else Foreseen(path))
            for name, path in by_name("foreseen", self.foreseen).items()
        )
        object.__setattr__(self, "foreseen", foreseen)
        object.__setattr__(self, "periods", _as_periods(self.periods))
        check_has_order("codes", self.codes)
        for part in ("terminal", "covariates", *([] if self.codes is None else ["codes"])):
            object.__setattr__(self, part, as_names(part, getattr(self, part)))
        if isinstance(self.interpolate, Mapping):
            object.__setattr__(self, "interpolate", tuple(self.interpolate.items()))
        make_plain(self, "time", "choice", "agent", "gaps", "name", "period_years", "interpolate")
        make_plain(self, "misclassification", "fit_transitions", "start_at_entry", "offers")
        make_plain(self, "terminal_value", "survival", "steady_state")
        self._check_classes()

    def _check_classes(self) -> None:
        for part, classes in _ENTRY_CLASSES.items():
            if not all(isinstance(entry, classes) for entry in getattr(self, part).values()):
                allowed = " or ".join(f"dc.{each.__name__}" for each in classes)
                raise InputError(f"Each entry of {part} must be a {allowed}.")
        for part, expected in _PART_CLASSES.items():
            if not isinstance(getattr(self, part), expected | None):
                raise InputError(f"{part} must be a dc.{expected.__name__}.")
        if not isinstance(self.offers, tuple) or not all(isinstance(o, Offer) for o in self.offers):
            raise InputError("offers must be a list of dc.Offer.")
        if not isinstance(self.types, Types | None):
            raise InputError(f"types must be a dc.Types, as in dc.Types(2), not {self.types!r}.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {', '.join(map(str, self.choices))}>"

    @property
    def choices(self) -> list[str]:
        return list(self.utility)

    @property
    def choice_codes(self) -> list[Any]:
        return list(self.choices if self.codes is None else self.codes)

    @cached_property
    def heterogeneity(self) -> Heterogeneity:
        return Heterogeneity(self.types, self.random_coefficients, self.varies)

    @property
    def type_count(self) -> int:
        """The classes of people that are solved: each type, at each node of any random coefficients."""
        return self.heterogeneity.count

    @property
    def varying_columns(self) -> list[str]:
        """The traits on which parameters depend, so that a solver's groups must tell them apart."""
        return [*self.heterogeneity.covariates, *self.heterogeneity.groups]

    @property
    def type_covariates(self) -> list[str]:
        return list(self.types.covariates) if self.types else []

    @property
    def entry_covariates(self) -> list[str]:
        """The states, or the time, on whose values in a first row the types' shares depend."""
        return [name for name in self.type_covariates if name in (*self.states, self.time)]

    @property
    def person_columns(self) -> list[str]:
        """The data columns that are numbers, and constant for a person."""
        others = [*self.type_covariates, *self.heterogeneity.covariates]
        others = [name for name in others if name not in self.entry_covariates]
        return list(dict.fromkeys([*self.covariates, *others]))

    @property
    def interpolated(self) -> dict[str, int]:
        """The number of nodes of each covariate that is interpolated over."""
        pairs = self.interpolate or ()
        try:
            return dict([pairs] if pairs and isinstance(pairs[0], str) else pairs)
        except (TypeError, ValueError):
            raise InputError(
                "interpolate needs covariates and their numbers of nodes, as in {'income': 3}."
            ) from None

    @property
    def key_columns(self) -> list[str]:
        """Data columns that do nothing but say which foreseen path, or market, is a person's."""
        keys = [key for declared in self.foreseen.values() for key in declared.by]
        keys += [process.market for process in self.processes.values() if process.market]
        keys += list(self.heterogeneity.groups)
        return [key for key in dict.fromkeys(keys) if key not in ("id", *self.person_columns)]

    @property
    def wage_columns(self) -> list[str]:
        shocks = self.normal_shocks
        return [shocks.column] if shocks and shocks.wages else []

    @property
    def wealth_columns(self) -> list[str]:
        return ["wealth"] if self.saves else []

    @property
    def recorded_columns(self) -> list[str]:
        """What is recorded with a choice and explained by the solver: a wage, or consumption."""
        return self.wage_columns

    @property
    def first_time(self) -> int:
        """The period in which lives begin, which is 0 if there is no horizon."""
        return self.periods[0] if self.periods else 0

    @cached_property
    def paths(self) -> Mapping[str, Paths]:
        return FrozenDict(
            (name, Paths(name, declared, self.time, self.periods or ()))
            for name, declared in self.foreseen.items()
        )

    def traits(self, people: pd.DataFrame) -> dict[str, np.ndarray]:
        """What tells people apart, but for type: covariates, and the numbers of foreseen paths."""
        traits = {name: people[name].to_numpy(float) for name in self.person_columns}
        traits |= self.heterogeneity.group_numbers(people)
        return traits | {name: paths.numbers(people) for name, paths in self.paths.items()}

    @property
    def processes(self) -> dict[str, Process]:
        return {name: state for name, state in self.states.items() if isinstance(state, Process)}

    @property
    def continuous(self) -> dict[str, AR1]:
        """The states whose columns lie between their values."""
        states = self.states.items()
        return {name: own for name, own in states if isinstance(own, AR1) and own.continuous}

    @property
    def lasting_states(self) -> list[str]:
        """Those that never change, and so count as covariates."""
        states = self.states.items()
        return [name for name, state in states if isinstance(state, State) and not state.next]

    @property
    def endogenous_states(self) -> list[str]:
        """Those with a law of motion, which may follow from her choices."""
        states = self.states.items()
        return [name for name, state in states if isinstance(state, State) and state.next]

    @property
    def named_states(self) -> dict[str, Process]:
        """Those whose values are names. The engine holds their positions instead."""
        return {name: process for name, process in self.processes.items() if process.is_named}

    def with_names(self, columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The same columns, with the names of those values in place of their positions."""
        named = dict(columns)
        for name, process in self.named_states.items():
            if name in columns:
                named[name] = np.array(process.values)[np.asarray(columns[name], dtype=int)]
        return named

    @property
    def is_mortal(self) -> bool:
        return self.survival not in (None, 1)

    @cached_property
    def stops(self) -> np.ndarray:
        """Whether each choice is terminal."""
        return self.among(self.terminal)

    @property
    def nesting(self) -> list[str]:
        """The nests' parameters."""
        return [f"{name}_nesting" for name in self.nests]

    @property
    def nest_of(self) -> np.ndarray:
        """Each choice's nest; those in none share a last one."""
        nest = {choice: n for n, choices in enumerate(self.nests.values()) for choice in choices}
        return np.array([nest.get(choice, len(self.nests)) for choice in self.choices])

    def among(self, choices: Iterable[str]) -> np.ndarray:
        """Whether each choice is one of these."""
        return np.isin(np.arange(len(self.utility)), [self.index_of(choice) for choice in choices])

    def place_of(self, state: str) -> int:
        return list(self.states).index(state)

    def index_of(self, choice: str) -> int:
        """Or an error, if there is no such choice."""
        if choice not in self.utility:
            raise unknown("choice", choice, self.utility)
        return self.choices.index(choice)


def _as_periods(given: Any) -> range | None:
    if given is None:
        return None
    periods = given[: MAX_PERIODS + 1] if isinstance(given, range) else plain(given)
    if isinstance(periods, range | tuple) and len(periods) > MAX_PERIODS:
        raise InputError(
            f"More than {MAX_PERIODS:,} periods are too large a horizon. Use periods=None."
        )
    if isinstance(periods, range | tuple) and periods and isinstance(periods[0], int | float):
        first = int(periods[0]) if abs(periods[0]) < 1e15 else 0
        consecutive = range(first, first + len(periods))
        if tuple(consecutive) == tuple(periods):
            return consecutive
    raise InputError(
        "periods must be consecutive whole numbers, such as range(10), or None for no horizon."
    )
