"""Data that were not fitted: other people, or later rows of the same ones.

With the log-likelihood ℓ and S draws θ of the parameters, a person's log score is

    log (1/S) Σ exp [ℓ(all her rows | θ) − ℓ(her fitted rows | θ)].

The difference is the log probability of her new rows given the fitted ones, which say what her type
and hidden states are likely to be. Someone who was not fitted has no second term.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_dcdp.core.abilities import finer_of
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import (
    Parameters,
    Tensors,
    Values,
    as_tensors,
    as_values,
    elements_of,
    labelled,
    shapes_of,
)
from bayes_dcdp.core.population import read_weights
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame, index_as_columns, tidy_names
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.problems.forecast import forecasting
from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.results.score import Score
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread

_SAME_PEOPLE = 0.95  # The share whose rows match, from which the ids are no coincidence.
_NOTHING_NEW = (
    "These are the data that were fitted, with no new row. Leave out `data` to predict them; "
    "dc.compare_models and dc.kfold score a fit on its own data."
)
_RENUMBER = "If they are other people, give them other ids."


class NewData:
    """Checked against the model and the fit as it is made, before anything is solved.

    Args:
        record: The fit's.
        parameters: Those that were fitted.
        fitted: The fitted problem, unless the fit was opened without its data.

    Attributes:
        problem: The new rows, after the fitted rows of the same people.
    """

    def __init__(
        self,
        model: Model,
        record: Mapping[str, Any],
        parameters: Parameters,
        fitted: Problem | None,
        data: pd.DataFrame,
    ) -> None:
        self._record, self._parameters, self._fitted = record, parameters, fitted
        self._model = model if record.get("refinements") else model.exact()
        table = model.in_own_names(as_frame(data, "data"))
        rows, self._sampling = _without_sampling_columns(model, record, table)
        earlier, rows = (None, rows) if fitted is None else _split(self._model, fitted, rows)
        self._earlier = None if earlier is None else self._bind(earlier)
        self.problem = self._bind(rows if earlier is None else _joined(earlier, rows))
        if data_hash(self.problem.data) == record["data_hash"]:
            raise InputError(_NOTHING_NEW)
        if fitted is not None and fitted.survey_weights is not None and earlier is not None:
            self._sampling.setdefault("weights", fitted.survey_weights)
        if fitted and fitted.design and record.get("cluster") and earlier is not None:
            clusters = pd.Series(fitted.design.cluster, fitted.ids).reindex(self.problem.ids)
            if "cluster" not in self._sampling and clusters.isna().any():
                raise InputError(
                    f"The new people need the column of clusters, {record['cluster']!r}."
                )
            self._sampling.setdefault("cluster", clusters)
        if "weights" in self._sampling:
            weights = self._sampling["weights"].reindex(self.problem.ids)
            if weights.isna().any():
                raise InputError(f"The new people need the column of weights, {weights.name!r}.")
            self.problem.survey_weights = weights / weights.mean()

    def _bind(self, rows: pd.DataFrame) -> Problem:
        problem = self._model.bind(rows)
        for _ in range(self._record.get("refinements", 0)):
            problem = finer_of(problem) or problem
        problem = problem.as_fitted_to(self._fitted)
        problem.refuse_guesses()
        fitted, needed = elements_of(self._parameters), elements_of(problem.parameters)
        if extra := [name for name in needed if name not in fitted]:
            raise InputError(
                f"The new data call for {listing(extra)}, of which the fit has no estimate. Drop the "
                "columns or values that the fitted data did not have."
            )
        if unused := [name for name in fitted if name not in needed]:
            raise InputError(
                f"The new data lack the columns or values behind {listing(unused)}, which the fitted "
                "model needs. Add them, or fit the model without them."
            )
        return problem

    def values(self, fitted: Values) -> Values:
        """The same numbers, in the order in which these data list them."""
        return as_values(self.problem.parameters, labelled(self._parameters, fitted))

    @cached_property
    def _is_new(self) -> np.ndarray:
        data = self.problem.data
        if self._earlier is None:
            return np.ones(len(data), bool)
        return ~_keys(self.problem, data).isin(_keys(self.problem, self._earlier.data))

    @cached_property
    def to_predict(self) -> Problem:
        """Its `data` and its simulated copies are the new rows alone."""
        if self._earlier is None:
            return self.problem
        if not isinstance(self.problem, DeclaredProblem):
            raise InputError(f"The model {self._model.name!r} predicts only other people.")
        return forecasting(self.problem, self._is_new)

    def score(self, draws: Sequence[Values]) -> Score:
        """Of what both the fit and these data explain."""
        problem, values = self.problem, [self.values(draw) for draw in draws]
        rows = int((self._is_new & problem.counted).sum())
        if not rows:
            raise InputError(
                "The new rows show no choice or outcome, so there is nothing to score."
            )
        explains = [part for part in problem.explains if part in self._record["explains"]]
        explains = explains or list(problem.explains)
        logliks = logliks_at(problem, values, explains)
        if self._earlier is not None:
            same_people = problem.ids.get_indexer(self._earlier.ids)
            logliks[:, same_people] -= logliks_at(self._earlier, values, explains)
        if np.isnan(logliks).any():
            raise InputError(
                f"The probability of {np.isnan(logliks).any(axis=0).sum()} people's new rows is "
                "undefined. Check for values far outside the range of the fitted data."
            )
        clusters = self._sampling.get("cluster", pd.Series(problem.ids, problem.ids))
        people = pd.DataFrame(
            {
                "log_score": logsumexp(logliks, axis=0) - np.log(len(draws)),
                "weight": problem.population.weights.to_numpy(),
                "cluster": clusters.reindex(problem.ids).to_numpy(),
            },
            problem.ids.rename("id"),
        )
        return Score(people, tuple(explains), rows, self._model.noun)


def logliks_at(problem: Problem, draws: Sequence[Values], explains: Sequence[str]) -> np.ndarray:
    """Of these parts of the likelihood, unweighted, as [draws, people]."""
    parts = [part for part in problem.explains if part in explains]
    # Held values stay constants, since a model may take a quicker route for them.
    held = {n: v for n, v in draws[0].items() if all(np.array_equal(v, d[n]) for d in draws)}

    def by_person(params: Tensors) -> list[Any]:
        return [problem.loglik_of(as_tensors(problem.parameters, {**params, **held}), parts)]

    function = interpret_named(shapes_of(problem.parameters), by_person)
    with single_blas_thread():
        return np.array(run_all(lambda values: function(values)[0], draws))


def _without_sampling_columns(
    model: Model, record: Mapping[str, Any], data: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The rows with tidy names, and by id the `weights` and `cluster`, if they have the fit's.

    People with a weight of 0 are left out, as they are in a fit.
    """
    rows = index_as_columns(data)
    rows = rows.set_axis(tidy_names(rows.columns), axis=1)
    roles = {role: record.get(role) for role in ("weights", "cluster", "strata")}
    present = {
        role: tidy_name(name) for role, name in roles.items() if name and tidy_name(name) in rows
    }
    sampling = {}
    if "weights" in present:
        sampling["weights"] = read_weights(Checker(rows), present["weights"])
        is_weighed = Checker(rows).clean["id"].map(sampling["weights"]) > 0
        rows = rows.iloc[np.sort(is_weighed.index[is_weighed])]
    if "cluster" in present:
        table = Checker(rows)
        sampling["cluster"] = table.table[present["cluster"]].groupby(table.clean["id"]).first()
    own = set(map(tidy_name, model.columns()))
    return rows.drop(columns=list(set(present.values()) - own)), sampling


def _keys(problem: Problem, rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[["id", *filter(None, [problem.period_column])]])


def _joined(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    rows = pd.concat(
        [part.rename(columns=tidy_name) for part in (later, earlier)], ignore_index=True
    )
    rows.attrs = later.attrs
    return rows


def _split(
    model: Model, fitted: Problem, rows: pd.DataFrame
) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """The fitted rows of the people who have later ones, if any do, and the rows that are new."""
    if "id" not in fitted.data or "id" not in rows:
        return None, rows
    table, time = Checker(rows), fitted.period_column
    ids = table.finish()["id"]
    is_known = ids.isin(fitted.data["id"]).to_numpy()
    if not is_known.any():
        return None, rows

    def fitted_rows(of: pd.Series) -> pd.DataFrame:
        return fitted.data[fitted.data["id"].isin(of)]

    def is_later(ids: pd.Series, times: pd.Series) -> np.ndarray:
        last = fitted.data.groupby("id")[time].max()
        return times.to_numpy() > ids.map(last).astype(float).fillna(-np.inf).to_numpy()

    times = table.table.get(tidy_name(time)) if time else None
    is_counted = times is not None and pd.api.types.is_numeric_dtype(times)
    if times is not None and is_counted and is_later(ids, times).all():
        return fitted_rows(ids), rows

    checked = model.bind(rows).data
    matching = _share_matching(fitted, checked)
    if matching < _SAME_PEOPLE and (is_counted or times is None):
        return None, rows  # Other people, who were numbered in the same way.
    if not matching == 1:
        raise InputError(
            "The new data share ids with the fitted data, but neither repeat those people's rows "
            f"exactly nor only follow them. Pass the fitted rows unchanged, with the later ones. "
            f"{_RENUMBER}"
        )
    new = checked[~_keys(fitted, checked).isin(_keys(fitted, fitted.data))]
    if new.empty:
        raise InputError(_NOTHING_NEW)
    if time and not is_later(new["id"], new[time]).all():
        raise InputError(
            f"Some new rows come before their person's last fitted row. Keep only later ones. {_RENUMBER}"
        )
    earlier = fitted_rows(new["id"])
    return None if earlier.empty else earlier, new


def _share_matching(fitted: Problem, checked: pd.DataFrame) -> float:
    """Of the people with a period in both tables, those whose rows are the same in all such periods."""
    columns = fitted.data.columns.intersection(checked.columns)

    def digests(rows: pd.DataFrame) -> pd.Series:
        numbers = dict.fromkeys(rows[columns].select_dtypes("number"), np.float32)
        hashes = pd.util.hash_pandas_object(rows[columns].astype(numbers), index=False)
        keys = _keys(fitted, rows)
        return hashes.set_axis(keys).groupby(level=keys.names).sum()

    old, new = digests(fitted.data).align(digests(checked), join="inner")
    return float((old == new).groupby(level="id").all().mean())
