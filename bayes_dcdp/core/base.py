"""What every model has: a `Model` holds its options, and a `Problem` binds it to data."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.design import Design
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.core.parameters import (
    Derived,
    Parameters,
    Tensor,
    Tensors,
    Values,
    as_tensors,
    as_values,
    shapes_of,
)
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.printing import PERSON, Noun
from bayes_dcdp.core.scenario import Scenario
from bayes_dcdp.errors import Finding, InputError, unknown, warn
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread
from bayes_dcdp.runtime.settings import entry_points

Outcomes = Callable[[pd.DataFrame], Mapping[str, float]]


@dataclass(frozen=True)
class Demo:
    """A small simulated study."""

    model: "Model"
    data: pd.DataFrame
    truth: Mapping[str, Any]
    fixed: tuple[str, ...] = ()  # Held at the values they were simulated with.
    draws: int | None = None  # Per chain, where the sampler's default would take too long.


class Problem(ABC):
    """A model bound to data that passed its checks.

    A new model sets these attributes and writes the four abstract methods. The other methods have
    defaults, and `abilities` lists what only some models can do.
    """

    model: "Model"
    data: pd.DataFrame  # The checked columns, sorted.
    ids: pd.Index  # The independent units, in the order of `loglik`.
    parameters: Parameters
    notes: list[str]  # What a reader of the results must be told.
    explains: Sequence[str]  # What the likelihood is a density of; LOO compares like with like.
    survey_weights: pd.Series | None = None  # By id, with mean 1; set by `core.weights`.
    design: Design | None = None  # Clusters and strata, if any; set by `core.weights`.
    # By id, the user's other columns that are constant within a person; set by `core.weights`.
    traits: pd.DataFrame | None = None
    row_traits: pd.DataFrame | None = None  # The same for those that change, by id and period.
    period_column: str | None = None  # Where the model's outcomes can be given by period.
    hints: Hints = Hints()  # What it can tell the estimators about its posterior.
    refinements: int = 0  # How many times the user's solver was refined to give this one.

    @abstractmethod
    def loglik(self, params: Tensors) -> Tensor:
        """A symbolic vector with one log-likelihood per person."""

    @abstractmethod
    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Simulated data for the same people, observed for as long."""

    @abstractmethod
    def summarise(self, data: pd.DataFrame) -> pd.Series:
        """The statistics of the predictive check, indexed by (statistic, axis, position)."""

    @abstractmethod
    def scenarios(self, policy: Policy) -> Callable[[Values], Scenario]:
        """One arm of a policy, as a function of the fitted values that solves it."""

    @property
    def population(self) -> Population:
        return Population.of(self.ids, self.survey_weights)

    @property
    def is_survey(self) -> bool:
        """Whether weights, clusters or strata make the likelihood's curvature no guide to errors."""
        return self.survey_weights is not None or self.design is not None

    @property
    def sampling(self) -> dict[str, Any]:
        """The attributes that come from the user's other columns, which binding again would lose."""
        names = "survey_weights", "design", "traits", "row_traits"
        return {name: getattr(self, name) for name in names}

    @property
    def sampling_columns(self) -> dict[str, Any]:
        """The `weights`, `cluster` and `strata` that it was bound with."""
        return {
            "weights": None if self.survey_weights is None else self.survey_weights.name,
            "cluster": self.design and self.design.cluster_column,
            "strata": self.design and self.design.strata_column,
        }

    @property
    def counted(self) -> np.ndarray:
        """Whether each row of `data` adds to the likelihood."""
        return np.ones(len(self.data), dtype=bool)

    @property
    def observations(self) -> int:
        return int(self.counted.sum())

    def population_of(self, people: pd.DataFrame | None) -> Population:
        """Who a policy is about: those in the data, or else its own `people`.

        Those are numbered from 1 unless they have ids, and they count equally unless they have
        the column that weighted the fit. Either way they are in the order of their ids.
        """
        if people is None:
            return self.population
        column = None if self.survey_weights is None else str(self.survey_weights.name)
        return Population.read(people, column)

    def loglik_of(self, params: Tensors, parts: Sequence[str]) -> Tensor:
        """`loglik` of only these entries of `explains`; an `InputError` if it does not split so."""
        if set(parts) != set(self.explains):
            raise InputError(f"The likelihood of {self.model.name!r} does not split into parts.")
        return self.loglik(params)

    def terms(self, params: Tensors) -> dict[str, Tensor]:
        """The log-likelihood by part, per observation where it splits that finely."""
        return {"total": self.loglik(params)}

    def refuse_guesses(self) -> None:  # noqa: B027
        """Raise an error if a default that is read off the data is in doubt for these data.

        It is not part of binding, so that a fit that was saved with such a guess still opens.
        """

    def refined(self) -> "Problem | None":
        """The same problem on a finer and wider solver, or None if this one is exact.

        An `InputError` says that there can be none finer.
        """
        return None

    def given_fixed(self, fixed: Mapping[str, Any]) -> "Problem":
        """With any option settled that depends on which values the user fixed."""
        return self

    def for_estimation(self) -> "Problem":
        """With any option settled that the user left open and that only an estimate needs."""
        return self

    def accurate_for(self, policy: Policy, values: Values) -> "Problem":
        """This problem, on a solver that is fine enough for both arms of the policy."""
        return self

    def held(self, names: set[str]) -> Values:
        """Values, such as first-step estimates, for those of `names` that are not sampled."""
        return {}

    def derived(self, params: Tensors) -> Derived:
        return {}

    def validate(self, values: Values) -> None:  # noqa: B027
        """Raise an error that names the cause if the model makes no sense at these values."""

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        """The model's own checks, given some posterior draws or, for a point estimate, none."""
        return []

    def total_logliks(self, points: Sequence[Values]) -> np.ndarray:
        """Weighted, and summed over people, at each point."""
        from bayes_dcdp.ops.evaluate import interpret_named

        # Held values stay constants, since a model may take a quicker route for them.
        held = {n: v for n, v in points[0].items() if all(np.array_equal(v, p[n]) for p in points)}

        def total(params: Tensors) -> list[Tensor]:
            return [self.weighted_loglik(as_tensors(self.parameters, {**params, **held})).sum()]

        function = interpret_named(shapes_of(self.parameters), total)
        with single_blas_thread():
            return np.array(run_all(lambda values: function(values)[0], points))

    def weighted_loglik(self, params: Tensors) -> Tensor:
        """What is maximised or sampled."""
        by_person = self.loglik(params)
        return (
            by_person if self.survey_weights is None else by_person * self.survey_weights.to_numpy()
        )

    def as_fitted_to(self, fitted: "Problem | None") -> "Problem":
        """For held-out data: with whatever binding reads from the data taken from the fitted ones.

        `fitted` is None for a result that was loaded without its data.
        """
        return self

    def with_attributes(self, **changes: Any) -> Self:
        """A shallow copy. `copy.copy` would go through `__reduce__`, and bind the data again."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        # Graphs are not sent.
        return self.model.bind, (self.data,), self.sampling


@entry_points
class Model(ABC):
    """An immutable specification; its options are the constructor's keyword arguments."""

    name: ClassVar[str]
    title: ClassVar[str]
    citation: ClassVar[str] = ""
    period_years: ClassVar[float | None] = None
    noun: ClassVar[Noun] = PERSON  # What an `id` stands for.

    def __init_subclass__(cls) -> None:
        entry_points(cls)

    @abstractmethod
    def bind(self, data: pd.DataFrame) -> Problem:
        """Check the data, reporting all of their problems together."""

    @abstractmethod
    def columns(self) -> dict[str, str]:
        """The data columns and their meanings."""

    @abstractmethod
    def simulate(
        self, params: Mapping[str, Any], n: int = 500, seed: int | None = None
    ) -> pd.DataFrame:
        """A DataFrame of `n` simulated people in the model's columns."""

    def in_own_names(self, data: pd.DataFrame) -> pd.DataFrame:
        """The user's table, with each column that the model also knows by another name renamed."""
        return data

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

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        """`decisions` at these states, as a function of the parameters that keeps its rows."""
        raise InputError(
            f"The model {self.name!r} has no table of decisions. Use simulate or a counterfactual."
        )

    def decisions(self, params: Mapping[str, Any], states: pd.DataFrame) -> pd.DataFrame:
        """A row for each state and feasible choice, with its `probability` and `value`.

        `states` has a column for each state and covariate, and the period if there is a horizon.
        """
        return self.decision_rule(states)(params)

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
        (by_person,) = evaluate(problem.loglik(as_tensors(problem.parameters, values)))
        if np.isnan(by_person).any():
            raise InputError(
                f"The log-likelihood of {problem.ids[np.isnan(by_person)][0]} is undefined at these "
                "values. Check for zero scales and for values far outside the usual range."
            )
        return pd.Series(by_person, index=problem.ids, name="loglik")

    def logp(self, params: Mapping[str, Any], data: pd.DataFrame) -> Tensor:
        """The same as a tensor. `dc.observe` adds it to a PyMC model of your own.

        Any parameter, or element such as `"offer[south]"`, may be symbolic.
        """
        problem = bind_and_warn(self.exact(), data)
        usable = self.usable(params, problem.parameters)
        return problem.loglik(as_tensors(problem.parameters, usable))


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as dc.models.WorkMarriage(), not {model!r}.")


def bind_and_warn(model: Model, data: pd.DataFrame) -> Problem:
    check_model(model)
    problem = model.bind(data)
    problem.refuse_guesses()
    for note in problem.notes:
        warn(note)
    return problem
