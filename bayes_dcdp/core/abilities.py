"""What only some problems can do. Each ability is a protocol, met by defining its members."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_dcdp.core.approximation import Approximation
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.first_step import FirstStep
from bayes_dcdp.core.parameters import Arrays, Tensors, Values
from bayes_dcdp.core.steps import Step
from bayes_dcdp.core.tilt import Tilt

NO_TYPES = "This model has no unobserved types."
Mode = tuple[pd.Series, pd.DataFrame]  # With its Laplace covariance, by free element.


@dataclass(frozen=True)
class Regression:
    """A least squares equation whose regressors depend on first-stage parameters."""

    elements: Sequence[str]  # The parameters that its coefficients estimate.
    outcome: np.ndarray
    person: np.ndarray  # Each row's position in `Problem.ids`.
    design: Callable[[Tensors], Any]
    scale: str  # The parameter that its residual standard deviation estimates.


@dataclass(frozen=True)
class Stages:
    """A reduced form, regressions that build on it, and the structural restrictions on both."""

    reduced: Problem
    regressions: Sequence[Regression]
    implied: Callable[[Tensors], Tensors]  # From structural to reduced-form parameters.


@dataclass(frozen=True)
class Coordinates:
    """The free elements as the sampler's unconstrained vector, and its prior."""

    of: Callable[[Mapping[str, float]], np.ndarray]  # From numbers by element.
    values: Callable[[np.ndarray], Values]
    log_prior: Callable[[np.ndarray], tuple[float, np.ndarray]]  # With its gradient.
    prior_precision: np.ndarray  # At the prior's centre.


@dataclass(frozen=True)
class Search:
    """What a model may use while it looks for a place to approximate its likelihood."""

    free: Sequence[str]  # Elements.
    fixed: Mapping[str, float]
    seed: int
    mode_from: Callable[[Problem, pd.Series | None], Mode]  # From these values, or the default.
    all_modes: Callable[[Problem], list[tuple[float, Mode]]]  # With their log densities.
    say: Callable[[str], None]
    # A numbered step's arrays: those that an interrupted run saved, or else made and saved now.
    kept: Callable[[int, Callable[[], Arrays]], Arrays]
    coordinates: Callable[[], Coordinates]
    executor: Any


@runtime_checkable
class HasTypes(Protocol):
    def type_logliks(self, params: Tensors) -> Any:
        """log P(type, data) as [types, people]; `NO_TYPES` if the options leave only one."""


@runtime_checkable
class EstimatedInSteps(Protocol):
    def steps(self) -> Sequence[Step]:
        """In the order of estimation; `loglik` is their sum."""


@runtime_checkable
class HasStandIn(Protocol):
    """The likelihood is too costly or noisy to use directly."""

    approximation: Approximation | None  # None until `using` is given one.
    takes_weights: bool  # Whether the stand-in is still a plain sum over people.

    def approximate(self, search: Search) -> Approximation:
        """A stand-in that is accurate near the posterior."""

    def using(self, stored: Mapping[str, np.ndarray]) -> Problem:
        """The problem whose likelihood is the stand-in that has these `to_arrays`."""


@runtime_checkable
class HasLocalStandIn(Protocol):
    """The stand-in holds only near the posterior, so a maximum needs one of its own."""

    def unidentified(self) -> dict[str, float]:
        """The elements that the data leave to their priors, at the posterior's mode."""

    def approximate_at_maximum(self, search: Search) -> Approximation: ...


@runtime_checkable
class HasNoisySolver(Protocol):
    def doubts(self, values: Values) -> list[str]:
        """Warnings, if a maximum at these values is owed to the solver's error."""


@runtime_checkable
class HasGuide(Protocol):
    def guide(self) -> Problem:
        """With a cheaper or smoother likelihood, whose maximum is a good start for searches."""


@runtime_checkable
class HasMinimumDistance(Protocol):
    def stages(self) -> Stages: ...


@runtime_checkable
class HasFirstStep(Protocol):
    def first_step(self) -> FirstStep | None:
        """What `held` estimates from these data, so that its error can be carried forward."""


def tilt_of(problem: Problem) -> Tilt | None:
    """Only a problem whose hints have a `remedy_for_bias` takes one."""
    return getattr(problem, "tilt", None)


def approximation_of(problem: Problem) -> Arrays:
    """What `rebuild` needs besides the model and the data: a stand-in, or refinements and a tilt."""
    if isinstance(problem, HasStandIn) and problem.approximation:
        return problem.approximation.to_arrays()
    stored = {"refinements": np.array(problem.refinements)} if problem.refinements else {}
    return stored | tilt.to_arrays() if (tilt := tilt_of(problem)) else stored


def approximated(problem: Problem, stored: Mapping[str, np.ndarray]) -> Problem:
    """The problem of which `stored` is the `approximation_of`."""
    if stored and isinstance(problem, HasStandIn):
        return problem.using(stored)
    for _ in range(int(stored.get("refinements", 0))):
        problem = finer_of(problem) or problem
    return problem.with_attributes(tilt=tilt) if (tilt := Tilt.stored_in(stored)) else problem


def rebuild(model: Model, data: pd.DataFrame, stored: Mapping[str, np.ndarray]) -> Problem:
    return approximated(model.bind(data), stored)


def finer_of(problem: Problem) -> Problem | None:
    """`problem.refined()`, with the same weights, clusters, default priors and tilt."""
    finer = problem.refined()
    if finer is None:
        return None
    return finer.with_attributes(
        **problem.sampling,
        parameters=problem.parameters,
        tilt=tilt_of(problem),
        notes=list(problem.notes),
        refinements=problem.refinements + 1,
    )
