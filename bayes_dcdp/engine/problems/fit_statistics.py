"""The statistics of a declared model's predictive check."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import Population
from bayes_dcdp.core.summaries import cell_means, persistence, statistics
from bayes_dcdp.declare.declaration import Declaration

_BINS = 12


def fit_statistics(
    model: Declaration, population: Population, fitted: pd.DataFrame, data: pd.DataFrame
) -> pd.Series:
    """Of `data`, which are the `fitted` data or a simulated copy of them."""
    axis, choice, time = _axis(model, fitted, data), data[model.choice], data[model.time]
    codes = dict(zip(model.choice_codes, map(str, model.choices)))
    columns = {
        title: chosen.where(choice.notna())
        for title, chosen in model.choice_outcomes(choice).items()
    }
    for name in [*(["wealth", "consumption"] if model.saves else []), *model.outcomes]:
        columns[f"mean {name}"] = data[name]
    for name in model.normal_shocks.wages if model.normal_shocks else ():
        wage = data[model.wage_columns[0]].astype(float)
        paid = choice == model.choice_codes[model.index_of(name)]
        columns[f"mean log {model.wage_columns[0]} in {name}"] = np.log(wage).where(paid)
    tables = {
        title: cell_means(population, data, column, axis) for title, column in columns.items()
    }
    if len(codes) > 1:
        steps = fitted[model.time].diff()[fitted["id"].duplicated()]
        step = int(steps.mode().iloc[0]) if len(steps) else 1
        tables |= persistence(population, data, choice, time, codes, step)
    return statistics(tables)


def _axis(model: Declaration, fitted: pd.DataFrame, data: pd.DataFrame) -> pd.Series:
    """The time or, in a stationary model, where that means nothing, bins of a state that is seen."""
    seen = [name for name in model.states if name in fitted and fitted[name].notna().mean() > 0.5]
    if model.periods is not None or not seen:
        return data[model.time]
    state = data[seen[0]]
    if not pd.api.types.is_numeric_dtype(fitted[seen[0]]):
        return state
    edges = np.unique(np.nanquantile(fitted[seen[0]], np.arange(_BINS) / _BINS, method="lower"))
    bins = np.maximum(np.searchsorted(edges, state, side="right") - 1, 0)
    return pd.Series(edges[bins], index=data.index, name=seen[0]).where(state.notna())
