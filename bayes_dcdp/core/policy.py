"""A counterfactual: what is changed before the model is solved again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict, Portable, by_name
from bayes_dcdp.core.parameters import Parameters, Values, as_values, by_element, labelled
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import InputError, unknown

LIFETIME_UTILITY = "expected lifetime utility"
LIFETIME_MONEY = "expected lifetime utility in money"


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
        welfare: Also report expected lifetime utility, from each person's first period.
        money: Report it in money too. The utility of one unit of money: a parameter or element,
            `"-price"` for minus one, or a function of the parameters by name.
        start: The first period in which the changes apply; by default they always have.
        announced: The period in which people learn of them. By default it is `start`, which
            makes the policy a surprise.
        end: The last period in which they apply; by default they are permanent.
        periods: How long each person is followed, which may run past the sample. By default it
            is as long as in the data, or to the horizon for `people` and where people can stop.
        from_last_row: Start each person at her last row, with her type and unseen states drawn
            given her own data.
    """

    parameters: Mapping[str, Any] = field(default_factory=dict)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    people: pd.DataFrame | None = None
    welfare: bool = False
    money: str | Callable[[Mapping[str, Any]], Any] | None = None
    start: int | None = None
    announced: int | None = None
    end: int | None = None
    periods: int | None = None
    from_last_row: bool = False

    def __post_init__(self) -> None:
        for part in ("parameters", "covariates", "options"):
            changes = by_name(f"A policy's {part}", getattr(self, part))
            copies = FrozenDict((name, _copied(change)) for name, change in changes.items())
            object.__setattr__(self, part, copies)
        if self.people is not None:
            object.__setattr__(self, "people", as_frame(self.people, "people"))
        if not (self.money is None or isinstance(self.money, str) or callable(self.money)):
            raise InputError(f"money must name a parameter or be a function, not {self.money!r}.")
        object.__setattr__(self, "welfare", bool(self.welfare) or self.money is not None)
        self._settle_dates()
        make_plain(self, "periods", "from_last_row")
        check_option("from_last_row", self.from_last_row, [True, False])
        if self.periods is not None:
            check_count("periods", self.periods)
        if self.from_last_row and self.people is not None:
            raise InputError("from_last_row is for the people in the data. Leave out people.")

    def _settle_dates(self) -> None:
        for name in ("start", "announced", "end"):
            date = plain(getattr(self, name))
            if date is None:
                continue
            if isinstance(date, bool) or not isinstance(date, int | float) or date % 1 != 0:
                raise InputError(f"A policy's {name} must be a period of the model, not {date!r}.")
            object.__setattr__(self, name, int(date))
        if self.start is None:
            if self.announced is not None:
                raise InputError("A policy that is announced needs a start. Give start= as well.")
            return
        if self.announced is None:
            object.__setattr__(self, "announced", self.start)
        elif self.announced > self.start:
            raise InputError(
                f"The policy is announced in period {self.announced}, after its start in period "
                f"{self.start}. Leave out announced= for a surprise, or give an earlier period."
            )
        if self.end is not None and self.end < self.start:
            raise InputError(
                f"The policy ends in period {self.end}, before its start in period {self.start}. "
                "The end is the last period in which it applies."
            )

    @property
    def is_dated(self) -> bool:
        return self.start is not None or self.end is not None

    def refuse_dates(self, model: str) -> None:
        """For a model that can only compare two worlds that have always been as they are."""
        if self.is_dated or self.periods or self.from_last_row:
            raise InputError(
                f"The model {model!r} takes only policies that have always applied. Leave out "
                "start, announced, end, periods and from_last_row."
            )

    def baseline(self) -> "Policy":
        """The same people and measures, with nothing changed."""
        return replace(
            self, parameters={}, covariates={}, options={}, start=None, announced=None, end=None
        )

    def utility_of_money(self, parameters: Parameters, values: Values) -> np.ndarray:
        """One positive number, or one for each type."""
        named = labelled(parameters, values)
        if callable(self.money):
            utility = self.money(named)
        else:
            known = {**by_element(parameters, named, strict=True), **named}
            name = str(self.money) if self.money in known else str(self.money).removeprefix("-")
            if name not in known:
                raise unknown("parameter for money", name, known)
            utility = known[name] if name == self.money else -known[name]
        by_type = [list(p.labels) for p in parameters.values() if p.by_type]
        if np.ndim(utility) and not (
            isinstance(utility, pd.Series) and list(utility.index) in by_type
        ):
            raise InputError("money must be one number, or vary by type. Name a single element.")
        utility = np.asarray(utility, dtype=float)
        if not (utility > 0).all():
            raise InputError(
                f"The utility of money is {utility.min():.3g} at one of the draws, so utility cannot "
                "be put in money. For the coefficient of a price, write money='-NAME'; if the "
                "data leave its sign open, give it a positive prior, or pass only welfare=True."
            )
        return utility

    def change_values(self, parameters: Parameters, values: Values) -> Values:
        """A changed model may have dropped parameters, or gained some that the policy sets."""
        kept = {name: p for name, p in parameters.items() if name in values}
        for name, parameter in list(kept.items()):
            if np.ndim(values[name]) and len(values[name]) != parameter.size:
                del kept[name]
                if not {name, *parameter.elements(name)} & set(self.parameters):
                    raise InputError(
                        f"The policy changes the length of {name!r} from {len(values[name])} to "
                        f"{parameter.size}, so its estimates no longer apply. Set it as well."
                    )
        named = labelled(kept, values)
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
