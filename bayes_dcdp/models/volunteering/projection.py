"""The form that both likelihoods take near an anchor.

A vector of statistics is normal, with a mean that is linear in the behavioural and reporting
parameters and exact in the type shares. Its covariance includes the simulation's own noise.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.models.parameters import Arrays
from bayes_dcdp.models.volunteering.coefficients import Line, log_type_shares
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, MIXING
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.models.whitening import whitener


def type_shares(values: Mapping[str, Any], sample: Sample, xp: Any = np) -> Any:
    """[types, groups]."""
    return xp.exp(log_type_shares(values, sample.education, sample.entry, xp))


def projection(
    line: Line, x: np.ndarray, gap: np.ndarray, slopes: np.ndarray, by_type: np.ndarray, noise: np.ndarray
) -> Arrays:  # fmt: skip
    """`gap` is the statistics less their mean at x, and `by_type` [types, groups, statistics] that
    mean's slopes in the shares. `slopes` is its Jacobian and, as for any score, their covariance."""
    whiten = whitener(slopes + noise)
    direct = slopes * ~np.isin(line.names, MIXING)
    moves = np.column_stack([direct, by_type.reshape(-1, len(gap)).T])
    return {
        "free": line.at, "base": line.base, "anchor": x, "gap": whiten @ gap, "slopes": whiten @ moves,
        "noise": whiten @ noise @ whiten.T, "whiten": whiten, "level": np.zeros(1),
    }  # fmt: skip


def line_of(arrays: Mapping[str, np.ndarray]) -> Line:
    return Line([ELEMENTS[i] for i in arrays["free"]], arrays["base"])


def moves(
    arrays: Mapping[str, np.ndarray], sample: Sample, params: Mapping[str, Any], xp: Any = np
) -> Any:
    line = line_of(arrays)
    shares = type_shares(params, sample, xp) - type_shares(line.values(arrays["anchor"]), sample)
    return xp.concatenate([line.of(params, xp) - arrays["anchor"], shares.ravel()])


def jacobian(arrays: Mapping[str, np.ndarray], sample: Sample) -> np.ndarray:
    """Of the whitened statistics' mean, at the anchor."""
    line, slopes = line_of(arrays), arrays["slopes"]
    return line.jacobian(lambda values: slopes @ moves(arrays, sample, values), arrays["anchor"])


def log_density(arrays: Mapping[str, np.ndarray], sample: Sample, params: Mapping[str, Any]) -> Any:
    residuals = arrays["gap"] - arrays["slopes"] @ moves(arrays, sample, params, pt)
    return arrays["level"] - 0.5 * (residuals**2).sum()
