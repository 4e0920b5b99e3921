"""Keeping default priors neutral about time preferences.

A patient agent's choices respond more to every coefficient, so the data pin the coefficients
into a smaller volume, and integrating over fixed wide priors penalises patience. We therefore
widen the scalable priors by a factor k ≥ 1 that depends on the time preferences, chosen so that
the marginal likelihood, by Laplace's method, is proportional to the profile likelihood. The
prior stays proper, and the time preferences keep exactly the prior they were given.
"""

from typing import Any

import numpy as np
from scipy import linalg

from bayes_dcdp.inference.geometry.profile import Profile, slices
from bayes_dcdp.inference.geometry.ridge import COVER, TOLERANCE, Node, Ridge, half_log_det
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.runtime.parallel import run_all

LOG_SCALES = np.linspace(0, 7, 281)


def _scalable_precision(ridge: Ridge, among: Any) -> tuple[np.ndarray, np.ndarray]:
    """The scalable priors' precisions and means, zero for other coordinates."""
    priors = ridge.posterior.priors
    precision, mean = np.zeros((2, priors.space.size))
    precision[priors.normal], mean[priors.normal] = priors.scalable / priors.sd**2, priors.mean
    return precision[among], mean[among]


def _widened_marginal(ridge: Ridge, key: tuple[float, ...], node: Node) -> np.ndarray:
    """A node's Laplace log marginal at each of `LOG_SCALES`, with the likelihood as quadratic."""
    precision, mean = _scalable_precision(ridge, ridge.others)
    share, axes = linalg.eigh(np.diag(precision), node.point.precision)
    removed = 1 - np.exp(-2 * LOG_SCALES)
    left = 1 - removed[:, None] * np.clip(share, 0, 1)
    # Where the data say nothing the prior sets the mode, and any apparent gradient is rounding.
    squared_gradient = (axes.T @ (precision * (node.point.x - mean))) ** 2 * (share < 0.95)
    gain = removed / 2 * (precision @ (node.point.x - mean) ** 2)
    gain += removed**2 / 2 * (squared_gradient / left).sum(axis=1)
    spread = -np.count_nonzero(precision) * LOG_SCALES - 0.5 * np.log(left).sum(axis=1)
    precision, mean = _scalable_precision(ridge, ridge.weak)
    gain += removed / 2 * (precision @ (key - mean) ** 2) - np.count_nonzero(precision) * LOG_SCALES
    return node.point.value + node.volume + gain + spread


def neutral_log_scale(ridge: Ridge, profiled: Profile) -> np.ndarray:
    """log k on the grid of time preferences."""
    rest = ridge.shape[ridge.time_axes :]
    marginal = np.array(
        [
            ridge.integrate_rest(
                np.reshape([_widened_marginal(ridge, *pair) for pair in nodes], (*rest, -1))
            )
            for nodes in slices(ridge)
        ]
    )
    target = (profiled.informed + profiled.given_volume).ravel()
    excess = marginal - target[:, None]
    # Widening can only lower a marginal in the end, so all are brought down to the lowest. The
    # margin keeps each solution on the falling side of its curve, where it moves smoothly.
    relevant = target > target.max() - 2 * COVER
    level = excess[relevant].max(axis=1).min() - 0.25
    logs = []
    for curve in excess:
        peak = int(curve.argmax())
        falling = np.minimum.accumulate(curve[peak:])
        logs.append(np.interp(-level, -falling, LOG_SCALES[peak:]))
    return np.reshape(logs, profiled.informed.shape)


def widened_nodes(ridge: Ridge, log_scale: np.ndarray) -> list[Node]:
    """The ridge under the widened priors."""
    precision, _ = _scalable_precision(ridge, ridge.others)
    spread = np.broadcast_to(
        log_scale.reshape(log_scale.shape + (1,) * (len(ridge.weak) - log_scale.ndim)), ridge.shape
    )

    def move(item: tuple[tuple[float, ...], Node, float]) -> Node:
        key, node, log_k = item
        scale = ridge.scale[ridge.others] * np.exp(log_k * (precision > 0))
        lowered = node.point.precision - np.diag(precision * (1 - np.exp(-2 * log_k)))
        lowered = optimise.positive(lowered, scale, 0.25)
        volume, old = -half_log_det(lowered), node.point
        if old.value > ridge.mode.value - 2 * ridge.cover:
            point = optimise.bfgs(ridge.conditional(key, log_k), old.x, lowered, TOLERANCE, 30)
            if np.isfinite(point.value):
                return Node(point, volume)
        marginal = np.interp(log_k, LOG_SCALES, _widened_marginal(ridge, key, node))
        return Node(Point(old.x, float(marginal) - volume, old.gradient, lowered), volume)

    return run_all(move, zip(ridge.keys, ridge.nodes, spread.ravel()))
