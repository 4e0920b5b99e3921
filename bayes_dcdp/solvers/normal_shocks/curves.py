"""A choice's utility as an increasing curve g(z) of its own standardised shock.

The curve is a quadratic B-spline, whose K control points c lie evenly from z = −REACH to REACH.
Within half a step of point k, at a distance of u steps,

    g = (½ − u)² c[k − 1] / 2 + (¾ − u²) c[k] + (½ + u)² c[k + 1] / 2,

and beyond the ends it is a straight line. It has a continuous derivative, and an inverse in closed
form. The control points of eight curves are K consecutive rows of lanes, from the row `first`.
"""

import math

from bayes_dcdp.solvers.kernel import Floats1, inlined
from bayes_dcdp.solvers.lanes import WIDTH

REACH = 8.0
FARTHEST = 40.0  # The inverse stops here, where a normal probability is 0 or 1.
_LEAST_RISE = 1e-100

Triple = tuple[float, float, float]


@inlined
def basis(z: float, count: int) -> tuple[int, Triple, Triple]:
    """The first of the three control points that count at z, their weights, and d weights / dz."""
    per_z = (count - 1) / (2 * REACH)
    place = (z + REACH) * per_z
    k = 1  # Also if z is NaN.
    if place > 1:
        k = int(min(place + 0.5, count - 2))
    u = min(max(place - k, -0.5), 0.5)
    beyond = place - k - u
    left, middle, right = u - 0.5, -2 * u, u + 0.5
    weights = (
        left * (left / 2 + beyond),
        0.75 - u * u + middle * beyond,
        right * (right / 2 + beyond),
    )
    return k - 1, weights, (left * per_z, middle * per_z, right * per_z)


@inlined
def weighted(points: Floats1, row: int, lane: int, weights: Triple) -> float:
    """The weighted sum of one lane of three rows."""
    at = row * WIDTH + lane
    first, second, third = points[at], points[at + WIDTH], points[at + 2 * WIDTH]
    return weights[0] * first + weights[1] * second + weights[2] * third


@inlined
def inverse(points: Floats1, first: int, count: int, lane: int, utility: float) -> float:
    """The z at which one lane's curve reaches this utility."""
    at = first * WIDTH + lane
    k, last = 1, count - 2
    while k < last:
        middle = (k + last + 1) // 2
        if points[at + (middle - 1) * WIDTH] + points[at + middle * WIDTH] <= 2 * utility:
            k = middle
        else:
            last = middle - 1
    at += k * WIDTH
    before = max(points[at] - points[at - WIDTH], _LEAST_RISE)
    after = max(points[at + WIDTH] - points[at], _LEAST_RISE)
    rise, whole = utility - points[at] + before / 2, (before + after) / 2
    if rise < 0:
        share = rise / before
    elif rise > whole:
        share = 1 + (rise - whole) / after
    else:
        root = math.sqrt(max(before * before + 2 * (after - before) * rise, 0.0))
        share = 2 * rise / (before + root)
    z = (k - 0.5 + share) * 2 * REACH / (count - 1) - REACH
    return min(max(z, -FARTHEST), FARTHEST)
