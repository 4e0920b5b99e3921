"""A change of variables under which the posterior is close to a standard normal.

    s = Q(w)                  the weak coordinates, through their approximate quantile functions
    y = m(s) + R(s)⁻¹ z       the others, about their conditional mode, with R'R their precision

The later weak coordinates' quantiles are conditional on the first. They, m, R and the neutral scale
k are natural cubic splines. The Jacobian is included, so the posterior is exact however rough those.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_dcdp.inference.geometry.ridge import Node, Ridge, resample
from bayes_dcdp.inference.posterior.optimise import axes_of
from bayes_dcdp.ops.splines import outer, spline_weights, split_row, table_row
from bayes_dcdp.ops.triangular import SOLVE_UPPER

_LEVELS = np.linspace(-3, 3, 13)  # Normal scores at which Q bends.
_SOFTNESS = 0.2
_NO_MASS = 1e-6  # Against the peak's density.


@dataclass(frozen=True)
class Axis:
    bounded: bool
    knots: np.ndarray
    quantiles: np.ndarray  # Rows of `_quantiles`: one, or one for each knot of the first axis.

    def place(self, w: Any, given: Any = None) -> tuple[Any, Any]:
        """Q(w) and its slope: a line through the quantiles with its corners rounded."""
        row = pt.constant(self.quantiles[0]) if given is None else given @ self.quantiles
        slopes = pt.exp(row[1:])
        kinks, past = slopes[1:] - slopes[:-1], (w - _LEVELS[1:-1]) / _SOFTNESS
        lowest = row[0] - slopes @ (np.diff(_LEVELS) * (_LEVELS[:-1] < 0))
        s = lowest + slopes[0] * (w - _LEVELS[0]) + _SOFTNESS * (kinks @ pt.softplus(past))
        return s, slopes[0] + kinks @ pt.sigmoid(past)

    def weights(self, s: Any) -> Any:
        return spline_weights(self.knots, self.bounded, s)


def _quantiles(log_density: np.ndarray, axis: int, points: np.ndarray, floor: float) -> np.ndarray:
    """Of one axis of a fine grid: the median, then the log of Q's slope between the levels."""
    density = np.exp(log_density - log_density.max())
    mass = density.sum(tuple(a for a in range(density.ndim) if a != axis))
    # A little between any peaks keeps Q from leaping. Beyond them it would make Q's ends steep.
    first, last = np.flatnonzero(mass > _NO_MASS * mass.max())[[0, -1]]
    mass = mass / mass.sum()
    mass[first : last + 1] += floor / (last + 1 - first)
    quantiles = np.interp(special.ndtr(_LEVELS), (np.cumsum(mass) - mass / 2) / mass.sum(), points)
    slopes = np.diff(quantiles) / np.diff(_LEVELS) + (points[1] - points[0]) * 0.05
    return np.r_[quantiles[len(_LEVELS) // 2], np.log(slopes)]


def _axes(ridge: Ridge, nodes: list[Node]) -> list[Axis]:
    def refined(heights: np.ndarray, first: int) -> np.ndarray:
        return resample(np.maximum(heights, heights.max() - 60), ridge.knots[first:], fine[first:])

    marginal = np.reshape([node.point.value + node.volume for node in nodes], ridge.shape)
    fine = ridge.fine()
    tables = [[_quantiles(refined(marginal, 0), 0, points, 2e-3)] for points in fine[:1]]
    given_first = [refined(heights, 1) for heights in marginal] if len(fine) > 1 else []
    for axis, points in enumerate(fine[1:]):
        tables.append([_quantiles(density, axis, points, 2e-4) for density in given_first])
    return [Axis(b, k, np.array(t)) for b, k, t in zip(ridge.bounded, ridge.knots, tables)]


@dataclass(frozen=True)
class Transport:
    """`table` has a `table_row` for each node."""

    weak: list[int]
    others: np.ndarray
    axes: list[Axis]
    table: np.ndarray
    log_scale: np.ndarray  # Over the grid of time preferences; empty if nothing is widened.

    @classmethod
    def along(cls, ridge: Ridge, nodes: list[Node], log_scale: np.ndarray) -> "Transport":
        rows = [table_row(node.point.x, node.point.precision) for node in nodes]
        return cls(ridge.weak, ridge.others, _axes(ridge, nodes), np.array(rows), log_scale)

    @classmethod
    def from_lists(cls, weak: list[int], others: Any, axes: Any, *tables: Any) -> "Transport":
        axes = [Axis(a["bounded"], np.array(a["knots"]), np.array(a["quantiles"])) for a in axes]
        return cls(weak, np.array(others), axes, *map(np.array, tables))

    def squared_distance(self, xi: Any) -> Any:
        """Of a point from the ridge, in conditional deviations; past the grid, from its edge."""
        weights = [
            axis.weights(pt.clip(xi[i], *axis.knots[[0, -1]]))
            for axis, i in zip(self.axes, self.weak)
        ]
        row = outer(weights) @ self.table if weights else pt.constant(self.table[0])
        mode, log_diagonal, triangle = split_row(row, len(self.others))
        z = pt.exp(log_diagonal) * (triangle @ (xi[self.others] - mode))
        return (z**2).sum()

    def widening(self, x: Any) -> Any:
        """log k at an unconstrained vector."""
        return self._widening([axis.weights(x[i]) for axis, i in zip(self.axes, self.weak)])

    def _widening(self, weights: list[Any]) -> Any:
        if not self.log_scale.size:
            return pt.constant(np.float64(0))
        spline = (outer(weights[: self.log_scale.ndim]) * self.log_scale.ravel()).sum()
        return pt.clip(spline, 0, self.log_scale.max() + 1)

    def __call__(self, standard: Any) -> tuple[Any, Any, Any]:
        """The unconstrained vector, the log Jacobian and log k."""
        count, size = len(self.axes), len(self.others)
        placed: list[tuple[Any, Any]] = []
        weights: list[Any] = []
        for i, axis in enumerate(self.axes):
            placed.append(axis.place(standard[i], *weights[:1]))
            weights.append(axis.weights(placed[-1][0]))
        row = outer(weights) @ self.table if count else pt.constant(self.table[0])
        mode, log_diagonal = row[:size], row[size : 2 * size]
        above = pt.specify_shape(row[2 * size :], (size * (size - 1) // 2,))
        scaled = pt.specify_shape(standard[count:] * pt.exp(-log_diagonal), (size,))
        parts = [*(s[None] for s, _ in placed), mode + SOLVE_UPPER.result(above, scaled)]
        x = pt.concatenate(parts)[np.argsort([*self.weak, *self.others])]
        jacobian = sum((pt.log(slope) for _, slope in placed), -log_diagonal.sum())
        return pt.specify_shape(x, (count + size,)), jacobian, self._widening(weights)


def distance_from_ridge(ridge: Ridge, x: np.ndarray) -> float:
    """The distance of a point from the ridge, in conditional deviations."""
    at = [np.array([value]) for value in x[ridge.weak]]
    modes = np.reshape([node.point.x for node in ridge.nodes], (*ridge.shape, -1))
    nearest = np.linalg.norm(
        np.reshape(ridge.keys, (len(ridge.keys), -1)) - x[ridge.weak], axis=1
    ).argmin()
    offset = x[ridge.others] - resample(modes, ridge.smooth(ridge.knots), ridge.smooth(at)).ravel()
    return float(
        np.linalg.norm(np.linalg.solve(axes_of(ridge.nodes[nearest].point.precision), offset))
    )
