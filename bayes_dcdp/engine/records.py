"""Tables with named, typed columns, for the engine's inner loops, where pandas would be too slow."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

Columns = Mapping[str, np.ndarray]  # Variables by name, as arrays that broadcast together.


class Records:
    """A dataclass whose fields run over the same rows, along their first axis.

    A field is an array, a dictionary of arrays, other `Records`, or None.
    """

    def __getitem__(self, rows: np.ndarray) -> Self:
        return _by_column(lambda column: column[rows], self)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return _by_column(lambda *columns: np.concatenate(columns), *parts)


def _by_column(function: Callable[..., np.ndarray], *parts: Any) -> Any:
    first = parts[0]
    if isinstance(first, Records):
        return type(first)(**_by_column(function, *map(vars, parts)))
    if isinstance(first, Mapping):
        return {name: _by_column(function, *(part[name] for part in parts)) for name in first}
    return None if first is None else function(*parts)
