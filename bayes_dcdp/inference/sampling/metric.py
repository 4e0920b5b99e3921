"""The units in which Hamiltonian steps are taken, from earlier draws and their gradients.

With Σ the covariance of the draws and G that of the gradients, the metric M solves

    M G M = Σ.

For a normal density M is its covariance, from however few draws, since G = Σ⁻¹ in the sample too.
That makes it far less noisy than Σ itself. nutpie adapts its mass matrix by the same equation.
"""

import numpy as np
from scipy import linalg

_LEAST_DRAWS = 3  # For each coordinate.
_PRIOR_DRAWS = 1.0  # The weight of a standard normal, which keeps both matrices invertible.
_STEEPEST = 2.0  # The largest variance of a gradient in the new units.


def axes_from(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """A matrix A with A A′ = M, whose columns are the units; or None if the draws are too few.

    In those units a direction's draws and gradients have one variance, which is 1 for a normal.
    It is large across several modes, where steps must suit each mode, so that unit is shortened.
    """
    count, size = draws.shape
    if count < _LEAST_DRAWS * size:
        return None
    spread, steepness = (
        np.cov(rows.T) + _PRIOR_DRAWS / count * np.eye(size) for rows in (draws, gradients)
    )
    root = linalg.cholesky(spread, lower=True)
    squares, turn = linalg.eigh(root.T @ steepness @ root)
    variances = np.sqrt(np.maximum(squares, 1e-6))
    shortening = np.maximum(variances / _STEEPEST, 1)
    return root @ turn / np.sqrt(variances * shortening)
