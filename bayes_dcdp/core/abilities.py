"""What only some problems can do. Each ability is a protocol, met by defining its members."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.first_step import FirstStep
from bayes_dcdp.core.parameters import Arrays, Tensors, Values
from bayes_dcdp.core.steps import Step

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

    approximation: Mapping[str, np.ndarray]  # What `using` was given; empty before that.
    takes_weights: bool  # Whether the stand-in is still a plain sum over people.

    def approximate(self, search: Search) -> Arrays:
        """Arrays that define a stand-in, accurate near the posterior."""

    def using(self, approximation: Mapping[str, np.ndarray]) -> Problem:
        """The problem whose likelihood is that stand-in."""


@runtime_checkable
class HasStart(Protocol):
    def start(self) -> Mapping[str, float]:
        """By element, where searches on these data begin, whatever the parameters declare."""


@runtime_checkable
class HasFinerSolver(Protocol):
    def refined(self) -> Problem | None:
        """The same problem on a finer solver, or None if this one is exact."""


@runtime_checkable
class HasNoisySolver(Protocol):
    def doubts(self, values: Values) -> list[str]:
        """Warnings, if a maximum at these values is owed to the solver's error."""


@runtime_checkable
class HasMinimumDistance(Protocol):
    def stages(self) -> Stages: ...


@runtime_checkable
class HasFirstStep(Protocol):
    def first_step(self) -> FirstStep | None:
        """What `held` estimates from these data, so that its error can be carried forward."""


@runtime_checkable
class FreedByPrior(Protocol):
    freed_by_prior: Sequence[str]  # Parameters that `held` holds unless they are given a prior.


@runtime_checkable
class HasDifficultPosterior(Protocol):
    bend_axes: list[str]  # Elements along which it curves; the ridge adds the first that it can.
    needs_walnuts: bool  # Whether plain NUTS is known to diverge.


@runtime_checkable
class HasCurvedPosterior(Protocol):
    needs_flow: bool  # Whether it bends in more directions than the ridge can follow.


@runtime_checkable
class MayJump(Protocol):
    remedy_for_jumps: str  # What to do if the likelihood is found to jump in the parameters.


def approximation_of(problem: Problem) -> Mapping[str, np.ndarray]:
    return problem.approximation if isinstance(problem, HasStandIn) else {}


def finer_of(problem: Problem) -> Problem | None:
    """With the same survey weights."""
    finer = problem.refined() if isinstance(problem, HasFinerSolver) else None
    if finer is not None:
        finer.survey_weights = problem.survey_weights
    return finer


def start_of(problem: Problem) -> Mapping[str, float]:
    return problem.start() if isinstance(problem, HasStart) else {}


def rebuild(model: Model, data: pd.DataFrame, approximation: Mapping[str, np.ndarray]) -> Problem:
    problem = model.bind(data)
    if approximation and isinstance(problem, HasStandIn):
        return problem.using(approximation)
    return problem
