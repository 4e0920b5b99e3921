"""The fixed nodes of the integrals. They depend on no seed of the user's."""

import math
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, hyp1f1, ndtri, softmax
from scipy.stats import qmc

_WIDER = 1.25  # Nodes are spread this much wider than the shocks, for the sake of wages' tails.
_MOST_SPREAD_OUT, _MOVES = 1024, 40


def _spread_out(half: np.ndarray) -> np.ndarray:
    """Descend the energy distance between the normal distribution and these points with their
    mirror images, towards its support points (Mak and Joseph, Annals of Statistics, 2018)."""
    dimensions = half.shape[1]
    pull = math.sqrt(2) * gamma((dimensions + 1) / 2) / gamma(dimensions / 2) / dimensions
    for _ in range(_MOVES):
        every = np.concatenate([half, -half])
        distance = cdist(half, every)
        near = np.divide(1, distance, out=np.zeros(distance.shape), where=distance > 0)
        apart = (half * near.sum(axis=1, keepdims=True) - near @ every) / len(every)
        squares = (half**2).sum(axis=1, keepdims=True)
        inward = half * pull * hyp1f1(0.5, dimensions / 2 + 1, -squares / 2)
        half = half - min(dimensions / 2, 2) * (inward - apart)
    return half


@cache
def _mirrored_rule(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    half = ndtri(qmc.Sobol(dimensions, seed=0).random(count // 2))
    half = _spread_out(half) if count <= _MOST_SPREAD_OUT else half
    nodes = _WIDER * np.concatenate([half, -half])
    weights = softmax(-0.5 * (nodes**2).sum(axis=1) * (1 - _WIDER**-2))
    values, vectors = np.linalg.eigh(weights * nodes.T @ nodes)
    return nodes @ (vectors / np.sqrt(values)) @ vectors.T, weights


def emax_rule(count: int, dimensions: int, variant: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes as [count, dimensions] and weights, with the normal's moments up to the third.

    Each variant is the same rule turned another way, so that the periods' errors cancel.
    """
    nodes, weights = _mirrored_rule(count, dimensions)
    normals = np.random.RandomState(variant).standard_normal((dimensions, dimensions))
    left, _, right = np.linalg.svd(normals)
    return nodes @ left @ right, weights


def rounding(count: np.ndarray) -> np.ndarray:
    """The half-width over which a maximum's corner is rounded, in s.d. of the joining shock."""
    return 2.2 * (32 / count) ** 0.25


@cache
def _steps(count: int, dimensions: int) -> np.ndarray:
    """Of a Kronecker sequence, chosen one by one for the least error over any short stretch."""
    candidates, lags = np.sqrt(2) * np.arange(1, 513) % 1, np.arange(1, count)
    place = candidates[:, None] * lags % 1
    # The reproducing kernel of periodic functions with one derivative.
    kernel = 1 + 6 * (place**2 - place + 1 / 6)
    # This window's spectrum has long tails, so no step resonates with sharp features in z.
    product, chosen = np.exp(-16 * lags / count), []
    for _ in range(dimensions):
        chosen.append(int((kernel @ product).argmin()))
        product = product * kernel[chosen[-1]]
    return candidates[chosen]


def ghk_rule(count: int, choices: int, drawn: int, variants: int) -> np.ndarray:
    """[variants × count, choices]: a weight, the chosen one's z, and `drawn` uniforms.

    z follows the trapezoidal rule in asinh z. It reaches far into the upper tail, where an unlikely
    choice has its mass. The uniforms are a Kronecker sequence. Variants are shifted copies.
    """
    doublings = math.log2(count / 16)
    low, high = np.arcsinh(np.array([-4.5 - 0.3 * doublings, 5.0 + 1.5 * doublings]) / 1.5)
    shifts, position = qmc.Sobol(drawn + 1, seed=0).random(variants), np.arange(count)
    t = low + (high - low) * (position + shifts[:, :1]) / count
    z = 1.5 * np.sinh(t)
    weights = softmax(np.log(np.cosh(t)) - 0.5 * z**2, axis=1)
    turns = (position[:, None] * _steps(count, drawn) + shifts[:, None, 1:]) % 1
    # Both maps make the integrand periodic. The smoother converges faster, but only later.
    if count >= 8 * 4**drawn:
        uniforms = turns - np.sin(2 * np.pi * turns) / (2 * np.pi)
        weights = weights * (1 - np.cos(2 * np.pi * turns)).prod(axis=2)
        weights /= weights.sum(axis=1, keepdims=True)
    else:
        uniforms = np.abs(2 * turns - 1)
    unused = np.zeros((variants, count, choices - 2 - drawn))
    return np.dstack([weights, z, np.clip(uniforms, 1e-9, 1 - 1e-9), unused]).reshape(-1, choices)
