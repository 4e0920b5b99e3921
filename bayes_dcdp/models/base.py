"""The model interface: all that inference, the report and the command line know of a model."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_dcdp.errors import FitWarning, InputError, unknown
from bayes_dcdp.models.parameters import Parameters, Values, as_tensors, as_values
from bayes_dcdp.models.policy import Policy

Tensors = Mapping[str, Any]
# Functions of the parameters that are reported beside them: labels, and a tensor.
Derived = dict[str, tuple[Sequence[str], Any]]
Arrays = dict[str, np.ndarray]
Outcomes = Callable[[pd.DataFrame], Mapping[str, float]]


@dataclass(frozen=True)
class Demo:
    """A small simulated study."""

    model: "Model"
    data: pd.DataFrame
    truth: Mapping[str, Any]
    fixed: tuple[str, ...] = ()  # Held at the values they were simulated with.


@dataclass(frozen=True)
class Finding:
    """One check's verdict in plain words and, if it failed, what to do."""

    topic: str
    passed: bool
    verdict: str
    remedy: str = ""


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

    reduced: "Problem"
    regressions: Sequence[Regression]
    implied: Callable[[Tensors], Tensors]  # From structural to reduced-form parameters.


# From a step's parameters, as [points, elements], to whitened residuals [points, residuals].
Misfit = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Classical:
    """A step's point estimate of some elements, taking the earlier steps' as known."""

    values: np.ndarray
    covariance: np.ndarray
    statistics: Mapping[str, float]


@dataclass(frozen=True)
class Step:
    """Part of a model that is estimated given the parts before it, and never informs them.

    Attributes:
        parameters: Those that it estimates.
        loglik: Its symbolic log-likelihood, a scalar.
        misfit: Given the earlier parameters, residuals whose squares sum to −2 loglik. Only a
            model's first step may do without.
        classical: From values and the free elements' names; by default the least misfit.
        surrogate: Whether NUTS should run on a quadratic fit to the residuals, then corrected.
    """

    title: str
    parameters: Sequence[str]
    loglik: Callable[[Tensors], Any]
    misfit: Callable[[Values], Misfit] | None = None
    classical: Callable[[Values, Sequence[str]], Classical] | None = None
    surrogate: bool = False


@dataclass(frozen=True)
class Search:
    """What a model may use while it looks for a place to approximate its likelihood."""

    free: Sequence[str]  # Elements.
    fixed: Mapping[str, float]
    seed: int
    # A problem's posterior mode and Laplace covariance, by free element.
    mode: Callable[["Problem"], tuple[pd.Series, pd.DataFrame]]
    say: Callable[[str], None]


class Problem(ABC):
    """A model bound to data that passed its checks."""

    model: "Model"
    data: pd.DataFrame  # The checked columns, sorted.
    ids: pd.Index  # The independent units, in the order of `loglik`.
    parameters: Parameters
    notes: list[str]  # What a reader of the results must be told.
    explains: Sequence[
        str
    ]  # What the likelihood is a density of; LOO compares only like with like.
    bends: str = ""  # An element, not weak, along which a patient agent's posterior curves.
    irregular = False  # Whether NUTS is known to diverge, so that chains start out careful.
    freed_by_prior: Sequence[str] = ()  # Held by default, but sampled if given a prior.

    approximation: Mapping[str, np.ndarray] = {}  # What `using` was given.

    def __copy__(self) -> Self:
        found = object.__new__(type(self))
        found.__dict__.update(self.__dict__)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (self.model, self.data, self.approximation)  # Graphs are not sent.

    def approximate(self, search: Search) -> Arrays:
        """Arrays that define a stand-in for a likelihood too costly or noisy to use directly."""
        return {}

    def using(self, approximation: Mapping[str, np.ndarray]) -> "Problem":
        """The problem whose likelihood is that stand-in."""
        return self

    @abstractmethod
    def loglik(self, params: Tensors) -> Any:
        """A symbolic vector with one log-likelihood per person."""

    def terms(self, params: Tensors) -> dict[str, Any]:
        """The log-likelihood by part, per observation where it splits that finely."""
        return {"total": self.loglik(params)}

    def held(self, names: set[str]) -> Values:
        """Values, such as first-step estimates, for those of `names` that are not sampled."""
        return {}

    def derived(self, params: Tensors) -> Derived:
        return {}

    def validate(self, values: Values) -> None:  # noqa: B027
        """Raise an error that names the cause if the model makes no sense at these values."""

    def type_logliks(self, params: Tensors) -> Any:
        """log P(type, data) as [types, people], for a model with unobserved types."""
        raise InputError("This model has no unobserved types.")

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        """The model's own checks, given some posterior draws or, for a point estimate, none."""
        return []

    def steps(self) -> Sequence[Step]:
        """For a model that is estimated in steps; `loglik` is then their sum."""
        return ()

    def stages(self) -> "Stages":
        raise InputError(f"The model {self.model.name!r} has no minimum distance estimator.")

    def refined(self) -> "Problem | None":
        """The same problem on a finer solver, if this one approximates."""
        return None

    @abstractmethod
    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Simulated data for the same people, observed for as long."""

    @abstractmethod
    def summarise(self, data: pd.DataFrame) -> pd.Series:
        """The statistics of the predictive check, indexed by (statistic, axis, position)."""

    @abstractmethod
    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        """A function from values and a seed to outcomes; equal seeds give equal shocks."""


class Model(ABC):
    """An immutable specification; its options are the constructor's keyword arguments."""

    name: ClassVar[str]
    title: ClassVar[str]
    citation: ClassVar[str] = ""
    period_years: ClassVar[float | None] = None

    @abstractmethod
    def bind(self, data: pd.DataFrame) -> Problem:
        """Check the data, reporting all of their problems together."""

    @abstractmethod
    def columns(self) -> dict[str, str]:
        """The data columns and their meanings."""

    @abstractmethod
    def simulate(self, params: Mapping[str, Any], n: int = 500, seed: int | None = None) -> Any:
        """A DataFrame of `n` simulated people in the model's columns."""

    def published(self) -> dict[str, Any]:
        """The paper's estimates, by parameter."""
        raise InputError(f"The model {self.name!r} has no published estimates.")

    def demo(self, seed: int) -> Demo:
        return Demo(self, self.simulate(self.published(), seed=seed), self.published())

    def policies(self) -> dict[str, Policy]:
        """The paper's experiments, by name."""
        return {}

    def replication(self) -> pd.DataFrame:
        """The paper's figures beside ours: target, paper, computed, note."""
        raise InputError(f"The model {self.name!r} has no replication targets.")

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    @classmethod
    def restore(cls, options: Mapping[str, Any]) -> Self:
        """The model from the options that a saved fit holds."""
        return cls(**options)

    def with_options(self, **changes: Any) -> Self:
        """A copy with some options changed."""
        options = self.options()
        for name in changes:
            if name not in options:
                raise unknown(f"option of {self.name}", name, options)
        return type(self)(**options | changes)

    def usable(self, params: Mapping[str, Any], parameters: Parameters) -> Mapping[str, Any]:
        """Without the published parameters that some data give no role."""
        return params

    def exact(self) -> "Model":
        """Without the approximations that are chosen by default only to make estimation fast."""
        return self

    def loglik(self, params: Mapping[str, Any], data: pd.DataFrame) -> pd.Series:
        """Each person's log-likelihood."""
        from bayes_dcdp.ops.evaluate import evaluate

        problem = bind_and_warn(self.exact(), data)
        values = as_values(problem.parameters, self.usable(params, problem.parameters))
        problem.validate(values)
        (found,) = evaluate(problem.loglik(as_tensors(problem.parameters, values)))
        if np.isnan(found).any():
            raise InputError(
                f"The log-likelihood of {problem.ids[np.isnan(found)][0]} is undefined at these "
                "values. Check for zero scales and for values far outside the usual range."
            )
        return pd.Series(found, index=problem.ids, name="loglik")

    def logp(self, params: Mapping[str, Any], data: pd.DataFrame) -> Any:
        """The same as a tensor, for `pm.Potential` in a PyMC model of your own.

        Any parameter, or element such as `"offer[south]"`, may be symbolic.
        """
        problem = bind_and_warn(self.exact(), data)
        return problem.loglik(
            as_tensors(problem.parameters, self.usable(params, problem.parameters))
        )


def rebuild(model: Model, data: pd.DataFrame, approximation: Mapping[str, np.ndarray]) -> Problem:
    problem = model.bind(data)
    return problem.using(approximation) if approximation else problem


def bind_and_warn(model: Model, data: pd.DataFrame) -> Problem:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as dc.models.WorkMarriage(), not {model!r}.")
    problem = model.bind(data)
    for note in problem.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return problem


def check_option(name: str, value: Any, allowed: Sequence[Any]) -> None:
    if not any(
        value == item and isinstance(value, bool) == isinstance(item, bool) for item in allowed
    ):
        raise unknown(f"value of the option {name}", value, allowed)


def check_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not least <= value <= most
    ):
        limit = f"from {least} to {most:,}" if np.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")


def targets(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """`Model.replication` from rows of target, paper, computed, the gap that is a miss, and note."""
    found = pd.DataFrame(rows, columns=["target", "paper", "computed", "slack", "note"])
    missed = (found["computed"] - found["paper"]).abs() > found.pop("slack")
    return found.assign(
        note=found["note"].mask(missed, ("miss; " + found["note"]).str.rstrip("; "))
    )


def statistics(tables: Mapping[str, pd.Series]) -> pd.Series:
    """Stack Series, each indexed by a named axis, into the form of `Problem.summarise`."""
    found = {
        (title, str(series.index.name), str(position)): float(value)
        for title, series in tables.items()
        for position, value in series.items()
    }
    return pd.Series(found).rename_axis(["statistic", "axis", "position"])
