"""Measuring the bias of an approximate likelihood, and taking it out.

A true likelihood's score has a mean of 0 over data that the model makes. If this one's mean is b,
and H is the precision, then to first order the estimates are off by H⁻¹b, and ℓ(θ) − b · θ is not.
The mean is taken over copies of the data simulated at the estimates, so its own standard error is
1 / √copies, in s.d. of the estimates.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.tilt import Tilt
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.copies import simulated_copies
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.ops.evaluate import interpret_gradient

COPIES = 50
_FIRST_ORDER, _ROUNDS = 2.0, 4  # After a longer move, in s.d., b is measured again.
_LEVELS_OFF = 30.0  # S.d. from the estimates.


def _mean_score(likelihood: Likelihood, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters' elements at `x`, and the mean score in those that are free."""
    problem, values = likelihood.problem, likelihood.values(x)
    centre = np.concatenate([np.ravel(values[name]) for name in problem.parameters])
    elements, params, start = pt.tensor(dtype="float64", shape=centre.shape), {}, 0
    for name, parameter in problem.parameters.items():
        params[name] = elements[start : start + parameter.size].reshape(values[name].shape)
        params[name] = pt.specify_shape(params[name], values[name].shape)
        start += parameter.size
    score = sum(
        interpret_gradient([elements], simulated.weighted_loglik(params).sum())(centre)[1]
        for simulated, _ in simulated_copies(problem, values, COPIES)
    )
    fixed = np.isin(likelihood.space.elements, list(likelihood.space.fixed))
    return centre, np.where(fixed, 0.0, score / COPIES)


def without_bias(
    likelihood: Likelihood, mode: np.ndarray, axes: np.ndarray, remedy: str
) -> Problem | None:
    """The problem with a `tilt`, or None if b is 0. The columns of `axes` are 1 s.d. long."""
    problem, moved = likelihood.problem, np.zeros(len(mode))
    for _ in range(_ROUNDS):
        x = mode + axes @ moved
        centre, score = _mean_score(likelihood, x)
        term = Tilt(score, centre, np.ones(()))(problem.parameters, likelihood.params)
        before, moved = moved, interpret_gradient([likelihood.x], term)(x)[1] @ axes
        if not moved.any():
            return None
        if np.linalg.norm(moved - before) <= _FIRST_ORDER:
            tilt = Tilt(score, centre, np.array(_LEVELS_OFF * np.linalg.norm(moved)))
            return problem.with_attributes(tilt=tilt)
        if not np.isfinite(moved).all():
            break
    raise InputError(f"The likelihood is biased by more than can be corrected. {remedy}")
