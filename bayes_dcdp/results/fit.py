"""`Fit`: a posterior, and what can be done with it."""

import os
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
from bayes_dcdp.core.parameters import (
    Parameter,
    Parameters,
    Values,
    as_tensors,
    as_values,
    labelled,
)
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.printing import table_text
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.engine.problem import DeclaredProblem
from bayes_dcdp.errors import Finding, InputError, warn
from bayes_dcdp.inference.posterior import labels
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.provenance import data_hash, portable_options
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.results import storage
from bayes_dcdp.results.counterfactual import counterfactual
from bayes_dcdp.results.decisions import decision_intervals
from bayes_dcdp.results.predictive import predictive_table
from bayes_dcdp.results.replicates import lazy_replicates, simulate_all
from bayes_dcdp.results.to_prior import carried_prior
from bayes_dcdp.runtime.files import File, writable, write_together
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread
from bayes_dcdp.runtime.settings import entry_point, entry_points

_DECISIVE = ("Convergence", "Surrogate", "Feedback", "Other modes", "Anchor")


@entry_points
class Fit:
    """What `dc.sample` and `dc.load` return.

    Attributes:
        idata: A plain `DataTree` for ArviZ, with prior draws and a log-likelihood per person.
        record: The data's hash, the options, priors, fixed values, seed, versions and timings.
    """

    def __init__(
        self,
        model: Model | None,
        idata: xr.DataTree,
        record: dict[str, Any],
        problem: Problem | None = None,
    ) -> None:
        self._known_model, self.idata, self.record, self._bound = model, idata, record, problem
        self._priors: PriorSet | None = None  # A file holds only their text.
        if model is not None and "observed_data" in idata:
            idata["posterior_predictive"] = lazy_replicates(idata, self._replicates)

    @entry_point
    def _replicates(self) -> np.ndarray:
        sizes, observed = self.idata["posterior"].sizes, self.idata["observed_data"]["history"]
        draws = self._values(sizes["chain"] * sizes["draw"])
        return simulate_all(self._problem, draws, observed.attrs["column"], self.record["seed"])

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
        """False for a saved fit that was opened without its data."""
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
            self._bound = problem
        return self._bound

    @property
    def _can_solve(self) -> bool:
        return self._known_model is not None and self.has_data

    @property
    def _parameters(self) -> Parameters:
        """If the model cannot be bound to its data, only their names and labels."""
        if self._can_solve or "labels" not in self.record:
            return self._problem.parameters
        return {name: Parameter(labels=names) for name, names in self.record["labels"].items()}

    @property
    def findings(self) -> list[Finding]:
        """The checks made while sampling; `dc.check` makes more."""
        return [Finding(**finding) for finding in self.record["findings"]]

    @property
    def _verdict(self) -> Finding:
        """The first reason not to take the draws for the posterior's, or else their convergence."""
        findings = self.findings
        return next((f for f in findings if f.topic in _DECISIVE and not f.passed), findings[0])

    @property
    def converged(self) -> bool:
        """Whether the chains converged, and any approximation that they rest on held."""
        return self._verdict.passed

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, s.d., central 90% interval, bulk and tail ESS, and R-hat."""
        draws = self.idata["posterior"]
        table = labels.intervals(labels.to_frame(draws)).join(convergence.ess_and_r_hat(draws))
        return table.rename_axis("parameter")

    def _values(self, count: int, group: str = "posterior") -> list[Values]:
        check_count("draws", count)
        parameters, frame = self._parameters, labels.to_frame(self.idata[group])
        if "first_step" in self.idata and group == "posterior":
            held = self.idata["first_step"]
            frame[held["element"].to_numpy().tolist()] = np.concatenate(held["value"].to_numpy())
        frame = frame[[e for name, p in parameters.items() for e in p.elements(name) if e in frame]]
        rows = frame.iloc[np.linspace(0, len(frame) - 1, min(count, len(frame))).astype(int)]
        return [
            as_values(parameters, self.record["fixed"] | row) for row in rows.to_dict("records")
        ]

    def draws(self, count: int = 200) -> list[dict[str, Any]]:
        """Evenly spaced draws of every parameter, as `simulate` and `loglik` take them."""
        parameters = self._parameters
        return [labelled(parameters, values) for values in self._values(count)]

    def derive(self, function: Callable[[dict[str, Any]], Any], draws: int = 200) -> pd.DataFrame:
        """The posterior of any function from parameters to a number, Series or table."""

        def flat(params: dict[str, Any]) -> pd.Series:
            result = function(params)
            return result.stack() if isinstance(result, pd.DataFrame) else pd.Series(result)

        with single_blas_thread():
            results = pd.DataFrame([flat(params) for params in self.draws(draws)])
        return self._marked(labels.intervals(results))

    def decisions(self, states: pd.DataFrame, draws: int = 200) -> pd.DataFrame:
        """`model.decisions` at the posterior: means, and 90% intervals in `_q05` and `_q95`."""
        refined = "refinements" in storage.approximation_in(self.idata)
        model = self._problem.model if refined or self.has_data else self.model
        return self._marked(decision_intervals(model.decision_rule(states), self.draws(draws)))

    def predictive_check(self) -> pd.DataFrame:
        """Statistics of the data beside their posterior predictive medians and 90% intervals."""
        return predictive_table(self.idata["predictive_check"])

    def predict(self, seed: int | None = None) -> pd.DataFrame:
        """Simulated data for the same people, at one random posterior draw."""
        rng, draws = np.random.default_rng(seed), self._values(200)
        return self._problem.replicate(draws[rng.integers(len(draws))], rng)

    def type_probabilities(self, draws: int = 200) -> pd.DataFrame:
        """Each person's posterior probability of each unobserved type."""
        problem = self._problem
        if not isinstance(problem, HasTypes):
            raise InputError(NO_TYPES)

        def at(values: Values) -> np.ndarray:
            return softmax(
                evaluate(problem.type_logliks(as_tensors(problem.parameters, values)))[0], axis=0
            )

        with single_blas_thread():
            mean = np.mean(run_all(at, self._values(draws)), axis=0)
        people = problem.data["id"].unique() if approximation_of(problem) else problem.ids
        names = self.idata["posterior"].coords.get("type_shares_label", type_labels(len(mean)))
        return pd.DataFrame(mean.T, people, np.asarray(names).tolist())

    def person_parameters(self, draws: int = 200) -> pd.DataFrame:
        """Each person's posterior mean and s.d. (`NAME_sd`) of what differs between people."""
        problem = self._problem
        if not isinstance(problem, DeclaredProblem):
            raise InputError("Only a declared model has parameters by person.")

        def moments(values: Values) -> dict[str, np.ndarray]:
            graphs = problem.person_moments(as_tensors(problem.parameters, values))
            if not graphs:
                raise InputError("No parameter of this model differs between people.")
            return dict(zip(graphs, evaluate(*graphs.values())))

        with single_blas_thread():
            by_draw = run_all(moments, self._values(draws))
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
        """Outcomes without and with a policy, and their difference, with 90% credible intervals.

        The model is solved again at each draw, and the intervals show doubt about the parameters.

        Args:
            policy: A `Policy`, a dictionary of parameter changes, or a name in `model.policies()`.
            outcomes: A function from simulated data to numbers by name; by default the model's.
            by: Gives the outcomes for each period, or for each value of columns of your data that
                are constant within a person, or both.
            summary: If false, the draws themselves: a row for each, with the outcomes under
                `"baseline"`, `"policy"` and `"difference"`.
            draws: How many posterior draws.
            seed: For the shocks.
            executor: A Dask client or other executor; by default local cores.
        """
        table = counterfactual(
            self._problem,
            self._values(draws),
            policy,
            outcomes=outcomes,
            by=by,
            summary=summary,
            seed=seed,
            executor=executor,
        )
        return self._marked(table)

    def to_prior(
        self, names: str | Sequence[str] | None = None, *, widen: float = 1.0
    ) -> JointPrior:
        """This posterior as a prior for another study.

        Args:
            names: Parameters or elements; by default all that were free.
            widen: Multiplies the spread.
        """
        draws = labels.to_frame(self.idata["posterior"])
        return carried_prior(draws, self.record, names, self._posterior).widen(widen)

    def _posterior(self) -> Posterior:
        stated = {name: self.record["priors"][name] for name in self.record["given_priors"]}
        priors = self._priors or PriorSet(self._problem, stated, self.record["fixed"])
        return Posterior(self._problem, priors)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write netCDF that holds no data and no ids, and beside it `NAME.microdata.h5` with both.

        Share the second only as you may share the data.
        """
        write_together(self._files(writable(path, overwrite)))

    def _files(self, path: Path) -> list[File]:
        model = self._known_model
        built_in = self.record.get("built_in") or bool(model and storage.is_built_in(model))
        record = self.record | {"built_in": built_in, "weights_hash": self._weights_hash()}
        if self._bound is not None:
            record["labels"] = {name: p.labels for name, p in self._bound.parameters.items()}
        tree = self.idata.copy()
        if self._bound is not None and self._bound.traits is not None:
            tree["traits"] = storage.data_to_dataset(self._bound.traits.reset_index(names="id"))
        return storage.files_of(tree, record, path)

    def _weights_hash(self) -> str | None:
        if "weights_hash" in self.record or "weights" not in self.idata:
            return self.record.get("weights_hash")
        return weights_hash(self.idata["weights"]["weight"].to_numpy())

    @entry_point
    def _verify_model(self) -> None:
        """By the log-likelihood at the first draw or, without the data, by its name and options."""
        if self.has_data:
            params = as_tensors(self._parameters, self._values(1)[0])
            given = evaluate(self._problem.weighted_loglik(params))[0].sum()
            stored = self.record["first_draw_loglik"]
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

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table from chains that did not converge says so wherever it is printed."""
        table.attrs["converged"] = self.converged
        if not self.converged:
            warn("The fit has not converged. Do not report these figures.")
            table.columns = table.columns.set_names(["NOT CONVERGED", *table.columns.names[1:]])
        return table

    def __repr__(self) -> str:
        lines = [f"Posterior of {self.record['model']}", table_text(self.summary())]
        findings = (f"{finding.verdict} {finding.remedy}".strip() for finding in self.findings)
        return "\n".join([*lines, *findings, *self.record["notes"]])


def weights_hash(weights: np.ndarray) -> str:
    """In single precision, which the rounding of their scaling hardly reaches."""
    return data_hash(pd.DataFrame({"weight": weights.astype(np.float32)}))
