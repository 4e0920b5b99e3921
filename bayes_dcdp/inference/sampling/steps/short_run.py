"""Several parameters, drawn from p(θ | φ) by a few transitions of NUTS.

With m the mode and P the precision there, the run is in z, where θ = m + A z and A A' = P⁻¹. It
starts from a standard normal z, which is a draw from the normal approximation, so it needs no warm-up.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.steps.later import ReportProgress, Seed, StepDraws
from bayes_dcdp.inference.sampling.walnuts import Orbit, Phase
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import run_all, threads_if

TRANSITIONS, TRANSITIONS_IF_SKEWED = 3, 12
_STEP_SIZE = 1.3  # Of the leapfrog in s.d., before it is shortened for the number of parameters.


@dataclass(frozen=True, kw_only=True)
class ShortRun:
    """Attributes:
    theta: Where the run ended.
    mode: That of the posterior which it ran on.
    gradients: How many it took.
    diverging: Whether any transition diverged.
    """

    theta: np.ndarray
    mode: np.ndarray
    gradients: int = 0
    diverging: bool = False


def short_run(
    log_posterior: Objective, start: np.ndarray, precision: np.ndarray, rng: np.random.Generator
) -> ShortRun:
    """`start` is near the mode, and `precision` is P."""
    mode = optimise.bfgs(log_posterior, start, precision, tolerance=1e-3)
    axes = optimise.axes_of(precision)
    centre = mode.x + axes @ (axes.T @ mode.gradient)  # A last Newton step.

    def standardised(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_posterior(centre + axes @ z)
        return value if np.isfinite(gradient).all() else -np.inf, gradient @ axes

    z = rng.standard_normal(len(start))
    value, gradient = standardised(z)
    if not np.isfinite(value):
        z = np.zeros(len(start))
        value, gradient = standardised(z)
    elif np.abs(gradient + z).max() < 1e-5:  # It is normal, so this is already an exact draw.
        return ShortRun(theta=centre + axes @ z, mode=mode.x)

    if_normal = mode.value - z @ z / 2
    transitions = TRANSITIONS if abs(value - if_normal) < 1 else TRANSITIONS_IF_SKEWED
    step_size = _STEP_SIZE * len(z) ** -0.25
    gradients, diverging = 0, False
    for _ in range(transitions):
        orbit = Orbit(standardised, step_size, np.ones(len(z)), rng)
        drawn = orbit.draw(Phase(z, rng.standard_normal(len(z)), value, gradient))
        z, value, gradient = drawn.x, drawn.value, drawn.gradient
        gradients += orbit.gradients
        diverging |= orbit.diverging
    return ShortRun(theta=centre + axes @ z, mode=mode.x, gradients=gradients, diverging=diverging)


def draw_by_short_runs(
    step: StepPosterior, earlier: np.ndarray, seed: Seed, report: ReportProgress
) -> StepDraws:
    """On the exact likelihood, with Gauss and Newton's precision."""
    graph = step.posterior.likelihood
    loglik = interpret_gradient([graph.x], step.step.loglik(graph.params))
    typical_mode = step.mode(np.median(earlier, axis=0)).x[step.own]

    def at(row: int) -> tuple[ShortRun, float]:
        x = earlier[row]

        def log_posterior(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loglik(step.placed(x, theta))
            log_prior, prior_gradient = step.log_prior(theta)
            return float(value) + log_prior, gradient[step.own] + prior_gradient

        near_mode = step.search(step.placed(x, typical_mode), within=0.5)
        precision = step.precision(np.nan_to_num(near_mode.jacobian[:, step.own]))
        rng = np.random.default_rng([*seed, row])
        run = short_run(log_posterior, near_mode.x[step.own], precision, rng)
        report(row)
        return run, float(loglik(step.placed(x, run.theta))[0])

    with threads_if(step.is_heavy(step.placed(earlier[0], typical_mode))):
        runs, logliks = zip(*run_all(at, range(len(earlier))))
    return StepDraws(
        thetas=np.array([run.theta for run in runs]),
        logliks=np.array(logliks),
        diverging=np.array([run.diverging for run in runs]),
        gradients=sum(run.gradients for run in runs),
    )
