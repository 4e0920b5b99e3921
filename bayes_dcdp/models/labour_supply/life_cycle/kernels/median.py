"""The median of a distribution that is known only at the nodes of a grid.

Each node's mass is smoothed by a normal kernel of the fourth order, which adds no variance. The plain
median would jump about as nodes pass it.
"""

import math

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Kernel, inlined

_ROOT_2, _ROOT_2_PI = math.sqrt(2), math.sqrt(2 * math.pi)


@inlined
def _smoothed(z: float) -> tuple[float, float]:
    """The kernel's distribution function less a half, and its density."""
    normal = math.exp(-z * z / 2) / _ROOT_2_PI
    return (math.erf(z / _ROOT_2) + z * normal) / 2, (3 - z * z) * normal / 2


@Kernel
def median(points: Floats1, mass: Floats1) -> tuple[Floats1]:
    """Points are in units of the kernel's bandwidth. Newton's method, kept within a bracket."""
    low, high, centre, total = np.inf, -np.inf, 0.0, 0.0
    for i in range(len(points)):
        low, high = min(low, points[i] - 1), max(high, points[i] + 1)
        centre += mass[i] * points[i]
        total += mass[i]
    centre /= total
    for _ in range(60):
        excess = density = 0.0
        for i in range(len(points)):
            below, height = _smoothed(centre - points[i])
            excess += mass[i] * below
            density += mass[i] * height
        step = excess / density
        if not abs(step) > 1e-7:
            return (np.full(1, centre - step),)
        low, high = (low, centre) if excess > 0 else (centre, high)
        centre = centre - step if low < centre - step < high else (low + high) / 2
    return (np.full(1, np.nan),)


@Kernel
def pull_back_median(
    points: Floats1, mass: Floats1, centre: Floats1, centre_bar: Floats1
) -> tuple[Floats1, Floats1]:
    points_bar, mass_bar, density = np.empty(len(points)), np.empty(len(points)), 0.0
    for i in range(len(points)):
        below, height = _smoothed(centre[0] - points[i])
        points_bar[i], mass_bar[i] = mass[i] * height, -below
        density += mass[i] * height
    for i in range(len(points)):
        points_bar[i] *= centre_bar[0] / density
        mass_bar[i] *= centre_bar[0] / density
    return points_bar, mass_bar
