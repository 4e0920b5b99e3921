"""The generalised method of moments for a linear equation Y v = error, with instruments Z.

The controls are partialled out of Y and Z. The moments are g(v) = Z'Y v, and their covariance is
S(v) = Σ v_a v_b S_ab, where S_ab is that between the columns a and b of Z'Y. So a few small arrays
give the estimate under any normalisation of v.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import optimize, stats

_DIRECTIONS = 1024


@dataclass(frozen=True)
class Moments:
    """The arrays are NumPy's or PyTensor's.

    Attributes:
        sums: Y'Z, as [variables, instruments].
        blocks: S_ab, as [variables, variables, instruments, instruments].
    """

    sums: Any
    blocks: Any

    @classmethod
    def stacked(cls, sums: Any, covariance: Any, variables: int, instruments: int) -> Self:
        """From the covariance of the rows of `sums`, laid end to end."""
        blocks = covariance.reshape((variables, instruments, variables, instruments))
        return cls(sums, blocks.transpose(0, 2, 1, 3))

    def of(self, combinations: np.ndarray) -> Self:
        """For Y @ combinations."""
        blocks = np.einsum(
            "ac,bd,abij->cdij", combinations, combinations, self.blocks, optimize=True
        )
        return type(self)(combinations.T @ self.sums, blocks)

    def covariance(self, v: Any, xp: Any = np) -> Any:
        """S(v). With NumPy, v may hold a vector in each row."""
        return xp.tensordot(v[..., :, None] * v[..., None, :], self.blocks, 2)

    def whitened(self, vectors: np.ndarray) -> np.ndarray:
        """For each row v, residuals whose squares sum to g(v)' S(v)⁻¹ g(v)."""
        root = np.linalg.cholesky(self.covariance(vectors))
        return np.linalg.solve(root, (vectors @ self.sums)[:, :, None])[:, :, 0]

    def two_step(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the first variable on the rest, and their covariance.

        The moments are weighted by S⁻¹ at `first`, an earlier estimate of those coefficients.
        """
        outcome, regressors = self.sums[0], self.sums[1:]
        weighted = np.linalg.solve(self.covariance(np.r_[1, -first]), regressors.T).T
        covariance = np.linalg.inv(weighted @ regressors.T)
        return covariance @ weighted @ outcome, covariance

    def least_distance(self) -> float:
        """The least g' S⁻¹ g over all directions of v, which is Hansen's statistic.

        It can have several minima, so the search starts from the best of many directions.
        """
        directions = stats.qmc.MultivariateNormalQMC(np.zeros(len(self.sums)), rng=0)
        tried = directions.random(_DIRECTIONS)
        best = tried[(self.whitened(tried) ** 2).sum(axis=1).argmin()]
        return float(optimize.minimize(lambda v: (self.whitened(v[None]) ** 2).sum(), best).fun)
