"""What a `SavingModel` declares, checked; that class documents the fields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.frozen import Portable, by_name
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.data.arguments import check_count, check_option, make_plain
from bayes_dcdp.declare.parts import Shock, State, Types
from bayes_dcdp.declare.saving_parts import Bequest, Income, check_entry
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.errors import InputError, unknown

GRID_POINTS, INCOME_NODES = 256, 21
MOST_GRID_POINTS, MOST_INCOME_NODES = 100_000, 1_000
_RESERVED = ("wealth", "consumption", "saving", "income", "value")
_NEVER_OPEN = "(no other choice)"
_ADDED = {
    # Tastes trade off with it along a curved ridge, which the sampler is to follow.
    "risk_aversion": Parameter(
        "LogNormal(0.5, 0.75)",
        lower=0.0,
        weak=True,
        description="Relative risk aversion; 1 is log utility",
    ),
    "taste_scale": Parameter(
        "HalfNormal(1)", lower=0.0, description="Scale of the Gumbel shocks to choices"
    ),
    "consumption_error_sd": Parameter(
        "LogNormal(0, 3)", lower=0.0, description="S.d. of the error in consumption"
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SavingDeclaration(Portable, Model):
    utility: Mapping[str, Any]
    budget: Callable[..., Any]
    periods: int | Sequence[int]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    multiplier: Mapping[str, Any] = field(default_factory=dict)
    income: Income | None = None
    borrowing_limit: Any = 0.0
    floor: Any = None
    bequest: Bequest | None = None
    states: Mapping[str, State] = field(default_factory=dict)
    shocks: Mapping[str, Shock] = field(default_factory=dict)
    feasible: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    covariates: Sequence[str] = ()
    types: Types | None = None
    consumption_error: str = "levels"
    time: str = "period"
    choice: str = "choice"
    codes: Sequence[Any] | None = None
    start_at_entry: bool = False
    gaps: str = "error"
    grid_points: int = GRID_POINTS
    income_nodes: int = INCOME_NODES
    quadrature: str = "even"
    max_wealth: float | None = None
    period_years: float | None = None  # type: ignore[misc]
    name: str = "custom"  # type: ignore[misc]

    def __post_init__(self) -> None:
        for part in ("utility", "parameters", "multiplier", "states", "shocks", "feasible"):
            object.__setattr__(self, part, by_name(part, getattr(self, part)))
        if not all(isinstance(state, State) for state in self.states.values()):
            raise InputError(
                "Each entry of states must be a dc.State; move it at random by a Shock."
            )
        if isinstance(self.covariates, str):
            object.__setattr__(self, "covariates", [self.covariates])
        make_plain(self, "periods", "covariates", "codes", "start_at_entry", "period_years")
        make_plain(self, "grid_points", "income_nodes", "max_wealth", "borrowing_limit", "floor")
        self._check_economics()
        self._check_settings()
        for name in (self.time, self.choice, *self.states, *self.shocks, *self.person_columns):
            if name in _RESERVED:
                raise InputError(f"The name {name!r} is reserved. Choose another.")
        for name, item in (*self.states.items(), *self.shocks.items()):
            if getattr(item, "hidden", False) or getattr(item, "observed", False):
                raise InputError(
                    f"A SavingModel has neither hidden states nor recorded shocks, so {name!r} "
                    "cannot be declared so. Give the states' columns, with empty cells if need be."
                )
        _ = self.all_parameters

    def _check_economics(self) -> None:
        check_count("The number of choices", len(self.utility), 1, 31)
        if not callable(self.budget):
            raise InputError(
                "budget must be a function, such as lambda x, p: 1.03 * x.saving + x.income."
            )
        for part, kind in (("income", Income), ("bequest", Bequest), ("types", Types)):
            if not isinstance(getattr(self, part), kind | None):
                raise InputError(f"{part} must be a dc.{kind.__name__} or None.")
        earning = self.income.when if self.income else None
        for choice in (*self.multiplier, *(earning or ())):
            if choice not in self.utility:
                raise unknown("choice", choice, self.utility)
        for part in ("utility", "multiplier"):
            for choice, entry in getattr(self, part).items():
                check_entry(f"The {part} of {choice!r}", entry)
        check_entry("borrowing_limit", self.borrowing_limit)
        if self.floor is not None:
            check_entry("floor", self.floor)

    def _check_settings(self) -> None:
        if not isinstance(self.periods, tuple | range):
            check_count("periods, unless it is a range,", self.periods)
        check_option("consumption_error", self.consumption_error, ["levels", "logs"])
        check_option("quadrature", self.quadrature, ["even", "legendre"])
        check_count("grid_points", self.grid_points, 32, MOST_GRID_POINTS)
        check_count("income_nodes", self.income_nodes, 1, MOST_INCOME_NODES)
        most = self.max_wealth
        if most is not None and not (type(most) in (int, float) and 0 < most < np.inf):
            raise InputError(f"max_wealth must be a positive number or None, not {most!r}.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {', '.join(self.choices)}>"

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def times(self) -> Sequence[int]:
        return range(self.periods) if isinstance(self.periods, int) else self.periods

    @property
    def choices(self) -> list[str]:
        return list(self.utility)

    @property
    def choice_codes(self) -> list[Any]:
        return self.discrete.choice_codes[: len(self.utility)]

    @property
    def person_columns(self) -> list[str]:
        return self.discrete.person_columns

    @property
    def finer_settings(self) -> dict[str, Any]:
        """Of the solver against which this one's error is measured."""
        return {
            "grid_points": min(2 * self.grid_points, MOST_GRID_POINTS),
            "income_nodes": min(2 * self.income_nodes + 1, MOST_INCOME_NODES),
        }

    @cached_property
    def all_parameters(self) -> dict[str, Parameter]:
        """Consumption pins the discount factor down, so it is not treated as a weak parameter."""
        found, given = dict(self.discrete.all_parameters), self.parameters.get("discount")
        discount = replace(found["discount"], neutral=getattr(given, "neutral", False))
        # From a far lower start, searches drift to a huge risk aversion that flattens consumption.
        yearly = np.linspace(0.9, 0.96, discount.size) if discount.by_type else np.array(0.94)
        start = yearly ** (self.period_years or 1.0)
        if discount.start is None and all(
            lower < value < upper for value, (lower, upper) in zip(start.flat, discount.bounds)
        ):
            discount = replace(discount, start=start)
        return found | {"discount": discount}

    @cached_property
    def discrete(self) -> DynamicModel:
        """The model without its wealth, which checks and enumerates the discrete part."""
        choices, feasible, codes = self.choices, dict(self.feasible), self.codes
        if len(choices) == 1:  # A discrete model needs two.
            choices, feasible[_NEVER_OPEN] = [*choices, _NEVER_OPEN], _never
            codes = None if codes is None else [*codes, _NEVER_OPEN]
        return DynamicModel(
            utility=dict.fromkeys(choices, 0),
            states=self.states,
            shocks=self.shocks,
            feasible=feasible,
            parameters=self._with_added_parameters(),
            periods=self.times,
            time=self.time,
            choice=self.choice,
            codes=codes,
            covariates=self.covariates,
            types=self.types,
            start_at_entry=self.start_at_entry,
            gaps=self.gaps,
            period_years=self.period_years,
        )

    def _with_added_parameters(self) -> dict[str, Any]:
        found = dict(self.parameters)
        for name, default in _ADDED.items():
            given = found.get(name, default)
            if name == "taste_scale" and len(self.utility) == 1 and name not in found:
                continue
            if not isinstance(given, Parameter):
                given = replace(default, prior=given)
            if given.labels:
                raise InputError(f"{name!r} is one number, or one for each type with by_type=True.")
            # Zero stays a valid value, and a prior that reaches below it is truncated.
            found[name] = replace(given, lower=max(given.lower or 0.0, 0.0))
        return found


def _never(x: Any) -> bool:
    return False
