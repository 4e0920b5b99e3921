"""A user's table sorted by person, and the problems found in it, with the rows that show them."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.frames import (
    as_frame,
    index_as_columns,
    tidy_names,
    without_blanks,
)
from bayes_dcdp.data.ids import read_ids
from bayes_dcdp.data.labels import (
    shown_cell,
)
from bayes_dcdp.data.read import check_size
from bayes_dcdp.data.spelling import show, tidy_name
from bayes_dcdp.errors import InputError

_SHOWN = 3


class Table:
    """Nothing is raised before `finish`, so that all of the problems are reported together.

    Attributes:
        table: The user's cells, under tidy names. Its index is each row's place in her table.
        clean: The columns that have been checked, in the same rows.
        person: Each row's, numbered from 0.
    """

    def __init__(self, data: Any, noun: str = "person", key: str | None = "id") -> None:
        data = as_frame(data)
        check_size(len(data))
        self.noun, self.key = noun, key
        self.time: str | None = None
        self.problems: list[str] = []
        self.notes: list[str] = []
        self._hints: list[str] = []  # What may lie behind the problems, if there are any.
        self._missing_codes_stated = data.attrs.get("missing_codes_stated")
        table = index_as_columns(data)
        table.columns = tidy_names(table.columns)
        trimmed = {name: without_blanks(cells) for name, cells in table.items()}
        self.table = pd.DataFrame(trimmed).dropna(how="all")
        if self.table.empty:
            raise InputError("The data have no rows.")
        self.clean = pd.DataFrame(index=self.table.index)
        self.person = np.arange(len(self.table))
        if key and self._present(key):
            self._sort_by_person(key, table[tidy_name(key)].loc[self.table.index])

    def _sort_by_person(self, key: str, cells: pd.Series) -> None:
        ids = read_ids(cells)
        self.report(ids.empty, key, "is empty; every row needs one")
        self.report(ids.unfit, key, f"must name a {self.noun} by a number or text")
        if ids.doubt:
            self.notes.append(f"Column {key!r} {ids.doubt}.")
            self._hints.append(self.notes[-1])
        self.clean[key] = ids.values
        self.person = pd.factorize(ids.values, sort=True, use_na_sentinel=False)[0]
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

    @property
    def first(self) -> np.ndarray:
        """Whether each row is its person's first."""
        return np.r_[True, self.person[1:] != self.person[:-1]]

    def _present(self, column: str) -> bool:
        if column not in self:
            near = get_close_matches(tidy_name(column), list(self.table.columns), n=1)
            hint = f" Is it {near[0]!r}?" if near else ""
            self._look_for_wide_columns(tidy_name(column))
            self.problems.append(
                f"Column {column!r} is missing.{hint} Add it, or map your name to it with "
                f"columns={{'yours': {column!r}}} or --column yours={column}."
            )
        return column in self

    def _look_for_wide_columns(self, absent: str) -> None:
        numbered: dict[str, list[str]] = {}
        for name in self.table.columns:
            if match := re.fullmatch(r"(.*?)[_.]?\d{1,4}", name):
                numbered.setdefault(match[1], []).append(name)
        stem = absent
        if absent == self.time and stem not in numbered and self.first.all():
            stem = max(numbered, key=lambda stem: len(numbered[stem]), default=absent)
        if len(numbered.get(stem, ())) > 1:
            self._hints.append(
                f"The table looks wide, with columns such as {' and '.join(numbered[stem][:2])}. "
                f"Reshape it to one row per {self.noun} and {self.time or 'period'}, with "
                "pd.wide_to_long or melt in Python, or reshape long in Stata."
            )

    def where(self, row: int) -> str:
        parts = [
            f"{title} {show(self.table[tidy_name(column)].iloc[row])}"
            for title, column in [(self.noun, self.key), (self.time, self.time)]
            if column and column in self and pd.notna(self.table[tidy_name(column)].iloc[row])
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
            + ("" if cells is None or pd.isna(cells.iloc[row]) else f": {shown_cell(cells, row)}")
            for row in rows[:_SHOWN]
        ]
        more = f" and {len(rows) - _SHOWN:,} more" if len(rows) > _SHOWN else ""
        self.problems.append(f"Column {column!r} {complaint}. See ({'), ('.join(places)}){more}.")

    def constant(self, column: str, values: np.ndarray, advice: str = "") -> np.ndarray:
        """One value per person, which must not change. It is her first that is not empty."""
        start = pd.Series(values).groupby(self.person).first().to_numpy()
        changed = np.abs(values - start[self.person]) > 0
        complaint = f"must not change within a {self.noun}"
        self.report(changed, column, f"{complaint}; {advice}" if advice else complaint)
        return start

    def finish(self) -> pd.DataFrame:
        """The checked columns, or an error that lists every problem."""
        if self.problems:
            count = "a problem" if len(self.problems) == 1 else f"{len(self.problems)} problems"
            listed = "\n".join(f"- {problem}" for problem in self.problems)
            listed += "".join(f"\n{hint}" for hint in dict.fromkeys(self._hints))
            raise InputError(f"The data have {count}:\n{listed}")
        return self.clean.reset_index(drop=True)
