"""The log posterior of the unconstrained vector."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.base import Problem
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.optimise import Objective, Point
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.ops.evaluate import interpret_gradient


class Posterior:
    """`log_scale` is the log of the factor by which the scalable priors are widened.

    Objectives are functions of ξ, the unconstrained vector with the weak directions as
    coordinates: x = `axes` @ ξ.
    """

    def __init__(self, problem: Problem, priors: PriorSet) -> None:
        self.problem, self.priors, self.space = problem, priors, priors.space
        self.likelihood, self.axes = Likelihood(problem, priors.space), priors.space.ridge_axes()
        self.modes: tuple[list[Point], np.ndarray] | None = None  # What `find_modes` found.

    def __reduce__(self) -> tuple:
        return Posterior, (self.problem, self.priors)

    @cached_property
    def _prior(self) -> Callable[..., list[np.ndarray]]:
        graph, log_scale = self.likelihood, pt.dscalar("log_scale")
        kept, rest = self.priors.log_density(graph.x, graph.params, graph.log_jacobian, log_scale)
        return interpret_gradient([graph.x, log_scale], kept, rest, also=[graph.log_jacobian.sum()])

    def to_ridge(self, x: np.ndarray) -> np.ndarray:
        """ξ from x, along the last axis."""
        return x @ np.linalg.inv(self.axes).T

    def objective(self, log_scale: float = 0.0) -> Objective:
        def log_posterior(xi: np.ndarray) -> tuple[float, np.ndarray]:
            x = self.axes @ xi
            value, gradient = self.likelihood(x)
            kept, rest, kept_gradient, rest_gradient, _ = self._prior(x, log_scale)
            return value + float(kept + rest), (
                gradient + kept_gradient + rest_gradient
            ) @ self.axes

        return log_posterior

    def informed(self, xi: np.ndarray) -> tuple[float, np.ndarray]:
        """The likelihood times only those priors that count as information."""
        x = self.axes @ xi
        value, gradient = self.likelihood(x)
        kept, _, kept_gradient, _, _ = self._prior(x, 0.0)
        return value + float(kept), (gradient + kept_gradient) @ self.axes

    def log_prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        kept, rest, kept_gradient, rest_gradient, _ = self._prior(x, 0.0)
        return float(kept + rest), kept_gradient + rest_gradient

    def kept_prior(self, xi: np.ndarray) -> float:
        return float(self._prior(self.axes @ xi, 0.0)[0])

    def natural_log_prior(self, x: np.ndarray, log_scale: float) -> float:
        """On the parameters' own scales, which is what power scaling perturbs.

        The widened priors' normalising constant is left out: a tempered normal is normalised
        again, and leaving it in would tilt the prior of the time preferences instead.
        """
        kept, rest, _, _, jacobian = self._prior(x, log_scale)
        return float(kept + rest - jacobian + self.priors.scalable.sum() * log_scale)
