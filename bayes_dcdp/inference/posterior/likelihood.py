"""A problem's log-likelihood as functions of the unconstrained vector."""

import timeit
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Values, element_names
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.labels import to_dataset
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.ops.evaluate import interpret, interpret_gradient
from bayes_dcdp.runtime.parallel import run_all


class Likelihood:
    """MLE, chains and LOO all start from `problem.loglik`, so they cannot disagree about it."""

    def __init__(self, problem: Problem, space: Space, gradients: int = 0) -> None:
        self.problem, self.space, self.gradients = problem, space, gradients
        self.x = pt.tensor("x", dtype="float64", shape=(space.size,))
        self.params, self.log_jacobian = space.expand(self.x)

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.problem, self.space)

    @cached_property
    def _by_person(self) -> Any:
        return self.problem.weighted_loglik(self.params)

    @cached_property
    def _with_gradient(self) -> Callable[..., list[np.ndarray]]:
        total = self._by_person.sum()
        return interpret_gradient([self.x], total)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.gradients += 1
        value, gradient = self._with_gradient(x)
        return float(value), gradient

    def is_heavy(self) -> bool:
        """Whether a gradient takes long enough, all of it in kernels, for threads to help."""
        x = self.space.default_start()[0]
        return min(timeit.repeat(lambda: self._with_gradient(x), number=1, repeat=3)) > 1e-3

    @cached_property
    def _pointwise(self) -> Callable[..., list[np.ndarray]]:
        return interpret([self.x], [self._by_person])

    def pointwise(self, x: np.ndarray) -> np.ndarray:
        return self._pointwise(x)[0]

    @cached_property
    def terms(self) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        weighted = self.problem.survey_weights is not None
        parts = {"total": self._by_person} if weighted else self.problem.terms(self.params)
        function = interpret([self.x], list(parts.values()))
        return lambda x: dict(zip(parts, function(x)))

    @cached_property
    def values(self) -> Callable[[np.ndarray], Values]:
        function = interpret([self.x], list(self.params.values()))
        return lambda x: dict(zip(self.params, function(x)))

    @cached_property
    def _reported(self) -> tuple[dict[str, list[str]], Callable[[np.ndarray], np.ndarray]]:
        quantities = {n: (p.labels, self.params[n]) for n, p in self.space.parameters.items()}
        quantities |= self.problem.derived(self.params)
        flat = pt.concatenate([pt.atleast_1d(tensor) for _, tensor in quantities.values()])
        function = interpret([self.x], [flat])
        # Whatever does not move with the free parameters is no estimate.
        centre, scale = self.space.default_start()
        probe = centre + 0.1 * scale * np.random.default_rng(0).standard_normal(len(centre))
        moves = function(centre)[0] != function(probe)[0]
        flags = iter(moves)
        kept = {
            name: [k for k in labels or [""] if next(flags)]
            for name, (labels, _) in quantities.items()
        }
        layout = {name: [k for k in labels if k] for name, labels in kept.items() if labels}
        return layout, lambda x: function(x)[0][moves]

    @property
    def layout(self) -> dict[str, list[str]]:
        """The reported quantities, free or derived, with their labels; scalars have none."""
        return self._reported[0]

    @property
    def reported_names(self) -> list[str]:
        return [e for name, labels in self.layout.items() for e in element_names(name, labels)]

    def dataset(self, x: np.ndarray) -> xr.Dataset:
        """The reported quantities, from [chains, draws, coordinates]."""
        return to_dataset(
            self.layout, np.array([[self.reported(point) for point in chain] for chain in x])
        )

    def reported(self, x: np.ndarray) -> np.ndarray:
        return self._reported[1](x)


def require_finite(likelihood: Likelihood, best: Point) -> None:
    if not np.isfinite(best.value):
        faulty = likelihood.problem.ids[~np.isfinite(likelihood.pointwise(best.x))]
        whose = f" for {len(faulty)} people, the first being {faulty[0]}" if len(faulty) else ""
        raise InputError(
            f"The log-likelihood or its gradient is not finite at any starting point{whose}. "
            "Check the fixed values, and give parameters a `start` or prior of the right size."
        )


_SINGLE_PRECISION_FROM = 20_000_000  # Log-likelihood terms.


def pointwise_logliks(likelihood: Likelihood, x: np.ndarray) -> np.ndarray:
    """[draws, people]."""
    size = len(x), len(likelihood.problem.ids)
    found = np.empty(size, np.float32 if np.prod(size) > _SINGLE_PRECISION_FROM else np.float64)

    def fill(rows: np.ndarray) -> None:
        for row in rows:
            found[row] = likelihood.pointwise(x[row])

    run_all(fill, np.array_split(np.arange(len(x)), 32))
    return found
