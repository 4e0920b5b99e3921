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

from bayes_dcdp.inference import neutrality
from bayes_dcdp.inference.optimise import Point
from bayes_dcdp.inference.ridge import Ridge, half_log_det, resample
from bayes_dcdp.inference.space import Space
from bayes_dcdp.inference.transport import Transport, distance_from_ridge
from bayes_dcdp.models.base import Finding
from bayes_dcdp.models.mixture import log_sum_first

MOST_RIVALS, LEAST_LOG_MASS, REACH = 2, -5.0, 0.6
_SHARPNESS = 8.0  # Any sharper, and the chains would diverge at the boundary.


def lopsided_starts(space: Space, centre: np.ndarray) -> list[np.ndarray]:
    """Each share of a simplex the largest in turn, since a mixture's modes differ most in that."""
    starts = []
    for name in (
        name
        for name, parameter in space.parameters.items()
        if parameter.simplex and name in space.owner
    ):
        own = np.flatnonzero(np.array(space.owner) == name)
        for logs in 2 * np.eye(len(own) + 1):
            starts.append(centre.copy())
            starts[-1][own] = logs[:-1] - logs[-1]
    return starts


def _log_mass(ridge: Ridge, mode: Point) -> float:
    """Against the highest mode's, by Laplace's method with the volumes compared at like patience."""
    nearest = np.linalg.norm(
        np.reshape(ridge.keys, (len(ridge.keys), -1)) - mode.x[ridge.weak], axis=1
    ).argmin()
    volume = -half_log_det(mode.precision[np.ix_(ridge.others, ridge.others)])
    return mode.value - ridge.mode.value + volume - ridge.nodes[nearest].volume


def transports(
    main: Ridge, modes: list[Point], neutral: bool, log_scale: np.ndarray
) -> tuple[list[Transport], list[Finding]]:
    """For the modes that lie off the main ridge and hold any mass."""
    far, ridges, found = stats.chi(len(main.others)).mean() + 3, [main], []
    for mode in modes[1:]:
        if (
            not _log_mass(main, mode) > LEAST_LOG_MASS
            or min(distance_from_ridge(r, mode.x) for r in ridges) < far
        ):
            continue
        if len(found) == MOST_RIVALS:
            verdict = (
                f"The posterior has more than {MOST_RIVALS + 1} separate modes, and the intervals "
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
        nodes, time = ridge.nodes, slice(main.time_axes)
        if log_scale.size:
            within = [
                np.clip(own, known[0], known[-1])
                for own, known in zip(ridge.knots, main.knots[time])
            ]
            nodes = neutrality.widened_nodes(
                ridge, np.maximum(resample(log_scale, main.knots[time], within), 0)
            )
        ridges.append(ridge)
        found.append(Transport.along(ridge, nodes, np.empty(0)))
    return found, []


def log_shares(transports: Sequence[Transport], xi: Any) -> Any:
    """Of the density at a point, by how near it is to each mode's ridge."""
    nearness = -_SHARPNESS * pt.log(
        pt.stack([len(t.others) + t.squared_distance(xi) for t in transports])
    )
    return nearness - log_sum_first(nearness)
