"""One parameter's prior, posterior and classical estimate, ready to draw at any size."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

Z90 = 1.645


@dataclass(frozen=True)
class Marginal:
    """Densities on a grid that spans the posterior, and the estimate and truth if they are near."""

    grid: np.ndarray
    posterior: np.ndarray
    prior: np.ndarray
    interval: tuple[float, float]  # The posterior's central 90%.
    mle: float
    mle_se: float
    truth: float

    def within(self, value: float) -> float:
        return float(np.clip(value, self.grid[0], self.grid[-1]))


def span(values: np.ndarray | pd.Series) -> tuple[float, float]:
    """Nearly all of the draws, and never a single point, even if the chain did not move."""
    low, high = np.quantile(values, [0.002, 0.998])
    if high - low > 1e-12 * abs(high):
        return low, high
    margin = 1e-3 * abs(high) or 1e-3
    return low - margin, high + margin


def _density(values: np.ndarray, grid: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """A Gaussian kernel estimate. It is local-linear, so a density that falls to zero at a bound
    is drawn so, and one that does not is not."""
    values = values[np.isfinite(values)]
    if not len(values):
        return np.zeros(len(grid))
    values = values[:: math.ceil(len(values) / 4000)]
    quartiles = np.quantile(values, [0.25, 0.75])
    width = 1.2 * min(values.std(), np.ptp(quartiles) / 1.34) * len(values) ** -0.2
    width = max(width, grid[1] - grid[0])
    # The kernel's moments over the part of it that lies within the bounds.
    a, b = (np.clip((bound - grid) / width, -9, 9) for bound in (lower, upper))
    mass = ndtr(b) - ndtr(a)
    first = _normal(a) - _normal(b)
    second = mass + a * _normal(a) - b * _normal(b)
    near = values[(values > grid[0] - 5 * width) & (values < grid[-1] + 5 * width)]
    distance = (near[:, None] - grid) / width
    weighted = (_normal(distance) * (second - first * distance)).sum(axis=0)
    return np.maximum(weighted / (mass * second - first**2), 0) / (len(values) * width)


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)


def marginal(
    draws: pd.Series, prior: pd.Series, row: pd.Series, bounds: list[float | None], points: int
) -> Marginal:
    """`row` is the parameter's summary, with any `mle`, `mle_se` and `truth`."""
    mle, mle_se, truth = (float(row.get(key, np.nan)) for key in ("mle", "mle_se", "truth"))
    low, high = span(draws)
    width = high - low
    # A far estimate is marked at the edge, since making room for it would hide the posterior.
    near = [x for x in (mle, truth) if low - 3 * width < x < high + 3 * width]
    low, high = min([low, *near]) - 0.3 * width, max([high, *near]) + 0.3 * width
    lower = -math.inf if bounds[0] is None else bounds[0]
    upper = math.inf if bounds[1] is None else bounds[1]
    grid = np.linspace(max(low, lower), min(high, upper), points)
    return Marginal(
        grid=grid,
        posterior=_density(draws.to_numpy(), grid, lower, upper),
        prior=_density(prior.to_numpy(), grid, lower, upper),
        interval=(row["q05"], row["q95"]),
        mle=mle,
        mle_se=mle_se,
        truth=truth,
    )
