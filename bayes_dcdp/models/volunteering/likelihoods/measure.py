"""From pooled scores to the approximation and the figures that guard it."""

from dataclasses import replace

import numpy as np

from bayes_dcdp.core.parameters import Arrays, Values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.scores import Sums, covariance_of
from bayes_dcdp.models.volunteering.likelihoods.walk import LocalPrior, inverse
from bayes_dcdp.models.volunteering.parameters import SPREADS
from bayes_dcdp.models.volunteering.women import Sample

_FOR_MATCHES = 0.15
_LEAST_SCORE_SD = 3.0  # For each default prior s.d. of a held parameter.


def _noise_by_woman(sums: Sums, errors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each tile of her particles: her part in the scores' noise, and in the likelihood's.

    `errors` are in units of the curvature, and count for more where noise's `shares` of it are large.
    """
    in_scores = np.einsum("fwc,fwc->w", errors @ (shares @ shares), errors)
    in_likelihood = 1 / np.maximum(sums.matches, 1)
    return (
        in_scores / in_scores.sum() + _FOR_MATCHES * in_likelihood / in_likelihood.sum()
    ) * sums.tiles


def _unidentified(information: np.ndarray, prior: np.ndarray) -> list[int]:
    """Worst first, the coordinates to hold until no standard error exceeds the prior's s.d."""
    scale = np.sqrt(np.diag(inverse(prior)))
    scaled = information * np.outer(scale, scale) + 1e-6 * np.eye(len(scale))
    free = list(range(len(scale)))
    while (
        len(free) > 1
        and (variances := np.diag(np.linalg.inv(scaled[np.ix_(free, free)]))).max() > 1
    ):
        free.pop(variances.argmax())
    return [i for i in range(len(scale)) if i not in free]


def smoothing_bias(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The total score's mean if women take the hard maximum, and that figure's jackknife errors.

    To first order the mean is the score's covariance with the change in a woman's log-likelihood as
    the smoothing is removed. Both come from the same particles, so their errors' covariance is
    taken out.
    """
    scores, change = sums.scores(), sums.unsmoothing.scores()
    scores = scores - scores.mean(axis=0)
    score_errors, change_errors = sums.jackknife()[0], sums.unsmoothing.jackknife()[0]
    shared = (change_errors * score_errors).sum(axis=(0, 1))
    return (change * scores).sum(axis=0) - shared, change_errors * scores + change * score_errors


def _score_test(pooled: Sums, held: np.ndarray) -> Arrays:
    """Of the elements `held`, whose scores are the last columns."""
    if not len(held):
        return {}
    scores = pooled.scores()
    free, own = np.split(scores, [-len(held)], axis=1)
    free_total, own_total = np.split(scores.sum(axis=0) - smoothing_bias(pooled)[0], [-len(held)])
    standard = whitener(free.T @ free)
    slopes = standard.T @ standard @ free.T @ own
    own, total = own - free @ slopes, own_total - free_total @ slopes
    # Scores understate their variance where an event is too rare to have been seen.
    variance = own.T @ own + np.diag((_LEAST_SCORE_SD / SPREADS[held]) ** 2)
    chi_square = np.array(total @ np.linalg.solve(variance, total))
    return {
        "held": held,
        "held_chi_square": chi_square,
        "held_z": total / np.sqrt(np.diag(variance)),
    }


def measure(
    pooled: Sums, sample: Sample, line: Line, held: np.ndarray, anchor: Values, prior: LocalPrior,
    weight: float, nonlinearity: np.ndarray | float,
) -> Linearised:  # fmt: skip
    """The gradients in `pooled` are by the coordinates of `line`, and then by the elements `held`.

    `weight` is the prior's, and `nonlinearity` is the mean square of that error in the total score.

    The biases from smoothing and from a finite simulation are subtracted from the total score.
    """
    sums = replace(pooled, gradient=pooled.gradient[..., : len(line.names)])
    scores, information, (errors, bias) = sums.scores(), sums.information(), sums.jackknife()
    smoothing, smoothing_errors = smoothing_bias(sums)
    total = scores.sum(axis=0) - smoothing - bias
    # What is left of the bias may be as large again.
    uncertain = covariance_of(errors - smoothing_errors) + np.outer(bias, bias)

    whiten = whitener(information + uncertain + nonlinearity)
    gap, jacobian = whiten @ total, whiten @ information
    covariance = inverse(jacobian.T @ jacobian + weight * prior.precision)
    step, sd = covariance @ (gap @ jacobian + weight * prior.gradient), np.sqrt(np.diag(covariance))
    influence = covariance @ jacobian.T @ whiten / sd[:, None]
    from_noise = np.sum(influence @ uncertain * influence, axis=1)
    noise = covariance_of(errors)
    standard = whitener(information + noise + weight * prior.precision)
    shares = standard @ noise @ standard.T

    logliks = sums.logliks + sample.log_density_constants
    log_shares = coefficients.log_type_shares(anchor, sample.education, sample.entry)
    return Linearised(
        free=line.at,
        paced=np.array(True),
        base=line.base,
        anchor=line.of(anchor),
        gap=gap,
        jacobian=jacobian,
        level=np.array([logliks.sum() + 0.5 * gap @ gap]),
        scores=scores,
        logliks=logliks,
        given_type=np.log(sums.likelihood.sum(axis=0) / sums.tiles) - log_shares,
        total_score=total,
        influence=influence,
        distance=step / sd,
        noise=np.sqrt(from_noise / np.maximum(1 - from_noise, 1e-6)),
        noise_share=np.array(np.linalg.eigvalsh(shares).max()),
        matches=sums.matches,
        unsmoothing=sums.unsmoothing.scores()[:, 0],
        smoothing_shift=influence @ smoothing,
        unidentified=line.at[_unidentified(jacobian.T @ jacobian, prior.precision)],
        variances=_noise_by_woman(sums, errors @ standard.T, shares),
        **_score_test(pooled, held),
    )
