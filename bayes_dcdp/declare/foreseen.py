"""Covariates that change over time along paths that the agent knows."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import Portable
from bayes_dcdp.data.arguments import make_plain, plain
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame, is_table
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.parts import as_names
from bayes_dcdp.errors import InputError


@dataclass(frozen=True, eq=False)
class Foreseen(Portable):
    """A covariate whose whole path, to the model's horizon, the agent knows from the start.

    Attributes:
        values: One number for each period, a Series by period, or a table with the time column,
            the covariate's own column and those in `by`. The data themselves may be that table.
        by: Data columns, constant for a person, that say which path is hers: `"cohort"`, `"id"`.
        hold_last: A path that ends before the horizon stays at its last value.
    """

    values: Any
    _: KW_ONLY
    by: Sequence[str] = ()
    hold_last: bool = False

    def __post_init__(self) -> None:
        values = self.values
        if is_table(values):
            values = as_frame(values)
        elif isinstance(values, pd.Series | Mapping):
            values = pd.Series(values).copy()
        else:
            values = plain(list(values) if isinstance(values, range) else values)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "by", as_names("by", self.by))
        make_plain(self, "hold_last")


def as_text(column: pd.Series) -> np.ndarray:
    """Keys that match whatever their dtype: 1970, 1970.0 and "1970" are one cohort."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist())
    return np.array([str(value).strip() for value in whole], dtype=object)[codes]


class Paths:
    """A `Foreseen`, checked and laid out as `levels[path, period]`. Equal paths share a number."""

    def __init__(self, name: str, declared: Foreseen, time: str, periods: Sequence[int]) -> None:
        self.name, self.time, self.periods = name, time, periods
        self.declared, self.by = declared, list(declared.by)
        try:
            self._table = self._checked_table()
        except InputError as error:
            raise InputError(f"In the foreseen covariate {name!r}: {error}") from None
        path, self._keys = self._keys_of(self._table).factorize()
        wide = np.full((len(self._keys), len(periods)), np.nan)
        place = path, self._table[time].to_numpy() - periods[0]
        wide[place] = self._table[name]
        clash = np.flatnonzero(wide[place] != self._table[name])
        if len(clash):
            raise InputError(
                f"The foreseen covariate {name!r} has several values for "
                f"{self._describe(path[clash[0]], place[1][clash[0]])}. Name in `by` the columns "
                "that tell its paths apart."
            )
        self._begins = np.isfinite(wide).argmax(axis=1)
        self.levels, self._number = np.unique(self._filled(wide), axis=0, return_inverse=True)
        self.levels.flags.writeable = False

    def _checked_table(self) -> pd.DataFrame:
        values = self.declared.values
        if isinstance(values, pd.Series):
            index = values.index if self.by else values.index.set_names(self.time)
            values = values.set_axis(index).rename(self.name).reset_index()
        elif isinstance(values, tuple) and len(values) == len(self.periods):
            values = pd.DataFrame({self.time: self.periods, self.name: values})
        elif not isinstance(values, pd.DataFrame):
            raise InputError(
                f"Expected {len(self.periods)} numbers, one for each period, a Series or a table."
            )
        table = Checker(values, "path", key=None)
        table.number(self.time, integer=True)
        table.number(self.name, optional=True)
        for key in self.by:
            if key not in table:
                raise InputError(f"Its table needs the column {key!r}.")
            table.clean[key] = key_cells(table, key)
        rows = table.finish().dropna(subset=[self.name])
        rows = rows[rows[self.time].between(self.periods[0], self.periods[-1])]
        if rows.empty:
            raise InputError(f"It has no value from {self.periods[0]} to {self.periods[-1]}.")
        return rows

    def _keys_of(self, table: pd.DataFrame) -> pd.MultiIndex:
        keys = [as_text(table[key]) for key in self.by]
        return pd.MultiIndex.from_arrays(keys or [np.zeros(len(table))])

    def _describe(self, path: int, period: int) -> str:
        keys = [f"{key} {value}" for key, value in zip(self.by, self._keys[path])]
        return ", ".join([*keys, f"{self.time} {self.periods[period]}"])

    def _filled(self, wide: np.ndarray) -> np.ndarray:
        # Periods before a path begins are solved with the rest, but nobody on it is ever there.
        filled = pd.DataFrame(wide).bfill(axis=1, limit_area="outside")
        if self.declared.hold_last:
            filled = filled.ffill(axis=1, limit_area="outside")
        for path, period in np.argwhere(filled.isna().to_numpy())[:1]:
            raise InputError(
                f"The foreseen covariate {self.name!r} has no value for "
                f"{self._describe(path, period)}. The agent needs it up to the horizon: add it "
                "or, where a path only ends early, pass dc.Foreseen(..., hold_last=True)."
            )
        return filled.to_numpy()

    def numbers(self, people: pd.DataFrame) -> np.ndarray:
        """Each row's path, which must have begun by the row's time."""
        keys = self._keys_of(people)
        path = self._keys.get_indexer(keys)
        period = people[self.time].to_numpy() - self.periods[0]
        for row in np.flatnonzero((path < 0) | (period < self._begins[path]))[:1]:
            where = [f"{key} {people[key].iloc[row]}" for key in [*self.by, self.time]]
            raise InputError(
                f"The foreseen covariate {self.name!r} has no value for {', '.join(where)}. "
                "Add it to the covariate's table."
            )
        return self._number[path]

    def at(self, number: Any, time: np.ndarray) -> np.ndarray:
        """After the horizon, where a terminal value is worked out, it keeps its last value."""
        return self.levels[number, np.minimum(time - self.periods[0], len(self.periods) - 1)]

    def named(self, name: str) -> Foreseen:
        """The same paths, for a covariate of another name."""
        return replace(self.declared, values=self._table.rename(columns={self.name: name}))

    def changed(self, change: Any) -> Foreseen:
        """Under a policy. A function gets a Series indexed by `by` and the time."""
        if isinstance(change, Foreseen):
            return change
        old = self._table.drop_duplicates().set_index([*self.by, self.time])[self.name]
        new = change(old) if callable(change) else change
        if not (isinstance(new, pd.Series | Mapping) or is_table(new)):
            if np.shape(new) not in ((), old.shape if callable(change) else (len(self.periods),)):
                raise InputError(f"The policy gives {np.size(new)} values of {self.name!r}.")
            if np.ndim(new) and not callable(change):
                return Foreseen(new)
            new = pd.Series(new, index=old.index)
        return replace(self.declared, values=new)


def key_cells(table: Checker, key: str) -> np.ndarray:
    """A column that only tells paths apart, and so may hold text."""
    table.report(table.empty(key), key, "is empty; fill it in or drop the row")
    return as_text(table.table[tidy_name(key)])
