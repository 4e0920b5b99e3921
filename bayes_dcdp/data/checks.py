"""Checking a table column by column: its numbers, its codes and its periods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.arguments import check_option
from bayes_dcdp.data.dates import TIMES, as_dates, count_periods
from bayes_dcdp.data.frames import (
    each_distinct,
)
from bayes_dcdp.data.labels import (
    labels_are_other_numbers,
    numbers_meant,
    shared_labels,
    split_labels,
)
from bayes_dcdp.data.numeric import positions_of_numbers, to_numbers
from bayes_dcdp.data.spelling import Lookup, number_in, tidy_name
from bayes_dcdp.data.table import Table
from bayes_dcdp.data.tags import NO_TAG, Meaning
from bayes_dcdp.errors import InputError

GAPS = ("sum", "cut", "error")
_SURVEY_CODES = [*range(-9, 0), -66, -77, -88, -97, -98, -99, -999, -9999]
_CODE_REMEDY = "if it is a survey's missing code, say so with missing=[...] or --missing"


class Checker(Table):
    """Each method returns a column's values, and stores them in `clean`.

    They are NaN or -1 where a cell is empty or at fault.
    """

    period_years: float | None = None  # The unit of dates in the time column, if known.
    _date_unit = ""  # For messages, once dates have been counted.

    def holds_only_text(self, column: str) -> bool:
        numbers = to_numbers(*split_labels(self.table[tidy_name(column)]))
        return self.has_values(column) and bool(np.isnan(numbers).all())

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
        is_time = tidy_name(column) == self.time
        values = self._periods(column, cells, lower, upper) if is_time else None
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
        position = each_distinct(tags["label"], words.position, -1)
        if not numeric:
            position = np.where(position >= 0, position, each_distinct(cells, words.position, -1))
        else:
            codes = to_numbers(cells, tags)
            position = np.where(np.isnan(codes), each_distinct(cells, words.position, -1), position)
            if (position[given] < 0).any():
                # Yes and no cannot be 1 and 0 where the model has no 0.
                values = self._by_labels(column, codes, tags) if 0 in allowed else codes
                given = given & (np.isnan(codes) | ~np.isnan(values))
                by_code = positions_of_numbers(allowed, cells, values)
                if not ((position >= 0) & (by_code >= 0) & (position != by_code)).any():
                    position = np.where(position >= 0, position, by_code)
        shown = [*allowed[:3], "...", allowed[-1]] if len(allowed) > 16 else allowed
        self.report(
            given & (position < 0),
            column,
            f"must be one of {', '.join(map(str, shown))}; map other codes with codes=... "
            f"or --code, and {_CODE_REMEDY}",
        )
        named = pd.Series(list(allowed)).reindex(position)
        self.clean[column] = named.to_numpy()
        return position

    def order_by(self, time: str, lower: float, upper: float, gaps: str, remedy: str = "") -> None:
        """Sort each person's rows by `time`, which must not repeat.

        A gap is left for the likelihood to `"sum"` over, is where a history is `"cut"`, or is an
        `"error"`.
        """
        check_option("gaps", gaps, GAPS)
        self.time = tidy_name(time)
        values = self.number(time, lower, upper, integer=True, remedy=remedy)
        order = np.lexsort((values, self.person))
        self.keep(order)
        step = np.where(self.first, 1, np.diff(values[order], prepend=np.nan))
        complaint = f"repeats{self._date_unit}; keep one row per {self.noun} and {time}"
        self.report(step == 0, time, complaint)
        if gaps == "error":
            cut = "the option gaps='cut' (--option gaps=cut) ends a history at its first gap"
            self.report(step > 1, time, f"has a gap before this row{self._date_unit}; {cut}")
        elif gaps == "cut" and (step > 1).any():
            late = pd.Series(step > 1).groupby(self.person).cummax().to_numpy()
            people = len(np.unique(self.person[late]))
            self.notes.append(
                f"Cut {late.sum():,} row(s) after a gap, from {people:,} id(s){self._date_unit}."
            )
            self.keep(np.flatnonzero(~late))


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
