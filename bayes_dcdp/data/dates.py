"""Dates in the time column, as whole periods."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import InputError

TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64, np.timedelta64)
_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_A_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52, "D": 365}
_YEAR_FIRST = re.compile(r"(\d{4})[-/m](\d\d?)(?:[-/](\d\d?)(?:[ t/].*)?)?")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?: .*)?")
_MONTH_NAMED = re.compile(r"(\d\d?)?[- ]?([a-z]{3})[a-z]*[- ]?(\d{4})")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


@dataclass(frozen=True)
class Times:
    values: np.ndarray  # NaN where a cell is no date.
    unit: str
    origin: str | None = None  # The date taken for the model's first period, if one had to be.


def durations(seconds: np.ndarray) -> np.ndarray:
    """NaT for what is not a number, or is over 10,000 years."""
    possible = np.where(np.abs(seconds) < 3.2e11, seconds, np.nan)
    return np.round(1e6 * possible).astype("timedelta64[us]")


def instants(seconds: np.ndarray, origin: str) -> np.ndarray:
    """The times so long after `origin`, and NaT outside the years 1 to 9999."""
    times = np.datetime64(origin) + durations(seconds)
    possible = (times >= np.datetime64("0001")) & (times < np.datetime64("10000"))
    return np.where(possible, times, np.datetime64("NaT", "us"))


def as_dates(cells: pd.Series) -> pd.Series | None:
    """Datetimes or Periods, if that is what most of the cells are or spell."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None)
    if cells.dtype.kind != "O":
        return None
    which, distinct = pd.factorize(cells.astype(object))
    readings = [[_date(cell, day_first) for cell in distinct] for day_first in (True, False)]
    failures = [reading.count(None) for reading in readings]
    if failures[0] == failures[1] and readings[0] != readings[1]:
        example = next(cell for cell, one, other in zip(distinct, *readings) if one != other)
        raise InputError(
            f"holds dates such as {example!r}, where the day cannot be told from the month; "
            "write them year first, as in 1990-12-31, or convert them with pd.to_datetime"
        )
    dates = np.array([*readings[int(np.argmin(failures))], None], dtype="datetime64[s]")[which]
    if 2 * (~np.isnat(dates)).sum() <= cells.notna().sum():
        return None
    return pd.Series(dates, index=cells.index)


def _date(cell: Any, day_first: bool) -> datetime.date | None:
    if isinstance(cell, pd.Period | np.datetime64):
        cell = cell.end_time if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    if isinstance(cell, datetime.date) and 1 <= cell.year <= 9999:
        return datetime.date(cell.year, cell.month, cell.day)
    text = cell.lower() if isinstance(cell, str) else ""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match[1], match[2], match[3]
    elif match := _QUARTER.fullmatch(text):
        year, month, day = match[1], 3 * int(match[2]), None
    elif match := _YEAR_LAST.fullmatch(text):
        day, month = match.group(1, 3) if day_first or match[2] == "." else match.group(3, 1)
        year = match[4]
    elif match := _MONTH_NAMED.fullmatch(text):
        if match[2] not in _MONTHS:
            return None
        year, month, day = match[3], _MONTHS.index(match[2]) + 1, match[1]
    else:
        return None
    try:
        return datetime.date(int(year), int(month), int(day or 1))
    except ValueError:
        return None


def count_periods(
    dates: pd.Series, person: np.ndarray, lower: float, upper: float, period_years: float | None
) -> Times:
    """Number the dates so that consecutive periods differ by one.

    `lower` and `upper` are the model's first and last period. The unit is the year if they are
    calendar years, and otherwise the model's period, the Periods' frequency or the dates' spacing.
    """
    calendar = lower >= 1000 and upper <= 3000
    if not calendar and lower > 1:
        raise InputError(
            f"holds dates, but the model counts its periods from {lower:g} to {upper:g}; "
            "give those numbers"
        )
    unit = "Y" if calendar else _unit_of_length(period_years)
    if isinstance(dates.dtype, pd.PeriodDtype):
        own = dates.dt.freq.rule_code[0]
        if own not in _UNITS:
            raise InputError("must hold years, quarters, months, weeks or days")
        unit, dates = unit or own, dates.dt.end_time
    unit = unit or _unit_by_spacing(dates, person)
    ordinals = dates.dt.year if unit == "Y" else dates.dt.to_period(unit).array.asi8
    values = np.where(dates.isna(), np.nan, ordinals)
    if calendar or lower < 0 or dates.isna().all():
        return Times(values, _UNITS[unit])
    return Times(values - np.nanmin(values) + lower, _UNITS[unit], str(dates.min().to_period(unit)))


def _unit_of_length(years: float | None) -> str | None:
    return next((unit for unit, n in _A_YEAR.items() if years and abs(years * n - 1) < 0.02), None)


def _unit_by_spacing(dates: pd.Series, person: np.ndarray) -> str:
    """The longest unit that divides every step within a history, so that no gap is hidden."""
    days = dates.to_numpy().astype("datetime64[D]")
    order = np.lexsort((days, person))
    order = order[~np.isnat(days[order])]
    days, person = days[order], person[order]
    if not (person[1:] == person[:-1]).any():  # Nobody is seen twice, so compare across people.
        days = np.unique(days)
        person = np.zeros(len(days))
    within = (person[1:] == person[:-1]) & (days[1:] != days[:-1])
    in_days = np.diff(days).astype(int)[within]
    in_months = np.diff(days.astype("datetime64[M]")).astype(int)[within]
    if (in_months == 0).any() or (in_days < 15).any():
        return "W" if (in_days % 7 == 0).all() else "D"
    if (in_months % 12 == 0).all():
        return "Y"
    return "Q" if (in_months % 3 == 0).all() else "M"
