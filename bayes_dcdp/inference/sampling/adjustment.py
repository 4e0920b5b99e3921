"""Adding to draws the uncertainty that the sampled density leaves out.

With Σ the draws' covariance, survey weights w and scores s, the weighted posterior's mean has the
error covariance Σ + Σ [Σᵢ (wᵢ² − wᵢ) sᵢ sᵢ'] Σ. That is the sandwich where the data dominate, and
the prior where they are silent; `leverage` adds what a few heavy people's scores hide. With clusters
or strata the bracket is V − H, for the total score's covariance V and the information H. A first
step's error e moves the mean by Σ (∂²ℓ/∂θ∂e) e, which is a cut posterior to first order. All act
in standard coordinates, so draws stay on a curved ridge.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.clustered import ClusteredScores, clustered_scores
from bayes_dcdp.inference.posterior.first_step import FirstStepError
from bayes_dcdp.inference.posterior.leverage import missing_variance
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.sampling.standardised import Standardised

LEAST_VARIANCE = 0.1  # Against the draws' own; noise in few scores could make it negative.


@dataclass(frozen=True)
class Adjusted:
    """Attributes:
    standard: The draws, as [draws, coordinates].
    normals: What makes the first step's error at each draw.
    on_one_cluster: The reported quantities that a single cluster decides.
    """

    standard: np.ndarray
    normals: np.ndarray
    on_one_cluster: list[str]


def adjusted(
    target: Standardised, z: np.ndarray, first_step: FirstStepError | None, normals: np.ndarray
) -> Adjusted:
    """`z` is [draws, coordinates], and `normals` are independent, for the first step's error."""
    likelihood, problem = target.posterior.likelihood, target.posterior.problem
    (count, size), centre = z.shape, z.mean(axis=0)
    # Few draws leave it at the identity, which the coordinates were built to give.
    covariance = ((z - centre).T @ (z - centre) + 3 * size * np.eye(size)) / (count + 3 * size)
    root = np.linalg.cholesky(covariance)
    x, *ends = target.place(np.vstack([centre, centre + 1e-4 * root.T, centre - 1e-4 * root.T]))[0]
    axes = (np.array(ends[:size]) - ends[size:]).T / 2e-4
    white = linalg.solve_triangular(root, (z - centre).T, lower=True).T
    inherited = axes.T @ first_step.cross_derivatives(x) if first_step else np.empty((size, 0))
    on_one_cluster = []
    if problem.design is not None:
        variance, scores = _clustered_variance(likelihood, x, axes, first_step)
        both = _spread(np.column_stack([white, normals]), variance)
        white, normals = both[:, :size], both[:, size:]
        loadings = optimise.jacobian(likelihood.reported, x, axes, 1e-4)
        alone = scores.rests_on_one_cluster(np.column_stack([loadings, loadings @ inherited]))
        on_one_cluster = [name for name, own in zip(likelihood.reported_names, alone) if own]
    elif problem.survey_weights is not None:
        people = optimise.jacobian(likelihood.pointwise, x, axes, 1e-4)  # Already weighted once.
        missing = missing_variance(likelihood, x, axes)
        excess = people.T * (1 - 1 / problem.survey_weights.to_numpy()) @ people
        white = _spread(white, np.eye(size) + excess + missing @ missing.T)
    return Adjusted(centre + (white + normals @ inherited.T) @ root.T, normals, on_one_cluster)


def _spread(white: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    variance, turn = np.linalg.eigh(covariance)
    return white @ (turn * np.sqrt(np.maximum(variance, LEAST_VARIANCE))) @ turn.T


def _clustered_variance(
    likelihood: Likelihood, x: np.ndarray, axes: np.ndarray, first_step: FirstStepError | None
) -> tuple[np.ndarray, ClusteredScores]:
    """Of the draws along `axes` and then the first step's normals, which a cluster's luck ties."""
    people = optimise.jacobian(likelihood.pointwise, x, axes, 1e-4)
    hessian = axes.T @ optimise.jacobian(lambda at: likelihood(at)[1], x, axes, 1e-2)
    missing = missing_variance(likelihood, x, axes)
    from_prior = np.eye(len(hessian)) + (hessian + hessian.T) / 2
    rest = from_prior + missing @ missing.T
    if first_step:
        people = np.column_stack([people, first_step.influence])
        rest = linalg.block_diag(rest, first_step.unseen @ first_step.unseen.T)
    scores = clustered_scores(likelihood.problem, people)
    return scores.widened @ scores.widened.T + rest, scores
