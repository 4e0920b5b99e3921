"""Importance weights, and whether they can be relied on."""

import warnings

import numpy as np
from scipy.special import softmax

MAX_SHAPE, MIN_EFFICIENCY = 0.7, 0.5
_FEWEST_SMOOTHED = 25  # With fewer draws there is no tail to fit, and so no assurance.


def smoothed_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed importance weights that sum to one, and the shape of their tail."""
    from arviz_stats.base import array_stats

    if np.ptp(log_ratios) < 1e-9:
        return np.full(len(log_ratios), 1 / len(log_ratios)), 0.0
    if len(log_ratios) < _FEWEST_SMOOTHED:
        return softmax(log_ratios), np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            logs, shape = array_stats.psislw(-np.maximum(log_ratios, log_ratios.max() - 700))
        except ValueError:  # A stuck chain has repeated one value throughout the tail.
            return softmax(log_ratios), np.inf
    return np.exp(logs) / np.exp(logs).sum(), float(shape)


def reliability(weights: np.ndarray, shape: float) -> tuple[bool, str]:
    """Whether the weights can be trusted, and the figures that say so."""
    efficiency = 1 / (len(weights) * (weights**2).sum())
    # Nearly equal weights are safe whatever shape is fitted to their tail.
    passed = (shape <= MAX_SHAPE or efficiency > 0.95) and efficiency >= MIN_EFFICIENCY
    return bool(passed), f"Pareto shape {shape:.2f}, efficiency {efficiency:.0%}"
