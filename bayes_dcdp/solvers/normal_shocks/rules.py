"""The fixed nodes of the integrals. They depend on no seed of the user's."""

import math
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, hyp1f1, ndtri, softmax
from scipy.stats import qmc

from bayes_dcdp.solvers.normal_shocks.ghk import VARIANTS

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


def _primes(count: int) -> list[int]:
    return [n for n in range(2, 200) if all(n % k for k in range(2, n))][:count]


@cache
def ghk_rule(count: int, choices: int) -> np.ndarray:
    """[VARIANTS × count, choices]: a weight, the chosen one's z, and uniforms for the others.

    z follows the trapezoidal rule in asinh z. It reaches far into the upper tail, where an unlikely
    choice has its mass. The uniforms are a folded Kronecker sequence.
    """
    doublings = math.log2(count / 32)
    low, high = np.arcsinh(np.array([-3.7 - 0.5 * doublings, 5.5 + 1.5 * doublings]) / 1.5)
    steps = np.array([(1 + math.sqrt(5)) / 2, *np.sqrt(_primes(choices + 1))])
    steps = np.delete(steps, 3)[: choices - 2]  # √5 would repeat the golden ratio.
    rng, position, rules = np.random.default_rng(0), np.arange(count), []
    shifts = (np.array([rng.permutation(VARIANTS) for _ in range(choices - 1)]).T + 0.5) / VARIANTS
    for shift in shifts:
        t = low + (high - low) * (position + shift[0]) / count
        z = 1.5 * np.sinh(t)
        weight = np.cosh(t) * np.exp(-0.5 * z**2)
        folded = np.abs(2 * ((position[:, None] * steps + shift[1:]) % 1) - 1)
        rules.append(np.column_stack([weight / weight.sum(), z, np.clip(folded, 1e-9, 1 - 1e-9)]))
    return np.concatenate(rules)
