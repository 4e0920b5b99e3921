"""Cells as numbers, and numbers as places on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.frames import each_distinct
from bayes_dcdp.data.labels import numbers_meant
from bayes_dcdp.data.spelling import Lookup, number_in, truth_of


def positions(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where each value lies on a grid, up to rounding; -1 if it does not."""
    order = np.argsort(grid)
    ordered = grid[order].astype("float64")
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)
    point = ordered[nearest]
    matches = np.abs(point - values) <= 1e-7 * np.abs(point) + 1e-12
    # Two whole numbers that differ are two codes, however long they are.
    matches &= (point == values) | (point % 1 > 0) | (np.floor(values) != values)
    return np.where(matches, order[nearest], -1)


def positions_of_numbers(
    allowed: Sequence[Any], cells: pd.Series, values: np.ndarray
) -> np.ndarray:
    if any(abs(code) >= 2**53 for code in allowed):  # As floats, neighbours would be one code.
        return each_distinct(cells, Lookup(allowed).position, -1)
    return positions(np.asarray(allowed), values)


def to_numbers(cells: pd.Series, tags: np.ndarray) -> np.ndarray:
    """NaN for whatever is not a number, a yes or a no, such as a date or a duration."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(dtype="float64", na_value=np.nan, copy=True)
    numbers = each_distinct(cells, _to_number, np.nan)
    return np.where(np.isnan(numbers), numbers_meant(numbers, tags)[0], numbers)


def _to_number(cell: Any) -> float:
    number = number_in(cell)
    if number is None and isinstance(cell, str):
        number = truth_of(cell)
    return float(number) if number is not None and abs(number) < 1e308 else np.nan
