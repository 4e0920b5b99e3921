"""Probit and logit regressions, for first-step estimates.

If the regressors predict some rows perfectly, as when nobody in the South gave birth, the maximum
is at infinity. We then maximise Firth's (1993) penalised likelihood, ℓ + ½ log |information|. Its
maximum is finite, and for an empty cell of a logit it is what half an event would give.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from bayes_dcdp.errors import InputError

Link = Literal["probit", "logit"]
Weights = np.ndarray | float
_SEPARATED = 1e3  # The variance of a row's fitted index, beyond which it has run off to infinity.
_LOW_LEVERAGE = 0.05


@dataclass(frozen=True)
class BinaryFit:
    coefficients: np.ndarray
    covariance: np.ndarray  # The inverse of the weighted information.
    scores: np.ndarray  # Weighted, as [rows, coefficients].
    information: np.ndarray  # Each row's weighted information about its index.
    separated: bool  # Whether Firth's penalty was needed.


def mills_ratio(index: np.ndarray) -> np.ndarray:
    """φ/Φ, accurate in the tails."""
    return np.exp(-0.5 * index**2 - 0.5 * np.log(2 * np.pi) - special.log_ndtr(index))


def counted_leverage(leverage: np.ndarray) -> np.ndarray:
    """At most 1, and 0 where it is too low to matter, so that large samples keep the sandwich."""
    return np.where(leverage > _LOW_LEVERAGE, np.minimum(leverage, 1), 0)


def fit_binary(
    design: np.ndarray,
    event: np.ndarray,
    link: Link,
    what: str,
    remedy: str,
    weights: Weights = 1.0,
) -> BinaryFit:
    """Collinear columns share their effect, which leaves predictions right."""
    if len(event) == 0 or event.min() == event.max():
        raise InputError(f"Cannot estimate {what}: it never varies in these data. {remedy}")
    for penalised in (False, True):
        if fit := _newton(design, 2.0 * event - 1, link, weights, penalised):
            return fit
    raise InputError(f"The estimate of {what} did not converge. {remedy}")


def _derivatives(
    index: np.ndarray, sign: np.ndarray, link: Link, expected: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the index: a row's score, its information, and the derivative of the log expected information."""
    if link == "logit":
        probability = special.expit(index)
        score = sign * special.expit(-sign * index)
        return score, probability * special.expit(-index), 1 - 2 * probability
    if_event, if_none = mills_ratio(index), mills_ratio(-index)
    score = np.where(sign > 0, if_event, -if_none)
    information = if_event * if_none if expected else score * (score + index)
    return score, information, if_none - if_event - 2 * index


def _newton(
    design: np.ndarray, sign: np.ndarray, link: Link, weights: Weights, penalised: bool
) -> BinaryFit | None:
    """None unless it converges to a finite maximum."""
    units = np.maximum(np.abs(design).max(axis=0), 1e-12)
    scaled, coefficients = design / units, np.zeros(design.shape[1])
    for _ in range(500 if penalised else 100):
        score, information, log_derivative = _derivatives(
            scaled @ coefficients, sign, link, penalised
        )
        score, information = weights * score, weights * information
        inverse = np.linalg.pinv((scaled.T * information) @ scaled, rtol=1e-13, hermitian=True)
        variance = ((scaled @ inverse) * scaled).sum(axis=1)
        if not penalised and variance.max() > _SEPARATED:
            return None
        gradient = (score + penalised * variance * information * log_derivative / 2) @ scaled
        step = inverse @ gradient
        if penalised:  # The penalty's own curvature is left out, so whole steps can overshoot.
            step /= max(2, np.abs(scaled @ step).max())
        coefficients += step
        if gradient @ inverse @ gradient < 1e-9:
            covariance, scores = inverse / np.outer(units, units), design * score[:, None]
            return BinaryFit(coefficients / units, covariance, scores, information, penalised)
    return None
