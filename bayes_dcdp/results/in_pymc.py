"""`dc.observe`: a model as an observed variable of the user's own PyMC model.

The variable has an entry for each person. Its log density is her log-likelihood, whatever its value,
so LOO leaves out one person at a time. Its value is one number that sums her up, as in `replicates`,
and drawing it simulates the sample, so predictive plots set that number against its copies.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.base import Model, Problem, bind_and_warn, check_model
from bayes_dcdp.core.parameters import Tensors, Values, as_tensors, elements_of
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.inference.posterior.provenance import portable
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.results import storage
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.observations import Observations
from bayes_dcdp.results.replicates import observed_dataset, person_statistic
from bayes_dcdp.runtime.settings import entry_point

_RECORD = "_record_text"  # PyMC passes on no attributes, so the record travels as a coordinate.


@entry_point
def observe(
    model: Model, params: Mapping[str, Any], data: pd.DataFrame, name: str = "history"
) -> TensorVariable:
    """Add a model's likelihood to the open `pm.Model`, as an observed variable.

    `pm.compute_log_likelihood`, `pm.sample_posterior_predictive` and ArviZ then work as usual, and
    `dc.table` and `dc.compare` take what `pm.sample` returns.

    Args:
        model: A built-in model or a `DynamicModel`.
        params: Every parameter. Any of them, or an element such as `"offer[south]"`, may be symbolic.
        data: A table in the model's columns.
        name: The variable's. The model's free parameters are recorded as `NAME_parameters`.
    """
    import pymc as pm

    context = pm.Model.get_context(error_if_none=False)
    if context is None:
        raise InputError("Call dc.observe inside a `with pm.Model():` block.")
    check_model(model)
    problem = bind_and_warn(model.exact(), data)
    given = model.usable(params, problem.parameters)
    tensors = as_tensors(problem.parameters, given)
    start, near = _at_two_points(tensors, context)
    fixed = _constants(problem, start, near)
    free = [element for element in elements_of(problem.parameters) if element not in fixed]
    if not free:
        raise InputError("No parameter is a PyMC variable. Use model.loglik to evaluate the model.")
    varying = [key for key in tensors if set(context.free_RVs) & set(ancestors([tensors[key]]))]

    def complete(arguments: tuple[Any, ...], rest: Mapping[str, Any]) -> dict[str, Any]:
        """PyMC gives each argument a leading axis for the people."""
        shapes = [tensors[key].type.shape for key in varying]
        return {**rest, **{k: a.reshape(s) for k, a, s in zip(varying, arguments, shapes)}}

    people = storage.person_labels(problem)
    observed = observed_dataset(problem, start, people)["history"]
    column = observed.attrs["column"]
    lacks_statistic = not column and len(people) > 1
    if lacks_statistic:
        observed = xr.DataArray(np.zeros(len(people)), {"person": people})

    @entry_point
    def logp(value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        """A likelihood with one term for everyone is shared among the statistics observed."""
        by_person = problem.loglik(complete(arguments, tensors))
        return (
            pt.repeat(by_person / observed.size, observed.size) if len(people) == 1 else by_person
        )

    @entry_point
    def random(*arguments: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        if lacks_statistic:
            raise InputError("No column of these data sums a person up. Use model.simulate.")
        return person_statistic(problem, problem.replicate(complete(arguments, start), rng), column)

    record = storage.record_of(problem.with_attributes(model=model))
    record |= {
        "fixed": fixed,
        "notes": problem.notes,
        "observations": asdict(Observations.of_problem(problem)),
    }
    (axis,) = observed.dims
    context.add_coords(
        {
            f"{name}_{axis}": observed[axis].to_numpy(),
            f"{name}_element": free,
            f"{name}{_RECORD}": [json.dumps(portable(record))],
        }
    )
    pm.Data(f"{name}_record", np.zeros(1), dims=f"{name}{_RECORD}")
    positions = np.flatnonzero(np.isin(elements_of(problem.parameters), free))
    pm.Deterministic(f"{name}_parameters", _flat(tensors)[positions], dims=f"{name}_element")
    cores = [f"(n{i})" if tensors[key].ndim else "()" for i, key in enumerate(varying)]
    return pm.CustomDist(
        name,
        *(tensors[key] for key in varying),
        logp=logp,
        random=random,
        signature=f"{','.join(cores)}->()",
        observed=observed.to_numpy(),
        dims=f"{name}_{axis}",
    )


def _flat(tensors: Tensors) -> TensorVariable:
    return pt.concatenate([pt.atleast_1d(tensor) for tensor in tensors.values()])


def _at_two_points(tensors: Tensors, context: Any) -> list[Values]:
    """The parameters at the PyMC model's starting point, and at one near it."""
    graphs = context.replace_rvs_by_values(list(tensors.values()))
    function = context.compile_fn(
        graphs, inputs=context.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    rng = np.random.default_rng(0)
    start = context.initial_point(random_seed=0)
    near = {
        key: value
        + (
            rng.uniform(0.01, 0.1, value.shape).astype(value.dtype)
            if value.dtype.kind == "f"
            else 1
        )
        for key, value in start.items()
    }
    return [dict(zip(tensors, map(np.asarray, function(point)))) for point in (start, near)]


def _constants(problem: Problem, start: Values, near: Values) -> dict[str, float]:
    """The elements that do not move with the PyMC model's variables."""
    first, second = (np.concatenate([np.ravel(v) for v in at.values()]) for at in (start, near))
    return {
        e: float(a) for e, a, b in zip(elements_of(problem.parameters), first, second) if a == b
    }


def as_result(result: Any) -> Any:
    """A `Fit` for tables and comparisons, if this is what `pm.sample` returned; otherwise itself."""
    if not isinstance(result, xr.DataTree):
        return result
    coords = result["constant_data"].coords if "constant_data" in result else {}
    names = [str(key).removesuffix(_RECORD) for key in coords if str(key).endswith(_RECORD)]
    if len(names) != 1 or f"{names[0]}_parameters" not in result.get("posterior", ()):
        raise InputError(
            "Pass all of what pm.sample returned, for a PyMC model with exactly one dc.observe."
        )
    (name,) = names
    groups = {
        group: _by_element(result[group].to_dataset(), name)
        for group in ("posterior", "prior")
        if group in result
    }
    finding = convergence.convergence(groups["posterior"], result["sample_stats"].to_dataset())
    record = json.loads(coords[f"{name}{_RECORD}"].item()) | {"findings": [asdict(finding)]}
    return Fit(None, xr.DataTree.from_dict(groups), record)


def _by_element(draws: xr.Dataset, name: str) -> xr.Dataset:
    """The model's free elements, and then the user's variables that are not among them."""
    ours = draws[f"{name}_parameters"].to_dataset(dim=f"{name}_element")
    known = to_frame(ours).to_numpy().T
    others = draws.drop_vars(f"{name}_parameters")
    for key, values in to_frame(others[[k for k, v in others.items() if v.ndim <= 3]]).items():
        if key not in ours and not (known == values.to_numpy()).all(axis=1).any():
            ours[key] = ("chain", "draw"), values.to_numpy().reshape(draws.sizes["chain"], -1)
    return ours
