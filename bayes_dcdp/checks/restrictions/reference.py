"""The large-sample distribution of a test's statistic under its hypothesis.

Let Z ~ N(0, V) be the error that the q tested parameters' estimates would have without bounds, and
A the curvature of the objective in them. The estimate stays within its bounds, so its error is the
point t on their allowed sides that is nearest to Z in the metric A. The likelihood ratio and the
difference in distance tend to t'At, and Wald's statistic to t'V⁻¹t.

If A = V⁻¹ that is χ² with no bounds, and with bounds a mixture of χ²s, known as chi-bar-square.
Weights, clusters and first steps make A differ from V⁻¹. In every case the statistic is a χ² with q
degrees times a function of Z's direction, so the p-value averages the χ²'s tail over directions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from bayes_dcdp.core.design import Design
from bayes_dcdp.inference.posterior.clustered import widening

_DIRECTIONS = 10_000  # And their opposites.
NO_GAIN = 2e-3  # A smaller statistic is that of a search which stopped just short of a bound.


@dataclass(frozen=True)
class Limit:
    """Attributes:
    sides: By restriction: 1 at a lower bound, −1 at an upper bound, and 0 between.
    covariance: V. It may be left out if A is its inverse and at most one side is not 0.
    curvature: A, if it is not the inverse of V.
    design: The clusters and strata from which V was measured, if any.
    """

    sides: np.ndarray
    covariance: np.ndarray | None = None
    curvature: np.ndarray | None = None
    design: Design | None = None

    def p_value(self, statistic: float, wald: bool = False) -> float:
        count, bounds = len(self.sides), np.count_nonzero(self.sides)
        if statistic < NO_GAIN and bounds == count:
            return 1.0
        if self.covariance is None or (wald and not bounds):
            plain = self._tail(np.array(statistic), wald)
            return float((plain + self._tail_on_bound(statistic)) / 2 if bounds else plain)
        heights = self._heights(self.covariance, wald)
        return float(self._tail(statistic / heights[heights > 1e-12], wald).sum() / len(heights))

    def _tail_on_bound(self, statistic: float) -> float:
        others = len(self.sides) - 1
        return float(stats.chi2.sf(statistic, others)) if others else 0.0

    def _tail(self, values: np.ndarray, wald: bool) -> np.ndarray:
        """Of the χ² or, where V was measured from clusters, of its counterpart F."""
        count = len(self.sides)
        if self.design is None:
            return stats.chi2.sf(values, count)
        degrees = self.design.degrees_of_freedom
        values = values * widening(degrees) ** 2  # V was widened, and F now does that.
        left = degrees - count + 1 if wald else degrees  # Inverting V gives Hotelling's T².
        return stats.f.sf(values * left / (degrees * count), count, left)

    def _heights(self, covariance: np.ndarray, wald: bool) -> np.ndarray:
        """The statistic for errors Z of unit length in many directions."""
        units = np.sqrt(np.diag(covariance))
        covariance = covariance / np.outer(units, units)
        precision = np.linalg.pinv(covariance, hermitian=True)
        curvature = precision if self.curvature is None else self.curvature * np.outer(units, units)
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(units)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(covariance)
        errors = np.r_[directions, -directions] @ (axes * np.sqrt(np.maximum(variances, 0))).T
        if self.sides.any():
            errors = np.array(list(map(_nearest_allowed(curvature, self.sides), errors)))
        return ((errors @ (precision if wald else curvature)) * errors).sum(axis=1)

    def describe(self, wald: bool = False) -> str:
        name = (
            "chi-bar-square, for a hypothesis on a boundary" if self.sides.any() else "chi-square"
        )
        if self.curvature is not None and not wald:
            name += ", rescaled by the estimates' full covariance"
        return f"{name}, as an F for {self.design.describe()}" if self.design else name


def _nearest_allowed(
    curvature: np.ndarray, sides: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """From Z to t = Z + A⁻¹C'λ, where the rows of C pick the bounds and λ ≥ 0 are their multipliers."""
    root = np.linalg.cholesky(curvature)
    pushes = np.linalg.solve(root, np.diag(sides)[:, sides != 0])
    moves = np.linalg.solve(root.T, pushes)
    return lambda error: error + moves @ optimize.nnls(pushes, -root.T @ error)[0]
