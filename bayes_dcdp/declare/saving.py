"""What a `SavingModel` declares beyond any other model, checked. That class documents the fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict, by_name
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.added import Added, joined
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.fields import MAX_PERIODS
from bayes_dcdp.declare.normal import NODE_COUNTS
from bayes_dcdp.declare.parts import State
from bayes_dcdp.declare.process import Process
from bayes_dcdp.declare.saving_parts import Bequest, Entry, Income, check_entry
from bayes_dcdp.errors import InputError

GRID_POINTS, INCOME_NODES = 256, 21
MOST_GRID_POINTS, MOST_INCOME_NODES = 100_000, 1_000
BELOW_LIMIT = "must be above the borrowing limit, {}, or nothing is left to consume"
_RESERVED = ("wealth", "consumption", "saving", "income", "value")
ADDED = {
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
class SavingDeclaration(Declaration):
    saves: ClassVar[bool] = True

    budget: Callable[..., Any]
    periods: Sequence[int]
    states: Mapping[str, State | Process] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    multiplier: Mapping[str, Entry] = field(default_factory=dict)
    income: Income | None = None
    borrowing_limit: Entry = 0.0
    floor: Entry | None = None
    bequest: Bequest | None = None
    consumption_error: str = "levels"
    grid_points: int = GRID_POINTS
    income_nodes: int = INCOME_NODES
    quadrature: str = "even"
    max_wealth: float | None = None

    def __post_init__(self) -> None:
        periods = plain(self.periods)
        if periods is None:
            raise InputError(
                "A SavingModel needs `periods`, as its solver works back from a last one. For a "
                "life without a set end, give many periods and `survival`."
            )
        if not isinstance(periods, tuple | range):
            check_count("periods, unless it is a range,", periods, 1, MAX_PERIODS)
            object.__setattr__(self, "periods", range(periods))
        object.__setattr__(self, "multiplier", by_name("multiplier", self.multiplier))
        make_plain(self, "grid_points", "income_nodes", "max_wealth", "borrowing_limit", "floor")
        super().__post_init__()
        self._check_reserved_names()
        self._check_combinations()
        self._check_economics()
        self._check_settings()

    def _check_reserved_names(self) -> None:
        variables = [*self.states, *self.shocks, *self.person_columns, *self.foreseen]
        for name in (self.time, self.choice, *variables, *self.outcomes):
            if name in _RESERVED:
                raise InputError(f"The name {name!r} is reserved. Choose another.")

    def _check_economics(self) -> None:
        if not callable(self.budget):
            raise InputError(
                "budget must be a function, such as lambda x, p: 1.03 * x.saving + x.income."
            )
        for part, expected in (("income", Income), ("bequest", Bequest)):
            if not isinstance(getattr(self, part), expected | None):
                raise InputError(f"{part} must be a dc.{expected.__name__} or None.")
        for choice in (*self.multiplier, *self.earning_choices):
            self.index_of(choice)
        for part in ("utility", "multiplier"):
            for choice, entry in getattr(self, part).items():
                check_entry(f"The {part} of {choice!r}", entry)
        check_entry("borrowing_limit", self.borrowing_limit)
        if self.floor is not None:
            check_entry("floor", self.floor)

    def _check_combinations(self) -> None:
        if self.terminal_value is not None:
            raise InputError(
                "A SavingModel cannot have terminal_value. What follows the last period depends on "
                "wealth: use `bequest`."
            )
        if self.terminal and self.borrowing_limit != 0:
            raise InputError(
                "Terminal choices cannot be combined with borrowing: she would borrow all that she "
                "could and never repay. Let the choice lead to a state that she never leaves."
            )
        if shocks := self.normal_shocks:
            check_count("With normal shocks, the number of choices", len(self.utility), 2)
            if shocks.wages:
                raise InputError(
                    "A SavingModel's normal shocks cannot have `wages`. A wage that she sees before "
                    "she chooses changes what she consumes, so it is a state beside her wealth. Make "
                    "it one, such as a dc.AR1, and let `income` read it."
                )
            if shocks.knots is not None:
                raise InputError(
                    "A SavingModel's normal shocks cannot have `knots`. Cubic interpolation has "
                    "negative weights, and the Euler equation needs a positive marginal value."
                )
        for name, state in self.states.items():
            if state.hidden:
                raise InputError(
                    f"{name!r} cannot be hidden in a SavingModel. The growth of wealth would reveal "
                    "it, and the likelihood takes wealth as given. Give its column, with empty "
                    "cells if need be."
                )

    def _check_settings(self) -> None:
        check_option("consumption_error", self.consumption_error, ["levels", "logs"])
        check_option("quadrature", self.quadrature, ["even", "legendre"])
        check_count("grid_points", self.grid_points, 32, MOST_GRID_POINTS)
        check_count("income_nodes", self.income_nodes, 1, MOST_INCOME_NODES)
        most = self.max_wealth
        if most is not None and not (type(most) in (int, float) and 0 < most < np.inf):
            raise InputError(f"max_wealth must be a positive number or None, not {most!r}.")

    @property
    def recorded_columns(self) -> list[str]:
        return ["consumption"]

    @property
    def has_gumbel_shocks(self) -> bool:
        return len(self.utility) > 1 and self.normal_shocks is None

    @property
    def misjudges(self) -> bool:
        """Whether she is wrong about what her later selves will do."""
        return self.agent in ("naive", "partly_naive")

    @property
    def foresees_bias(self) -> bool:
        return self.agent in ("sophisticated", "partly_naive")

    @property
    def earning_choices(self) -> Sequence[str]:
        if self.income is None:
            return ()
        return self.choices if self.income.when is None else self.income.when

    def read_wealth(self, table: Checker, optional: bool) -> None:
        """A limit that is a function is checked later, once there are parameter values."""
        noted, owed = len(table.notes), self.borrowing_limit
        wealth = table.number("wealth", optional=optional)
        if callable(owed) or owed < 0:
            return
        last = table.clean[self.time].to_numpy() == self.periods[-1]
        below = wealth <= np.where(last, 0.0, -owed)
        limit = f"{-owed:g} (0 in the last period)" if owed else "0"
        table.report(below, "wealth", BELOW_LIMIT.format(limit))
        if below.any():
            del table.notes[noted:]  # They would say that the negative values were used.

    def read_recorded(self, table: Checker) -> None:
        table.number("consumption", positive=self.consumption_error == "logs", optional=True)

    def check_first_rows(self, rows: pd.DataFrame) -> None:
        """A built-in model may need more of them. It still does once its fields are edited."""
        if self._origin and isinstance(self._origin.built_in, SavingDeclaration):
            self._origin.built_in.check_first_rows(rows)

    def finer(self) -> Self:
        """Twice the points and nodes. Legendre's nodes are kept, as they are part of the model."""
        changes: dict[str, Any] = {"grid_points": 2 * self.grid_points}
        if self.quadrature == "even":
            changes["income_nodes"] = min(2 * self.income_nodes + 1, MOST_INCOME_NODES)
        if shocks := self.normal_shocks:
            nodes = min(2 * shocks.ghk_nodes, NODE_COUNTS[-1])
            changes["normal_shocks"] = replace(shocks, choice_nodes=nodes)
        return (super().finer() or self).with_options(**changes)

    @cached_property
    def all_parameters(self) -> Mapping[str, Parameter]:
        """From a far lower discount factor, searches drift to a huge risk aversion."""
        parameters = joined(self.parameters, self._added(), self.types)
        discount = parameters["discount"]
        yearly = np.linspace(0.9, 0.96, discount.size) if discount.by_type else np.array(0.94)
        start = yearly ** (self.period_years or 1.0)
        inside = (low < value < high for value, (low, high) in zip(start.flat, discount.bounds))
        if discount.start is None and all(inside):
            parameters["discount"] = replace(discount, start=start)
        return FrozenDict(parameters)

    def _added(self) -> dict[str, Added]:
        """Consumption pins the discount factor down, so its prior is not made neutral."""
        added = {
            name: Added(parameter, (0.0, math.inf), by_type=True)
            for name, parameter in ADDED.items()
            if name != "taste_scale" or self.has_gumbel_shocks
        }
        added |= super()._added()
        discount = added["discount"]
        added["discount"] = replace(discount, default=replace(discount.default, neutral=False))
        return added
