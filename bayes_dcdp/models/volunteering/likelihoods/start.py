"""The search's first stage: Gauss–Newton steps that fit the summaries, by the hard maximum.

Far from the mode, equation 24 explains the data by misclassification and has many local maxima.
The summaries' Jacobian is a regression on parameters that are drawn afresh for each small group of
simulated women, which also smooths the function that is minimised. The prior counts for more while
the fit is poor, so that the first steps go nowhere strange.
"""

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering import histories
from bayes_dcdp.models.volunteering.likelihoods.summaries import Summaries, median_log_wages
from bayes_dcdp.models.volunteering.likelihoods.walk import Walk, inverse, is_valid
from bayes_dcdp.models.volunteering.women import Sample

_GROUP = 64  # Women for each draw of the parameters.
_WIDEST, _SPREAD = 0.3, 10.0  # The draws' s.d., at most: in the prior's, and in the estimates'.
_LONGEST_STEP = 0.8  # Prior s.d.
_PATIENCE, _PROGRESS = 4, 0.9  # It stops unless so many steps lower the chi-square to this share.
_CONSTANTS = [f"{name}_wage[constant]" for name in ("part_time", "full_time", "husband")]


def _at_the_datas_wages(walk: Walk, anchor: Values, rng: np.random.Generator) -> Values:
    simulated = histories.draw_like(anchor, walk.model.look_ahead_draws, walk.sample, rng)
    gaps = dict(zip(_CONSTANTS, median_log_wages(walk.sample) - median_log_wages(simulated)))
    step = np.array([gaps.get(name, 0.0) for name in walk.line.names])
    return walk.moved(anchor, walk.prior_at(anchor), step)


def _simulate_pair(
    walk: Walk, anchor: Values, move: np.ndarray, women: np.ndarray, seed: int
) -> list[np.ndarray]:
    """Their answers at the anchor plus and minus the move, with the same shocks."""
    x, answers = walk.line.of(anchor), []
    for values in (walk.line.values(x + move), walk.line.values(x - move)):
        values, rng = values if is_valid(values) else anchor, np.random.default_rng(seed)
        simulated = histories.draw_like(
            values, walk.model.look_ahead_draws, walk.sample[women], rng
        )
        answers.append(simulated.answers)
    return answers


def fit_summaries(walk: Walk, anchor: Values, most: int) -> Values:
    sample, size, rng = (
        walk.sample,
        len(walk.line.names),
        np.random.default_rng([walk.search.seed, 1]),
    )
    summaries, draws = Summaries.around(sample), 2 * size + 32
    observed, information, misfits = summaries.of(sample), np.zeros((size, size)), []
    for _ in range(2 if most else 0):
        anchor = _at_the_datas_wages(walk, anchor, rng)
    for _ in range(most):
        prior = walk.prior_at(anchor)
        spread = np.linalg.cholesky(
            inverse(information / _SPREAD**2 + prior.precision / _WIDEST**2)
        )
        moves = np.sqrt(draws) * np.linalg.qr(rng.standard_normal((draws, size)))[0] @ spread.T
        women = np.resize(rng.permutation(len(sample)), (draws, _GROUP))
        pairs = [
            _simulate_pair(walk, anchor, *task)
            for task in zip(moves, women, rng.integers(2**31, size=draws))
        ]
        everyone = sample[women.ravel()]
        above, below = (
            summaries.of(Sample(everyone.education, everyone.entry, np.concatenate(side)))
            for side in zip(*pairs)
        )
        changes = ((above - below) / 2).reshape(draws, _GROUP, -1).mean(axis=1)
        differences = observed[women.ravel()] - above
        whiten = whitener(np.cov(differences.T) / (2 * len(sample)))
        jacobian = whiten @ np.linalg.lstsq(moves, changes)[0].T
        gap = whiten @ (differences + (above - below) / 2).mean(axis=0)
        information = jacobian.T @ jacobian

        misfits.append(gap @ gap)
        walk.search.say(
            f"Fitting {len(gap)} summaries of the answers: chi-square {misfits[-1]:,.0f}"
        )
        weight = max(misfits[-1] / (2 * len(gap)), 1)
        anchor = walk.moved(
            anchor, prior, prior.step(gap @ jacobian, information, _LONGEST_STEP, weight)
        )
        stalled = len(misfits) > _PATIENCE and misfits[-1] > _PROGRESS * misfits[-1 - _PATIENCE]
        if weight == 1 or (stalled and misfits[-1] < 10 * len(gap)):
            break
    return anchor
