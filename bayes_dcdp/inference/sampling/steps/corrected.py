"""A later step's draws, made under a surrogate and corrected against the exact residuals.

The log posterior is −½ |r(θ)|² + log prior(θ), where r is costly and the surrogate r̃ is not.
Importance weights cannot correct a later step, since they would act on the earlier steps' draws
too. Each draw θ₀ from the surrogate's posterior is instead moved to

    argmin  |r(θ) − r̃(θ₀)|² + (θ − θ₀)' C (θ − θ₀),

where C is the prior's precision. There its exact residuals are nearly those that the surrogate gave
it, which removes any error in the surrogate's level. The error left by its Jacobian is measured.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior
from bayes_dcdp.inference.sampling.steps.later import ReportProgress, Seed, StepDraws
from bayes_dcdp.inference.sampling.steps.short_run import ShortRun, short_run
from bayes_dcdp.inference.sampling.steps.surrogate import Mode, Quadratic, Surrogate
from bayes_dcdp.runtime.parallel import run_all

# Lengths of moves are in s.d. given the earlier steps, over all parameters together.
LAST_MOVE = 1.0  # A move this short is taken without another exact solution.
TOO_FAR = 15.0  # After so long a correction, the surrogate's Jacobian and prior belong elsewhere.
MOST_SOLVES = 5  # Exact solutions for one correction.
FIRST_BATCH = 32  # Of draws; each later batch doubles their number.
DRAWS_A_RETRY = (
    30  # Retries are rationed: where the targets are out of reach, they would take hours.
)
CHECKED_DRAWS = 16  # At which the remaining error is measured.
MAX_ERROR = 0.25  # That error, in posterior s.d.
MAX_FAILED = 0.01  # The share of corrections that may fail.
REMEDY = (
    "Do not report this step's draws. If a parameter is barely identified, fix it or narrow its "
    "prior; otherwise refit with a finer grid, or with the option surrogate=False."
)


@dataclass(frozen=True, kw_only=True)
class _CorrectedDraw:
    """Attributes:
    quadratic: r̃.
    run: The run of NUTS on it, which ended at θ₀.
    target: r̃(θ₀).
    surrogate_jacobian: That of r̃ at θ₀.
    theta: Where the draw was moved to.
    residuals: r there, extrapolated over the last, short move.
    solves: How many times r was evaluated.
    converged: Whether the last move was short.
    """

    quadratic: Quadratic
    run: ShortRun
    target: np.ndarray
    surrogate_jacobian: np.ndarray
    theta: np.ndarray
    residuals: np.ndarray
    solves: int
    converged: bool

    @property
    def correction(self) -> np.ndarray:
        return self.theta - self.run.theta

    @property
    def trusted(self) -> bool:
        squared_length = self.correction @ self.quadratic.precision @ self.correction
        return self.converged and bool(squared_length < TOO_FAR**2)

    @property
    def mode(self) -> Mode:
        """The surrogate's mode and its residuals, corrected as the draw was."""
        residuals, _ = self.quadratic.at(self.run.mode)
        return Mode(self.run.mode + self.correction, residuals + self.residuals - self.target)

    def log_evidence(self) -> float:
        """Laplace's approximation: the log posterior at the mode, less ½ log |precision|."""
        mode = self.mode
        log_prior, _ = self.quadratic.step.log_prior(mode.theta)
        _, log_determinant = np.linalg.slogdet(self.quadratic.precision)
        return float(log_prior - mode.residuals @ mode.residuals / 2 - log_determinant / 2)


def _draw_and_correct(quadratic: Quadratic, x: np.ndarray, seed: Seed) -> _CorrectedDraw:
    """By Gauss–Newton moves d = (J'J + C)⁻¹ [J'(r̃(θ₀) − r(θ)) + C (θ₀ − θ)].

    J begins as the surrogate's Jacobian. After each exact solution, Broyden's update adds to it
    (r − predicted r) (P d)' / (d' P d), where P is the posterior's precision.
    """
    step, rng = quadratic.step, np.random.default_rng(seed)
    run = short_run(quadratic.log_posterior, quadratic.theta, quadratic.precision, rng)
    target, surrogate_jacobian = quadratic.at(run.theta)
    theta, jacobian, predicted = run.theta, surrogate_jacobian, target
    move, solves, converged = np.zeros(len(theta)), 0, False
    while solves < MOST_SOLVES and not converged:
        residuals = step.residuals(step.placed(x, theta))
        solves += 1
        if not np.isfinite(residuals).all():
            theta = theta - move
            break
        if move.any():
            weighted = quadratic.precision @ move
            jacobian = jacobian + np.outer(residuals - predicted, weighted) / (move @ weighted)
        descent = jacobian.T @ (target - residuals) + step.prior_precision @ (run.theta - theta)
        move = np.linalg.solve(step.precision(jacobian), descent)
        converged = bool(move @ descent < LAST_MOVE**2)
        move /= max(1, np.abs(move / step.scale).max())  # At most one prior s.d. in any parameter.
        theta = theta + move
        predicted = residuals + jacobian @ move
    return _CorrectedDraw(
        quadratic=quadratic,
        run=run,
        target=target,
        surrogate_jacobian=surrogate_jacobian,
        theta=theta,
        residuals=predicted,
        solves=solves,
        converged=converged,
    )


def _remaining_error(step: StepPosterior, x: np.ndarray, draw: _CorrectedDraw) -> np.ndarray:
    """The error in each parameter's mean and s.d. together, were r linear with its exact Jacobian J.

    With J̃ the surrogate's Jacobian and Σ = (J'J + C)⁻¹, the mean errs by Σ times the error in the
    log posterior's gradient, and the moved draws have the covariance A (J̃'J̃ + C) A' in place of Σ,
    where A = (J̃'J + C)⁻¹. A wrong J̃ costs nothing by itself: with as many residuals as parameters
    and a flat prior, both errors vanish.
    """
    exact = step.tangent(step.placed(x, draw.theta))
    jacobian = exact.jacobian[:, step.own]
    if not np.isfinite(jacobian).all():
        return np.full(len(draw.theta), np.inf)
    covariance = np.linalg.inv(step.precision(jacobian))
    from_last_move = jacobian.T @ (exact.residuals - draw.residuals)
    from_jacobian = (jacobian - draw.surrogate_jacobian).T @ draw.mode.residuals
    from_prior = step.log_prior(draw.run.theta)[1] - step.log_prior(draw.theta)[1]
    from_prior -= step.prior_precision @ draw.correction
    error_in_mean = covariance @ (from_last_move + from_jacobian + from_prior)
    response = np.linalg.inv(draw.surrogate_jacobian.T @ jacobian + step.prior_precision)
    drawn_covariance = response @ step.precision(draw.surrogate_jacobian) @ response.T
    error_in_sd = np.sqrt(np.diag(drawn_covariance)) - np.sqrt(np.diag(covariance))
    return np.hypot(error_in_mean, error_in_sd)


def _finding(step: StepPosterior, earlier: np.ndarray, draws: list[_CorrectedDraw]) -> Finding:
    count = len(draws)
    checked = np.unique(np.linspace(0, count - 1, min(CHECKED_DRAWS, count // 8 + 1)).astype(int))
    by_draw = run_all(lambda row: _remaining_error(step, earlier[row], draws[row]), checked)
    posterior_sd = np.std([draw.theta for draw in draws], axis=0)
    errors = np.sqrt(np.mean(np.square(by_draw), axis=0)) / posterior_sd
    errors = np.nan_to_num(errors, nan=np.inf)
    corrections = np.std([draw.correction for draw in draws], axis=0) / posterior_sd
    failed = sum(not draw.trusted for draw in draws)
    verdict = (
        f"NUTS ran on a quadratic approximation of {step.step.title}, and all {count:,} draws were "
        f"corrected against {sum(draw.solves for draw in draws):,} exact solutions, typically by up "
        f"to {corrections.max():.2f} posterior s.d. At {len(checked)} of them, exact gradients put "
        f"the remaining error at up to {errors.max():.2f} s.d. ({step.names[errors.argmax()]})."
    )
    if failed:
        verdict += f" The correction of {failed} did not settle, or went too far to trust."
    passed = bool(errors.max() <= MAX_ERROR and failed <= MAX_FAILED * count)
    return Finding("Surrogate", passed, verdict, "" if passed else REMEDY)


def draw_corrected(
    step: StepPosterior, earlier: np.ndarray, seed: Seed, report: ReportProgress
) -> StepDraws:
    """In batches of doubling size, each of which shows the surrogate where the next one's modes lie."""
    surrogate, count = Surrogate(step, earlier), len(earlier)
    quadratics: dict[int, Quadratic] = {}
    by_row: dict[int, _CorrectedDraw] = {}

    def first_try(row: int) -> _CorrectedDraw:
        draw = _draw_and_correct(quadratics[row], earlier[row], [*seed, row])
        report(row)
        return draw

    def retry(row: int) -> _CorrectedDraw:
        """Around the exact mode. The random numbers are the same, or it would favour easy draws."""
        first = by_row[row]
        exact = surrogate.solve_at(row, first.theta if first.converged else None)
        if not np.isfinite(exact.jacobian).all():
            return first
        return _draw_and_correct(surrogate.around(exact), earlier[row], [*seed, row])

    order = np.random.default_rng(seed).permutation(count)
    retries_left = count // DRAWS_A_RETRY + 4
    while len(by_row) < count:
        batch = order[len(by_row) : max(FIRST_BATCH, 2 * len(by_row))]
        quadratics |= zip(batch, surrogate.predict(batch))
        by_row |= zip(batch, run_all(first_try, batch))
        retried = [row for row in batch if not by_row[row].trusted][:retries_left]
        by_row |= zip(retried, run_all(retry, retried))
        retries_left -= len(retried)
        for row in batch:
            if by_row[row].converged:
                surrogate.add_mode(row, by_row[row].mode)
    draws = [by_row[row] for row in range(count)]
    return StepDraws(
        thetas=np.array([draw.theta for draw in draws]),
        logliks=np.array([-draw.residuals @ draw.residuals / 2 for draw in draws]),
        diverging=np.array([draw.run.diverging for draw in draws]),
        gradients=sum(draw.run.gradients for draw in draws),
        log_evidence=np.array([draw.log_evidence() for draw in draws]),
        findings=[_finding(step, earlier, draws)],
    )
