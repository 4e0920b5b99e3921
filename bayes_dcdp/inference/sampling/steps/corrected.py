"""Draws made under a surrogate, corrected against the exact residuals.

A first step's are resampled by importance weights. A later step's cannot be, as weights would act on
the earlier draws too. Each is moved instead, until its exact residuals are those that the surrogate
gave it. That removes any error in the surrogate's level; what its slopes leave is then measured.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.importance import reliability, smoothed_weights
from bayes_dcdp.inference.sampling.steps.later import Done, Drawn, Nested, nested_nuts
from bayes_dcdp.inference.sampling.steps.surrogate import Quadratic, Surrogate
from bayes_dcdp.runtime.parallel import run_all

# In s.d. given the earlier steps, over all parameters together: a last move that is taken unchecked,
# and a whole move so long that the surrogate's slopes and prior belong elsewhere.
LAST_MOVE, TOO_FAR, MOST_SOLVES = 1.0, 15.0, 5
FIRST_WAVE, CHECKED_DRAWS = 32, 16
# Searches from scratch are rationed: where the targets are out of reach, they would take hours.
DRAWS_A_RETRY = 30
MAX_ERROR, MAX_FAILED = 0.25, 0.01
REMEDY = (
    "Do not report this step's draws. If a parameter is barely identified, fix it or narrow its "
    "prior; otherwise refit with a finer grid, or with the option surrogate=False."
)


def resample(log_ratios: np.ndarray, seed: int) -> tuple[np.ndarray, bool, str]:
    """The flat positions of the draws to keep, each chain's in order; and if that can be relied on."""
    (chains, length), ratios = log_ratios.shape, np.nan_to_num(log_ratios.ravel(), nan=-1e6)
    weights, shape = smoothed_weights(ratios)
    places = (np.arange(length) + np.random.default_rng([seed, 3]).random((chains, 1))) / length
    kept = []
    for chain, own in enumerate(weights.reshape(chains, length)):
        rows = np.searchsorted(np.cumsum(own) / own.sum(), places[chain])
        kept.append(chain * length + np.minimum(rows, length - 1))
    return np.concatenate(kept), *reliability(weights, shape)


@dataclass(frozen=True)
class _Moved:
    """`intended` and `slopes` are the surrogate's residuals and Jacobian where NUTS left the draw."""

    run: Nested
    quadratic: Quadratic
    intended: np.ndarray
    slopes: np.ndarray
    part: np.ndarray
    residuals: np.ndarray
    solves: int
    settled: bool

    @property
    def trusted(self) -> bool:
        move = self.part - self.run.part
        return self.settled and bool(move @ self.quadratic.precision @ move < TOO_FAR**2)

    @property
    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The surrogate's mode and its residuals, moved as the draw was."""
        mode = self.run.mode.x
        residuals = self.quadratic.at(mode)[0] + self.residuals - self.intended
        return mode + self.part - self.run.part, residuals

    def evidence(self) -> float:
        (mode, residuals), quadratic = self.peak, self.quadratic
        height = quadratic.step.log_prior(mode)[0] - residuals @ residuals / 2
        return float(height - np.linalg.slogdet(quadratic.precision)[1] / 2)


def _draw_and_move(quadratic: Quadratic, x: np.ndarray, seed: list[int]) -> _Moved:
    """By Broyden's method."""
    step, rng = quadratic.step, np.random.default_rng(seed)
    run = nested_nuts(quadratic.log_posterior, quadratic.part, quadratic.precision, rng)
    intended, first_slopes = quadratic.at(run.part)
    part, slopes, expected, move = run.part, first_slopes, intended, np.zeros(len(run.part))
    solves, settled = 0, False
    while solves < MOST_SOLVES and not settled:
        residuals, solves = step.residuals(step.placed(x, part)), solves + 1
        if not np.isfinite(residuals).all():
            part = part - move
            break
        if move.any():
            weighted = quadratic.precision @ move
            slopes = slopes + np.outer(residuals - expected, weighted) / (move @ weighted)
        pull = slopes.T @ (intended - residuals) + step.curvature @ (run.part - part)
        move = np.linalg.solve(step.precision(slopes), pull)
        settled = bool(move @ pull < LAST_MOVE**2)
        move /= max(1, np.abs(move / step.scale).max())
        part, expected = part + move, residuals + slopes @ move
    return _Moved(run, quadratic, intended, first_slopes, part, expected, solves, settled)


def _remaining_error(step: StepPosterior, x: np.ndarray, moved: _Moved) -> np.ndarray:
    """In each parameter's centre and spread, were the residuals linear with their exact slopes here.

    Wrong slopes cost nothing by themselves: with as many residuals as parameters and a flat prior,
    the moved draws are exact whatever slopes the surrogate had.
    """
    exact, origin = step.tangent(step.placed(x, moved.part)), moved.run.part
    slopes = exact.jacobian[:, step.own]
    if not np.isfinite(slopes).all():
        return np.full(len(origin), np.inf)
    covariance = np.linalg.inv(step.precision(slopes))
    unchecked = slopes.T @ (exact.residuals - moved.residuals)
    tilt = (slopes - moved.slopes).T @ moved.peak[1]
    prior = step.log_prior(origin)[1] - step.log_prior(moved.part)[1]
    prior -= step.curvature @ (moved.part - origin)
    response = np.linalg.inv(moved.slopes.T @ slopes + step.curvature)
    drawn = response @ step.precision(moved.slopes) @ response.T
    widening = np.sqrt(np.diag(drawn)) - np.sqrt(np.diag(covariance))
    return np.hypot(covariance @ (unchecked + tilt + prior), widening)


def _finding(step: StepPosterior, x: np.ndarray, draws: list[_Moved]) -> Finding:
    rows = np.unique(np.linspace(0, len(x) - 1, min(CHECKED_DRAWS, len(x) // 8 + 1)).astype(int))
    errors = np.array(run_all(lambda row: _remaining_error(step, x[row], draws[row]), rows))
    spread = np.std([moved.part for moved in draws], axis=0)
    errors = np.nan_to_num(np.sqrt(np.mean(errors**2, axis=0)) / spread, nan=np.inf)
    moves = np.std([moved.part - moved.run.part for moved in draws], axis=0) / spread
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
        exact = surrogate.solve_at(row, found[row].part if found[row].settled else None)
        if not np.isfinite(exact.jacobian).all():
            return found[row]
        # With the same random numbers, or this would favour easy draws.
        return _draw_and_move(surrogate.around(exact), x[row], [*seed, row])

    found: dict[int, _Moved] = {}
    order, spare = np.random.default_rng(seed).permutation(len(x)), len(x) // DRAWS_A_RETRY + 4
    while len(found) < len(x):
        rows = order[len(found) : max(FIRST_WAVE, 2 * len(found))]
        found |= zip(rows, run_all(first_try, zip(rows, surrogate.predict(rows))))
        again = [row for row in rows if not found[row].trusted][:spare]
        found |= zip(again, run_all(second_try, again))
        spare -= len(again)
        for row in rows:
            if found[row].settled:
                surrogate.learn(row, *found[row].peak)
    draws = [found[row] for row in range(len(x))]
    return Drawn(
        parts=np.array([moved.part for moved in draws]),
        logliks=np.array([-moved.residuals @ moved.residuals / 2 for moved in draws]),
        diverging=np.array([moved.run.diverging for moved in draws]),
        gradients=sum(moved.run.gradients for moved in draws),
        evidence=np.array([moved.evidence() for moved in draws]),
        findings=[_finding(step, x, draws)],
    )
