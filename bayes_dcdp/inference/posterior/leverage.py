"""What the sandwich misses when survey weights give a few people much of the information.

The estimate is drawn towards such a person, so her score at it is too small; if she alone decides a
parameter, it is 0. With her weight wᵢ, her weighted information Hᵢ and H = Σ Hᵢ, her leverage is
hᵢ = tr(H⁻¹Hᵢ). Her score's variance then lacks about hᵢ wᵢ Hᵢ, which is added back.

The Hessian of her log-likelihood is not yet Hᵢ. Where a ridge is curved it also has a part that is
linear in her score, with mean zero and a spread that can dwarf Hᵢ. That part is regressed out.
"""

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.binary import counted_leverage
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.runtime.parallel import run_all

_STEP = 1e-2  # In s.d.
_SPARE_PEOPLE = 10
_LEAST_VARIANCE = 0.1  # Of the scores in a direction, where 1 is what the information implies.


def require_effective_sample(problem: Problem, free: int) -> None:
    """Refuse weights that leave too few people for any large-sample correction to hold."""
    weights = problem.survey_weights
    if weights is None:
        return
    effective = weights.sum() ** 2 / (weights**2).sum()
    if effective < min(free + _SPARE_PEOPLE, len(weights) / 4):
        raise InputError(
            f"The weights in {weights.name!r} are so unequal that the {len(weights):,} people count "
            f"as {effective:.1f}, too few to give errors for {free} parameters. Trim the largest "
            "weights, or leave the weights out."
        )


def _leverage(likelihood: Likelihood, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """hᵢ, by a weighted regression of her curvature on her score, both per unit of weight.

    It leaves out directions in which the scores hardly vary. A few people decide those, and the
    regression would absorb their leverage.
    """
    centre, weights = likelihood.pointwise(x), np.asarray(likelihood.problem.survey_weights)
    ahead, behind = (
        np.transpose(run_all(likelihood.pointwise, x + step * axes.T)) for step in (_STEP, -_STEP)
    )
    curvature = np.nan_to_num((2 * centre[:, None] - ahead - behind).sum(axis=1)) / _STEP**2
    scores = np.nan_to_num(ahead - behind) / (2 * _STEP)
    variance, directions = np.linalg.eigh((scores.T / weights) @ scores)
    varies = variance > _LEAST_VARIANCE
    regressors = scores @ directions[:, varies]
    slopes = (curvature / weights - curvature.mean()) @ regressors / variance[varies]
    return curvature - regressors @ slopes


def missing_variance(likelihood: Likelihood, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """L such that LL' = Σ hᵢ wᵢ Hᵢ, along `axes`, in which the precision is the identity."""
    problem = likelihood.problem
    if problem.survey_weights is None:
        return np.empty((axes.shape[1], 0))
    leverage = counted_leverage(_leverage(likelihood, x, axes))
    if not leverage.any():
        return np.empty((axes.shape[1], 0))
    weights = pd.Series(leverage, problem.ids) * problem.survey_weights**2
    reweighted = Likelihood(problem.with_attributes(survey_weights=weights), likelihood.space)
    hessian = axes.T @ optimise.jacobian(lambda at: reweighted(at)[1], x, axes, _STEP)
    variance, directions = np.linalg.eigh(np.nan_to_num(-(hessian + hessian.T) / 2))
    return directions * np.sqrt(np.maximum(variance, 0))
