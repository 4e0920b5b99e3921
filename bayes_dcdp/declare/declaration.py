"""A declared model, checked, with the parameters that its parts need."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict
from bayes_dcdp.core.parameters import (
    NAIVETY,
    PRESENT_BIAS,
    Parameter,
    Parameters,
    Values,
    discount_parameter,
)
from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.checks import GAPS, Checker
from bayes_dcdp.declare.added import Added, joined
from bayes_dcdp.declare.ar1 import AR1
from bayes_dcdp.declare.consistency import check_consistency, check_names, check_redeclared
from bayes_dcdp.declare.fields import Fields
from bayes_dcdp.errors import InputError

AGENTS = ("exponential", "sophisticated", "naive", "partly_naive")

MAX_OFFERS = 12


class Declaration(Fields):
    """All that the engine knows of a model. `DynamicModel` documents the fields."""

    def __post_init__(self) -> None:
        super().__post_init__()
        fewest = 1 if self.saves else 2
        check_count("The number of choices", len(self.utility), fewest, self.most_choices)
        check_count("The number of offers", len(self.offers), 0, MAX_OFFERS)
        check_option("agent", self.agent, AGENTS)
        check_option("gaps", self.gaps, GAPS)
        self._check_names()
        check_consistency(self)
        shared = [name for name, added in self._added().items() if not added.by_type]
        self.heterogeneity.check(self.all_parameters, shared)
        if self.normal_shocks:
            for name, added in self.normal_shocks.parameters(self.choices).items():
                check_redeclared(name, added.default, self.all_parameters[name])

    def _check_names(self) -> None:
        check_names(self)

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

    def choice_outcomes(self, choice: pd.Series) -> dict[str, pd.Series]:
        """By name, what a policy's default outcomes average, from a column of choices."""
        codes = dict(zip(self.choices, self.choice_codes)) if len(self.choices) > 1 else {}
        return {f"share choosing {name}": choice == code for name, code in codes.items()}

    def read_wealth(self, table: Checker, optional: bool) -> None:
        """Check the column `wealth`, in a model that has it."""

    def read_recorded(self, table: Checker) -> None:
        """Check the column `consumption`, in a model that has it."""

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

    def without_interpolation(self) -> Self:
        """For simulating, which solves the model at each person's own covariates."""
        return self.with_options(interpolate=None) if self.interpolate else self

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
        for name, parameter in self.heterogeneity.parameters().items():
            added[name] = (
                Added(parameter) if parameter.labels else Added(parameter, parameter.bounds[0])
            )
        description = "Scale of shocks within the nest; 1 is independence"
        nesting = Parameter("Beta(2, 1)", start=0.7, description=description)
        added |= dict.fromkeys(self.nesting, Added(nesting, unit, by_type=True, strict=True))
        for name, process in self.processes.items():
            added |= process.parameters(name)
        if self.normal_shocks:
            added |= self.normal_shocks.parameters(self.choices)
        return added
