"""Instrumental variables from two small matrices, which is all that hundreds of refits need.

With Y the outcome and regressors, and the controls partialled out of everything, `explained` is
Y'P_Z Y and `noise` the covariance of the reduced form's residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse, stats

from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply.design import blocks, cross_product
from bayes_dcdp.models.labour_supply.gmm import Moments


@dataclass(frozen=True)
class Reduced:
    explained: np.ndarray
    noise: np.ndarray  # Clustered, where there are clusters.
    plain_noise: np.ndarray
    instruments: int
    freedom: int  # Rows less controls and instruments.
    rows: int
    moments: Moments | None = None  # Only GMM needs them.

    def of(self, combinations: np.ndarray) -> "Reduced":
        """For Y @ combinations."""
        matrices = {
            name: combinations.T @ getattr(self, name) @ combinations
            for name in ("explained", "noise", "plain_noise")
        }
        return replace(self, **matrices, moments=self.moments and self.moments.of(combinations))

    def k(self, estimator: str) -> float:
        liml = 1 + linalg.eigvalsh(self.explained, self.noise)[0] / self.freedom
        return {"ols": 0.0, "2sls": 1.0, "liml": liml, "fuller": liml - 1 / self.freedom}[estimator]

    def estimate(self, estimator: str, many: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the first column on the rest, by GMM or a k-class estimator, and
        their covariance.

        With `many`, LIML and Fuller get Bekker's (1994) errors, which allow for many instruments.
        """
        if estimator == "gmm":
            assert self.moments is not None
            return self.moments.two_step(self.estimate("2sls")[0])
        k = self.k(estimator)
        residual = self.freedom * (self.plain_noise if estimator == "ols" else self.noise)
        moments = self.explained + (1 - k) * residual
        coefficients = np.linalg.solve(moments[1:, 1:], moments[1:, 0])
        v, inverse = np.r_[1, -coefficients], np.linalg.inv(moments[1:, 1:])
        total = self.explained + self.freedom * self.noise
        variance = v @ total @ v / self.rows
        if not many or estimator in ("ols", "2sls"):
            return coefficients, variance * inverse
        share = v @ self.explained @ v / (v @ total @ v)
        purged = np.eye(len(v))[:, 1:] - np.outer(v, v @ total[:, 1:]) / (v @ total @ v)
        middle = purged.T @ ((1 - share) ** 2 * self.explained + share**2 * residual) @ purged
        inverse = np.linalg.inv((self.explained - share * total)[1:, 1:])
        return coefficients, variance * inverse @ middle @ inverse

    def statistics(self) -> dict[str, float]:
        """Cragg and Donald's for weak instruments, and Sargan's, in its LIML form, for too many."""
        size, sargan = len(self.noise) - 1, float(linalg.eigvalsh(self.explained, self.noise)[0])
        least = float(linalg.eigvalsh(self.explained[1:, 1:], self.noise[1:, 1:])[0])
        return {
            "instruments": self.instruments,
            "cragg_donald": least / self.instruments,
            "underidentification_p": float(stats.chi2.sf(least, self.instruments - size + 1)),
            "sargan": sargan,
            "sargan_p": float(stats.chi2.sf(sargan, self.instruments - size))
            if self.instruments > size
            else 1.0,
        }

    def loglik(self, v: Any, xp: Any = np) -> Any:
        """Of the equation Y v = error, whatever the scale of v; its peak is LIML's.

        The first stage's coefficients are integrated over a common normal of unknown covariance.
        With NumPy, v may hold many vectors along its last axis.
        """
        spread, explained = (
            (v @ matrix * v).sum(axis=-1) for matrix in (self.noise, self.explained)
        )
        anderson_rubin = -0.5 * explained / spread
        if self.instruments >= len(self.noise):
            blur = (v @ (self.noise @ np.linalg.solve(self.explained, self.noise)) * v).sum(axis=-1)
            return anderson_rubin - self.instruments / 2 * xp.log(blur / spread)
        # With no instrument to spare there is nothing to learn about that covariance, and what is
        # left is Anderson and Rubin's statistic.
        return anderson_rubin


def partialler(controls: Any) -> np.ndarray:
    """B such that controls @ B.T has orthonormal columns; redundant controls do no harm."""
    return whitener(cross_product(controls))


def sums_by(cluster: np.ndarray, rows: np.ndarray, count: int = 0) -> np.ndarray:
    return np.column_stack([np.bincount(cluster, column, count) for column in rows.T])


def _standardised(
    controls: Any, instruments: Any, basis: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """S and C, such that (instruments − controls @ C) @ S has orthonormal columns."""
    products = sum(x.T @ z for x, z in blocks(controls, instruments))
    on_controls, mean = basis.T @ (basis @ products), instruments.mean(axis=0)
    size = instruments.shape[1]
    left, squares = np.zeros((size, size)), np.zeros(size)
    for x, z in blocks(controls, instruments):
        residuals = z - x @ on_controls
        left += residuals.T @ residuals
        squares += ((z - mean) ** 2).sum(axis=0)
    scale = np.where(squares > 0, np.sqrt(squares), np.inf)
    values, vectors = np.linalg.eigh(left / np.outer(scale, scale))
    if values[0] < 1e-10:
        raise InputError(
            f"The instruments are collinear with each other or with the controls, starting with "
            f"{names[int(np.abs(vectors[:, 0]).argmax())]}. Drop one, merge small groups, or "
            "lower trend_degree."
        )
    return vectors / np.sqrt(values) / scale[:, None], on_controls


def _clustered_moments(
    y: np.ndarray, controls: Any, instruments: Any, on_controls: np.ndarray, cluster: np.ndarray
) -> Moments:
    """Of y, from which the controls are partialled out, and instruments − controls @ on_controls."""
    totals = []
    for column in y.T:
        by_cluster = sparse.csr_array((column, (cluster, np.arange(len(y)))))
        totals += [by_cluster @ instruments, by_cluster @ controls]
    variables, size = y.shape[1], instruments.shape[1]
    sums, covariance = np.zeros(variables * size), np.zeros((variables * size,) * 2)
    for parts in blocks(*totals):
        scores = np.hstack([z - x @ on_controls for z, x in zip(parts[::2], parts[1::2])])
        sums += scores.sum(axis=0)
        covariance += scores.T @ scores
    return Moments.stacked(sums.reshape(variables, size), covariance, variables, size)


def reduce(
    y: np.ndarray,
    controls: Any,
    instruments: Any,
    names: Sequence[str],
    cluster: np.ndarray | None = None,
    inherited: np.ndarray | None = None,
    for_gmm: bool = False,
) -> Reduced:
    """The controls and instruments may be sparse.

    `inherited` holds, for each cluster, errors that estimated controls add to its residuals.
    """
    basis, size = partialler(controls), instruments.shape[1]
    freedom = len(y) - len(basis) - size
    if freedom < 10 + size or size < y.shape[1] - 1:
        raise InputError(
            f"{len(y):,} rows with {len(basis)} controls and {size} instruments cannot estimate this equation. "
            "It needs more rows, or another number of instruments."
        )
    standard, on_controls = _standardised(controls, instruments, basis, names)
    y = y - controls @ (basis.T @ (basis @ (controls.T @ y)))
    first_stage = standard.T @ (instruments.T @ y - on_controls.T @ (controls.T @ y))
    coefficients = standard @ first_stage
    left = y - instruments @ coefficients + controls @ (on_controls @ coefficients)
    if len(whitener(left.T @ left)) < y.shape[1]:
        raise InputError(
            "The equation's variables are constant or exactly collinear, so it cannot be estimated."
        )
    sums = left
    if cluster is not None and inherited is not None:
        sums = sums_by(cluster, left, len(inherited)) + inherited
    elif cluster is not None:
        sums = sums_by(cluster, left)
    noise, plain_noise = sums.T @ sums / freedom, left.T @ left / freedom
    moments = None
    if for_gmm:
        groups = np.arange(len(y)) if cluster is None else cluster
        moments = _clustered_moments(y, controls, instruments, on_controls, groups)
    return Reduced(first_stage.T @ first_stage, noise, plain_noise, size, freedom, len(y), moments)
