"""Whether the likelihood has jumps that its gradient does not see.

NUTS meets them by shrinking its steps to nothing, a search stops at any of them, and intervals from
either are far too narrow. Over a short step from a to b, with midpoint m, Simpson's rule gives

    ℓ(b) − ℓ(a) = (b − a) · [∇ℓ(a) + 4 ∇ℓ(m) + ∇ℓ(b)] / 6

for any quartic. What that misses is put down to jumps.
"""

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.optimise import Objective

_PROBES, _ENOUGH_IF_SMOOTH = 40, 8
_STEP, _SPREAD = 0.25, 0.5  # In s.d.: each step's length, and the spread of their starts.
_HARMLESS = 0.1  # Log points over one step.


def unexplained_change(objective: Objective, mode: np.ndarray, axes: np.ndarray) -> float:
    """The upper quartile of what is missed, near the mode. The columns of `axes` are 1 s.d. long."""
    missed: list[float] = []
    for offset, direction in np.random.default_rng(0).standard_normal((_PROBES, 2, len(mode))):
        start = mode + _SPREAD * axes @ offset
        step = _STEP * axes @ direction / np.linalg.norm(direction)
        values, gradients = zip(*(objective(start + share * step) for share in (0, 0.5, 1)))
        error = values[2] - values[0] - np.array([1, 4, 1]) @ np.array(gradients) @ step / 6
        if np.isfinite(error):
            missed.append(abs(error))
        if len(missed) == _ENOUGH_IF_SMOOTH and max(missed) < _HARMLESS / 2:
            break
    return float(np.quantile(missed, 0.75)) if missed else 0.0


def refuse_jumps(objective: Objective, mode: np.ndarray, axes: np.ndarray, remedy: str) -> None:
    if (missed := unexplained_change(objective, mode, axes)) > _HARMLESS:
        raise InputError(
            f"The likelihood has jumps that its gradient does not see, of {missed:.2g} log points "
            f"or more in a quarter of steps of {_STEP} s.d., so no interval can be trusted. {remedy}"
        )
