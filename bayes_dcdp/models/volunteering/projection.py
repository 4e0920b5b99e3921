"""The form that both likelihoods take near an anchor.

A vector of statistics is normal, with a mean that is linear in the behavioural and reporting
parameters and exact in the type shares. Its covariance includes the simulation's own noise.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dcdp.models.parameters import Arrays
from bayes_dcdp.models.volunteering.coefficients import Line, log_type_shares
from bayes_dcdp.models.volunteering.kernels.projection import project, pull_back_projection
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, MIXING
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.models.whitening import whitener
from bayes_dcdp.ops.kernel_op import KernelOp

PROJECT = KernelOp(project, pull_back_projection)


def type_shares(values: Mapping[str, Any], sample: Sample, xp: Any = np) -> Any:
    """[types, groups]."""
    return xp.exp(log_type_shares(values, sample.education, sample.entry, xp))


def projection(
    line: Line, x: np.ndarray, gap: np.ndarray, slopes: np.ndarray, by_type: np.ndarray, spread: np.ndarray,
    noise: np.ndarray,
) -> Arrays:  # fmt: skip
    """`gap` is the statistics less their mean at x, `slopes` the mean's Jacobian and `by_type`
    [types, groups, statistics] its slopes in the shares. `spread` is their sampling covariance."""
    whiten = whitener(spread + noise)
    moves = np.column_stack(
        [slopes * ~np.isin(line.names, MIXING), by_type.reshape(-1, len(gap)).T]
    )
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
    return line_of(arrays).jacobian(
        lambda v: arrays["slopes"] @ moves(arrays, sample, v), arrays["anchor"]
    )


def log_density(arrays: Mapping[str, np.ndarray], sample: Sample, params: Mapping[str, Any]) -> Any:
    import pytensor.tensor as pt

    found = PROJECT.result(moves(arrays, sample, params, pt), arrays["slopes"], arrays["gap"])
    return pt.specify_shape(found, 1) + arrays["level"]
