"""Inverting covariance and cross-product matrices that may be singular."""

import numpy as np


def whitener(covariance: np.ndarray) -> np.ndarray:
    """Rows that give uncorrelated unit combinations, leaving out those that do not vary."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(scale > 1e-9 * scale.max(), scale, np.inf)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = variances > 1e-9 * variances.max()
    return (axes[:, kept] / np.sqrt(variances[kept])).T / scale
