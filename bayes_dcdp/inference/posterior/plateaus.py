"""Leaving a plateau or a saddle, where the gradient is zero although there is higher ground.

A bequest motive so weak that nobody would bequeath has no effect on the likelihood, and nor does
one factor of a product while the other is 0. A search that starts there never moves them.
"""

from functools import partial

import numpy as np

from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.runtime.parallel import run_all

_FLAT = 0.1  # Curvature, in units of the prior's scale.
_DISTANCES = (0.125, 0.25, 0.5, 1, 2, 4)  # In those units.
_LEVEL = 0.05  # Log points within which a value is still on the plateau.
_BISECTIONS = 7


def higher_ground(objective: Objective, x: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """The highest point found along the directions in which x is no strict maximum, if any is."""
    value, gradient = objective(x)
    information = optimise.information(objective, x, np.diag(1e4 / scale**2), gradient)
    curvature, directions = np.linalg.eigh(np.nan_to_num(information * np.outer(scale, scale)))
    flat = scale * directions[:, curvature < _FLAT].T
    ends = run_all(partial(_along, objective, x, value), [*flat, *-flat])
    gain, best = max(ends, key=lambda end: end[0], default=(0.0, x))
    return best if gain > _LEVEL else None


def _along(
    objective: Objective, x: np.ndarray, level: float, direction: np.ndarray
) -> tuple[float, np.ndarray]:
    """The gain and the point where the plateau ends. A fall is bisected, lest it hide a rise."""

    def gain_at(distance: float) -> float:
        return float(np.nan_to_num(objective(x + distance * direction)[0] - level, nan=-np.inf))

    inner = 0.0
    for outer in _DISTANCES:
        gain = gain_at(outer)
        if abs(gain) > _LEVEL:
            break
        inner = outer
    for _ in range(_BISECTIONS if gain < -_LEVEL else 0):
        middle = (inner + outer) / 2
        gain = gain_at(middle)
        if gain > _LEVEL:
            return gain, x + middle * direction
        inner, outer = (inner, middle) if gain < -_LEVEL else (middle, outer)
    return gain, x + outer * direction
