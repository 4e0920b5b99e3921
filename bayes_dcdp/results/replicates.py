"""The groups that ArviZ's predictive plots read: one number a person, observed and simulated.

Simulating the sample at every draw can take as long as sampling did, so that is left until the
numbers are first asked for, and they are not stored.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import InputError
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread


def person_statistic(problem: Problem, data: pd.DataFrame, column: str) -> np.ndarray:
    """Each person's mean of a column, or share of its commonest value if it holds text.

    Without a column, the statistics of the predictive check.
    """
    if not column:
        return problem.summarise(data).reindex(problem.summarise(problem.data).index).to_numpy()
    values = data[column]
    if not pd.api.types.is_numeric_dtype(problem.data[column]):
        values = values == problem.data[column].mode().iloc[0]
    return values.groupby(data["id"]).mean().reindex(problem.ids).to_numpy(float)


def observed_dataset(problem: Problem, values: Values, people: np.ndarray) -> xr.Dataset:
    """It follows the first column that everyone has and that the model explains."""
    try:
        copy = problem.replicate(values, np.random.default_rng(0))
    except InputError:
        copy = pd.DataFrame()
    columns = problem.data.dropna(axis=1, how="all").columns.intersection(copy.columns, sort=False)
    for column in columns.drop("id") if "id" in columns else ():
        observed, simulated = (person_statistic(problem, d, column) for d in (problem.data, copy))
        if np.isfinite(observed + simulated).all() and (observed != simulated).any():
            return xr.Dataset(
                {"history": ("person", observed, {"column": column})}, {"person": people}
            )
    return xr.Dataset(
        {"history": ("cell", person_statistic(problem, problem.data, ""), {"column": ""})}
    )


class _Replicates(BackendArray):
    def __init__(self, shape: tuple[int, ...], simulate: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self._simulate = shape, np.dtype(float), simulate

    @cached_property
    def _values(self) -> np.ndarray:
        return self._simulate().reshape(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._values.__getitem__
        )

    def __deepcopy__(self, memo: Any) -> "_Replicates":
        return self  # Its numbers never change.

    def __reduce__(self) -> tuple[Any, ...]:
        return _Replicates, (self.shape, self._values.copy)


def simulate_all(problem: Problem, draws: list[Values], column: str, seed: int) -> np.ndarray:
    def one(i: int) -> np.ndarray:
        copy = problem.replicate(draws[i], np.random.default_rng([seed, 7, i]))
        return person_statistic(problem, copy, column)

    with single_blas_thread():
        return np.array([one(0), *run_all(one, range(1, len(draws)))])


def lazy_replicates(tree: xr.DataTree, simulate: Callable[[], np.ndarray]) -> xr.Dataset:
    observed, posterior = tree["observed_data"]["history"], tree["posterior"]
    coords = {"chain": posterior["chain"], "draw": posterior["draw"]}
    shape = (*map(len, coords.values()), len(observed))
    values = indexing.LazilyIndexedArray(_Replicates(shape, simulate))
    variable = xr.Variable([*coords, *observed.dims], values, observed.attrs)
    return xr.Dataset({"history": variable}, coords | dict(observed.coords))
