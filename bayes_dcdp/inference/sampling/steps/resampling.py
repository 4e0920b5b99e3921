"""Draws from an approximate posterior q, made into draws from the exact p by resampling.

Each has the importance weight p / q, which is smoothed by Pareto's distribution. A chain of n draws
then keeps those at which its cumulative weight passes (u + i) / n, for one uniform u and each i < n.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.inference.sampling.importance import reliability, smoothed_weights


class Resampled(NamedTuple):
    rows: np.ndarray  # The flat positions of the draws to keep, each chain's in order.
    reliable: bool  # Whether the weights can be trusted.
    diagnostics: str  # Their Pareto shape and efficiency, in words.


def resample(log_ratios: np.ndarray, seed: int) -> Resampled:
    """From log p − log q, as [chains, draws]. A draw at which p is undefined gets no weight."""
    chains, length = log_ratios.shape
    weights, pareto_shape = smoothed_weights(np.nan_to_num(log_ratios.ravel(), nan=-1e6))
    uniforms = np.random.default_rng([seed, 3]).random(int(chains))
    kept = []
    for chain, own in enumerate(weights.reshape(chains, length)):
        levels = (uniforms[chain] + np.arange(length)) / length
        rows = np.searchsorted(np.cumsum(own) / own.sum(), levels)
        kept.append(chain * length + np.minimum(rows, length - 1))
    return Resampled(np.concatenate(kept), *reliability(weights, pareto_shape))
