"""Metropolis proposals that slide a point along a curve, across valleys that no trajectory climbs.

With v a unit direction and s = v′x, a slide draws a new s* from a histogram q and proposes

    x* = x + c(s*) − c(s),        c(s) = s v + bend(s),        v′bend(s) = 0.

That keeps the point's offset from the curve, and preserves volume. So it is accepted with
probability min(1, p(x*) q(s) ÷ p(x) q(s*)), and is exact whatever the curve.

The first standard coordinate is the first weak direction, and has a straight slide. Other slides
are learned from earlier draws, if those spread much further in some direction than the curvature
at the mode had said. A mixture does that when it has several modes, joined by shallow valleys.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

Density = Callable[[np.ndarray], float]

MOST_LEARNED = 3
_POWERS = np.arange(4)  # The bend is a cubic.
_BINS, _MARGIN = 16, 1.0
_SPREAD = 1.3  # Of the first coordinate's proposals, a little wider than a standard normal.
_WIDE = 1.35  # As a multiple of the largest variance that a standard normal's draws would show.


@dataclass(frozen=True)
class Slide:
    """Attributes:
    direction: v.
    edges, masses: The bins of q, and their probabilities. Outside them a point does not slide.
    bend: [powers, coordinates], the coefficients of a cubic in s.
    bent: The range of s that the cubic maps to (−1, 1). Beyond it the curve is straight.
    """

    direction: np.ndarray
    edges: np.ndarray
    masses: np.ndarray
    bend: np.ndarray
    bent: tuple[float, float] = (-1.0, 1.0)

    @classmethod
    def of_first_coordinate(cls, size: int) -> "Slide":
        edges = np.linspace(-6, 6, 49)
        masses = np.diff(special.ndtr(edges / _SPREAD))
        return cls(np.eye(size)[0], edges, masses / masses.sum(), np.zeros((len(_POWERS), size)))

    @classmethod
    def through(cls, draws: np.ndarray, gradients: np.ndarray, direction: np.ndarray) -> "Slide":
        """Along the draws' mean given s. Its histogram is flatter, so that rare places are soon left.

        Given s, the gradient across v has mean zero, and in standard coordinates it points from a
        draw nearly to that mean. So adding it takes most of the noise out of the regression.
        """
        along = draws @ direction
        edges = np.linspace(along.min() - _MARGIN, along.max() + _MARGIN, _BINS + 1)
        masses = np.sqrt(np.histogram(along, edges)[0] + 1)
        low, high = np.quantile(along, [0.005, 0.995])
        centres = draws + gradients
        across = centres - np.outer(centres @ direction, direction)
        bend = np.linalg.lstsq(_powers(along, (low, high)), across)[0]
        return cls(direction, edges, masses / masses.sum(), bend, (low, high))

    def _curve(self, along: float) -> np.ndarray:
        return along * self.direction + _powers(along, self.bent) @ self.bend

    def propose(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """x*, and log q(s) − log q(s*)."""
        along = float(x @ self.direction)
        if not self.edges[0] <= along < self.edges[-1]:
            return x, -np.inf
        old_bin = np.searchsorted(self.edges, along, side="right") - 1
        new_bin = rng.choice(len(self.masses), p=self.masses)
        new = rng.uniform(self.edges[new_bin], self.edges[new_bin + 1])
        log_ratio = np.log(self.masses[old_bin] / self.masses[new_bin])
        return x + (self._curve(new) - self._curve(along)), log_ratio


def _powers(along: np.ndarray | float, bent: tuple[float, float]) -> np.ndarray:
    return np.power.outer(np.interp(along, bent, (-1, 1)), _POWERS)


def slid(
    x: np.ndarray, value: float, density: Density, slides: Sequence[Slide], rng: np.random.Generator
) -> np.ndarray:
    """Where one Metropolis step by each slide leads: `x` itself, if all are rejected."""
    for slide in slides:
        proposal, log_ratio = slide.propose(x, rng)
        proposed = density(proposal)
        if np.log(rng.random()) < proposed - value + log_ratio:
            x, value = proposal, proposed
    return x


def wide_directions(draws: np.ndarray) -> np.ndarray:
    """As rows, the widest first. `draws` is [draws, coordinates].

    The largest variance that n draws of a standard normal show in d dimensions is about
    (1 + √(d/n))² (Marchenko and Pastur, 1967).
    """
    count, size = draws.shape
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    is_wide = variances > _WIDE * (1 + np.sqrt(size / count)) ** 2
    return axes.T[is_wide][::-1][:MOST_LEARNED]


def efficiency(chains: np.ndarray, directions: np.ndarray) -> float:
    """The least share of draws that are effective along these. `chains` is [chains, draws, ...]."""
    from arviz_stats.base import array_stats

    along = [chains @ direction for direction in directions] if chains.size else []
    return min((float(array_stats.ess(values)) / values.size for values in along), default=1.0)
