"""What a `DynamicModel` declares, checked; that class documents the fields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.models import mixture
from bayes_dcdp.models.base import Model
from bayes_dcdp.models.dynamic.parts import Offer, Outcome, Shock, State, Types
from bayes_dcdp.models.parameters import DISCOUNT, NAIVETY, PRESENT_BIAS, Parameter

AGENTS = ("exponential", "sophisticated", "naive", "partly_naive")
_RESERVED = ("id", "choice", "chose", "type", "probability")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Declaration(Model):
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
        # Copies, so that later edits to the caller's dictionaries cannot change the model.
        kinds = {"states": State, "shocks": Shock, "outcomes": Outcome}
        for part in ("utility", "parameters", "feasible", *kinds):
            given = getattr(self, part)
            if not isinstance(given, Mapping):
                raise InputError(f"{part} must be a dictionary by name.")
            if not all(isinstance(item, kinds.get(part, object)) for item in given.values()):
                raise InputError(f"Each entry of {part} must be a dc.{kinds[part].__name__}.")
            object.__setattr__(self, part, dict(given))
        check_count("The number of choices", len(self.utility), 2, 31)
        check_option("agent", self.agent, AGENTS)
        check_option("gaps", self.gaps, ["error", "cut"])
        if self.periods is not None and not (len(self.periods) and all(np.diff(self.periods) == 1)):
            raise InputError("periods must be consecutive whole numbers, or None for no horizon.")
        if self.codes is not None and len(set(self.codes)) != len(self.utility):
            raise InputError("codes needs one distinct value for each choice.")
        names = [self.time, *self.states, *self.shocks, *self.person_columns, *self.outcomes]
        for name in names:
            if name in (*_RESERVED, self.choice) or names.count(name) > 1:
                raise InputError(f"The name {name!r} is reserved or used twice. Choose another.")
        named = [*self.feasible, *(choice for offer in self.offers for choice in offer.choices)]
        for choice in named + [c for outcome in self.outcomes.values() for c in outcome.when or ()]:
            self.index_of(choice)
        if self.counted is not None and self.misclassification:
            raise InputError("`counted` cannot be combined with misclassification.")
        if self.interpolate is not None:
            check_option("interpolate", self.interpolate[0], self.covariates)
            check_count("The number of interpolation nodes", self.interpolate[1], 2, 20)
        _ = self.all_parameters

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {', '.join(self.choices)}>"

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
    def all_parameters(self) -> dict[str, Parameter]:
        added = {"discount": DISCOUNT}
        if self.agent != "exponential":
            added["present_bias"] = PRESENT_BIAS
        if self.agent == "partly_naive":
            added["naivety"] = NAIVETY
        if self.misclassification is True:
            # Beyond this rate a report would point away from the true choice.
            upper = 1 - 1 / len(self.utility)
            description = "Probability of reporting another choice"
            added["misclassification"] = Parameter(
                "Beta(1.5, 15)", upper=upper, start=0.05, description=description
            )
        if self.types:
            added |= mixture.share_parameters(self.types.count, self.types.covariates)
        found = {}
        for name, given in self.parameters.items():
            if not isinstance(given, Parameter):
                given = replace(added[name], prior=given) if name in added else Parameter(given)
            if name in ("discount", "present_bias"):
                given = replace(given, lower=0.0, upper=1.0, neutral=not given.by_type)
            found[name] = given
        found |= {name: parameter for name, parameter in added.items() if name not in found}
        return self._spread_over_types(found)

    def _spread_over_types(self, parameters: dict[str, Parameter]) -> dict[str, Parameter]:
        varying = [name for name, parameter in parameters.items() if parameter.by_type]
        if varying and not self.types:
            raise InputError(f"{varying[0]!r} varies by type, so pass types=dc.Types(2) or more.")
        ordered = self.types and (self.types.ordered_by or next(iter(varying), None))
        if ordered and ordered not in varying:
            raise unknown("by_type parameter", ordered, varying)
        for name in varying:
            if parameters[name].labels:
                raise InputError(f"{name!r} varies by type and so cannot have labels of its own.")
            labels = mixture.type_labels(self.type_count)
            parameters[name] = replace(parameters[name], labels=labels, ordered=name == ordered)
        return parameters
