"""A later step's parameters, drawn once for each draw of the earlier steps'.

Given the earlier parameters φ, its own θ have the posterior p(θ | φ) ∝ exp(ℓ(θ, φ)) prior(θ). One
draw of θ for each draw of φ gives the cut posterior p(φ) p(θ | φ), in which θ's data never inform φ.

One parameter is drawn exactly, from a grid. Several are drawn by a short run of NUTS of their own,
which starts from the normal approximation at the mode, so that it needs no warm-up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.optimise import Objective, Point
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.walnuts import Orbit
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import run_all, threads_if

GRID_POINTS = 2001
TRANSITIONS, LONGER_IF_SKEWED = 3, 4
_STEP = 1.3  # Of the leapfrog in s.d., before it is shortened for the number of parameters.
Done = Callable[[int], None]


@dataclass(frozen=True)
class ShortRun:
    """Where one short run of NUTS ended, and the mode that it started from."""

    theta: np.ndarray
    mode: Point
    gradients: int = 0
    diverging: bool = False


@dataclass(frozen=True)
class Drawn:
    """A row for each draw of the earlier steps.

    Attributes:
        thetas: The step's own coordinates.
        logliks: Its log-likelihood there.
        evidence: The log of its likelihood averaged over its prior, by Laplace's method.
    """

    thetas: np.ndarray
    logliks: np.ndarray
    diverging: np.ndarray
    gradients: int = 0
    evidence: np.ndarray | None = None
    findings: list[Finding] = field(default_factory=list)


def short_run(
    log_posterior: Objective, start: np.ndarray, precision: np.ndarray, rng: np.random.Generator
) -> ShortRun:
    mode = optimise.bfgs(log_posterior, start, precision, tolerance=1e-3)
    axes = optimise.axes_of(precision)
    centre = mode.x + axes @ (axes.T @ mode.gradient)

    def standard(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_posterior(centre + axes @ z)
        return value if np.isfinite(gradient).all() else -np.inf, gradient @ axes

    z = rng.standard_normal(len(start))
    value, gradient = standard(z)
    if not np.isfinite(value):
        z = np.zeros(len(start))
        value, gradient = standard(z)
    elif np.abs(gradient + z).max() < 1e-5:  # It is normal, so this is already an exact draw.
        return ShortRun(centre + axes @ z, mode)
    skewed = not abs(value + z @ z / 2 - mode.value) < 1
    steps, gradients, diverging = np.full(len(z), _STEP * len(z) ** -0.25), 0, False
    for _ in range(TRANSITIONS * LONGER_IF_SKEWED if skewed else TRANSITIONS):
        orbit = Orbit(standard, steps, rng)
        drawn = orbit.draw(z, value, gradient)
        z, value, gradient = drawn.x, drawn.value, drawn.gradient
        gradients, diverging = gradients + orbit.gradients, diverging or orbit.diverging
    return ShortRun(centre + axes @ z, mode, gradients, diverging)


def draw_exactly(step: StepPosterior, x: np.ndarray, seed: list[int], done: Done) -> Drawn:
    """By a short run on the exact likelihood at each row of x."""
    graph = step.posterior.likelihood
    loglik = interpret_gradient([graph.x], step.step.loglik(graph.params))
    middle = step.mode(np.median(x, axis=0)).x[step.own]

    def one(row: int) -> tuple[ShortRun, float]:
        def log_posterior(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loglik(step.placed(x[row], theta))
            log_prior, prior_gradient = step.log_prior(theta)
            return float(value) + log_prior, gradient[step.own] + prior_gradient

        near = step.search(step.placed(x[row], middle), within=0.5)
        precision = step.precision(np.nan_to_num(near.jacobian[:, step.own]))
        rng = np.random.default_rng([*seed, row])
        run = short_run(log_posterior, near.x[step.own], precision, rng)
        done(row)
        return run, float(loglik(step.placed(x[row], run.theta))[0])

    with threads_if(step.is_heavy(step.placed(x[0], middle))):
        runs, logliks = zip(*run_all(one, range(len(x))))
    thetas, diverging = np.array([run.theta for run in runs]), [run.diverging for run in runs]
    return Drawn(thetas, np.array(logliks), np.array(diverging), sum(run.gradients for run in runs))


def draw_from_grid(step: StepPosterior, x: np.ndarray, seed: list[int], done: Done) -> Drawn:
    """One parameter, by inverting its distribution function on a grid at each row of x."""
    low, high = step.prior_draws.min(), step.prior_draws.max()
    grid = np.linspace(low - (high - low) / 8, high + (high - low) / 8, GRID_POINTS)
    log_prior = np.nan_to_num([step.log_prior(point)[0] for point in grid[:, None]], nan=-np.inf)
    natural = np.array([step.natural(point).values for point in grid[:, None]])
    uniforms, misfit = np.random.default_rng(seed).random(len(x)), step.step.misfit
    assert misfit is not None

    def one(row: int) -> tuple[float, float]:
        residuals = misfit(step.posterior.likelihood.values(x[row]))(natural)
        loglik = -0.5 * (residuals**2).sum(axis=1)
        mass = softmax(loglik + log_prior)
        point = np.interp(uniforms[row], np.cumsum(mass) - mass / 2, grid)
        done(row)
        return point, np.interp(point, grid, loglik)

    points, logliks = np.array(run_all(one, range(len(x)))).T
    return Drawn(points[:, None], logliks, np.zeros(len(x), bool))
