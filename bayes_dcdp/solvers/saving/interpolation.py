"""Linear interpolation on an increasing grid of two or more nodes, its transpose, and their adjoints.

Nothing here allocates or checks lengths. Adjoints add to the cotangents that they are given. The
points may come in any order, but each search starts where the last ended, so sorted ones are fastest.
"""

from bayes_dcdp.solvers.kernel import Floats1, inlined, loop


@inlined
def locate(grid: Floats1, point: float, guess: int) -> tuple[int, float]:
    """The interval k nearest to the point, and (point − grid[k]) / (grid[k + 1] − grid[k]).

    Beyond the grid's ends that share is outside [0, 1]. `guess` is any k from 0 to len(grid) − 2.
    """
    k = guess
    while k < len(grid) - 2 and point > grid[k + 1]:
        k += 1
    while k > 0 and point < grid[k]:
        k -= 1
    return k, (point - grid[k]) / (grid[k + 1] - grid[k])


@inlined
def _within(share: float) -> float:
    return min(max(share, 0.0), 1.0)


@loop
def interpolate(
    grid: Floats1, values: Floats1, points: Floats1, extend: bool, out: Floats1
) -> None:
    """out[i] = f(points[i]), where f joins the values. Past the ends it is level, unless `extend`."""
    k = 0
    for i in range(len(points)):
        k, share = locate(grid, points[i], k)
        if not extend:
            share = _within(share)
        out[i] = values[k] + share * (values[k + 1] - values[k])


@loop
def pull_back_interpolate(
    grid: Floats1,
    values: Floats1,
    points: Floats1,
    extend: bool,
    out_bar: Floats1,
    grid_bar: Floats1,
    values_bar: Floats1,
    points_bar: Floats1,
) -> None:
    """The grid has a cotangent too, because an endogenous grid moves with the parameters."""
    k = 0
    for i in range(len(points)):
        k, share = locate(grid, points[i], k)
        if extend or 0 <= share <= 1:
            along = out_bar[i] * (values[k + 1] - values[k]) / (grid[k + 1] - grid[k])
            points_bar[i] += along
            grid_bar[k] -= along * (1 - share)
            grid_bar[k + 1] -= along * share
        else:
            share = _within(share)
        values_bar[k] += out_bar[i] * (1 - share)
        values_bar[k + 1] += out_bar[i] * share


@loop
def spread(grid: Floats1, points: Floats1, mass: Floats1, out: Floats1) -> None:
    """Add each point's mass to the nodes around it, keeping its mean unless it is past an end."""
    k = 0
    for i in range(len(points)):
        k, share = locate(grid, points[i], k)
        upper = mass[i] * _within(share)
        out[k] += mass[i] - upper
        out[k + 1] += upper


@loop
def pull_back_spread(
    grid: Floats1,
    points: Floats1,
    mass: Floats1,
    out_bar: Floats1,
    points_bar: Floats1,
    mass_bar: Floats1,
) -> None:
    """For a grid that is fixed."""
    k = 0
    for i in range(len(points)):
        k, share = locate(grid, points[i], k)
        rise = out_bar[k + 1] - out_bar[k]
        mass_bar[i] += out_bar[k] + _within(share) * rise
        if 0 <= share <= 1:
            points_bar[i] += mass[i] * rise / (grid[k + 1] - grid[k])
