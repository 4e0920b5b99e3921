"""A posterior of many parameters, carried forward along its whole ridge.

New data may favour a discount factor that the old posterior's draws never reached, so draws cannot
say what the old data imply for the other parameters there. This prior traces the ridge again, twice
as far down as sampling needs, and keeps Laplace's approximation at each point.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, special

from bayes_dcdp.ops.splines import outer, spline_weights, split_row
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.runtime.settings import entry_points

_GRID_POINTS = {1: 801, 2: 201, 3: 61}


@entry_points
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RidgePrior(JointPrior):
    """The leading margins plus `shear` times all of them are the weak coordinates, whose log
    density is `heights` on the grid of `knots`. `nodes` holds a `table_row` for the rest at each."""

    knots: tuple[np.ndarray, ...]
    shear: np.ndarray
    heights: np.ndarray
    nodes: np.ndarray

    def _identity(self) -> str:
        arrays = [self.nodes, self.heights, self.shear, *self.knots]
        content = b"".join(array.tobytes() for array in arrays)
        return super()._identity() + hashlib.sha256(content).hexdigest()

    def _ridge_tables(self) -> dict[str, Any]:
        rows = self.heights.reshape(len(self.heights), -1)
        return {"knots": self.knots, "shear": self.shear, "log_density": rows, "nodes": self.nodes}

    def _beyond(self, axis: int, s: Any, xp: Any) -> Any:
        """Past the grid the splines go on straight, so this makes the density fall for certain."""
        low, high = self.knots[axis][[0, -1]]
        return -0.5 * (xp.maximum(xp.maximum(low - s, s - high), 0) * 6 / (high - low)) ** 2

    @cached_property
    def _grid(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Fine axes, and the log density on them before it is normalised."""
        axes, density = [], self.heights
        for axis, knots in enumerate(self.knots):
            spare = np.ptp(knots) * self.widening / 2
            axes.append(
                np.linspace(knots[0] - spare, knots[-1] + spare, _GRID_POINTS[len(self.knots)])
            )
            weights = spline_weights(knots, False, axes[-1][:, None], np)
            density = np.tensordot(density, weights, (0, 1)) + self._beyond(axis, axes[-1], np)
        return axes, density / self.widening**2

    def _conditional(self, weak: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The rest's mean, and R as its log diagonal and a unit triangle."""
        bounded = [math.isfinite(margin.upper - margin.lower) for margin in self.margins]
        row = (
            outer([spline_weights(k, bounded[i], weak[i], xp) for i, k in enumerate(self.knots)])
            @ self.nodes
        )
        mean, log_diagonal, triangle = split_row(row, len(self.margins) - len(self.knots), xp)
        return mean, log_diagonal - math.log(self.widening), triangle

    def _line_density(self, line: Any) -> Any:
        count, (axes, density) = len(self.knots), self._grid
        weak = line[:count] + self.shear @ line
        height = (
            outer([spline_weights(k, False, weak[i]) for i, k in enumerate(self.knots)])
            @ self.heights.ravel()
        )
        height += sum(self._beyond(i, weak[i], pt) for i in range(count))
        mean, log_diagonal, triangle = self._conditional(weak, pt)
        z = pt.exp(log_diagonal) * (triangle @ (line[count:] - mean))
        total = special.logsumexp(density) + sum(math.log(axis[1] - axis[0]) for axis in axes)
        return (
            height / self.widening**2
            - total
            + (log_diagonal - 0.5 * z**2 - 0.5 * math.log(2 * math.pi)).sum()
        )

    def _draw_lines(self, count: int, rng: np.random.Generator) -> np.ndarray:
        axes, density = self._grid
        cells = np.unravel_index(
            rng.choice(density.size, count, p=special.softmax(density).ravel()), density.shape
        )
        weak = np.column_stack(
            [a[c] + (a[1] - a[0]) * rng.uniform(-0.5, 0.5, count) for a, c in zip(axes, cells)]
        )
        rest = rng.standard_normal((count, len(self.margins) - len(axes)))
        for i in range(count):
            mean, log_diagonal, triangle = self._conditional(weak[i], np)
            rest[i] = mean + linalg.solve_triangular(
                triangle, rest[i] * np.exp(-log_diagonal), check_finite=False
            )
        return np.column_stack([weak - rest @ self.shear[:, len(axes) :].T, rest])

    def _draw_numbers(self, count: int, rng: np.random.Generator) -> dict[str, Any]:
        return self._from_lines(self._draw_lines(count, rng).T, np)

    def to_pymc(self, name: str = "carried") -> dict[str, Any]:
        """Add it to the `pm.Model` in context; returns each element's variable."""
        import pymc as pm

        def random(rng: Any = None, size: Any = None) -> np.ndarray:
            return self._draw_lines(math.prod(size or ()), rng).reshape(*(size or ()), -1)

        line = pm.CustomDist(
            f"{name}_line", np.zeros(len(self.margins)), logp=lambda value, _: self._line_density(value),
            random=lambda _, rng=None, size=None: random(rng, size), signature="(n)->(n)",
            initval=self._draw_lines(1, np.random.default_rng(0))[0],
        )  # fmt: skip
        values = self._from_lines(line, pt)
        return {element: pm.Deterministic(element, values[element]) for element in self.names}
