"""Checking a table column by column, so that all of its problems are reported together."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.read import check_size
from bayes_dcdp.errors import InputError

_TRUTH = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_SURVEY_CODES = [*range(-9, 0), -66, -77, -88, -97, -98, -99, -999, -9999]
_CODE_REMEDY = "if it is a survey's missing code, say so with missing=[...] or --missing"
_SHOWN = 3


class Checker:
    """A table sorted by person, with the problems found in it so far.

    Each column method returns clean values, NaN or -1 where a cell is empty or at fault, and
    stores them in `clean`. Nothing is raised before `finish`.
    """

    def __init__(self, data: Any, noun: str = "person", key: str | None = "id") -> None:
        data = as_frame(data)
        check_size(len(data))
        self.noun, self.key = noun, key
        self.time: str | None = None
        self.problems: list[str] = []
        self.notes: list[str] = []
        self._attrs = data.attrs
        loose = [name for name in data.index.names if name and name not in data.columns]
        table = (data.reset_index(loose) if loose else data).reset_index(drop=True)
        self.table = table.rename(columns=tidy_name).dropna(how="all")
        if self.table.empty:
            raise InputError("The data have no rows.")
        repeated = self.table.columns.duplicated()
        if repeated.any():
            name = self.table.columns[repeated][0]
            raise InputError(f"More than one column is called {name!r}. Rename or drop one.")
        self.clean = pd.DataFrame(index=self.table.index)
        self.person = np.arange(len(self.table))
        if key and self._present(key):
            self._sort_by_person(key)

    def _sort_by_person(self, key: str) -> None:
        ids = self.table[key]
        self.report(ids.isna().to_numpy(), key, "is empty; every row needs one")
        if not pd.api.types.is_numeric_dtype(ids):
            ids = ids.astype(object).map(lambda value: str(value).strip()).astype("str")
        elif (ids % 1 == 0).all():
            ids = ids.astype("int64")
        self.clean[key] = ids
        self.person = pd.factorize(ids, sort=True, use_na_sentinel=False)[0]
        self.keep(np.argsort(self.person, kind="stable"))

    def keep(self, rows: np.ndarray) -> None:
        """Select or reorder rows."""
        self.table, self.clean = self.table.iloc[rows], self.clean.iloc[rows].copy()
        self.person = pd.factorize(self.person[rows])[0]

    def __contains__(self, column: str) -> bool:
        return tidy_name(column) in self.table

    def empty(self, column: str) -> np.ndarray:
        """Whether each row lacks a value, under any spelling of the name; all do if it is absent."""
        if column not in self:
            return np.ones(len(self.table), dtype=bool)
        return self.table[tidy_name(column)].isna().to_numpy()

    def has_values(self, column: str) -> bool:
        return column in self and bool(self.table[tidy_name(column)].notna().any())

    def holds_only_text(self, column: str) -> bool:
        numbers = self._to_numbers(self.table[tidy_name(column)])
        return self.has_values(column) and bool(np.isnan(numbers).all())

    @property
    def first(self) -> np.ndarray:
        """Whether each row is its person's first."""
        return np.r_[True, self.person[1:] != self.person[:-1]]

    def _present(self, column: str) -> bool:
        if column not in self:
            near = get_close_matches(column, list(self.table.columns), n=1)
            hint = f" Is it {near[0]!r}?" if near else ""
            self.problems.append(
                f"Column {column!r} is missing.{hint} Add it, or map your name to it with "
                f"columns={{'yours': {column!r}}} or --column yours={column}."
            )
        return column in self

    def where(self, row: int) -> str:
        parts = [
            f"{title} {_show(self.table[column].iloc[row])}"
            for title, column in [(self.noun, self.key), (self.time, self.time)]
            if column in self.table and pd.notna(self.table[column].iloc[row])
        ]
        return ", ".join([*parts, f"row {self.table.index[row] + 1}"])

    def report(self, faulty: np.ndarray, column: str, complaint: str) -> None:
        """Record that `column` `complaint` in the marked rows."""
        rows = np.flatnonzero(faulty)
        if len(rows) == 0:
            return
        cells = self.table.get(tidy_name(column))
        places = [
            self.where(row)
            + ("" if cells is None or pd.isna(cells.iloc[row]) else f": {_show(cells.iloc[row])}")
            for row in rows[:_SHOWN]
        ]
        more = f" and {len(rows) - _SHOWN:,} more" if len(rows) > _SHOWN else ""
        self.problems.append(f"Column {column!r} {complaint}. See ({'), ('.join(places)}){more}.")

    def _cells(self, column: str, optional: bool) -> pd.Series | None:
        if not self._present(column):
            return None
        cells = self.table[tidy_name(column)]
        if not pd.api.types.is_numeric_dtype(cells):
            cells = cells.astype(object).map(lambda v: v.strip() or None if type(v) is str else v)
        if not optional:
            self.report(cells.isna().to_numpy(), column, "is empty; fill it in or drop the row")
        return cells

    def number(
        self,
        column: str,
        lower: float = -np.inf,
        upper: float = np.inf,
        *,
        integer: bool = False,
        positive: bool = False,
        optional: bool = False,
        remedy: str = "",
    ) -> np.ndarray:
        """A numeric column within closed bounds; `optional` allows empty cells."""
        values = np.full(len(self.table), np.nan)
        cells = self._cells(column, optional)
        if cells is not None:
            values = self._to_numbers(cells)
            bad = cells.notna().to_numpy() & ~np.isfinite(values)
            self.report(bad, column, "must be a number")
            values[bad] = np.nan
            outside = (values < lower) | (values > upper) | (positive & (values <= 0))
            outside |= integer & (values % 1 > 0)
            hints = [remedy] if remedy else []
            if np.isin(values[outside], _SURVEY_CODES).any():
                hints.append(_CODE_REMEDY)
            allowed = _describe_range(lower, upper, integer, positive)
            self.report(outside, column, "; ".join([f"must be {allowed}", *hints]))
            values[outside] = np.nan
            if lower == -np.inf:
                self._look_for_codes(column, values)
        whole = integer and not np.isnan(values).any()
        self.clean[column] = values.astype("int64") if whole else values
        return values

    def _to_numbers(self, cells: pd.Series) -> np.ndarray:
        # A survey may code yes and no as 1 and 2: the labels, not the codes, say which is which.
        labels = self._attrs.get("value_labels", {}).get(cells.name, {})
        truths = {k: _TRUTH[tidy_name(v)] for k, v in labels.items() if tidy_name(v) in _TRUTH}
        if len(set(truths.values())) == 2:
            cells = cells.map(lambda value: truths.get(value, value))
        if not pd.api.types.is_numeric_dtype(cells):
            cells = pd.to_numeric(cells.map(lambda v: _TRUTH.get(tidy_name(v), v)), errors="coerce")
        return cells.to_numpy(dtype="float64", na_value=np.nan, copy=True)

    def _look_for_codes(self, column: str, values: np.ndarray) -> None:
        negative, stated = values < 0, self._attrs.get("missing_codes_stated")
        if stated or not negative.any() or not np.isin(values[negative], _SURVEY_CODES).all():
            return
        complaint = f"is negative only at values that surveys use for 'missing'; {_CODE_REMEDY}"
        if stated is None:  # Built in Python, where there is no reader to tell.
            self.notes.append(f"Column {column!r} {complaint}. They were used as numbers.")
        else:
            self.report(negative, column, f"{complaint}, and otherwise pass [] or 'none'")

    def flag(self, column: str, *, optional: bool = False) -> np.ndarray:
        """A column of 0 and 1, yes and no, or true and false."""
        return self.number(column, 0, 1, integer=True, optional=optional)

    def label(self, column: str, allowed: Sequence[Any], *, optional: bool = False) -> np.ndarray:
        """Positions in `allowed`, which holds either names or numbers."""
        found = np.full(len(self.table), -1)
        cells = self._cells(column, optional)
        if cells is not None:
            if all(isinstance(name, str) for name in allowed):
                labels = self._attrs.get("value_labels", {}).get(cells.name, {})
                known = {tidy_name(name): i for i, name in enumerate(allowed)}
                lookup = {
                    value: known.get(tidy_name(_show(labels.get(value, value))), -1)
                    for value in cells.dropna().unique()
                }
                found = cells.astype(object).map(lookup).fillna(-1).to_numpy(dtype="int64")
            else:
                found = positions(np.asarray(allowed), self._to_numbers(cells))
            shown = [*allowed[:3], "...", allowed[-1]] if len(allowed) > 16 else allowed
            self.report(
                cells.notna().to_numpy() & (found < 0),
                column,
                f"must be one of {', '.join(map(str, shown))}; map other codes with codes=... "
                f"or --code, and {_CODE_REMEDY}",
            )
        named = pd.Series(list(allowed)).reindex(found)
        self.clean[column] = named.to_numpy()
        return found

    def constant(self, column: str, values: np.ndarray) -> np.ndarray:
        """One value per person, which must not change."""
        start = values[self.first]
        changed = np.abs(values - start[self.person]) > 0
        self.report(changed, column, f"must not change within a {self.noun}")
        return start

    def order_by(self, time: str, lower: float, upper: float, gaps: str, remedy: str = "") -> None:
        """Sort each person's rows by `time`, which must run without gap or repeat."""
        if gaps not in ("error", "cut"):
            raise InputError(f"The option gaps must be 'error' or 'cut', not {gaps!r}.")
        self.time = tidy_name(time)
        values = self.number(time, lower, upper, integer=True, remedy=remedy)
        order = np.lexsort((values, self.person))
        self.keep(order)
        step = np.where(self.first, 1, np.diff(values[order], prepend=np.nan))
        self.report(step == 0, time, f"repeats; keep one row per {self.noun} and {time}")
        if gaps == "error":
            cut = "the option gaps='cut' (--option gaps=cut) ends a history at its first gap"
            self.report(step > 1, time, f"has a gap before this row; {cut}")
        elif (late := pd.Series(step > 1).groupby(self.person).cummax().to_numpy()).any():
            people = len(np.unique(self.person[late]))
            self.notes.append(f"Cut {late.sum():,} rows after a gap, from {people:,} histories.")
            self.keep(np.flatnonzero(~late))

    def finish(self) -> pd.DataFrame:
        """The checked columns, or an error that lists every problem."""
        if self.problems:
            count = "a problem" if len(self.problems) == 1 else f"{len(self.problems)} problems"
            listed = "\n".join(f"- {problem}" for problem in self.problems)
            raise InputError(f"The data have {count}:\n{listed}")
        return self.clean.reset_index(drop=True)


def positions(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where each value lies on a grid, up to rounding; -1 if it does not."""
    order = np.argsort(grid)
    ordered = grid[order].astype("float64")
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)
    matches = np.abs(ordered[nearest] - values) <= 1e-7 * np.abs(ordered[nearest]) + 1e-12
    return np.where(matches, order[nearest], -1)


def _show(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _describe_range(lower: float, upper: float, integer: bool, positive: bool) -> str:
    if integer and (lower, upper) == (0, 1):
        return "0 or 1"
    kind = "a whole number" if integer else "a positive number" if positive else "a number"
    if np.isfinite(lower) and np.isfinite(upper):
        return f"{kind} from {lower:g} to {upper:g}"
    if np.isfinite(upper):
        return f"{kind} of at most {upper:g}"
    return f"{kind} of at least {lower:g}" if np.isfinite(lower) else kind
