"""Adding to draws the uncertainty that the sampled density leaves out.

With Σ the draws' covariance, survey weights w and scores s, the weighted posterior's mean has the
error covariance Σ + Σ [Σᵢ (wᵢ² − wᵢ) sᵢ sᵢ'] Σ. That is the sandwich where the data dominate, and
the prior where they are silent; `leverage` adds what a few heavy people's scores hide. A first
step's error e moves the mean by Σ (∂²ℓ/∂θ∂e) e, which is a cut posterior to first order. Both act
in standard coordinates, so draws stay on a curved ridge.
"""

import numpy as np
from scipy import linalg

from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.first_step import FirstStepError
from bayes_dcdp.inference.posterior.leverage import missing_variance
from bayes_dcdp.inference.sampling.standardised import Standardised

LEAST_VARIANCE = 0.1  # Against the draws' own; noise in few scores could make it negative.


def adjusted(
    target: Standardised, z: np.ndarray, first_step: FirstStepError | None, normals: np.ndarray
) -> np.ndarray:
    """`z` is [draws, coordinates], and `normals` makes the first step's error at each draw."""
    likelihood, weights = target.posterior.likelihood, target.posterior.problem.survey_weights
    (count, size), centre = z.shape, z.mean(axis=0)
    # Few draws leave it at the identity, which the coordinates were built to give.
    covariance = ((z - centre).T @ (z - centre) + 3 * size * np.eye(size)) / (count + 3 * size)
    root = np.linalg.cholesky(covariance)
    x, *ends = target.place(np.vstack([centre, centre + 1e-4 * root.T, centre - 1e-4 * root.T]))[0]
    axes = (np.array(ends[:size]) - ends[size:]).T / 2e-4
    white = linalg.solve_triangular(root, (z - centre).T, lower=True).T
    if weights is not None:
        scores = optimise.jacobian(likelihood.pointwise, x, axes, 1e-4)  # Already weighted once.
        missing = missing_variance(likelihood, x, axes)
        excess = scores.T * (1 - 1 / weights.to_numpy()) @ scores + missing @ missing.T
        variance, turn = np.linalg.eigh(np.eye(size) + excess)
        white = white @ (turn * np.sqrt(np.maximum(variance, LEAST_VARIANCE))) @ turn.T
    if first_step is not None:
        white = white + normals @ first_step.cross_derivatives(x).T @ axes
    return centre + white @ root.T
