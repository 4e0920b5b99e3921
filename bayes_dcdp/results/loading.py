"""`dc.load`: a saved fit, with its model and its data where they can be had."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayes_dcdp import models
from bayes_dcdp.core.base import Model, check_model
from bayes_dcdp.core.parameters import as_tensors
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.read import read
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.errors import FitWarning, InputError, warn
from bayes_dcdp.inference.posterior.provenance import data_hash, portable_options
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results import storage
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.replicates import observed_dataset
from bayes_dcdp.results.result import Result, weights_hash
from bayes_dcdp.runtime.settings import entry_point

if TYPE_CHECKING:
    from bayes_dcdp.engine.problems.saving import SavingProblem


@entry_point
def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    data: pd.DataFrame | str | os.PathLike[str] | None = None,
) -> Fit | Estimate:
    """Open a saved fit or estimate.

    Without the model or the data, the draws, checks and tables are there, but not predictions or
    counterfactuals.

    Args:
        path: A file that `save` wrote.
        model: A model of your own, whose code the file does not hold.
        data: The table that was fitted, or its file, or the microdata file that `fit.save` wrote.
            Other data are refused. By default the microdata file beside the fit, if there is one.
    """
    file = Path(os.path.expanduser(path))
    tree, record = storage.read(file)
    result = Estimate if record.get("estimator") == "classical" else Fit
    if model is not None:
        check_model(model)
    is_built_in = record["built_in"] and (model is None or _is_as_recorded(model, record))
    if is_built_in:
        model = models.by_name(record["model"]).restore(record["options"])

    if isinstance(data, str | os.PathLike) and str(data).endswith(storage.MICRODATA):
        storage.add_microdata(tree, Path(os.path.expanduser(data)))
    elif data is not None:
        table = read(data) if isinstance(data, str | os.PathLike) else data
        _add_table(result(model, tree, record), table)
    elif "constant_data" not in tree and storage.microdata_beside(file).exists():
        try:
            storage.add_microdata(tree, storage.microdata_beside(file))
        except InputError as error:
            warn(f"{error} The fit was opened without its data.")

    fit = result(model, tree, record)
    if model is None or is_built_in:
        return fit
    try:
        fit._verify_model()
    except InputError as mismatch:
        if not (record.get("upgraded") and isinstance(model, Declaration)):
            raise
        try:
            fit = result(_as_first_released(model), tree, record)
            fit._verify_model()
        except InputError:
            if not (model.saves and _agrees_where_all_is_seen(fit)):
                raise mismatch from None
            warn(
                "The release that made this fit left out rows whose state was in doubt, or allowed "
                "a borrowing limit that is now refused. Its draws stand, but whatever computes the "
                "likelihood again uses today's. Fit it again."
            )
            return fit
        warn(
            "The release that made this fit took late entrants to start afresh, and counted a "
            "shared process once for each person. It was opened with that likelihood. Fit it again."
        )
    return fit


def _as_first_released(model: Declaration) -> Model:
    """The model with the likelihood under which fits of formats 1 and 2 were drawn."""
    seen = {name: process for name, process in model.processes.items() if not process.hidden}
    unshared = {name: replace(process, market="id") for name, process in seen.items()}
    return model.with_options(start_at_entry=True, states=unshared)


def _agrees_where_all_is_seen(fit: Result) -> bool:
    """With saving, formats 1 and 2 share today's likelihood only for people with complete rows."""
    if not (fit.has_data and fit.model.name == fit.record["model"]):
        return False
    problem = cast("SavingProblem", fit._problem)
    (given,) = evaluate(problem.weighted_loglik(as_tensors(problem.parameters, fit._typical(1)[0])))
    stored = fit.idata["log_likelihood"]["history"].to_numpy()[0, 0]
    compared = problem.fully_seen & np.isfinite(given)
    return np.allclose(given[compared], stored[compared], rtol=1e-6, atol=1e-6)


def _is_as_recorded(model: Model, record: dict[str, Any]) -> bool:
    """A built-in model is known by its options, and its solver may have been refined since.

    An option that was added after the file was written takes the value that the file implies.
    """
    if not (storage.is_built_in(model) and model.name == record["model"]):
        return False
    given, fitted = portable_options(model), portable_options(model.restore(record["options"]))
    return all(given[name] == fitted[name] for name in given if name in record["options"])


def _add_table(fit: Result, table: pd.DataFrame) -> None:
    """Put into the fit's tree what its microdata file would have."""
    tree, record = fit.idata, fit.record
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The record has its notes.
        columns = record["weights"], record.get("cluster"), record.get("strata")
        given = bind_for_estimation(fit.model, table, *columns)
    if data_hash(given.data) != record["data_hash"]:
        raise InputError(
            "These are not the data that were fitted: their hash differs. Pass the same rows, "
            "read with the same codes and missing values."
        )
    weights = given.survey_weights
    if weights is not None and weights_hash(weights.to_numpy()) != fit._weights_hash():
        raise InputError(f"The weights in {record['weights']!r} are not those that were fitted.")
    if given.design is not None and given.design.fingerprint() != record["design_hash"]:
        raise InputError("The clusters or strata in these data are not those that were fitted.")
    for name, group in storage.groups_of(given).items():
        if name != "approximation":  # The fit's own is in its file.
            tree[name] = group
    storage.add_traits(tree, given)
    if not isinstance(fit, Fit):
        return

    problem = fit._problem
    people = storage.person_labels(problem)
    if tree["log_likelihood"].sizes["person"] == len(people):
        tree["log_likelihood"] = tree["log_likelihood"].to_dataset().assign_coords(person=people)
    tree["observed_data"] = observed_dataset(problem, fit._values(1)[0], people)
