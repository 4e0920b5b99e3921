"""One step's posterior, given the parameters of the steps before it.

With θ the step's own coordinates and r its residuals, the log posterior is −½ |r(θ)|² + log prior(θ).
Searches replace the prior by a normal with centre m and precision C. With J = ∂r/∂θ, a Gauss–Newton
step is then (J'J + C)⁻¹ [C (m − θ) − J'r].
"""

import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import optimize

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.core.steps import Step
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.ops.evaluate import interpret

MOST_TRIALS = 60


@dataclass(frozen=True)
class Tangent:
    """A step's exact residuals at `x`, and their Jacobian in every coordinate."""

    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    converged: bool = False


class Natural(NamedTuple):
    values: np.ndarray  # Of some elements, on their own scale.
    derivatives: np.ndarray  # Of each in its own coordinate.


def elements_of(space: Space, params: Tensors, names: Sequence[str]) -> TensorVariable:
    """Some free elements, as a symbolic vector."""
    owners = list(dict.fromkeys(space.owner[space.names.index(name)] for name in names))
    elements = [e for owner in owners for e in space.parameters[owner].elements(owner)]
    flat = pt.concatenate([pt.atleast_1d(params[owner]) for owner in owners])
    return flat[np.array([elements.index(name) for name in names])]


def _natural_scale(posterior: Posterior, names: Sequence[str]) -> Callable[..., list[np.ndarray]]:
    """From x to some elements' values, and to each one's derivative in its own coordinate."""
    space, graph = posterior.space, posterior.likelihood
    at = np.array([space.names.index(name) for name in names])
    assert not space.tied[at].any(), "A step's elements must each have a coordinate of their own."
    values = elements_of(space, graph.params, names)
    return interpret([graph.x], [values, pt.grad(values.sum(), graph.x)[at]])


class StepPosterior:
    """Attributes:
    own: The step's positions in the unconstrained vector x, and `names` their elements.
    prior_precision: That of a normal approximation to their prior, which is centred on `centre`.
    """

    def __init__(self, posterior: Posterior, step: Step, prior_draws: np.ndarray) -> None:
        self.posterior, self.step, space = posterior, step, posterior.space
        self.own = np.flatnonzero(np.isin(space.owner, step.parameters))
        self.names = [space.names[i] for i in self.own]
        self.prior_draws = prior_draws[:, self.own]
        self.centre = np.median(prior_draws, axis=0)
        self.start = space.with_starts(self.centre)
        low, high = np.quantile(self.prior_draws, [0.16, 0.84], axis=0)
        self.scale = (high - low) / 2
        self.log_prior = optimise.holding(posterior.log_prior, self.centre, self.own)
        information = optimise.information(
            self.log_prior, self.centre[self.own], np.diag(self.scale**-2)
        )
        self.prior_precision = optimise.positive(information, self.scale, 0.05)
        self._own_scale = _natural_scale(posterior, self.names)
        self._every_scale = _natural_scale(posterior, space.names)

    def placed(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        whole = x.copy()
        whole[self.own] = theta
        return whole

    def natural(self, theta: np.ndarray) -> Natural:
        return Natural(*self._own_scale(self.placed(self.centre, theta)))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        assert self.step.misfit is not None
        values = self.posterior.likelihood.values(x)
        own = np.hstack([values[name] for name in self.step.parameters])
        return self.step.misfit(values)(own[None])[0]

    def is_heavy(self, x: np.ndarray) -> bool:
        """Whether enough of the work is in kernels for threads to help."""
        return min(timeit.repeat(lambda: self.residuals(x), number=1, repeat=3)) > 5e-3

    def tangent(self, x: np.ndarray) -> Tangent:
        assert self.step.linearised is not None
        space = self.posterior.space
        residuals, blocks = self.step.linearised(self.posterior.likelihood.values(x))
        columns = {
            element: column
            for name, block in blocks.items()
            for element, column in zip(space.parameters[name].elements(name), block.T)
        }
        none = np.zeros(len(residuals))
        jacobian = np.column_stack([columns.get(name, none) for name in space.names])
        return Tangent(x, residuals, jacobian * self._every_scale(x)[1])

    def precision(self, jacobian: np.ndarray) -> np.ndarray:
        """Gauss and Newton's, from the residuals' Jacobian in the step's own coordinates."""
        return jacobian.T @ jacobian + self.prior_precision

    def newton_step(self, at: Tangent, prior_weight: float = 1.0) -> tuple[np.ndarray, float]:
        """Towards the mode under the normal approximation to the prior; and its length in s.d."""
        jacobian, prior_precision = at.jacobian[:, self.own], prior_weight * self.prior_precision
        gradient = prior_precision @ (self.centre - at.x)[self.own] - jacobian.T @ at.residuals
        step = np.linalg.solve(jacobian.T @ jacobian + prior_precision, gradient)
        return step, float(np.sqrt(abs(step @ gradient)))

    def search(
        self, x: np.ndarray, within: float, prior_weight: float = 1.0, trials: int = MOST_TRIALS
    ) -> Tangent:
        """Least squares from x, until the mode is `within` so many s.d. or nothing more is gained."""
        root, origin = (
            np.sqrt(prior_weight) * np.linalg.cholesky(self.prior_precision).T,
            x[self.own],
        )

        @cache
        def tangent(*move: float) -> Tangent:
            return self.tangent(self.placed(x, origin + self.scale * move))

        def residuals(move: np.ndarray) -> np.ndarray:
            theta = origin + self.scale * move
            return np.r_[
                self.residuals(self.placed(x, theta)), root @ (theta - self.centre[self.own])
            ]

        def jacobian(move: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                np.vstack([tangent(*move).jacobian[:, self.own], root]) * self.scale
            )

        def stop_if_near(move: np.ndarray) -> None:
            if self.newton_step(tangent(*move), prior_weight)[1] < within:
                raise StopIteration

        # Moves are in prior s.d. from the start, so that the first is at most one of them.
        move = np.zeros(len(origin))
        if not np.isfinite(tangent(*move).residuals).all():
            return tangent(*move)
        if self.newton_step(tangent(*move), prior_weight)[1] >= within:
            move = optimize.least_squares(
                residuals, move, jacobian, xtol=1e-6, max_nfev=trials, callback=stop_if_near
            ).x
        at = tangent(*move)
        # The kinks of a grid can hide a gain of less than one s.d.
        near = self.newton_step(at, prior_weight)[1] < max(within, 1.0)
        return Tangent(at.x, at.residuals, at.jacobian, near)

    def mode(self, x: np.ndarray, within: float = 0.1) -> Tangent:
        """Given the earlier parameters in x."""
        tangent = self.search(self.placed(x, self.start[self.own]), within)
        if not tangent.converged:
            raise InputError(
                f"The search for the parameters of {self.step.title} did not converge. Check that its "
                "targets are in the model's units and within its reach, or fix a parameter."
            )
        return tangent


def free_steps(posterior: Posterior) -> list[Step]:
    """The steps with something to estimate."""
    assert isinstance(posterior.problem, EstimatedInSteps)
    free = set(posterior.space.owner)
    return [step for step in posterior.problem.steps() if free.intersection(step.parameters)]
