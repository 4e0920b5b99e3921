"""Gauss–Newton for residuals that are costly and have no adjoint."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]
TOLERANCE = 0.15  # The length, in posterior s.d., of a step that is taken without checking it.


@dataclass(frozen=True)
class Solution:
    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    converged: bool


@dataclass(frozen=True)
class LeastSquares:
    """Minimises ½ |residuals|² − log prior, where `curvature` is near minus the prior's Hessian."""

    residuals: Function
    log_prior: Callable[[np.ndarray], tuple[float, np.ndarray]]
    curvature: np.ndarray
    scale: np.ndarray

    def jacobian(self, x: np.ndarray, at_x: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [(self.residuals(x + step) - at_x) / step.sum() for step in np.diag(1e-4 * self.scale)]
        )

    def _cost(self, x: np.ndarray, residuals: np.ndarray) -> float:
        return float(np.nan_to_num(0.5 * residuals @ residuals - self.log_prior(x)[0], nan=np.inf))

    def solve(self, x: np.ndarray, jacobian: np.ndarray | None = None, most: int = 60) -> Solution:
        """A Jacobian that is given is updated by Broyden's rule for as long as it serves."""
        residuals, fresh = self.residuals(x), False
        for iteration in range(most if np.isfinite(residuals).all() else 0):
            if jacobian is None:
                jacobian, fresh = self.jacobian(x, residuals), True
            precision = jacobian.T @ jacobian + self.curvature
            if not np.isfinite(precision).all():
                break
            step = np.linalg.solve(precision, self.log_prior(x)[1] - jacobian.T @ residuals)
            length = np.sqrt(step @ precision @ step)
            if length < TOLERANCE:
                return Solution(x + step, residuals + jacobian @ step, jacobian, True)
            step /= max(1, np.abs(step / self.scale).max())
            for _ in range(8 if fresh else 1):
                new = self.residuals(x + step)
                if self._cost(x + step, new) < self._cost(x, residuals):
                    break
                step /= 3
            else:
                if fresh:  # Kinks of the grid can hide so small a gain.
                    return Solution(x, residuals, jacobian, bool(length < 1))
                jacobian = None
                continue
            surprise, weighted = new - residuals - jacobian @ step, precision @ step
            serves = np.linalg.norm(surprise) < 0.7 * np.sqrt(step @ weighted) and iteration % 8 < 7
            jacobian = (
                jacobian + np.outer(surprise, weighted) / (step @ weighted) if serves else None
            )
            x, residuals, fresh = x + step, new, False
        return Solution(x, residuals, np.zeros((len(residuals), len(x))), False)
