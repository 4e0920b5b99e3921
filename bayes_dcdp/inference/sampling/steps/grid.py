"""One or two parameters, drawn from p(θ | φ) ∝ exp(−½ |r(θ, φ)|²) prior(θ) on a grid.

It needs no gradient, and suits a posterior with flat tails or several modes, as weak instruments
give. The grid first spans the prior, and is then narrowed to the cells that hold the posterior's
mass. A cell is drawn with its probability, and θ is uniform within it.
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import softmax

from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.steps.later import ReportProgress, Seed, StepDraws
from bayes_dcdp.runtime.parallel import run_all

POINTS = {1: 2001, 2: 61}  # Along each axis, by the number of parameters.
_NEGLIGIBLE = 10.0  # A cell whose log density is this far below the highest holds no mass.
_MOST_NARROWINGS = 4


def _nodes(axes: np.ndarray) -> np.ndarray:
    """Every combination, as [nodes, parameters]."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class _Grid:
    """The log prior and the parameters' values do not depend on φ, so they are tabulated once."""

    def __init__(self, step: StepPosterior) -> None:
        self.step, self.points = step, POINTS[len(step.own)]
        low, high = step.prior_draws.min(axis=0), step.prior_draws.max(axis=0)
        self.low, self.high = low - (high - low) / 8, high + (high - low) / 8
        axes = np.linspace(self.low, self.high, self.points).T
        log_prior = np.nan_to_num([step.log_prior(node)[0] for node in _nodes(axes)], nan=-np.inf)
        table = log_prior.clip(-1e100).reshape([self.points] * len(axes))
        self.log_prior = RegularGridInterpolator(axes, table)
        self._coordinates = np.linspace(self.low, self.high, POINTS[1])
        self._values = np.array([step.natural(theta).values for theta in self._coordinates])
        names, parameters = step.step.parameters, step.posterior.space.parameters
        elements = [element for name in names for element in parameters[name].elements(name)]
        self._free = [elements.index(name) for name in step.names]

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """θ and its log-likelihood, given the φ in x."""
        step, values = self.step.step, self.step.posterior.likelihood.values(x)
        assert step.misfit is not None
        misfit, held = step.misfit(values), np.hstack([values[name] for name in step.parameters])

        def loglik(thetas: np.ndarray) -> np.ndarray:
            points = np.tile(held, (len(thetas), 1))
            for axis, element in enumerate(self._free):
                table = self._coordinates[:, axis], self._values[:, axis]
                points[:, element] = np.interp(thetas[:, axis], *table)
            return -0.5 * (misfit(points) ** 2).sum(axis=1)

        low, high = self.low, self.high
        for _ in range(1 + _MOST_NARROWINGS):
            nodes = _nodes(np.linspace(low, high, self.points).T)
            spacing = (high - low) / (self.points - 1)
            log_density = loglik(nodes) + self.log_prior(nodes)
            with_mass = nodes[log_density > log_density.max() - _NEGLIGIBLE]
            if (np.ptp(with_mass, axis=0) / spacing).min() > POINTS[2] / 2:
                break
            low = np.maximum(with_mass.min(axis=0) - spacing, self.low)
            high = np.minimum(with_mass.max(axis=0) + spacing, self.high)
        node = nodes[rng.choice(len(nodes), p=softmax(log_density))]
        theta = node + spacing * rng.uniform(-0.5, 0.5, len(node))
        return theta, float(loglik(theta[None])[0])


def draw_from_grid(
    step: StepPosterior, earlier: np.ndarray, seed: Seed, report: ReportProgress
) -> StepDraws:
    grid = _Grid(step)

    def at(row: int) -> tuple[np.ndarray, float]:
        drawn = grid.draw(earlier[row], np.random.default_rng([*seed, row]))
        report(row)
        return drawn

    thetas, logliks = zip(*run_all(at, range(len(earlier))))
    return StepDraws(
        thetas=np.array(thetas), logliks=np.array(logliks), diverging=np.zeros(len(earlier), bool)
    )
