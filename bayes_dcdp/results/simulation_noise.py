"""Keeping simulation noise out of a counterfactual's intervals.

At the draw θᵢ a simulated outcome is yᵢ = f(θᵢ) + eᵢ. Independent replicates at each draw measure
the variance s² of the noise e. An interval should show the spread of f alone.
"""

import numpy as np
from scipy import linalg, special, stats

NOISE_SHARE = 0.1  # The ratio of s² to the variance of f that copies aim for.
DRAWS_PER_REGRESSOR = 3


def copies_needed(replicates: np.ndarray) -> float:
    """For the noisiest outcome, given replicates of one copy each as [draws, replicates, outcomes]."""
    noise = replicates.var(axis=1, ddof=1).mean(axis=0)
    signal = replicates.mean(axis=1).var(axis=0, ddof=1) - noise / replicates.shape[1]
    noisy = noise > 0
    if (signal[noisy] <= 0).any():
        return np.inf
    return float(np.max(noise[noisy] / signal[noisy], initial=0.0)) / NOISE_SHARE


def parameter_basis(parameters: np.ndarray) -> np.ndarray | None:
    """Orthonormal columns that span the centred [draws, parameters], if there are draws enough."""
    varying = parameters[:, (parameters != parameters[0]).any(axis=0)]
    if varying.size == 0:
        return None
    basis = linalg.orth((varying - varying.mean(axis=0)) / varying.std(axis=0))
    return basis if DRAWS_PER_REGRESSOR * basis.shape[1] <= len(basis) else None


def without_noise(outcome: np.ndarray, noise: float, basis: np.ndarray | None) -> np.ndarray:
    """The draws of one outcome, drawn in towards their mean until they vary as f does.

    Over a posterior f is nearly linear, while noise spreads evenly over all directions. So a
    regression on the parameters separates most of the two. Its fit and its residual are each
    scaled to the part of their sum of squares that is not noise. One s² is left in, which is the
    simulation error of the mean itself.

    Args:
        outcome: y at each draw.
        noise: s².
        basis: From `parameter_basis`. Without it the whole deviation is scaled as one.
    """
    deviation = outcome - outcome.mean()
    if not (noise > 0 and deviation.any()):
        return outcome
    fit = deviation if basis is None else basis @ (basis.T @ deviation)
    rank = len(outcome) - 1 if basis is None else basis.shape[1]
    kept = _scaled(fit, _signal(fit @ fit, rank, noise, len(outcome)) + noise)

    residual, freedom = deviation - fit, len(outcome) - 1 - rank
    if freedom and residual @ residual > freedom * noise * stats.f.ppf(0.95, freedom, len(outcome)):
        kept = kept + _scaled(residual, _signal(residual @ residual, freedom, noise, len(outcome)))
    # A line can leave the range of a share, which the draws themselves never do.
    return np.clip(outcome.mean() + kept, outcome.min(), outcome.max())


def _signal(sum_of_squares: float, freedom: int, noise: float, draws: int) -> float:
    """The part of a sum of squares that is due to f.

    If noise is the share B of it, B times its ratio to `freedom` × s² has an F distribution. Merely
    subtracting the noise would leave nothing whenever that ratio fell to 1 by chance. So B is the
    median of the values that the distribution gives it, among those below 1.
    """
    ratio = sum_of_squares / (freedom * noise)
    median = special.fdtri(freedom, draws, special.fdtr(freedom, draws, ratio) / 2)
    return float(sum_of_squares - median * freedom * noise)


def _scaled(part: np.ndarray, sum_of_squares: float) -> np.ndarray:
    """`part`, with at most this sum of squares."""
    return part * np.sqrt(sum_of_squares / max(part @ part, sum_of_squares))
