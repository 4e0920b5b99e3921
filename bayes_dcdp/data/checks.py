"""Checking a table column by column, so that all of its problems are reported together."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.dates import TIMES, as_dates, count_periods
from bayes_dcdp.data.frames import (
    as_frame,
    each_distinct,
    index_as_columns,
    tidy_names,
    without_blanks,
)
from bayes_dcdp.data.ids import read_ids
from bayes_dcdp.data.labelled import NO_TAG, Meaning
from bayes_dcdp.data.labels import (
    labels_are_other_numbers,
    numbers_meant,
    shared_labels,
    shown_cell,
    split_labels,
)
from bayes_dcdp.data.numeric import positions, positions_of_numbers, to_numbers
from bayes_dcdp.data.read import check_size
from bayes_dcdp.data.spelling import Lookup, number_in, show, tidy_name
from bayes_dcdp.errors import InputError

__all__ = ["Checker", "positions"]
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
        self.period_years: float | None = None  # The unit of dates in the time column, if known.
        self.problems: list[str] = []
        self.notes: list[str] = []
        self._hints: list[str] = []  # What may lie behind the problems, if there are any.
        self._date_unit = ""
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

    def holds_only_text(self, column: str) -> bool:
        numbers = to_numbers(*split_labels(self.table[tidy_name(column)]))
        return self.has_values(column) and bool(np.isnan(numbers).all())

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

    def _cells(
        self, column: str, optional: bool, answers: Lookup | None = None
    ) -> tuple[pd.Series, np.ndarray]:
        """The column's codes and their labels; a label in `answers` is never a missing answer."""
        if not self._present(column):
            return pd.Series(np.nan, self.table.index), np.full(len(self.table), NO_TAG)
        name = tidy_name(column)
        cells, tags, doubtful = shared_labels(self.table[name])
        if not optional:
            self.report(cells.isna().to_numpy(), column, "is empty; fill it in or drop the row")
        self.report(
            doubtful,
            column,
            "was recoded only in part, and its value labels give the new code another meaning; "
            "recode every row",
        )
        unanswered = tags["meaning"] == Meaning.NO_ANSWER
        if answers is not None:
            unanswered &= each_distinct(tags["label"], answers.position, -1) < 0
        if not optional:
            self.report(
                unanswered,
                column,
                "has a label that marks a missing answer; drop the row, or give the code a value "
                "with codes=... or --code",
            )
        elif unanswered.any():
            self.notes.append(
                f"Column {column!r} was taken as empty in {unanswered.sum():,} row(s) with labels "
                f"such as {tags['label'][unanswered][0]!r}."
            )
            self.table = self.table.assign(**{name: self.table[name].mask(unanswered)})
        dropped = unanswered | doubtful
        tags[dropped] = NO_TAG
        return (cells.mask(dropped) if dropped.any() else cells), tags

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
        cells, tags = self._cells(column, optional)
        values = (
            self._periods(column, cells, lower, upper) if tidy_name(column) == self.time else None
        )
        if values is None:
            values = to_numbers(cells, tags)
            bad = cells.notna().to_numpy() & ~np.isfinite(values)
            self.report(bad, column, "must be a number" + _advice_on_dates(cells[bad]))
            values = self._by_labels(column, np.where(bad, np.nan, values), tags)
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
        whole = integer and (np.abs(values) < 2**63).all()
        self.clean[column] = values.astype("int64") if whole else values
        return values

    def _by_labels(self, column: str, codes: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """A survey may code yes and no as 1 and 2: the labels, not the codes, say which is which."""
        values, stray = numbers_meant(codes, tags)
        self.report(
            stray,
            column,
            "is labelled yes and no, which count as 1 and 0, but holds other codes too; give "
            "each a value with codes=... or --code",
        )
        if labels_are_other_numbers(codes, tags):
            self.notes.append(
                f"Column {column!r} has value labels that are numbers other than its codes. The "
                "codes were used; map them with codes=... if the labels are meant."
            )
        return np.where(stray, np.nan, values)

    def _periods(
        self, column: str, cells: pd.Series, lower: float, upper: float
    ) -> np.ndarray | None:
        """The time column as whole periods, if it holds dates."""
        try:
            dates = as_dates(cells)
            if dates is None:
                return None
            times = count_periods(dates, self.person, lower, upper, self.period_years)
        except InputError as error:
            self.problems.append(f"Column {column!r} {error}.")
            return np.full(len(cells), np.nan)
        self.report(cells.notna().to_numpy() & np.isnan(times.values), column, "must be a date")
        self._date_unit = f" (its dates were counted in {times.unit}s)"
        if times.origin is not None:
            self.notes.append(
                f"The dates in column {column!r} were counted in {times.unit}s, with the earliest, "
                f"{times.origin}, as the model's period {lower:g}. If that is not so, number the "
                "periods yourself."
            )
        return times.values

    def _look_for_codes(self, column: str, values: np.ndarray) -> None:
        negative, stated = values < 0, self._missing_codes_stated
        if stated or not negative.any() or not np.isin(values[negative], _SURVEY_CODES).all():
            return
        complaint = f"is negative only at values that surveys use for 'missing'; {_CODE_REMEDY}"
        if stated is None:  # Built in Python, where there is no reader to tell.
            self.notes.append(
                f"Column {column!r} {complaint}. They were used as numbers; "
                "dc.read(frame, missing=[]) says that this is right."
            )
        else:
            self.report(negative, column, f"{complaint}, and otherwise pass [] or 'none'")

    def flag(self, column: str, *, optional: bool = False) -> np.ndarray:
        """A column of 0 and 1, yes and no, or true and false."""
        return self.number(column, 0, 1, integer=True, optional=optional)

    def label(
        self,
        column: str,
        allowed: Sequence[Any],
        *,
        optional: bool = False,
        names: Sequence[Any] = (),
    ) -> np.ndarray:
        """Positions in `allowed`, which holds names or numbers; `names` are those of the numbers."""
        numeric = all(not isinstance(code, str) and number_in(code) is not None for code in allowed)
        words = Lookup(names if numeric else allowed)
        cells, tags = self._cells(column, optional, words)
        given = cells.notna().to_numpy()
        found = each_distinct(tags["label"], words.position, -1)
        if not numeric:
            found = np.where(found >= 0, found, each_distinct(cells, words.position, -1))
        else:
            codes = to_numbers(cells, tags)
            found = np.where(np.isnan(codes), each_distinct(cells, words.position, -1), found)
            if (found[given] < 0).any():
                # Yes and no cannot be 1 and 0 where the model has no 0.
                values = self._by_labels(column, codes, tags) if 0 in allowed else codes
                given = given & (np.isnan(codes) | ~np.isnan(values))
                by_code = positions_of_numbers(allowed, cells, values)
                if not ((found >= 0) & (by_code >= 0) & (found != by_code)).any():
                    found = np.where(found >= 0, found, by_code)
        shown = [*allowed[:3], "...", allowed[-1]] if len(allowed) > 16 else allowed
        self.report(
            given & (found < 0),
            column,
            f"must be one of {', '.join(map(str, shown))}; map other codes with codes=... "
            f"or --code, and {_CODE_REMEDY}",
        )
        named = pd.Series(list(allowed)).reindex(found)
        self.clean[column] = named.to_numpy()
        return found

    def constant(self, column: str, values: np.ndarray, advice: str = "") -> np.ndarray:
        """One value per person, which must not change. It is her first that is not empty."""
        start = pd.Series(values).groupby(self.person).first().to_numpy()
        changed = np.abs(values - start[self.person]) > 0
        complaint = f"must not change within a {self.noun}"
        self.report(changed, column, f"{complaint}; {advice}" if advice else complaint)
        return start

    def order_by(self, time: str, lower: float, upper: float, gaps: str, remedy: str = "") -> None:
        """Sort each person's rows by `time`, which must not repeat.

        A gap is left for the likelihood to `"sum"` over, is where a history is `"cut"`, or is an
        `"error"`.
        """
        if gaps not in ("sum", "cut", "error"):
            raise InputError(f"The option gaps must be 'sum', 'cut' or 'error', not {gaps!r}.")
        self.time = tidy_name(time)
        values = self.number(time, lower, upper, integer=True, remedy=remedy)
        order = np.lexsort((values, self.person))
        self.keep(order)
        step = np.where(self.first, 1, np.diff(values[order], prepend=np.nan))
        self.report(
            step == 0, time, f"repeats{self._date_unit}; keep one row per {self.noun} and {time}"
        )
        if gaps == "error":
            cut = "the option gaps='cut' (--option gaps=cut) ends a history at its first gap"
            self.report(step > 1, time, f"has a gap before this row{self._date_unit}; {cut}")
        elif (
            gaps == "cut"
            and (late := pd.Series(step > 1).groupby(self.person).cummax().to_numpy()).any()
        ):
            people = len(np.unique(self.person[late]))
            self.notes.append(
                f"Cut {late.sum():,} rows after a gap, from {people:,} histories{self._date_unit}."
            )
            self.keep(np.flatnonzero(~late))

    def finish(self) -> pd.DataFrame:
        """The checked columns, or an error that lists every problem."""
        if self.problems:
            count = "a problem" if len(self.problems) == 1 else f"{len(self.problems)} problems"
            listed = "\n".join(f"- {problem}" for problem in self.problems)
            listed += "".join(f"\n{hint}" for hint in dict.fromkeys(self._hints))
            raise InputError(f"The data have {count}:\n{listed}")
        return self.clean.reset_index(drop=True)


def _advice_on_dates(cells: pd.Series) -> str:
    if len(cells) and isinstance(cells.iloc[0], TIMES):
        return "; a date or a duration has no unit, so convert it, as with .dt.year or .dt.days"
    return ""


def _describe_range(lower: float, upper: float, integer: bool, positive: bool) -> str:
    if integer and (lower, upper) == (0, 1):
        return "0 or 1"
    kind = "a whole number" if integer else "a positive number" if positive else "a number"
    if np.isfinite(lower) and np.isfinite(upper):
        return f"{kind} from {lower:g} to {upper:g}"
    if np.isfinite(upper):
        return f"{kind} of at most {upper:g}"
    return f"{kind} of at least {lower:g}" if np.isfinite(lower) else kind
