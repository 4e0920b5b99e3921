"""`Estimate`: a classical estimate, and what can be done with it."""

import math
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import Values, as_values, elements_of
from bayes_dcdp.core.printing import table_text
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import DO_NOT_REPORT, InputError, listing
from bayes_dcdp.inference.classical.estimate import Estimated, PointEstimate
from bayes_dcdp.inference.classical.sampling_distribution import sampling_draws
from bayes_dcdp.inference.posterior.provenance import portable, versions
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.results import predictive, storage
from bayes_dcdp.results.draws import Draws
from bayes_dcdp.results.own_data import own_sample
from bayes_dcdp.results.replicates import observed_dataset
from bayes_dcdp.results.result import Result
from bayes_dcdp.results.selection import elements_named
from bayes_dcdp.results.to_prior import carried_prior
from bayes_dcdp.runtime.files import File
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.settings import entry_point, entry_points

_TABLES = ("table", "covariance", "maxima")
_SAMPLING = "sampling_distribution"


@entry_points
class Estimate(Result, Estimated):
    """What `dc.mle` and `dc.minimum_distance` return.

    Attributes:
        params: Every parameter, in the form that `simulate` and `loglik` take.
        loglik: The maximum.
        loglik_parts: The maximum split into choices, transitions and outcomes, where it splits.
        covariance: Of the estimates, as `mle_se` is.
        maxima: Each distinct local maximum, with the number of searches that reached it.
        warnings: Local maxima, boundaries and a singular Hessian, in words.
        weights: The column of survey weights, if any.
        cluster: The column of clusters, if any.
        strata: The column of strata, if any.
        notes: What the model left out or assumed for these data.
        rows: The observations that the likelihood counts.
        refinements: How many times the model's solver was refined.
        method: As given to `dc.mle`. Hotz and Miller's has no `loglik`.
    """

    _point: PointEstimate | None = None  # A file holds only the draws that follow from it.

    def __init__(
        self,
        model: Model | None,
        idata: xr.DataTree,
        record: dict[str, Any],
        problem: Problem | None = None,
    ) -> None:
        Result.__init__(self, model, idata, record, problem)
        Estimated.__init__(self, **_restored(record))

    @classmethod
    def _of(cls, model: Model, point: PointEstimate) -> Self:
        """`model` is the user's, before any refinement of its solver."""
        problem = point.problem
        record = storage.record_of(problem.with_attributes(model=model)) | _stored(point)
        record |= {"estimator": "classical", "versions": versions()}
        record["bounds"] = {
            element: portable(bounds)
            for name, parameter in problem.parameters.items()
            for element, bounds in zip(parameter.elements(name), parameter.bounds)
            if element in point.table.index
        }
        estimate = cls(model, xr.DataTree.from_dict(storage.groups_of(problem)), record, problem)
        estimate._point = point
        return estimate

    @property
    def converged(self) -> bool:
        """False if a guard on which the estimates rest has failed; `warnings` says which."""
        return not any(warning.startswith(DO_NOT_REPORT) for warning in self.warnings)

    def summary(self) -> pd.DataFrame:
        """`mle`, and standard errors from the Hessian (`mle_se`), outer product and sandwich.

        With weights, clusters or strata `mle_se` is the sandwich, and there is no outer product.
        Where clusters are few it is wider than `se_sandwich`, as Student's t is than the normal.
        """
        return self.table.copy()

    def _as_prior(self, names: str | Sequence[str] | None) -> JointPrior:
        at_estimate = self._at_estimate()
        draws = self._sampling_distribution()["draws"].to_pandas()[list(self.record["bounds"])]
        chosen = elements_named(draws if names is None else names, list(draws), "free parameter")
        if irregular := [name for name in chosen if math.isnan(self.table["mle_se"][name])]:
            raise InputError(
                f"There is no standard error of {listing(irregular)}, and so no prior. Name other "
                "parameters, or use the posterior."
            )
        samples = []
        if self._can_solve:
            observed = observed_dataset(self._problem, at_estimate, self._problem.ids.to_numpy())
            samples = own_sample(self._problem, observed["history"].attrs["column"])
        return carried_prior(draws, self.record | {"samples": samples}, chosen, None)

    def _at_estimate(self) -> Values:
        try:
            return as_values(self._parameters, self.params)
        except InputError as error:
            raise InputError(f"The model cannot be solved at this estimate. {error}") from None

    def _typical(self, count: int) -> list[Values]:
        check_count("draws", count)
        return [self._at_estimate()]

    def _draws(self, count: int) -> Draws:
        (at_estimate,), parameters = self._typical(count), self._parameters
        sampling, names = self._sampling_distribution(), elements_of(parameters)
        values, probes = (
            [as_values(parameters, dict(zip(names, row))) for row in rows.to_numpy()]
            for rows in (sampling["draws"][:count], sampling["probes"])
        )
        return Draws(values, at_estimate, probes)

    @entry_point
    def _sampling_distribution(self) -> xr.Dataset | xr.DataTree:
        """It is drawn when first needed, since a boundary costs several more maximisations."""
        if _SAMPLING not in self.idata:
            assert self._point is not None
            with single_blas_thread():
                sampling = sampling_draws(self._point)
            self.idata[_SAMPLING] = xr.Dataset(
                {
                    "draws": (("draw", "element"), sampling.draws.to_numpy()),
                    "probes": (("probe", "element"), sampling.probes.to_numpy()),
                },
                {"element": sampling.draws.columns.to_numpy(str)},
            )
        return self.idata[_SAMPLING]

    def _predictive_dataset(self) -> xr.Dataset | xr.DataTree:
        if "predictive_check" not in self.idata:
            draws = self._draws(predictive.PREDICTIVE_DRAWS).values
            self.idata["predictive_check"] = predictive.predictive_dataset(self._problem, draws, 0)
        return self.idata["predictive_check"]

    @entry_point
    def _files(self, path: Path) -> list[File]:
        if "first_draw_loglik" not in self.record:
            try:
                self._at_estimate()
            except InputError:  # A step of the estimator failed, and only its table is kept.
                self.record["first_draw_loglik"] = None
            else:
                self._sampling_distribution()
                self.record["first_draw_loglik"] = self._first_draw_loglik()
        return super()._files(path)

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["classical"] = True
        return super()._marked(table)

    def __repr__(self) -> str:
        title = self.record["model"]
        if math.isfinite(self.loglik):
            title += f": log-likelihood {self.loglik:.3f}"
        return "\n".join([title, table_text(self.table, 4), *self.notes, *self.warnings])


def _stored(estimated: Estimated) -> dict[str, Any]:
    """Its fields as JSON can hold them."""
    values = {field.name: getattr(estimated, field.name) for field in fields(Estimated)}
    return portable(values | {name: values[name].to_dict("split") for name in _TABLES})


def _restored(record: dict[str, Any]) -> dict[str, Any]:
    """Undoes `_stored`. JSON has null for any number that is not finite."""

    def number(value: float | None) -> float:
        return math.nan if value is None else value

    values = {field.name: record[field.name] for field in fields(Estimated) if field.name in record}
    values |= {
        name: pd.DataFrame(**values[name]).fillna(math.nan).infer_objects() for name in _TABLES
    }
    values["table"] = values["table"].rename_axis("parameter")
    values["loglik"] = number(values["loglik"])
    for name in ("loglik_parts", "statistics"):
        values[name] = {key: number(value) for key, value in values.get(name, {}).items()}
    values["params"] = {
        name: pd.Series(value, name=name, dtype=float) if isinstance(value, dict) else number(value)
        for name, value in values["params"].items()
    }
    return values
