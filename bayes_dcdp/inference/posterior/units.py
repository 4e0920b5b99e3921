"""Scales for searching that suit the data's units, whatever the priors assumed of them."""

from functools import partial

import numpy as np

from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.runtime.parallel import run_all

# A declared scale stands unless it is this many times too large or too small.
LATITUDE = 100.0
_CHANGE = 0.01  # In log points: small enough to be linear, and far above rounding.


def _natural_step(
    likelihood: Likelihood, x: np.ndarray, base: np.ndarray, step: np.ndarray
) -> float:
    """The multiple of `step` that moves a typical affected person's log-likelihood by 1."""
    size = 1.0
    for attempt in range(12):
        with np.errstate(invalid="ignore", over="ignore"):
            change = np.abs(likelihood.pointwise(x + size * step) - base)[np.isfinite(base)]
            affected = change[~(change <= 1e-11 * (1 + np.abs(base[np.isfinite(base)])))]
            typical = np.sqrt(np.mean(affected**2)) if len(affected) else 0.0
        if typical == 0 and attempt == 0:
            break
        if _CHANGE / 10 < typical < _CHANGE * 100:
            return float(size / typical)
        size *= np.clip(_CHANGE / typical, 1e-4, 1e4) if 0 < typical < np.inf else 1e-3
    return np.nan


def suited_scale(
    likelihood: Likelihood, centre: np.ndarray, declared: np.ndarray, enlarge: bool
) -> np.ndarray:
    """`declared`, shrunk where a covariate is huge and, if asked, enlarged where one is tiny."""
    problem, scale = likelihood.problem, declared.copy()
    rows_each = len(problem.data) / len(problem.ids)
    x, left = centre, np.arange(len(centre))
    for _ in range(2):
        base = likelihood.pointwise(x)
        steps = np.diag(declared)[left]
        found = np.array(run_all(partial(_natural_step, likelihood, x, base), steps))
        too_large = found * rows_each * LATITUDE < 1
        too_small = enlarge & likelihood.space.real[left] & (found > LATITUDE)
        scale[left] *= np.select([too_large, too_small], [found * rows_each * LATITUDE, found], 1)
        # A factor of a product has no effect while the other is 0, so it is tried again nearby.
        shift = np.ones(len(centre))
        shift[left] = np.fmin(np.where(too_small, found, 1), found)
        x, left = centre + 0.1 * declared * shift, left[np.isnan(found)]
        if not len(left):
            break
    return scale
