"""A last step's evidence as a smooth function of the earlier steps' parameters.

The evidence at the earlier parameters φ is log ∫ exp(ℓ(θ, φ)) prior(θ) dθ, which is all that the last
step says about them. Its values at some draws are regressed, with a ridge penalty, on the linear,
quadratic and pure cubic terms in z = 4 tanh(u / 4), where u is φ standardised by those draws.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior, elements_of

_LEVEL_BEYOND = 4.0  # In s.d. of the draws; a polynomial could outweigh a prior's tails.
_RIDGE = 1e-2


class Evidence(NamedTuple):
    symbolic: Callable[[Tensors], TensorVariable]
    at: Callable[[np.ndarray], np.ndarray]  # At rows of the unconstrained vector.


def _terms[T: (np.ndarray, TensorVariable)](standard: T, size: int, xp: ModuleType) -> T:
    z = xp.tanh(standard / _LEVEL_BEYOND) * _LEVEL_BEYOND
    left, right = np.triu_indices(size)
    return xp.concatenate([z, z[left] * z[right], z**3])


def fitted_evidence(
    earlier: Sequence[StepPosterior], x: np.ndarray, evidence: np.ndarray
) -> Evidence:
    """A polynomial through its values at the rows of x."""
    names, space = [name for step in earlier for name in step.names], earlier[0].posterior.space

    def natural(rows: np.ndarray) -> np.ndarray:
        return np.array(
            [np.hstack([s.natural(row[s.own]).values for s in earlier]) for row in rows]
        )

    values = natural(x)
    centre, spread = values.mean(axis=0), values.std(axis=0)

    def design(values: np.ndarray) -> np.ndarray:
        return np.array([_terms((row - centre) / spread, len(names), np) for row in values])

    known = design(values)
    known -= known.mean(axis=0)
    penalty = _RIDGE * np.sqrt(len(x)) * np.eye(known.shape[1])
    coefficients = np.linalg.solve(known.T @ known + penalty, known.T @ evidence)

    def symbolic(params: Tensors) -> TensorVariable:
        standard = (elements_of(space, params, names) - centre) / spread
        return _terms(standard, len(names), pt) @ coefficients

    return Evidence(symbolic, lambda rows: design(natural(rows)) @ coefficients)
