"""How far the total score's mean is from linear in a move from the anchor.

Surveys are simulated by the hard maximum at the anchor and at opposite moves from it. The mean of
their summaries, less the anchor's, is zero if the model is linear. A regression of the women's scores
on their summaries turns that into an error in the score, so it sees only the part that they predict.
"""

import numpy as np

from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.summaries import Summaries
from bayes_dcdp.models.volunteering.likelihoods.walk import is_valid
from bayes_dcdp.models.volunteering.women import Sample

_DRAWS = 8


def score_errors(
    sample: Sample, look_ahead_draws: int, local: Linearised, moves: np.ndarray
) -> np.ndarray:
    """[moves, coordinates], without the moves at which the model is undefined."""
    summaries = Summaries.around(sample)
    centred = summaries.of(sample) - summaries.of(sample).mean(axis=0)
    standard = whitener(centred.T @ centred)
    slopes = local.scores.T @ centred @ standard.T @ standard

    def predicted(move: np.ndarray) -> np.ndarray:
        values = local.line.values(local.anchor + move)
        simulated = summaries.simulated(sample, values, look_ahead_draws, local.seed[0])
        return slopes @ simulated.mean(axis=0).sum(axis=0)

    def defined(move: np.ndarray) -> bool:
        return all(is_valid(local.line.values(local.anchor + end)) for end in (move, -move))

    means = [(predicted(move) + predicted(-move)) / 2 for move in moves if defined(move)]
    return np.reshape(means, (-1, len(local.anchor))) - predicted(0 * local.anchor)


def mean_square(
    sample: Sample, look_ahead_draws: int, local: Linearised, prior_precision: np.ndarray
) -> np.ndarray:
    """Of those errors over the posterior. Added to the score's variance, it widens the intervals."""
    root = np.linalg.cholesky(local.covariance(prior_precision))
    normals = np.random.default_rng([local.seed[0], 6]).standard_normal((_DRAWS, len(root)))
    errors = score_errors(sample, look_ahead_draws, local, normals @ root.T)
    return errors.T @ errors / max(len(errors), 1)
