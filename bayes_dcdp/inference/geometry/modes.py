"""Separate modes: finding them, and dividing the posterior among them.

NUTS crosses between modes too seldom to weigh them, and diverges in one whose shape its coordinates
do not have. So each gets a transport and chains of its own, for its share of the density. The
shares are smooth and sum to one at every point, so that the pieces add up to the posterior.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayes_dcdp.core.mixture import log_sum_first
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.geometry import neutrality
from bayes_dcdp.inference.geometry.ridge import LIKELY, Ridge, half_log_det, resample
from bayes_dcdp.inference.geometry.transport import Transport, distance_from_ridge
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.runtime.parallel import run_all

MOST_OTHER_MODES, REACH = 2, 0.6
LEAST_LOG_MASS = -6.0  # Against the highest mode's.
_MANY_MAXIMA, _SAME_HEIGHT = 3, 1.0  # Maxima that differ by fewer log points count as one.
# A maximum is a rival unless it is lower by both of these, in log points: in all, and for each row.
_RIVAL_GAP, _RIVAL_GAP_BY_ROW = 100.0, 0.1
_SHARPNESS = 8.0  # Any sharper, and the chains would diverge at the boundary.


def lopsided_modes(ridge: Ridge) -> list[Point]:
    """Searches from each share of a simplex as the largest, since a mixture's modes differ most in that.

    They hold the time preferences at the most patient likely values. Types matter most there, and
    a mode that exists only there traps the chains all the same.
    """
    space = ridge.posterior.space
    objective = ridge.posterior.objective()
    time = ridge.weak[: ridge.time_axes]
    likely = [
        (key, node)
        for key, node in zip(ridge.keys, ridge.nodes)
        if node.point.value > ridge.mode.value - LIKELY
    ]
    key, node = max(likely, key=lambda pair: (sum(pair[0][: len(time)]), pair[1].point.value))
    moving, starts = np.setdiff1d(np.arange(space.size), time), []
    precision = np.diag(1 / np.diag(np.linalg.inv(ridge.mode.precision)))
    precision[np.ix_(ridge.others, ridge.others)] = node.point.precision
    for name in (
        name
        for name, parameter in space.parameters.items()
        if parameter.simplex and name in space.owner
    ):
        own = np.flatnonzero(np.array(space.owner) == name)
        starts += [(own, logs[:-1] - logs[-1]) for logs in 1.5 * np.eye(len(own) + 1)]

    def search(start: tuple[np.ndarray, np.ndarray]) -> Point:
        x, found = ridge.full(key, node.point.x), precision.copy()
        x[start[0]] = start[1]
        for free in (free for free in (np.setdiff1d(moving, start[0]), moving) if len(free)):
            block = np.ix_(free, free)
            top = optimise.maximise(
                optimise.holding(objective, x, free),
                x[free],
                ridge.scale[free],
                0.02,
                precision=found[block],
            )
            x[free], found[free], found[:, free] = top.x, 0, 0
            found[block] = top.precision
        return Point(x, top.value, np.zeros(len(x)), found)

    return run_all(search, starts)


def many_maxima(modes: list[Point], rows: int) -> list[Finding]:
    """A caution if the searches ended at so many heights that a higher one is easily missed.

    A search that ends far below the rest has only stalled, where the model explains little.
    """
    heights = np.array([mode.value for mode in optimise.distinct(modes)])
    lowest_rival = heights[0] - max(_RIVAL_GAP, _RIVAL_GAP_BY_ROW * rows)
    drops = -np.diff(heights[heights > lowest_rival])
    drops = drops[drops > _SAME_HEIGHT]
    if len(drops) + 1 < _MANY_MAXIMA:
        return []
    verdict = (
        f"The searches for the posterior's mode ended at {len(drops) + 1} local maxima, the second "
        f"{drops[0]:.0f} log points below the highest. There may be a higher one that none found."
    )
    remedy = (
        "Run dc.mle with more starts, such as 16. If it finds a much higher maximum, centre the "
        "priors on it and fit again. Say in your paper that the likelihood has several."
    )
    return [Finding("Searches", False, verdict, remedy)]


def _log_mass(ridge: Ridge, mode: Point) -> float:
    """Against the highest mode's, by Laplace's method with the volumes compared at like patience.

    Beyond the grid's time preferences there is no node to compare with. An impatient mode's volume
    can be e²⁰ times the nearest one's, but neutral priors cancel just that, and leave its height.
    """
    on_grid = (
        knots[0] <= mode.x[i] <= knots[-1]
        for i, knots in zip(ridge.weak[: ridge.time_axes], ridge.knots)
    )
    if not (ridge.volume_counts or all(on_grid)):
        return mode.value - ridge.mode.value
    nearest = np.linalg.norm(
        np.reshape(ridge.keys, (len(ridge.keys), -1)) - mode.x[ridge.weak], axis=1
    ).argmin()
    volume = -half_log_det(mode.precision[np.ix_(ridge.others, ridge.others)])
    return mode.value - ridge.mode.value + volume - ridge.nodes[nearest].volume


def other_transports(
    main: Ridge, modes: list[Point], neutral: bool, log_scale: np.ndarray
) -> tuple[list[Transport], list[Finding]]:
    """For the modes that lie off the main ridge and hold any mass."""
    far, ridges = stats.chi(len(main.others)).mean() + 3, [main]
    found: list[Transport] = []
    for mode in sorted(modes, key=lambda mode: -mode.value):
        if (
            not _log_mass(main, mode) > LEAST_LOG_MASS
            or min(distance_from_ridge(r, mode.x) for r in ridges) < far
        ):
            continue
        if len(found) == MOST_OTHER_MODES:
            verdict = (
                f"The posterior has more than {MOST_OTHER_MODES + 1} separate modes, and the intervals "
                "leave some out."
            )
            return found, [
                Finding(
                    "Other modes", False, verdict, "Rule some out with a prior, or use fewer types."
                )
            ]
        ridge = Ridge(
            main.posterior,
            [mode],
            main.scale,
            neutral,
            REACH,
            lambda x: distance_from_ridge(main, x) < far / 2,
        )
        nodes, time, own = ridge.nodes, slice(main.time_axes), log_scale
        if log_scale.size:
            within = [
                np.clip(mine, known[0], known[-1])
                for mine, known in zip(ridge.knots, main.knots[time])
            ]
            own = np.maximum(resample(log_scale, main.knots[time], within), 0)
            nodes = neutrality.widened_nodes(ridge, own)
        ridges.append(ridge)
        found.append(Transport.along(ridge, nodes, own))
    return found, []


def log_shares(transports: Sequence[Transport], xi: Any) -> Any:
    """Of the density at a point, by how near it is to each mode's ridge."""
    nearness = -_SHARPNESS * pt.log(
        pt.stack([len(t.others) + t.squared_distance(xi) for t in transports])
    )
    return nearness - log_sum_first(nearness)
