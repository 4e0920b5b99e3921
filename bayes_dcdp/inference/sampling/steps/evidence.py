"""A last step's evidence as a smooth function of the earlier steps' parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior, elements_of

_LEVEL_BEYOND = 4.0  # In s.d. of the draws; a polynomial could outweigh a prior's tails.
_RIDGE = 1e-2


def _terms(standard: Any, size: int, xp: Any) -> Any:
    z, (left, right) = xp.tanh(standard / _LEVEL_BEYOND) * _LEVEL_BEYOND, np.triu_indices(size)
    return xp.concatenate([z, z[left] * z[right], z**3])


def fitted_evidence(
    earlier: Sequence[StepPosterior], x: np.ndarray, evidence: np.ndarray
) -> tuple[Callable[[Tensors], Any], Callable[[np.ndarray], np.ndarray]]:
    """A polynomial through its values at the rows of x: in symbols, and as a function of such rows."""
    names, space = [name for step in earlier for name in step.names], earlier[0].posterior.space

    def natural(rows: np.ndarray) -> np.ndarray:
        return np.array([np.hstack([s.natural(row[s.own])[0] for s in earlier]) for row in rows])

    values = natural(x)
    centre, spread = values.mean(axis=0), values.std(axis=0)

    def design(values: np.ndarray) -> np.ndarray:
        return np.array([_terms((row - centre) / spread, len(names), np) for row in values])

    known = design(values)
    known -= known.mean(axis=0)
    penalty = _RIDGE * np.sqrt(len(x)) * np.eye(known.shape[1])
    coefficients = np.linalg.solve(known.T @ known + penalty, known.T @ evidence)

    def symbolic(params: Tensors) -> Any:
        standard = (elements_of(space, params, names) - centre) / spread
        return _terms(standard, len(names), pt) @ coefficients

    return symbolic, lambda rows: design(natural(rows)) @ coefficients
