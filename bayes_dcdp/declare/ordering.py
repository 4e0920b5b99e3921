"""Putting probabilities and matrices that the user labelled into the model's own order."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_dcdp.core.frozen import FrozenDict, by_name
from bayes_dcdp.data.arguments import plain
from bayes_dcdp.data.frames import as_frame, is_table
from bayes_dcdp.errors import InputError


def in_order(what: str, given: Any, labels: Sequence[Any]) -> Any:
    """A Series or dictionary as a list in the order of `labels`. Anything else is left as it is."""
    if not isinstance(given, pd.Series | Mapping):
        return given
    for key in (plain, str):
        entries = {key(label): entry for label, entry in given.items()}
        if len(given) == len(labels) and set(entries) == set(map(key, labels)):
            return [entries[key(label)] for label in labels]
    if list(given.keys()) == list(range(len(given))):  # A table's default labels.
        return list(entries.values())
    raise InputError(
        f"{what} is labelled {list(given.keys())}. Label it by {list(labels)}, or pass an array in "
        "that order."
    )


def labelled_rows(what: str, matrix: Any) -> Any:
    """A table, or a list of labelled rows, as immutable containers that keep the labels."""
    if is_table(matrix):
        table = as_frame(matrix)
        matrix = pd.Series([row for _, row in table.iterrows()], table.index, dtype=object)
    if isinstance(matrix, pd.Series | Mapping):
        rows = by_name(what, matrix).items()
        return FrozenDict((plain(label), plain(labelled_rows(what, row))) for label, row in rows)
    if isinstance(matrix, list | tuple):
        return tuple(labelled_rows(what, row) for row in matrix)
    return matrix


def matrix_in_order(what: str, matrix: Any, labels: Sequence[Any]) -> Any:
    """`in_order` for both the rows and the columns."""
    rows = in_order(what, labelled_rows(what, matrix), labels)
    return [in_order(what, row, labels) for row in rows] if isinstance(rows, list | tuple) else rows
