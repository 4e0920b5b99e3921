"""What can be done with estimated parameters, whether they are a posterior or a classical estimate."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from bayes_dcdp.core.abilities import NO_TYPES, HasTypes, approximation_of, rebuild
from bayes_dcdp.core.base import Model, Outcomes, Problem
from bayes_dcdp.core.design import Design
from bayes_dcdp.core.mixture import type_labels
from bayes_dcdp.core.parameters import Parameter, Parameters, Values, as_tensors, labelled
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.printing import PERSON, Noun
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.inference.posterior.provenance import data_hash, portable_options
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.results import predictive, storage
from bayes_dcdp.results.counterfactual import counterfactual
from bayes_dcdp.results.decisions import decision_intervals
from bayes_dcdp.results.draws import Draws
from bayes_dcdp.results.elasticities import elasticities
from bayes_dcdp.results.new_data import NewData
from bayes_dcdp.results.score import Score
from bayes_dcdp.results.subgroups import names_in
from bayes_dcdp.runtime.files import File, writable, write_together
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread
from bayes_dcdp.runtime.settings import entry_point, entry_points


@entry_points
class Result(ABC):
    """What a `Fit` and an `Estimate` share.

    A fit's figures are posterior means with credible intervals. An estimate's are the values at the
    estimate, with intervals from its sampling distribution. The columns are the same.
    """

    def __init__(
        self,
        model: Model | None,
        idata: xr.DataTree,
        record: dict[str, Any],
        problem: Problem | None = None,
    ) -> None:
        self._known_model, self.idata, self.record, self._bound = model, idata, record, problem

    @abstractmethod
    def _draws(self, count: int) -> Draws:
        """At most this many, for intervals."""

    @abstractmethod
    def _typical(self, count: int) -> Sequence[Values]:
        """What a figure without an interval is averaged over."""

    @abstractmethod
    def _as_prior(self, names: str | Sequence[str] | None) -> JointPrior:
        """`to_prior`, before any widening."""

    @abstractmethod
    def _predictive_dataset(self) -> xr.Dataset | xr.DataTree:
        """The statistics of the fitted data and of their simulated copies."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """False if the estimates must not be reported."""

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table from estimates that must not be reported says so wherever it is printed."""
        table.attrs["converged"] = self.converged
        if not self.converged:
            warn("The fit has not converged. Do not report these figures.")
            table.columns = table.columns.set_names(["NOT CONVERGED", *table.columns.names[1:]])
        return table

    @property
    def model(self) -> Model:
        if self._known_model is None:
            raise InputError(
                f"This needs the code of the model {self.record['model']!r}, which a saved fit "
                "does not hold. Load it with dc.load(path, model=your_model) (--model FILE.py:NAME)."
            )
        return self._known_model

    @property
    def has_data(self) -> bool:
        """False if it was saved and then opened without its data."""
        return "constant_data" in self.idata

    @property
    def data(self) -> pd.DataFrame:
        """The checked data that were fitted."""
        if not self.has_data:
            raise InputError(
                f"This needs the data, which a saved fit does not hold. Keep its {storage.MICRODATA} "
                "file beside it, or load it with dc.load(path, data=your_data) (--data FILE)."
            )
        return storage.dataset_to_data(self.idata["constant_data"])

    @property
    def _problem(self) -> Problem:
        if self._bound is None:
            problem = rebuild(self.model, self.data, storage.approximation_in(self.idata))
            if "weights" in self.idata:
                weights = self.idata["weights"]["weight"].to_numpy()
                problem.survey_weights = pd.Series(
                    weights, problem.ids, name=self.record["weights"]
                )
            if "design" in self.idata:
                problem.design = Design.from_dataset(self.idata["design"])
            if "traits" in self.idata:
                problem.traits = storage.dataset_to_data(self.idata["traits"]).set_index("id")
            if "row_traits" in self.idata:
                problem.row_traits = storage.dataset_to_data(self.idata["row_traits"])
            self._bound = problem
        return self._bound

    @property
    def _noun(self) -> Noun:
        """What an id stands for."""
        return Noun(*self.record.get("noun", PERSON))

    @property
    def _can_solve(self) -> bool:
        return self._known_model is not None and self.has_data

    @property
    def _parameters(self) -> Parameters:
        """If the model cannot be bound to its data, only their names and labels."""
        if self._can_solve or "labels" not in self.record:
            return self._problem.parameters
        return {name: Parameter(labels=names) for name, names in self.record["labels"].items()}

    def draws(self, count: int = 200) -> list[dict[str, Any]]:
        """Draws of every parameter, as `simulate` and `loglik` take them."""
        parameters = self._parameters
        return [labelled(parameters, values) for values in self._draws(count).values]

    def derive(self, function: Callable[[dict[str, Any]], Any], draws: int = 200) -> pd.DataFrame:
        """Any function from parameters to a number, Series or table, with its 90% interval."""
        parameters, at = self._parameters, self._draws(draws)

        def flat(values: Values) -> pd.Series:
            result = function(labelled(parameters, values))
            return result.stack() if isinstance(result, pd.DataFrame) else pd.Series(result)

        with single_blas_thread():
            figures = pd.DataFrame([flat(values) for values in at.points], dtype=float)
        figures = figures.reset_index(drop=True)
        return self._marked(at.spread(figures).warn_if_undetermined().intervals())

    def decisions(self, states: pd.DataFrame, draws: int = 200) -> pd.DataFrame:
        """`model.decisions`, with 90% intervals in `_q05` and `_q95`."""
        refined = "refinements" in storage.approximation_in(self.idata)
        model = self._problem.model if refined or self.has_data else self.model
        rule, parameters = model.decision_rule(states), self._parameters
        return self._marked(
            decision_intervals(
                lambda values: rule(labelled(parameters, values)), self._draws(draws)
            )
        )

    def _new(self, data: pd.DataFrame) -> NewData:
        fitted = self._problem if self.has_data else None
        return NewData(self.model, self.record, self._parameters, fitted, data)

    def predictive_check(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Statistics of the data beside their predictive medians and 90% intervals.

        Args:
            data: Other people, or later rows of the same ones; by default the fitted data.
        """
        if data is None:
            return predictive.predictive_table(self._predictive_dataset())
        new = self._new(data)
        draws = [new.values(values) for values in self._draws(predictive.PREDICTIVE_DRAWS).values]
        return predictive.predictive_table(predictive.predictive_dataset(new.to_predict, draws, 0))

    def predict(self, seed: int | None = None, *, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Simulated data, at the estimate or at one random posterior draw.

        Args:
            seed: The same seed gives the same data.
            data: Other people, or later rows of the same ones; by default the fitted data.
        """
        rng, draws = np.random.default_rng(seed), self._typical(200)
        values = draws[int(rng.integers(len(draws)))]
        if data is None:
            return self._problem.replicate(values, rng)
        new = self._new(data)
        return new.to_predict.replicate(new.values(values), rng)

    def log_score(self, data: pd.DataFrame, draws: int = 200) -> Score:
        """The log probability of data that were not fitted; higher is better.

        Args:
            data: Other people, or later rows of the same ones, which are scored given their
                earlier rows.
            draws: How many posterior draws the probability is averaged over.
        """
        return self._new(data).score(self._typical(draws))

    def type_probabilities(self, draws: int = 200) -> pd.DataFrame:
        """Each person's probability of each unobserved type, given her data."""
        problem = self._problem
        if not isinstance(problem, HasTypes):
            raise InputError(NO_TYPES)

        def at(values: Values) -> np.ndarray:
            return softmax(
                evaluate(problem.type_logliks(as_tensors(problem.parameters, values)))[0], axis=0
            )

        with single_blas_thread():
            mean = np.mean(run_all(at, self._typical(draws)), axis=0)
        people = problem.data["id"].unique() if approximation_of(problem) else problem.ids
        derived = problem.derived(as_tensors(problem.parameters, self._typical(1)[0]))
        labels = {name: p.labels for name, p in problem.parameters.items()}
        labels |= {name: names for name, (names, _) in derived.items()}
        types = list(labels.get("type_shares", type_labels(len(mean))))
        return self._marked(pd.DataFrame(mean.T, people, types))

    def person_parameters(self, draws: int = 200) -> pd.DataFrame:
        """The mean and s.d. (`NAME_sd`) of what differs between people, given each one's data."""
        problem = self._problem
        if not isinstance(problem, DeclaredProblem):
            raise InputError("Only a declared model has parameters by person.")

        def moments(values: Values) -> dict[str, np.ndarray]:
            graphs = problem.person_moments(as_tensors(problem.parameters, values))
            if not graphs:
                raise InputError("No parameter of this model differs between people.")
            return dict(zip(graphs, evaluate(*graphs.values())))

        with single_blas_thread():
            by_draw = run_all(moments, self._typical(draws))
        table = pd.DataFrame(index=problem.ids.rename("id"))
        for name in by_draw[0]:
            mean, square = np.mean([draw[name] for draw in by_draw], axis=0)
            table[name], table[f"{name}_sd"] = mean, np.sqrt(np.maximum(square - mean**2, 0))
        return self._marked(table)

    def counterfactual(
        self,
        policy: Policy | Mapping[str, Any] | str,
        *,
        outcomes: Outcomes | None = None,
        by: str | Sequence[str] | None = None,
        summary: bool = True,
        draws: int = 200,
        seed: int = 0,
        executor: Any = None,
    ) -> pd.DataFrame:
        """Outcomes without and with a policy, and their difference, with 90% intervals.

        The model is solved again at each draw, and the intervals show doubt about the parameters.

        Args:
            policy: A `Policy`, a dictionary of parameter changes, or a name in `model.policies()`.
            outcomes: A function from simulated data to numbers by name; by default the model's.
            by: Gives the outcomes for each period, state, or value of columns of your data.
            summary: If false, the draws themselves: a row for each, with the outcomes under
                `"baseline"`, `"policy"` and `"difference"`.
            draws: How many draws of the parameters.
            seed: For the shocks.
            executor: A Dask client or other executor; by default local cores.
        """
        table = counterfactual(
            self._problem,
            self._draws(draws),
            policy,
            outcomes=outcomes,
            by=by,
            summary=summary,
            seed=seed,
            executor=executor,
        )
        table.attrs["by"] = names_in(by)
        return self._marked(table)

    def elasticities(
        self,
        name: str,
        *,
        start: int | None = None,
        people: pd.DataFrame | None = None,
        outcomes: Outcomes | None = None,
        by: str | Sequence[str] | None = None,
        draws: int = 200,
        seed: int = 0,
        executor: Any = None,
    ) -> pd.DataFrame:
        """The percentage change in each outcome for a rise of 1% in a covariate or parameter.

        Args:
            name: A covariate, a parameter, or an element such as `"offer[south]"`.
            start: The period of a surprise rise. The table then has each period from that one
                on, for a `"temporary"` rise that lasts one period and for a `"permanent"` one.
                By default the rise has always applied.
            people: Whom to follow, as in a `Policy`; by default the people in the data.
            outcomes: As in `counterfactual`, and so are the rest.
        """
        table = elasticities(
            self._problem, self._draws(draws), name, start, people, outcomes, by, seed, executor
        )
        table.attrs["by"] = ["period", *names_in(by)]
        return self._marked(table)

    def to_prior(
        self, names: str | Sequence[str] | None = None, *, widen: float = 1.0
    ) -> JointPrior:
        """The posterior, or an estimate's sampling distribution, as a prior for another study.

        Args:
            names: Parameters or elements; by default all that were free.
            widen: Multiplies the spread.
        """
        prior = self._as_prior(names)
        if not self.converged:
            warn("This prior comes from a fit that has not converged.")
        return prior.widen(widen)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write netCDF that holds no data and no ids, and beside it `NAME.microdata.h5` with both.

        Share the second only as you may share the data.
        """
        write_together(self._files(writable(path, overwrite)))

    def _files(self, path: Path) -> list[File]:
        model = self._known_model
        built_in = self.record.get("built_in") or bool(model and storage.is_built_in(model))
        record = self.record | {"built_in": built_in, "weights_hash": self._weights_hash()}
        tree = self.idata.copy()
        if self._bound is not None:
            record["labels"] = {name: p.labels for name, p in self._bound.parameters.items()}
            storage.add_traits(tree, self._bound)
        return storage.files_of(tree, record, path)

    def _weights_hash(self) -> str | None:
        if "weights_hash" in self.record or "weights" not in self.idata:
            return self.record.get("weights_hash")
        return weights_hash(self.idata["weights"]["weight"].to_numpy())

    def _first_draw_loglik(self) -> float:
        params = as_tensors(self._parameters, self._typical(1)[0])
        return float(evaluate(self._problem.weighted_loglik(params))[0].sum())

    @entry_point
    def _verify_model(self) -> None:
        """By the log-likelihood at the first draw or, without the data, by its name and options."""
        if self.has_data and self.record["first_draw_loglik"] is not None:
            given, stored = self._first_draw_loglik(), self.record["first_draw_loglik"]
            same = abs(given - stored) <= 1e-6 * (1 + abs(stored))
            why = f"at the first draw its log-likelihood is {given:.4f} and the file's is {stored:.4f}"
        else:
            fitted = self.record["model"], self.record["options"]
            same = (self.model.name, portable_options(self.model)) == fitted
            why = "its name or its options differ"
        if not same:
            raise InputError(
                f"This is not the model that was fitted: {why}. Pass the original definition."
            )


def weights_hash(weights: np.ndarray) -> str:
    """In single precision, which the rounding of their scaling hardly reaches."""
    return data_hash(pd.DataFrame({"weight": weights.astype(np.float32)}))
