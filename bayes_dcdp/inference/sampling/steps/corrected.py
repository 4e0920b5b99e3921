"""Draws made under a surrogate, corrected against the exact residuals.

A step's log posterior is −½ |r(θ)|² + log prior(θ), where r is costly and the surrogate r̃ is not.

A first step's draws are resampled, with the importance weights exp(½ |r̃|² − ½ |r|²). A later step's
cannot be, since weights would act on the earlier steps' draws too. Each draw θ₀ is instead moved to

    argmin  |r(θ) − r̃(θ₀)|² + (θ − θ₀)' C (θ − θ₀),

where C is the prior's precision. There its exact residuals are nearly those that the surrogate gave
it, which removes any error in the surrogate's level. The error left by its Jacobian is measured.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.importance import reliability, smoothed_weights
from bayes_dcdp.inference.sampling.steps.later import Done, Drawn, ShortRun, short_run
from bayes_dcdp.inference.sampling.steps.surrogate import Peak, Quadratic, Surrogate
from bayes_dcdp.runtime.parallel import run_all

# In s.d. given the earlier steps, over all parameters together: a last move that is taken unchecked,
# and a whole move so long that the surrogate's Jacobian and prior belong elsewhere.
LAST_MOVE, TOO_FAR, MOST_SOLVES = 1.0, 15.0, 5
FIRST_WAVE, CHECKED_DRAWS = 32, 16
# Searches from scratch are rationed: where the targets are out of reach, they would take hours.
DRAWS_A_RETRY = 30
MAX_ERROR, MAX_FAILED = 0.25, 0.01
REMEDY = (
    "Do not report this step's draws. If a parameter is barely identified, fix it or narrow its "
    "prior; otherwise refit with a finer grid, or with the option surrogate=False."
)


class Resampled(NamedTuple):
    rows: np.ndarray  # The flat positions of the draws to keep, each chain's in order.
    reliable: bool
    figures: str  # The evidence for that, in words.


def resample(log_ratios: np.ndarray, seed: int) -> Resampled:
    """Systematic resampling within each chain, from log ratios as [chains, draws]."""
    chains, length = log_ratios.shape
    weights, shape = smoothed_weights(np.nan_to_num(log_ratios.ravel(), nan=-1e6))
    levels = (np.arange(length) + np.random.default_rng([seed, 3]).random((chains, 1))) / length
    kept = []
    for chain, own in enumerate(weights.reshape(chains, length)):
        rows = np.searchsorted(np.cumsum(own) / own.sum(), levels[chain])
        kept.append(chain * length + np.minimum(rows, length - 1))
    return Resampled(np.concatenate(kept), *reliability(weights, shape))


@dataclass(frozen=True)
class _Moved:
    """One corrected draw.

    Attributes:
        run: The run of NUTS on `quadratic`, which ended at θ₀.
        intended: r̃(θ₀).
        jacobian: That of r̃ at θ₀.
        theta: Where the draw was moved to.
        residuals: r there, extrapolated over the last, short move.
        solves: How many times r was evaluated.
        settled: Whether the last move was short.
    """

    run: ShortRun
    quadratic: Quadratic
    intended: np.ndarray
    jacobian: np.ndarray
    theta: np.ndarray
    residuals: np.ndarray
    solves: int
    settled: bool

    @property
    def trusted(self) -> bool:
        move = self.theta - self.run.theta
        return self.settled and bool(move @ self.quadratic.precision @ move < TOO_FAR**2)

    @property
    def peak(self) -> Peak:
        """The surrogate's mode and its residuals, moved as the draw was."""
        mode = self.run.mode.x
        residuals = self.quadratic.at(mode)[0] + self.residuals - self.intended
        return Peak(mode + self.theta - self.run.theta, residuals)

    def evidence(self) -> float:
        """Laplace's approximation: the log posterior at the peak, less ½ log |precision|."""
        peak, quadratic = self.peak, self.quadratic
        height = quadratic.step.log_prior(peak.theta)[0] - peak.residuals @ peak.residuals / 2
        return float(height - np.linalg.slogdet(quadratic.precision)[1] / 2)


def _draw_and_move(quadratic: Quadratic, x: np.ndarray, seed: list[int]) -> _Moved:
    """By Gauss–Newton steps, with Broyden's update of the Jacobian after each exact solution."""
    step, rng = quadratic.step, np.random.default_rng(seed)
    run = short_run(quadratic.log_posterior, quadratic.theta, quadratic.precision, rng)
    intended, first_jacobian = quadratic.at(run.theta)
    theta, jacobian, expected = run.theta, first_jacobian, intended
    move, solves, settled = np.zeros(len(theta)), 0, False
    while solves < MOST_SOLVES and not settled:
        residuals = step.residuals(step.placed(x, theta))
        solves += 1
        if not np.isfinite(residuals).all():
            theta = theta - move
            break
        if move.any():
            weighted = quadratic.precision @ move
            jacobian = jacobian + np.outer(residuals - expected, weighted) / (move @ weighted)
        descent = jacobian.T @ (intended - residuals) + step.prior_precision @ (run.theta - theta)
        move = np.linalg.solve(step.precision(jacobian), descent)
        settled = bool(move @ descent < LAST_MOVE**2)
        move /= max(1, np.abs(move / step.scale).max())
        theta, expected = theta + move, residuals + jacobian @ move
    return _Moved(run, quadratic, intended, first_jacobian, theta, expected, solves, settled)


def _remaining_error(step: StepPosterior, x: np.ndarray, moved: _Moved) -> np.ndarray:
    """The error in each parameter's mean and s.d. together, were r linear with its exact Jacobian J.

    With J̃ the surrogate's Jacobian and Σ = (J'J + C)⁻¹, the mean errs by Σ times the error in the
    log posterior's gradient, and the moved draws have the covariance A (J̃'J̃ + C) A' in place of Σ,
    where A = (J̃'J + C)⁻¹. A wrong J̃ costs nothing by itself: with as many residuals as parameters
    and a flat prior, both errors vanish.
    """
    exact, origin = step.tangent(step.placed(x, moved.theta)), moved.run.theta
    jacobian = exact.jacobian[:, step.own]
    if not np.isfinite(jacobian).all():
        return np.full(len(origin), np.inf)
    covariance = np.linalg.inv(step.precision(jacobian))
    from_last_move = jacobian.T @ (exact.residuals - moved.residuals)
    from_jacobian = (jacobian - moved.jacobian).T @ moved.peak.residuals
    from_prior = step.log_prior(origin)[1] - step.log_prior(moved.theta)[1]
    from_prior -= step.prior_precision @ (moved.theta - origin)
    error_in_mean = covariance @ (from_last_move + from_jacobian + from_prior)
    response = np.linalg.inv(moved.jacobian.T @ jacobian + step.prior_precision)
    drawn = response @ step.precision(moved.jacobian) @ response.T
    error_in_sd = np.sqrt(np.diag(drawn)) - np.sqrt(np.diag(covariance))
    return np.hypot(error_in_mean, error_in_sd)


def _finding(step: StepPosterior, x: np.ndarray, draws: list[_Moved]) -> Finding:
    rows = np.unique(np.linspace(0, len(x) - 1, min(CHECKED_DRAWS, len(x) // 8 + 1)).astype(int))
    errors = np.array(run_all(lambda row: _remaining_error(step, x[row], draws[row]), rows))
    spread = np.std([moved.theta for moved in draws], axis=0)
    errors = np.nan_to_num(np.sqrt(np.mean(errors**2, axis=0)) / spread, nan=np.inf)
    moves = np.std([moved.theta - moved.run.theta for moved in draws], axis=0) / spread
    failed = sum(not moved.trusted for moved in draws)
    verdict = (
        f"NUTS ran on a quadratic approximation of {step.step.title}, and all {len(x):,} draws were "
        f"corrected against {sum(moved.solves for moved in draws):,} exact solutions, typically by up "
        f"to {moves.max():.2f} posterior s.d. At {len(rows)} of them, exact gradients put the remaining "
        f"error at up to {errors.max():.2f} s.d. ({step.names[errors.argmax()]})."
    )
    if failed:
        verdict += f" The correction of {failed} did not settle, or went too far to trust."
    passed = bool(errors.max() <= MAX_ERROR and failed <= MAX_FAILED * len(x))
    return Finding("Surrogate", passed, verdict, "" if passed else REMEDY)


def draw_corrected(step: StepPosterior, x: np.ndarray, seed: list[int], done: Done) -> Drawn:
    """In waves of doubling size, each of which teaches the surrogate where the next one's modes lie."""
    surrogate = Surrogate(step, x)

    def first_try(task: tuple[int, Quadratic]) -> _Moved:
        row, quadratic = task
        moved = _draw_and_move(quadratic, x[row], [*seed, row])
        done(row)
        return moved

    def second_try(row: int) -> _Moved:
        exact = surrogate.solve_at(row, by_row[row].theta if by_row[row].settled else None)
        if not np.isfinite(exact.jacobian).all():
            return by_row[row]
        # With the same random numbers, or this would favour easy draws.
        return _draw_and_move(surrogate.around(exact), x[row], [*seed, row])

    by_row: dict[int, _Moved] = {}
    order, spare = np.random.default_rng(seed).permutation(len(x)), len(x) // DRAWS_A_RETRY + 4
    while len(by_row) < len(x):
        rows = order[len(by_row) : max(FIRST_WAVE, 2 * len(by_row))]
        by_row |= zip(rows, run_all(first_try, zip(rows, surrogate.predict(rows))))
        again = [row for row in rows if not by_row[row].trusted][:spare]
        by_row |= zip(again, run_all(second_try, again))
        spare -= len(again)
        for row in rows:
            if by_row[row].settled:
                surrogate.learn(row, by_row[row].peak)
    draws = [by_row[row] for row in range(len(x))]
    return Drawn(
        thetas=np.array([moved.theta for moved in draws]),
        logliks=np.array([-moved.residuals @ moved.residuals / 2 for moved in draws]),
        diverging=np.array([moved.run.diverging for moved in draws]),
        gradients=sum(moved.run.gradients for moved in draws),
        evidence=np.array([moved.evidence() for moved in draws]),
        findings=[_finding(step, x, draws)],
    )
