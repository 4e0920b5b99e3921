"""What a `DynamicModel` declares, checked; that class documents the fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.models import mixture
from bayes_dcdp.models.base import Model
from bayes_dcdp.models.dynamic.added import Added, joined
from bayes_dcdp.models.dynamic.parts import Offer, Outcome, Shock, State, Types, as_names
from bayes_dcdp.models.frozen import FrozenDict, Portable, by_name
from bayes_dcdp.models.parameters import DISCOUNT, NAIVETY, PRESENT_BIAS, Parameter

AGENTS = ("exponential", "sophisticated", "naive", "partly_naive")
MAX_PERIODS, MAX_OFFERS = 50_000, 12
_RESERVED = ("choice", "chose", "type", "probability")
_LIKELIHOOD_PARTS = ("choices", "transitions")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Declaration(Portable, Model):
    utility: Mapping[str, Any]
    states: Mapping[str, State]
    parameters: Mapping[str, Any]
    periods: Sequence[int] | None
    time: str = "period"
    choice: str = "choice"
    codes: Sequence[Any] | None = None
    covariates: Sequence[str] = ()
    feasible: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    shocks: Mapping[str, Shock] = field(default_factory=dict)
    offers: Sequence[Offer] = ()
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    agent: str = "exponential"
    types: Types | None = None
    misclassification: bool | Callable[..., Any] = False
    fit_transitions: bool = True
    start_at_entry: bool = False
    counted: Callable[..., Any] | None = None
    interpolate: tuple[str, int] | None = None
    gaps: str = "error"
    period_years: float | None = None  # type: ignore[misc]
    name: str = "custom"  # type: ignore[misc]

    def __post_init__(self) -> None:
        self._freeze()
        check_count("The number of choices", len(self.utility), 2, 31)
        check_count("The number of offers", len(self.offers), 0, MAX_OFFERS)
        check_option("agent", self.agent, AGENTS)
        check_option("gaps", self.gaps, ["error", "cut"])
        self._check_codes()
        self._check_names()
        named = [*self.feasible, *(choice for offer in self.offers for choice in offer.choices)]
        for choice in named + [c for outcome in self.outcomes.values() for c in outcome.when or ()]:
            self.index_of(choice)
        noise = self.misclassification
        if noise and not (callable(noise) or isinstance(noise, bool | tuple)):
            raise InputError("misclassification must be True, a matrix or a function of p.")
        if self.counted is not None and self.misclassification:
            raise InputError("`counted` cannot be combined with misclassification.")
        if self.interpolate is not None:
            if not isinstance(self.interpolate, tuple) or len(self.interpolate) != 2:
                raise InputError("interpolate needs a covariate and a count, as in ('income', 3).")
            check_option("interpolate", self.interpolate[0], self.covariates)
            check_count("The number of interpolation nodes", self.interpolate[1], 2, 20)
        years = self.period_years
        if years is not None and not (isinstance(years, int | float) and 0 < years < math.inf):
            raise InputError(f"period_years must be a positive number, not {years!r}.")
        _ = self.all_parameters

    def _freeze(self) -> None:
        """Plain, immutable copies, so that later edits by the caller cannot change the model."""
        kinds = {"states": State, "shocks": Shock, "outcomes": Outcome}
        for part in ("utility", "parameters", "feasible", *kinds):
            given = by_name(part, getattr(self, part))
            if not all(isinstance(item, kinds.get(part, object)) for item in given.values()):
                raise InputError(f"Each entry of {part} must be a dc.{kinds[part].__name__}.")
            copies = FrozenDict((plain(name), plain(item)) for name, item in given.items())
            object.__setattr__(self, part, copies)
        make_plain(self, "time", "choice", "agent", "gaps", "name", "period_years", "interpolate")
        make_plain(self, "misclassification", "fit_transitions", "start_at_entry", "offers")
        object.__setattr__(self, "periods", _as_periods(self.periods))
        object.__setattr__(self, "covariates", as_names("covariates", self.covariates))
        if self.codes is not None:
            object.__setattr__(self, "codes", as_names("codes", self.codes))
        if not isinstance(self.offers, tuple) or not all(isinstance(o, Offer) for o in self.offers):
            raise InputError("offers must be a list of dc.Offer.")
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

    @property
    def type_count(self) -> int:
        return self.types.count if self.types else 1

    @property
    def person_columns(self) -> list[str]:
        return list(
            dict.fromkeys([*self.covariates, *(self.types.covariates if self.types else ())])
        )

    def index_of(self, choice: str) -> int:
        if choice not in self.utility:
            raise unknown("choice", choice, self.utility)
        return self.choices.index(choice)

    @cached_property
    def all_parameters(self) -> Mapping[str, Parameter]:
        return FrozenDict(joined(self.parameters, self._added(), self.types))

    def _added(self) -> dict[str, Added]:
        unit, positive = (0.0, 1.0), (0.0, math.inf)
        endless = self.periods is None
        added = {"discount": Added(DISCOUNT, unit, unit if endless else positive, by_type=True)}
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
        if self.types:
            shares = mixture.share_parameters(self.types.count, self.types.covariates)
            added |= {name: Added(parameter) for name, parameter in shares.items()}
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
