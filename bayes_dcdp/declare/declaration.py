"""What every declared model states, checked. `DynamicModel` documents the fields."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.frozen import FrozenDict, Portable, by_name
from bayes_dcdp.core.parameters import (
    NAIVETY,
    PRESENT_BIAS,
    Parameter,
    Parameters,
    Values,
    discount_parameter,
)
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.added import Added, joined
from bayes_dcdp.declare.ar1 import AR1
from bayes_dcdp.declare.foreseen import Foreseen, Paths
from bayes_dcdp.declare.heterogeneity import Heterogeneity, RandomCoefficients, Varies
from bayes_dcdp.declare.markov import Markov
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.declare.parts import Offer, Outcome, Shock, State, Types, as_names
from bayes_dcdp.declare.process import Process
from bayes_dcdp.errors import InputError, unknown

AGENTS = ("exponential", "sophisticated", "naive", "partly_naive")
GAPS = ("sum", "cut", "error")
MAX_PERIODS, MAX_OFFERS = 50_000, 12
_RESERVED = ("choice", "chose", "type", "probability")
_LIKELIHOOD_PARTS = ("choices", "transitions")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Declaration(Portable, Model):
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
        self._freeze()
        fewest = 1 if self.saves else 2
        check_count("The number of choices", len(self.utility), fewest, self.most_choices)
        check_count("The number of offers", len(self.offers), 0, MAX_OFFERS)
        check_option("agent", self.agent, AGENTS)
        check_option("gaps", self.gaps, GAPS)
        self._check_codes()
        self._check_names()
        self._check_endings()
        self._check_nests()
        named = [*self.feasible, *(choice for offer in self.offers for choice in offer.choices)]
        for choice in named + [c for outcome in self.outcomes.values() for c in outcome.when or ()]:
            self.index_of(choice)
        noise = self.misclassification
        if noise and not (callable(noise) or isinstance(noise, bool | tuple)):
            raise InputError("misclassification must be True, a matrix or a function.")
        if self.counted is not None and self.misclassification:
            raise InputError(
                "`counted` cannot be combined with misclassification: a choice that is left out "
                "is taken as given, and a report does not give it. Empty those choices instead."
            )
        for name, count in self.interpolated.items():
            check_option("interpolate", name, self.covariates)
            check_count("The number of interpolation nodes", count, 2, 20)
        if self.steady_state and (self.periods is not None or self.terminal or self.survival):
            raise InputError(
                "steady_state needs lives without end: no horizon, terminal choice or survival."
            )
        years = self.period_years
        if years is not None and not (isinstance(years, int | float) and 0 < years < math.inf):
            raise InputError(f"period_years must be a positive number, not {years!r}.")
        _ = self.paths
        shared = [name for name, added in self._added().items() if not added.by_type]
        self.heterogeneity.check(self.all_parameters, shared)
        for name in set(self.heterogeneity.groups).intersection(self.person_columns):
            raise InputError(f"{name!r} cannot be both a group and a covariate. Copy the column.")
        if self.normal_shocks:
            self.normal_shocks.check(self)

    def _freeze(self) -> None:
        """Plain, immutable copies, so that later edits by the caller cannot change the model."""
        kinds: dict[str, tuple[type, ...]] = {
            "states": (State, Markov, AR1),
            "shocks": (Shock,),
            "outcomes": (Outcome,),
            "varies": (Varies,),
        }
        conversions: dict[str, Callable[[Any], Any]] = {
            "foreseen": lambda item: item if isinstance(item, Foreseen) else Foreseen(item),
            "nests": lambda item: as_names("A nest", item),
        }
        for part in ("utility", "parameters", "feasible", *kinds, *conversions):
            given, convert = by_name(part, getattr(self, part)), conversions.get(part, plain)
            if not all(isinstance(item, kinds.get(part, object)) for item in given.values()):
                allowed = " or ".join(f"dc.{kind.__name__}" for kind in kinds[part])
                raise InputError(f"Each entry of {part} must be a {allowed}.")
            copies = FrozenDict((plain(name), convert(item)) for name, item in given.items())
            object.__setattr__(self, part, copies)
        object.__setattr__(self, "terminal", as_names("terminal", self.terminal))
        make_plain(self, "terminal_value", "survival", "steady_state")
        if isinstance(self.interpolate, Mapping):
            object.__setattr__(self, "interpolate", tuple(self.interpolate.items()))
        make_plain(self, "time", "choice", "agent", "gaps", "name", "period_years", "interpolate")
        make_plain(self, "misclassification", "fit_transitions", "start_at_entry", "offers")
        object.__setattr__(self, "periods", _as_periods(self.periods))
        object.__setattr__(self, "covariates", as_names("covariates", self.covariates))
        if self.codes is not None:
            object.__setattr__(self, "codes", as_names("codes", self.codes))
        if not isinstance(self.offers, tuple) or not all(isinstance(o, Offer) for o in self.offers):
            raise InputError("offers must be a list of dc.Offer.")
        if not isinstance(self.normal_shocks, NormalShocks | None):
            raise InputError("normal_shocks must be a dc.NormalShocks.")
        if not isinstance(self.random_coefficients, RandomCoefficients | None):
            raise InputError("random_coefficients must be a dc.RandomCoefficients.")
        if not isinstance(self.types, Types | None):
            raise InputError(f"types must be a dc.Types, as in dc.Types(2), not {self.types!r}.")

    def _check_codes(self) -> None:
        codes = self.choice_codes
        text = all(isinstance(code, str) and code and code == code.strip() for code in codes)
        numbers = all(isinstance(code, int | float) and math.isfinite(code) for code in codes)
        if not (text or numbers):
            raise InputError(
                f"The data cannot tell the choices as {codes}. Use all numbers, or all text with "
                "no blank at either end, as the choices' names or in `codes`."
            )
        if len(codes) != len(self.utility) or len(set(codes)) != len(codes):
            raise InputError("codes needs one distinct value for each choice.")
        if len(set(map(str, self.choices))) != len(codes):
            raise InputError(f"The choices {self.choices} need names that read differently.")

    def _check_names(self) -> None:
        variables = [self.time, *self.states, *self.shocks, *self.person_columns, *self.outcomes]
        variables += [*self.foreseen, *self.key_columns, *self.recorded_columns]
        names = ["id", self.choice, *variables]
        taken = [name for name in variables if name in _RESERVED]
        taken += [name for name in self.outcomes if name in _LIKELIHOOD_PARTS]
        if self.types and self.choice == "type":
            taken.append("type")
        for name in names:
            if not isinstance(name, str) or not tidy_name(name):
                raise InputError(f"Columns and states need text as names, not {name!r}.")
            if name in taken or names.count(name) > 1:
                raise InputError(f"The name {name!r} is reserved or used twice. Choose another.")
        unseen = [name for name, shock in self.shocks.items() if not shock.observed]
        columns: dict[str, str] = {}
        for name in (name for name in names if name not in unseen):
            other = columns.setdefault(tidy_name(name), name)
            if other != name:
                raise InputError(
                    f"The names {other!r} and {name!r} would be one column, as columns are "
                    "matched whatever their case and spacing. Rename one."
                )

    def _check_endings(self) -> None:
        for choice in self.terminal:
            self.index_of(choice)
        if self.periods is None and self.terminal_value is not None:
            raise InputError(
                "terminal_value is paid after the last period, so it needs `periods`. What a "
                "terminal choice pays belongs in that choice's utility."
            )
        if self.periods is None and self.foreseen:
            raise InputError("Foreseen covariates need `periods`: an infinite horizon has no time.")
        alive = self.survival
        if not (
            alive is None or callable(alive) or (isinstance(alive, int | float) and 0 < alive <= 1)
        ):
            raise InputError(
                f"survival must be a function, or a number above 0 and at most 1, not {alive!r}."
            )
        for name, declared in self.foreseen.items():
            if self.terminal and declared.hold_last and "id" in declared.by:
                raise InputError(
                    f"With terminal choices, hold_last would make what a person foresees of "
                    f"{name!r} depend on when she stopped. Give each path up to the horizon."
                )

    def _check_nests(self) -> None:
        nested = [choice for choices in self.nests.values() for choice in choices]
        for choice in nested:
            self.index_of(choice)
            if nested.count(choice) > 1:
                raise InputError(f"The choice {choice!r} is nested twice. Keep it in one nest.")
        for name, choices in self.nests.items():
            if len(choices) < 2:
                raise InputError(f"The nest {name!r} needs two choices or more; leave others out.")

    def check_values(self, values: Values) -> None:
        """The ends of their ranges that parameters may approach but not take."""
        for name in self.nesting:
            if (values[name] <= 0).any():
                raise InputError(f"The nesting parameter {name!r} must be above 0 and at most 1.")
        self.check_processes(values)

    def check_processes(self, values: Values) -> None:
        for name, process in self.processes.items():
            if isinstance(process, AR1):
                _, persistence, sd = process.law(name, values)
                if sd <= 0 or (process.has_nodes and abs(persistence) >= 1):
                    raise InputError(
                        f"{name}_sd must be positive and, for Rouwenhorst's method, "
                        f"{name}_persistence strictly between -1 and 1."
                    )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {', '.join(map(str, self.choices))}>"

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.name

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
        names = dict.fromkeys(
            [*self.covariates, *self.type_covariates, *self.heterogeneity.covariates]
        )
        return [
            name for name in names if name in self.covariates or name not in self.entry_covariates
        ]

    def without_interpolation(self) -> "Declaration":
        """For simulating, which solves the model at each person's own covariates."""
        return self.with_options(interpolate=None) if self.interpolate else self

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
        return {
            name: state for name, state in states if isinstance(state, AR1) and state.continuous
        }

    @property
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

    def choice_outcomes(self, choice: pd.Series) -> dict[str, pd.Series]:
        """By name, what a policy's default outcomes average, from a column of choices."""
        codes = dict(zip(self.choices, self.choice_codes)) if len(self.choices) > 1 else {}
        return {f"share choosing {name}": choice == code for name, code in codes.items()}

    def place_of(self, state: str) -> int:
        return list(self.states).index(state)

    def read_wealth(self, table: Checker, optional: bool) -> None:
        """Check the column `wealth`, in a model that has it."""

    def read_recorded(self, table: Checker) -> None:
        """Check the column `consumption`, in a model that has it."""

    def index_of(self, choice: str) -> int:
        if choice not in self.utility:
            raise unknown("choice", choice, self.utility)
        return self.choices.index(choice)

    @cached_property
    def all_parameters(self) -> Mapping[str, Parameter]:
        return FrozenDict(joined(self.parameters, self._added(), self.types))

    @property
    def solver_parameters(self) -> list[str]:
        """Those that the engine reads by itself, and not through the user's functions."""
        return list(self._added())

    def finer(self) -> Self | None:
        """The model on the next finer grids and nodes, or None if its solution is exact."""
        changes: dict[str, Any] = {}
        if self.continuous:
            changes["states"] = {name: process.finer() for name, process in self.continuous.items()}
        if self.normal_shocks and (shocks := self.normal_shocks.finer(self)):
            changes["normal_shocks"] = shocks
        return self.with_options(**changes) if changes else None

    def usable(self, params: Mapping[str, Any], parameters: Parameters) -> Mapping[str, Any]:
        """Unless the values say otherwise, nobody leaves the panel early."""
        added = "attrition" in parameters and "attrition" not in self.parameters
        return {"attrition": 0.0, **params} if added else params

    def _added(self) -> dict[str, Added]:
        """The parameters that the model's parts need, whether or not the user declares them."""
        unit, positive = (0.0, 1.0), (0.0, math.inf)
        endless = self.periods is None
        discount = discount_parameter(self.period_years)
        added = {"discount": Added(discount, unit, unit if endless else positive, by_type=True)}
        if self.agent != "exponential" or "present_bias" in self.parameters:
            added["present_bias"] = Added(PRESENT_BIAS, unit, positive, by_type=True)
        if self.agent == "partly_naive":
            added["naivety"] = Added(NAIVETY, unit, by_type=True)
        if self.misclassification is True:
            # Beyond this rate a report would point away from the true choice.
            upper = 1 - 1 / len(self.utility)
            description = "Probability of reporting another choice"
            rate = Parameter("Beta(1.5, 15)", upper=upper, start=0.05, description=description)
            given = self.parameters.get("misclassification")
            stated = isinstance(given, Parameter) and given.upper is not None
            added["misclassification"] = Added(rate, unit if stated else (0.0, upper))
        if self.misclassification and self.terminal:
            description = "Probability that the rows of someone who goes on end early"
            added["attrition"] = Added(Parameter("Beta(1, 9)", description=description), unit)
        added |= self.heterogeneity.added()
        description = "Scale of shocks within the nest; 1 is independence"
        nesting = Parameter("Beta(2, 1)", start=0.7, description=description)
        added |= dict.fromkeys(self.nesting, Added(nesting, unit, by_type=True, strict=True))
        for name, process in self.processes.items():
            added |= process.parameters(name)
        if self.normal_shocks:
            added |= self.normal_shocks.parameters(self.choices)
        return added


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
        found = range(first, first + len(periods))
        if tuple(found) == tuple(periods):
            return found
    raise InputError(
        "periods must be consecutive whole numbers, such as range(10), or None for no horizon."
    )
