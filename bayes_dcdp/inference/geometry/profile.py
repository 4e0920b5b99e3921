"""The profile likelihood of the time preferences, from the ridge.

The ridge's knots are dense only where the posterior has mass, but the profile is also read where
the prior has none. There a spline can invent a peak, so doubtful stretches are maximised again.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import special
from scipy.interpolate import Akima1DInterpolator, CubicSpline, interpn

from bayes_dcdp.inference.geometry.ridge import COVER, Node, Ridge, half_log_det, resample
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.runtime.parallel import run_all

DOUBT = 0.05  # Log points.
HALVINGS = 3

Located = tuple[tuple[float, ...], Node]


@dataclass(frozen=True)
class Profile:
    """On the grid of time preferences, maximised over everything else."""

    informed: np.ndarray  # The log-likelihood plus the priors that count as information.
    loglik: np.ndarray
    given_volume: np.ndarray  # What integrating over parameters with the user's priors adds.


def slices(ridge: Ridge) -> list[list[Located]]:
    """The nodes at each value of the time preferences."""
    pairs = zip(ridge.keys, ridge.nodes)
    return [
        list(run) for _, run in itertools.groupby(pairs, lambda pair: pair[0][: ridge.time_axes])
    ]


def highest(nodes: list[Located]) -> Located:
    return max(nodes, key=lambda pair: pair[1].point.value)


def _climb(ridge: Ridge, key: tuple[float, ...], node: Node) -> tuple[float, float, float]:
    """The fields of `Profile` at a node's time preferences."""
    posterior = ridge.posterior
    moving = np.setdiff1d(np.arange(posterior.space.size), ridge.weak[: ridge.time_axes])
    given = np.flatnonzero(posterior.priors.given[moving])
    x = ridge.full(key, node.point.x)
    precision = np.diag(np.diag(ridge.mode.precision))
    precision[np.ix_(ridge.others, ridge.others)] = node.point.precision
    precision, volume = precision[np.ix_(moving, moving)], 0.0
    objective = optimise.holding(posterior.informed, x, moving)
    if len(given) and node.point.value > ridge.mode.value - 4 * COVER:
        whole = optimise.holding(posterior.objective(), x, moving)
        precision = optimise.maximise(
            whole, x[moving], ridge.scale[moving], 0.02, precision=precision
        ).precision
    if len(given):
        volume = half_log_det(np.linalg.inv(precision)[np.ix_(given, given)])
    if node.point.value > ridge.mode.value - 4 * COVER:
        top = optimise.maximise(objective, x[moving], ridge.scale[moving], 0.01, 1e-3, precision, 4)
    else:
        top = optimise.bfgs(objective, x[moving], precision, 0.01, 30)
    x[moving] = top.x
    value = top.value if np.isfinite(top.value) else node.point.value
    return value, value - posterior.kept_prior(x), volume


def profile(ridge: Ridge) -> Profile:
    found = np.array(run_all(lambda nodes: _climb(ridge, *highest(nodes)), slices(ridge))).T
    return Profile(*(part.reshape(ridge.shape[: ridge.time_axes]) for part in found))


def checked_spline(
    knots: np.ndarray, heights: np.ndarray, height_at: Callable[[float], float], floor: float
) -> CubicSpline:
    """With more knots, above `floor`, where it departs from a local interpolation or has missed."""
    missed = np.empty(0)
    for _ in range(HALVINGS if len(knots) > 2 else 0):
        spline, middles = CubicSpline(knots, heights), (knots[:-1] + knots[1:]) / 2
        cubic = spline(middles)
        local = Akima1DInterpolator(knots, heights, method="makima")(middles)
        beside_a_miss = np.isin(knots[:-1], missed) | np.isin(knots[1:], missed)
        doubtful = beside_a_miss | (np.abs(cubic - local) > DOUBT)
        added = middles[doubtful & (np.maximum(cubic, local) > floor)]
        found = np.array(run_all(height_at, added))
        added, found = added[np.isfinite(found)], found[np.isfinite(found)]
        if not len(added):
            break
        missed = added[np.abs(found - spline(added)) > DOUBT]
        knots, order = np.unique(np.r_[knots, added], return_index=True)
        heights = np.r_[heights, found][order]
    return CubicSpline(knots, heights)


def _loglik_between(ridge: Ridge, axis: int, line: list[Located], at: float) -> float:
    nearest = line[int(np.abs(ridge.knots[axis] - at).argmin())][0]
    key = (*nearest[:axis], at, *nearest[axis + 1 :])
    return _climb(ridge, key, ridge.between(key, axis))[1]


def _fine_loglik(ridge: Ridge, loglik: np.ndarray) -> np.ndarray:
    """Plain interpolation, plus what checking each line of the grid changes."""
    knots, fine = ridge.knots[: ridge.time_axes], ridge.fine()[: ridge.time_axes]
    starts = [highest(nodes) for nodes in slices(ridge)]
    places = np.arange(loglik.size).reshape(loglik.shape)
    surface = resample(loglik, knots, fine)

    def change(line: np.ndarray, axis: int) -> np.ndarray:
        height_at = partial(_loglik_between, ridge, axis, [starts[place] for place in line])
        heights = loglik.ravel()[line]
        checked = checked_spline(knots[axis], heights, height_at, loglik.max() - COVER)
        return checked(fine[axis]) - CubicSpline(knots[axis], heights)(fine[axis])

    for axis in range(ridge.time_axes):
        changes = np.apply_along_axis(partial(change, axis=axis), axis, places)
        surface += resample(changes, [*knots[:axis], fine[axis], *knots[axis + 1 :]], fine)
    return surface


def as_dataset(ridge: Ridge, found: Profile) -> xr.Dataset:
    """On a fine grid of the parameters' values: the profile, and the mass of prior × profile."""
    space, time = ridge.posterior.space, ridge.weak[: ridge.time_axes]
    knots, fine = ridge.knots[: ridge.time_axes], ridge.fine()[: ridge.time_axes]
    loglik = _fine_loglik(ridge, found.loglik)
    mass = special.softmax(resample(found.informed, knots, fine))
    logits = list(fine)
    # After an ordered vector's first axis, each is the log of the gap down from the previous logit.
    gaps = [a for a, i in enumerate(time) if space.tied[i] and i + 1 in time[:a]]
    if gaps:
        logits, loglik, mass = _without_gaps(fine, gaps, loglik, mass)
    names = [space.names[i] for i in time]
    coords = {name: _bounded(axis, *space.bounds[name]) for name, axis in zip(names, logits)}
    return xr.Dataset({"loglik": (names, loglik), "mass": (names, mass)}, coords).sortby(names)


def _bounded(x: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """A parameter's values from its coordinate, as in `Space`."""
    if np.isinf(upper):
        return x if np.isinf(lower) else lower + np.exp(x)
    return upper - np.exp(x) if np.isinf(lower) else lower + (upper - lower) * special.expit(x)


def _without_gaps(
    grid: list[np.ndarray], gaps: list[int], loglik: np.ndarray, mass: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A grid with logits on the axes `gaps` too, and `loglik` and `mass` moved on to it."""
    old, logits = np.array(np.meshgrid(*grid, indexing="ij")), list(grid)
    for axis in gaps:
        old[axis] = old[axis - 1] - np.exp(old[axis])
        least, most = special.expit([old[axis].min(), old[axis].max()])
        logits[axis] = special.logit(np.linspace(least, most, len(grid[axis]) + 2)[1:-1])
    edges = [np.r_[-np.inf, (axis[1:] + axis[:-1]) / 2, np.inf] for axis in logits]
    mass = np.histogramdd(old.reshape(len(grid), -1).T, edges, weights=mass.ravel())[0]
    new = np.array(np.meshgrid(*logits, indexing="ij"))
    differences = new[np.subtract(gaps, 1)] - new[gaps]
    for axis, difference in zip(gaps, differences):
        new[axis] = np.log(np.clip(difference, 1e-300, None)).clip(*grid[axis][[0, -1]])
    moved = interpn(grid, loglik, np.moveaxis(new, 0, -1))
    return logits, np.where((differences > 0).all(axis=0), moved, loglik.min()), mass
