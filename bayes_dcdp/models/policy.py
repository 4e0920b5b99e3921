"""A counterfactual: what is changed before the model is solved again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_dcdp.errors import unknown
from bayes_dcdp.models.parameters import Parameters, Values, as_values, by_element, labelled


@dataclass(frozen=True, kw_only=True, eq=False)
class Policy:
    """Each change is a new value, or a function from the old value to the new.

    Attributes:
        parameters: Changes by parameter, or by element such as `"offer[south]"`.
        covariates: Changes by data column.
        options: Changes to the environment: options of a built-in model, or fields of a
            `DynamicModel` such as `feasible` or `utility`.
        people: Whom to simulate, one row each, with and without the changes; by default the
            people in the data.
    """

    parameters: Mapping[str, Any] = field(default_factory=dict)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    people: pd.DataFrame | None = None

    def change_values(self, parameters: Parameters, values: Values) -> Values:
        """A changed model may have dropped parameters, or gained some that the policy sets."""
        named = labelled({name: p for name, p in parameters.items() if name in values}, values)
        old = {**by_element(parameters, named, strict=True), **named}
        changes = {}
        for name, change in self.parameters.items():
            if name not in old and callable(change):
                raise unknown("parameter", name, old)
            changes[name] = change(old[name]) if callable(change) else change
        return as_values(parameters, {**named, **by_element(parameters, changes, strict=True)})

    def change_data(self, data: pd.DataFrame, allowed: list[str]) -> pd.DataFrame:
        data = data.copy()
        for name, change in self.covariates.items():
            if name not in allowed:
                raise unknown("covariate", name, allowed)
            data[name] = change(data[name]) if callable(change) else change
        return data
