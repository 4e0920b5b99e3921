"""A polynomial in the parameters that stands for a costly vector function near one point.

The parameters are put in standard deviations of the points that it is fitted to, and turned so
that the first directions move the function most. It is linear in all of them, and has products
only of the first few. Its arrays are `centre`, `axes`, `terms` and `coefficients`.
"""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.models.parameters import Arrays

_QUADRATIC, _CUBIC = 14, 4  # Directions with such terms.
_WIDER = 1.3  # Than the posterior.
_THICKER = 0.2  # Of each parameter's own s.d., in all directions, as the posterior's ridge bends.
_SPARE = 1.3  # Points for each coefficient.
EDGE = 4.0  # In the points' s.d. Beyond it the polynomial is not trusted.


def _terms(size: int) -> np.ndarray:
    """[terms, 3]: the factors of each, as positions in (1, z)."""
    found = [(0, 0, i) for i in range(size + 1)]
    for degree, most in [(2, _QUADRATIC), (3, _CUBIC)]:
        factors = combinations_with_replacement(range(1, min(size, most) + 1), degree)
        found += [(0,) * (3 - degree) + term for term in factors]
    return np.array(found)


def _features(z: Any, terms: np.ndarray, xp: Any = np) -> Any:
    padded = xp.concatenate([np.ones(1), z])
    return padded[terms[:, 0]] * padded[terms[:, 1]] * padded[terms[:, 2]]


def fit(
    solve: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    covariance: np.ndarray,
    bounds: np.ndarray,
) -> Arrays:
    """`solve` maps [points, parameters] to [points, values]. `bounds` is [2, parameters].

    Points come in mirrored pairs, so that the products left out do not bias the slopes.
    """
    size, terms = len(centre), _terms(len(centre))
    root = np.linalg.cholesky(_WIDER**2 * covariance + _THICKER**2 * np.diag(np.diag(covariance)))
    odd = np.count_nonzero(terms, axis=1) % 2
    pairs = int(_SPARE * np.bincount(odd).max()) + 8
    normals = np.random.default_rng(0).standard_normal((pairs, size))
    steps = np.clip(np.concatenate([normals, -normals]) @ root.T, *(0.9 * (bounds - centre)))
    values, whitening = solve(centre + steps), np.linalg.inv(root).T
    linear = np.column_stack([np.ones(len(steps)), steps @ whitening])
    slopes = (np.linalg.pinv(linear) @ values)[1:]
    axes = whitening @ np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1]
    design = np.array([_features(z, terms) for z in steps @ axes])
    coefficients = np.linalg.pinv(design) @ values
    return {"centre": centre, "axes": axes, "terms": terms, "coefficients": coefficients}


def position(arrays: Mapping[str, np.ndarray], point: Any) -> Any:
    return (point - arrays["centre"]) @ arrays["axes"]


def predict(arrays: Mapping[str, np.ndarray], point: Any) -> Any:
    z = pt.clip(position(arrays, point), -2 * EDGE, 2 * EDGE)
    return _features(z, arrays["terms"], pt) @ arrays["coefficients"]


def fence(arrays: Mapping[str, np.ndarray], point: Any) -> Any:
    """Zero up to the edge. Past it, a smooth penalty that leads searches back."""
    excess = pt.maximum(abs(position(arrays, point)) - EDGE, 0)
    return (excess**3 / (1 + excess)).sum()
