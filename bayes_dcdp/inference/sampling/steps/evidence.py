"""A last step's evidence as a smooth function of the earlier steps' parameters.

The log evidence at the earlier parameters φ is log ∫ exp(ℓ(θ, φ)) prior(θ) dθ, which is all that the last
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
_RIDGE = 1e-2  # The penalty, over the square root of the number of draws.


class LogEvidence(NamedTuple):
    symbolic: Callable[[Tensors], TensorVariable]  # At the parameters' tensors, for the chains.
    at: Callable[[np.ndarray], np.ndarray]  # At each row x of an array.


def _terms[T: (np.ndarray, TensorVariable)](u: T, size: int, xp: ModuleType) -> T:
    """The polynomial's, in NumPy or PyTensor."""
    z = xp.tanh(u / _LEVEL_BEYOND) * _LEVEL_BEYOND
    left, right = np.triu_indices(size)
    return xp.concatenate([z, z[left] * z[right], z**3])


def fitted_log_evidence(
    steps: Sequence[StepPosterior], earlier: np.ndarray, log_evidence: np.ndarray
) -> LogEvidence:
    """From its values at the draws `earlier`, of the earlier `steps`."""
    names, space = [name for step in steps for name in step.names], steps[0].posterior.space

    def phis(rows: np.ndarray) -> np.ndarray:
        """On the parameters' own scales."""
        return np.array([np.hstack([s.natural(x[s.own]).values for s in steps]) for x in rows])

    drawn = phis(earlier)
    mean, sd = drawn.mean(axis=0), drawn.std(axis=0)

    def regressors(values: np.ndarray) -> np.ndarray:
        return np.array([_terms((phi - mean) / sd, len(names), np) for phi in values])

    centred = regressors(drawn)
    centred -= centred.mean(axis=0)
    penalty = _RIDGE * np.sqrt(len(earlier)) * np.eye(centred.shape[1])
    coefficients = np.linalg.solve(centred.T @ centred + penalty, centred.T @ log_evidence)

    def symbolic(params: Tensors) -> TensorVariable:
        u = (elements_of(space, params, names) - mean) / sd
        return _terms(u, len(names), pt) @ coefficients

    return LogEvidence(symbolic, lambda rows: regressors(phis(rows)) @ coefficients)
