"""A counterfactual: what is changed before the model is solved again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.arguments import plain
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.models.frozen import FrozenDict, Portable, by_name
from bayes_dcdp.models.parameters import Parameters, Values, as_values, by_element, labelled


@dataclass(frozen=True, kw_only=True, eq=False)
class Policy(Portable):
    """Each change is a new value, or a function from the old value to the new.

    Attributes:
        parameters: Changes by parameter, or by element such as `"offer[south]"`.
        covariates: Changes by data column. Values that differ between people come from a
            function, or from a Series indexed by `id`.
        options: Changes to the environment: options of a built-in model, or fields of a
            `DynamicModel` such as `feasible` or `utility`.
        people: Whom to simulate, one row each, with and without the changes; by default the
            people in the data.
    """

    parameters: Mapping[str, Any] = field(default_factory=dict)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    people: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        for part in ("parameters", "covariates", "options"):
            changes = by_name(f"A policy's {part}", getattr(self, part))
            copies = FrozenDict((name, _copied(change)) for name, change in changes.items())
            object.__setattr__(self, part, copies)
        if self.people is not None:
            object.__setattr__(self, "people", as_frame(self.people, "people"))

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
        """`data` has one row for each person."""
        data = data.copy()
        for name, change in self.covariates.items():
            if name not in allowed:
                raise unknown("covariate", name, allowed)
            if callable(change) and name not in data:
                raise InputError(f"The policy changes {name!r}, so `people` needs that column.")
            new = change(data[name]) if callable(change) else change
            if isinstance(new, pd.Series | Mapping):
                shares_rows = callable(change) or self.people is not None
                new = _aligned(name, new, data, shares_rows)
            elif np.shape(new) not in ((), (len(data),)):
                raise InputError(
                    f"The policy gives {np.size(new):,} values of {name!r} for {len(data):,} "
                    "people. Give one number, a function of the old values or a Series by id."
                )
            data[name] = plain(new) if np.ndim(new) == 0 else np.asarray(new)
        return data


def _copied(change: Any) -> Any:
    if isinstance(change, pd.Series | pd.DataFrame):
        return change.copy()
    if isinstance(change, Mapping):
        return FrozenDict((name, _copied(item)) for name, item in change.items())
    return plain(change)


def _aligned(name: str, new: Any, people: pd.DataFrame, shares_rows: bool) -> pd.Series:
    """In the order of `people`. Their row labels count only if the user can have known them."""
    if isinstance(new, Mapping):
        new = pd.Series(new).rename_axis("id")
    if new.index.name == "id" and ("id" in people or people.index.name == "id"):
        wanted = pd.Index(people["id"]) if "id" in people else people.index
        new = new[~pd.MultiIndex.from_arrays([new.index, new]).duplicated()]
    elif shares_rows and new.index.equals(people.index):
        return new
    elif shares_rows and len(new) == len(people):
        wanted = people.index
    else:
        raise InputError(
            f"The rows of the policy's Series for {name!r} cannot be matched to people. Index it "
            f"by id, as data.set_index('id')[{name!r}] is, or give a function of the old values."
        )
    if not new.index.is_unique:
        raise InputError(f"The policy gives one person several values of {name!r}. Keep one.")
    absent = wanted.difference(new.index)
    if len(absent):
        raise InputError(f"The policy's Series for {name!r} has no value for {absent[0]}.")
    return new.reindex(wanted)
