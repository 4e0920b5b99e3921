"""Households onto the grid of assets, by the weights of cubic interpolation.

Splitting each between two nodes would add variance every year, and pull the median of wealth down
by several per cent. Four weights add none, at the price that the outer two are slightly negative.
Arrays of states hold one grid's length for each node of wages.
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Floats2, helper, inlined, loop
from bayes_dcdp.solvers.saving.interpolation import locate

_NEGLIGIBLE = 1e-15


@helper
def cubic_scales(grid: Floats1) -> Floats2:
    """One over the denominators of Lagrange's polynomials, for each run of four nodes."""
    scales = np.ones((len(grid) - 3, 4))
    for start in range(len(scales)):
        for i in range(4):
            for j in range(4):
                if j != i:
                    scales[start, i] /= grid[start + i] - grid[start + j]
    return scales


@inlined
def _gaps(grid: Floats1, point: float, below: int) -> tuple[int, float, float, float, float]:
    """The first of the four nodes, and the distance above each of a point kept on the grid."""
    start, x = min(max(below - 1, 0), len(grid) - 4), min(max(point, grid[0]), grid[-1])
    return start, x - grid[start], x - grid[start + 1], x - grid[start + 2], x - grid[start + 3]


@loop
def spread(grid: Floats1, scales: Floats2, points: Floats1, mass: Floats1, out: Floats1) -> None:
    for first in range(0, len(points), len(grid)):
        below = 0
        for i in range(first, first + len(grid)):
            if abs(mass[i]) < _NEGLIGIBLE:
                continue
            below, _ = locate(grid, points[i], below)
            start, a, b, c, d = _gaps(grid, points[i], below)
            lower, upper = mass[i] * c * d, mass[i] * a * b
            out[first + start] += lower * b * scales[start, 0]
            out[first + start + 1] += lower * a * scales[start, 1]
            out[first + start + 2] += upper * d * scales[start, 2]
            out[first + start + 3] += upper * c * scales[start, 3]


@loop
def pull_back_spread(
    grid: Floats1,
    scales: Floats2,
    points: Floats1,
    mass: Floats1,
    out_bar: Floats1,
    points_bar: Floats1,
    mass_bar: Floats1,
) -> None:
    """It overwrites the cotangents."""
    for first in range(0, len(points), len(grid)):
        below = 0
        for i in range(first, first + len(grid)):
            points_bar[i] = mass_bar[i] = 0.0
            if abs(mass[i]) < _NEGLIGIBLE:
                continue
            below, _ = locate(grid, points[i], below)
            start, a, b, c, d = _gaps(grid, points[i], below)
            at = first + start
            bar0, bar1 = out_bar[at] * scales[start, 0], out_bar[at + 1] * scales[start, 1]
            bar2, bar3 = out_bar[at + 2] * scales[start, 2], out_bar[at + 3] * scales[start, 3]
            lower, upper = bar0 * b + bar1 * a, bar2 * d + bar3 * c
            mass_bar[i] = c * d * lower + a * b * upper
            if grid[0] < points[i] < grid[-1]:
                slope = (c + d) * lower + c * d * (bar0 + bar1)
                slope += (a + b) * upper + a * b * (bar2 + bar3)
                points_bar[i] = mass[i] * slope
