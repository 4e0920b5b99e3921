"""Numbering things by integers, which is how the engine lays out states, groups and histories."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd


def combine(*columns: np.ndarray, rows: int | None = None) -> np.ndarray:
    """Number the distinct rows of some columns, in order of first appearance.

    Give the number of `rows` if there may be no columns.
    """
    key = np.zeros(len(columns[0]) if rows is None else rows, dtype=np.int64)
    for position, column in enumerate(columns):
        number, distinct = pd.factorize(column, use_na_sentinel=False)
        key = pd.factorize(key * len(distinct) + number)[0] if position else number
    return key


def first_of_each(key: np.ndarray) -> np.ndarray:
    """Where each distinct key first stands, in the order of the keys."""
    return np.unique(key, return_index=True)[1]


def determines(key: np.ndarray, other: np.ndarray) -> bool:
    """Whether the rows that have one key all have one value of `other`."""
    return bool(np.array_equal(combine(key, other), combine(key)))


def every_combination(sizes: Sequence[int]) -> np.ndarray:
    """[combinations, len(sizes)] of positions, the last moving fastest. No sizes give one row."""
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


def offsets(counts: np.ndarray) -> np.ndarray:
    """Where runs of these lengths begin if they lie end to end, and then where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def unfold(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With counts[i] children for each parent i: each child's parent, and its place among them."""
    parent = np.repeat(np.arange(len(counts)), counts)
    return parent, np.arange(len(parent)) - offsets(counts)[parent]
