"""Predictive checks: statistics of the data beside those of simulated copies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread
from bayes_dcdp.runtime.settings import entry_point

PREDICTIVE_DRAWS = 100
_KEYS = ["statistic", "axis", "position"]


def predictive_dataset(problem: Problem, draws: Sequence[Values], seed: int) -> xr.Dataset:
    observed = problem.summarise(problem.data)

    def simulate(item: tuple[int, Values]) -> np.ndarray:
        try:
            copy = problem.replicate(item[1], np.random.default_rng([seed, 2, item[0]]))
        except InputError:  # A prior may reach values at which the model has no solution.
            return np.full(len(observed), np.nan)
        return problem.summarise(copy).reindex(observed.index).to_numpy()

    keys = {
        key: ("cell", np.array(observed.index.get_level_values(key), dtype=str)) for key in _KEYS
    }
    first, *others = enumerate(draws)
    with single_blas_thread():
        simulated = np.array([simulate(first), *run_all(simulate, others)])
    variables = {
        "observed": ("cell", observed.to_numpy()),
        "simulated": (("copy", "cell"), simulated),
    }
    return xr.Dataset(variables, keys)


def predictive_table(check: xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """Each statistic, its predictive median and 90% interval, and whether it falls outside."""
    index = pd.MultiIndex.from_arrays([check[key].to_numpy() for key in _KEYS], names=_KEYS)
    simulated = pd.DataFrame(check["simulated"].to_numpy(), columns=index)
    table = pd.DataFrame({"observed": check["observed"].to_numpy()}, index=index)
    for name, level in [("predicted", 0.5), ("q05", 0.05), ("q95", 0.95)]:
        table[name] = simulated.quantile(level).to_numpy()
    return table.assign(
        outside=(table["observed"] < table["q05"]) | (table["observed"] > table["q95"])
    )


@entry_point
def prior_predictive(
    model: Model,
    data: pd.DataFrame,
    *,
    priors: Any = None,
    fixed: Mapping[str, Any] | None = None,
    draws: int = 100,
    seed: int = 0,
    weights: str | None = None,
) -> pd.DataFrame:
    """The data's statistics beside those that the priors alone predict for the same people.

    Default priors are taken as `describe` lists them, before any neutral widening. `weights`
    names a column of survey weights, as in `dc.sample`.
    """
    check_count("draws", draws)
    problem = bind_for_estimation(model, data, weights)
    prior = PriorSet(problem, priors, fixed)
    values = map(
        Likelihood(problem, prior.space).values, prior.draw(draws, np.random.default_rng(seed))
    )
    check = predictive_dataset(problem, list(values), seed)
    unsolved = int(check["simulated"].isnull().all("cell").sum())
    cause = f"The model cannot be simulated at {unsolved} of the {draws} draws from these priors"
    if unsolved == draws:
        raise InputError(f"{cause}. Call model.simulate at typical values to see why.")
    if unsolved:
        warn(f"{cause}, so the intervals are of the rest.")
    return predictive_table(check)
