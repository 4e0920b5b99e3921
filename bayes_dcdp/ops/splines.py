"""Splines of a normal distribution over a grid, in NumPy or PyTensor as `xp` says."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

MAX_WEAK = 3


def smooth_coordinate(s: np.ndarray, bounded: bool, xp: object = np) -> np.ndarray:
    """Where splines are laid. For a logit it is arcsin √p: finite, and fine near both ends."""
    return xp.arctan(xp.exp(s / 2)) if bounded else s  # type: ignore[attr-defined]


def spline_weights(knots: np.ndarray, bounded: bool, s: Any, xp: Any = pt) -> Any:
    """Each knot's weight in a natural cubic spline, which is linear beyond the ends."""
    u = smooth_coordinate(knots, bounded)
    at = (smooth_coordinate(s, bounded, xp) - u[0]) / (u[-1] - u[0])
    u = (u - u[0]) / (u[-1] - u[0])
    line = np.column_stack([np.ones(len(u)), u])
    system = np.block([[np.abs(u[:, None] - u) ** 3, line], [line.T, np.zeros((2, 2))]])
    inverse = np.linalg.inv(system)[:, : len(u)]
    return xp.abs(at - u) ** 3 @ inverse[:-2] + inverse[-2] + at * inverse[-1]


def table_row(mode: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """m, the log of R's diagonal, and the rest of R over it."""
    upper = linalg.cholesky(precision)
    diagonal = np.diag(upper)
    return np.concatenate(
        [mode, np.log(diagonal), (upper / diagonal[:, None])[np.triu_indices(len(upper), 1)]]
    )


def split_row(row: Any, size: int, xp: Any = pt) -> tuple[Any, Any, Any]:
    """A `table_row` as m, the log diagonal, and a triangle with ones on its diagonal."""
    places = np.eye(size, dtype=int)
    places[np.triu_indices(size, 1)] = 2 + np.arange(size * (size - 1) // 2)
    return (
        row[:size],
        row[size : 2 * size],
        xp.concatenate([np.array([0.0, 1.0]), row[2 * size :]])[places],
    )


def outer(vectors: list[Any]) -> Any:
    product = vectors[0]
    for vector in vectors[1:]:
        product = (product[:, None] * vector).ravel()
    return product
