"""A later step's parameters, drawn given each draw of the earlier steps'.

One parameter is drawn exactly, from a grid. Several are refitted with noise added to the residuals
and the prior, which is exact for linear residuals and normal priors and otherwise an approximation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.inference.target import optimise
from bayes_dcdp.inference.target.least_squares import LeastSquares, Solution
from bayes_dcdp.inference.target.posterior import Posterior
from bayes_dcdp.models.abilities import EstimatedInSteps
from bayes_dcdp.models.steps import Step
from bayes_dcdp.parallel import run_all

GRID_POINTS, PILOTS, MOST_FAILED = 2001, 48, 0.01


class StepPosterior:
    """`own` holds the step's positions in the unconstrained vector."""

    def __init__(self, posterior: Posterior, step: Step, prior_draws: np.ndarray) -> None:
        self.posterior, self.step, space = posterior, step, posterior.space
        self.own = np.flatnonzero(np.isin(space.owner, step.parameters))
        self.prior_draws = prior_draws[:, self.own]
        self.scale = prior_draws[:, self.own].std(axis=0)
        self.centre = space.with_starts(np.median(prior_draws, axis=0))
        self._prior = optimise.holding(posterior.log_prior, self.centre, self.own)
        bend = optimise.information(self._prior, self.centre[self.own], np.diag(self.scale**-2))
        self.curvature = optimise.positive(bend, self.scale, 0.05)

    def natural(self, part: np.ndarray) -> np.ndarray:
        x = self.centre.copy()
        x[self.own] = part
        values = self.posterior.likelihood.values(x)
        return np.concatenate([np.atleast_1d(values[name]) for name in self.step.parameters])

    def _misfit(self, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        assert self.step.misfit is not None
        return self.step.misfit(self.posterior.likelihood.values(x))

    def least_squares(self, x: np.ndarray) -> LeastSquares:
        misfit = self._misfit(x)
        return LeastSquares(
            lambda part: misfit(self.natural(part)[None])[0],
            self._prior,
            self.curvature,
            self.scale,
        )

    def mode(self, x: np.ndarray) -> Solution:
        found = self.least_squares(x).solve(self.centre[self.own], most=200)
        if not found.converged:
            raise InputError(
                f"The search for the parameters of {self.step.title} did not converge. Check that its "
                "targets are in the model's units and within its reach, or fix a parameter."
            )
        return found

    def draw(
        self, x: np.ndarray, seed: list[int], done: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray, list[Finding]]:
        """For each row of x, a draw and its log-likelihood."""
        if len(self.own) == 1 and not self.step.surrogate:
            return *self._from_grid(x, np.random.default_rng(seed).random(len(x))), []
        found = self._refits(x, seed, done)
        failed = np.mean([not solution.converged for solution in found])
        verdict = f"Refitting {self.step.title} did not converge at {failed:.1%} of the earlier steps' draws."
        remedy = (
            "Those draws are wrong. Give the earlier parameters priors that rule out absurd values."
        )
        passed = bool(failed <= MOST_FAILED)
        findings = [Finding("Refits", passed, verdict, "" if passed else remedy)] if failed else []
        logliks = np.array([-0.5 * solution.residuals @ solution.residuals for solution in found])
        return np.array([solution.x for solution in found]), logliks, findings

    def _from_grid(self, x: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.prior_draws.min(), self.prior_draws.max()
        grid = np.linspace(low - (high - low) / 8, high + (high - low) / 8, GRID_POINTS)
        log_prior = np.nan_to_num([self._prior(point)[0] for point in grid[:, None]], nan=-np.inf)
        natural = np.array([self.natural(point) for point in grid[:, None]])

        def one(row: int) -> tuple[float, float]:
            loglik = -0.5 * (self._misfit(x[row])(natural) ** 2).sum(axis=1)
            mass = softmax(loglik + log_prior)
            point = np.interp(uniforms[row], np.cumsum(mass) - mass / 2, grid)
            return point, np.interp(point, grid, loglik)

        points, logliks = np.array(run_all(one, range(len(x)))).T
        return points[:, None], logliks

    def _refits(
        self, x: np.ndarray, seed: list[int], done: Callable[[int], None]
    ) -> list[Solution]:
        """Some draws are refitted first, and then predict where the others will be."""
        earlier = x[:, x.std(axis=0) > 1e-12]
        earlier = (earlier - earlier.mean(axis=0)) / earlier.std(axis=0)
        # The extremes are among them, so that little has to be extrapolated.
        pilots = np.unique(
            [
                *earlier.argmin(axis=0),
                *earlier.argmax(axis=0),
                *np.linspace(0, len(x) - 1, PILOTS).astype(int),
            ]
        )
        middle = self.mode(np.median(x, axis=0))
        solved = run_all(
            lambda row: self.least_squares(x[row]).solve(middle.x, middle.jacobian), pilots
        )
        pilots = pilots[[s.converged for s in solved]]
        solved = [s for s in solved if s.converged] or [middle]
        design = np.column_stack([np.ones(len(x)), earlier, earlier**2])
        modes = np.array([solution.x for solution in solved])
        guesses = (
            design @ np.linalg.lstsq(design[pilots], modes)[0]
            if len(pilots) > design.shape[1]
            else np.tile(middle.x, (len(x), 1))
        )
        root = np.linalg.cholesky(self.curvature)

        def one(row: int) -> Solution:
            near = solved[int(np.linalg.norm((modes - guesses[row]) / self.scale, axis=1).argmin())]
            rng, plain = np.random.default_rng([*seed, row]), self.least_squares(x[row])
            noise = rng.standard_normal(len(near.residuals))
            tilt = root @ rng.standard_normal(len(self.own))

            def tilted(part: np.ndarray) -> tuple[float, np.ndarray]:
                value, slope = self._prior(part)
                return value + tilt @ part, slope + tilt

            noisy = replace(
                plain, residuals=lambda part: plain.residuals(part) + noise, log_prior=tilted
            )
            shift = np.linalg.solve(
                near.jacobian.T @ near.jacobian + self.curvature, tilt - near.jacobian.T @ noise
            )
            found = noisy.solve(guesses[row] + shift, near.jacobian)
            found = found if found.converged else noisy.solve(near.x)
            done(row)
            return replace(found, residuals=np.nan_to_num(found.residuals - noise))

        return run_all(one, range(len(x)))


def free_steps(posterior: Posterior) -> list[Step]:
    """The steps with something to estimate."""
    assert isinstance(posterior.problem, EstimatedInSteps)
    free = set(posterior.space.owner)
    return [step for step in posterior.problem.steps() if free.intersection(step.parameters)]
