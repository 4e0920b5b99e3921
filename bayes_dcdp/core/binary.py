"""Probit and logit regressions, for first-step estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_dcdp.errors import InputError


@dataclass(frozen=True)
class BinaryFit:
    coefficients: np.ndarray
    covariance: np.ndarray
    scores: np.ndarray  # [rows, coefficients]


def mills_ratio(index: np.ndarray) -> np.ndarray:
    """φ/Φ, accurate in the tails."""
    return np.exp(-0.5 * index**2 - 0.5 * np.log(2 * np.pi) - special.log_ndtr(index))


def fit_binary(
    design: np.ndarray, event: np.ndarray, link: str, what: str, remedy: str, weights: Any = 1.0
) -> BinaryFit:
    """Newton's method. Collinear columns share their effect, which leaves predictions right."""
    if len(event) == 0 or event.min() == event.max():
        raise InputError(f"Cannot estimate {what}: it never varies in these data. {remedy}")
    sign, scale = 2.0 * event - 1, np.maximum(np.abs(design).max(axis=0), 1e-12)
    scaled, coefficients = design / scale, np.zeros(design.shape[1])
    for _ in range(100):
        index = sign * (scaled @ coefficients)
        slope = mills_ratio(index) if link == "probit" else special.expit(-index)
        weight = slope * (slope + index) if link == "probit" else slope * (1 - slope)
        slope, weight = weights * slope, weights * weight
        inverse = np.linalg.pinv(scaled.T @ (scaled * weight[:, None]), rtol=1e-13, hermitian=True)
        gradient = scaled.T @ (sign * slope)
        coefficients += inverse @ gradient
        if gradient @ inverse @ gradient < 1e-9:
            scores = design * (sign * slope)[:, None]
            return BinaryFit(coefficients / scale, inverse / np.outer(scale, scale), scores)
    raise InputError(f"The estimate of {what} did not converge. {remedy}")
