"""Maximising with exact gradients on surfaces that are badly scaled and may be undefined in places.

Everything works in the metric of a precision matrix, so tolerances are in log points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from bayes_dcdp.runtime.parallel import run_all

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
KINK_RETRIES, BESIDE_KINK = 4, 2e-3


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    value: float
    gradient: np.ndarray
    precision: np.ndarray  # Positive definite, and close to minus the Hessian.

    @property
    def headroom(self) -> float:
        """What a Newton step would gain."""
        with np.errstate(over="ignore"):  # A wild start may have infinitely far to go.
            return 0.5 * float(np.sum((axes_of(self.precision).T @ self.gradient) ** 2))


def axes_of(precision: np.ndarray) -> np.ndarray:
    """A matrix whose columns are uncorrelated steps of one standard deviation."""
    upper = linalg.cholesky(precision, check_finite=False)
    return linalg.solve_triangular(upper, np.eye(len(upper)), check_finite=False)


def holding(objective: Objective, x: np.ndarray, moving: Sequence[int] | np.ndarray) -> Objective:
    """The objective as a function of some coordinates, with the others held at `x`."""

    def restricted(part: np.ndarray) -> tuple[float, np.ndarray]:
        full = x.copy()
        full[moving] = part
        value, gradient = objective(full)
        return value, gradient[moving]

    return restricted


def tethered(objective: Objective, centre: np.ndarray, scale: np.ndarray) -> Objective:
    """A loose tether keeps the first, long steps off plateaus where a probability is 0 or 1."""

    def pulled(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(x)
        distance = (x - centre) / scale
        return value - 0.5 * distance @ distance, gradient - distance / scale

    return pulled


def bfgs(
    objective: Objective, x: np.ndarray, precision: np.ndarray, tolerance: float, steps: int = 100
) -> Point:
    """SciPy's BFGS in standard deviations from `x`; the point keeps the precision it was given."""
    axes = axes_of(precision)

    def loss(move: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(x + axes @ move)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros(len(x))  # The line search retreats from infinity, not from NaN.
        return -value, -axes.T @ gradient

    if len(x) == 0:
        return Point(x, -loss(x)[0], x, precision)
    options = {"gtol": np.sqrt(2 * tolerance), "norm": 2, "maxiter": steps}
    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, np.zeros(len(x)), jac=True, method="BFGS", options=options)
    gradient = -linalg.solve_triangular(axes, found.jac, trans="T", check_finite=False)
    return Point(x + axes @ found.x, -found.fun, gradient, precision)


@np.errstate(invalid="ignore")  # Callers check for what an infinite gradient leaves.
def information(
    objective: Objective, x: np.ndarray, precision: np.ndarray, gradient: np.ndarray | None = None
) -> np.ndarray:
    """Minus the Hessian by differences of the gradient: one-sided if `gradient` is given.

    A likelihood with kinks often has its maximum on one, and differences across it are huge. The
    curvature that measures precision is that on either side, so it is then taken again at two
    points a small fraction of a standard deviation away, and averaged.
    """
    axes, rng = axes_of(precision), np.random.default_rng(0)
    central = gradient is None
    whitened, smooth = _differences(objective, x, axes, gradient)
    for _ in range(KINK_RETRIES):
        if smooth:
            break
        offset = axes @ rng.normal(0, BESIDE_KINK, len(x))
        sides = [
            _differences(objective, beside, axes, None if central else objective(beside)[1])
            for beside in ([x + offset, x - offset] if central else [x + offset])
        ]
        whitened = np.mean([matrix for matrix, _ in sides], axis=0)
        smooth = all(passed for _, passed in sides)
    upper = linalg.cholesky(precision, check_finite=False)
    return upper.T @ ((whitened + whitened.T) / 2) @ upper


def _differences(
    objective: Objective, x: np.ndarray, axes: np.ndarray, gradient: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """Along the axes; and whether they are symmetric, and the same forwards as backwards."""

    def one_sided(here: np.ndarray, size: float) -> np.ndarray:
        there = np.array(run_all(lambda axis: objective(x + size * axis)[1], axes.T))
        return (here - there) @ axes / size

    if gradient is None:
        # Exactly on a kink the gradient can be the mean of its two sides, and equal steps would agree.
        here = objective(x)[1]
        forwards, backwards = one_sided(here, 1.2e-4), one_sided(here, -0.8e-4)
    else:
        forwards = backwards = one_sided(gradient, 1e-5)
    matrix = 0.4 * forwards + 0.6 * backwards  # These weights cancel the third derivative.
    lopsided = np.abs(matrix - matrix.T).max(initial=0) > 0.1 * np.abs(matrix).max(initial=1)
    kinked = np.abs(np.diag(forwards - backwards)) > 0.1 * np.abs(np.diag(matrix)) + 1e-3
    return matrix, not (lopsided or kinked.any())


def positive(matrix: np.ndarray, scale: np.ndarray, least: float) -> np.ndarray:
    """Turn curvature the right way up, and keep it at `least` or more in units of `scale`."""
    units = np.outer(scale, scale)
    if not np.isfinite(matrix).all():
        return np.diag(1 / scale**2)
    values, vectors = np.linalg.eigh(matrix * units)
    values = np.maximum(np.abs(values), max(least, 1e-13 * np.abs(values).max()))
    return (vectors * values) @ vectors.T / units


def maximise(
    objective: Objective,
    x: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    least: float = 0.25,
    precision: np.ndarray | None = None,
    rounds: int = 12,
) -> Point:
    """BFGS, refreshing the Hessian, until a Newton step has nothing left to gain."""
    point = bfgs(
        objective,
        x,
        np.diag(1 / scale**2) if precision is None else precision,
        tolerance,
        0 if precision is None else 25,
    )
    for attempt in range(rounds):
        if not np.isfinite(point.value):
            break
        matrix = information(objective, point.x, point.precision, point.gradient)
        point = Point(point.x, point.value, point.gradient, positive(matrix, scale, least))
        if point.headroom < tolerance:
            break
        before = point
        point = bfgs(objective, point.x, point.precision, tolerance / 4, min(15 * 2**attempt, 100))
        # So short a move leaves the Hessian as it was.
        if point.value - before.value < max(0.05, tolerance) and point.headroom < tolerance:
            break
    return point


def scattered_starts(
    centre: np.ndarray, scale: np.ndarray, weak: Sequence[int], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The centre first; then weak coordinates spread widely and the others jittered."""
    starts = np.tile(centre, (count, 1))
    starts[1:] += 0.15 * scale * rng.standard_normal((count - 1, len(centre)))
    for i in weak:
        spread = np.linspace(1.5, -1.5, count - 1) if count > 2 else np.ones(count - 1)
        starts[1:, i] = centre[i] + scale[i] * (
            spread if i == weak[0] else rng.permutation(spread) / 2
        )
    return list(starts)


def have_met(point: Point, other: Point) -> bool:
    gap = point.x - other.x
    return bool(gap @ other.precision @ gap < 0.25)


def distinct(found: Sequence[Point]) -> list[Point]:
    """One for each local maximum, the highest first."""
    peaks: list[Point] = []
    for point in sorted((p for p in found if np.isfinite(p.value)), key=lambda p: -p.value):
        if not any(have_met(point, other) for other in peaks):
            peaks.append(point)
    return peaks


def crossed_starts(found: Sequence[Point], weak: Sequence[int]) -> list[np.ndarray]:
    """The highest point, moved in its weak coordinates to each other local maximum.

    Where there are several maxima, the first long steps of a search decide which it reaches.
    These starts already fit the data, so they may find a higher one that those steps passed by.
    """
    peaks = distinct(found)
    if not peaks or not len(weak):
        return []
    moves = np.isin(np.arange(len(peaks[0].x)), weak)
    return [np.where(moves, other.x, peaks[0].x) for other in peaks[1:]]


def maximise_from(
    objective: Objective, scale: np.ndarray, weak: Sequence[int], tolerance: float, x: np.ndarray
) -> Point:
    """Settle the other coordinates first, so that the start in the weak ones counts."""
    x, others = x.copy(), np.setdiff1d(np.arange(len(x)), weak)
    if 0 < len(others) < len(x):
        x[others] = maximise(holding(objective, x, others), x[others], scale[others], 0.1).x
    return maximise(objective, x, scale, tolerance)


def jacobian(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, steps: np.ndarray, size: float
) -> np.ndarray:
    """Central differences of a vector function along the columns of `steps`, as columns."""

    def difference(step: np.ndarray) -> np.ndarray:
        return (function(x + size * step) - function(x - size * step)) / (2 * size)

    return np.array(run_all(difference, steps.T)).T
