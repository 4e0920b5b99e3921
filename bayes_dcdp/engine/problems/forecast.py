"""Simulating a panel's later rows, for people whose earlier rows have been seen."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import constant_columns
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.simulation.simulate import Simulator
from bayes_dcdp.errors import InputError


def forecasting(problem: DeclaredProblem, is_later: np.ndarray) -> DeclaredProblem:
    """The problem whose `data`, `replicate` and `summarise` cover only the rows marked as later.

    Each person starts in the state that her first later row shows. Her type, and any state that the
    row does not show, are drawn given all her earlier rows, and not given anything that she does later.
    """
    model, data = problem.definition, problem.data
    is_opening = is_later & ~data["id"].where(is_later).duplicated().to_numpy()
    decided = {model.choice, *model.outcomes, *model.recorded_columns}
    known = {"id", model.time, "wealth", *model.states, *model.shocks, *constant_columns(data)}
    hidden = [name for name in data if name in decided - {"wealth"} or name not in known]
    so_far = data[~is_later | is_opening].copy()
    so_far[hidden] = so_far[hidden].mask(pd.Series(is_opening, data.index), axis=0)
    opening = problem.model.with_options(gaps="sum").bind(so_far).as_fitted_to(problem)
    assert isinstance(opening, DeclaredProblem)

    rows = opening.panel.last
    if model.saves and np.isnan(opening.panel.numbers("wealth")[rows]).any():
        raise InputError(
            "A prediction starts from the wealth in each person's first new row, and some of those "
            "are empty. Drop the new rows that come before her wealth is seen."
        )
    starts = opening.starts_at(rows, given_data=True)
    if starts.model.interpolate:
        exact = starts.model.without_interpolation()
        starts = starts.moved_to(exact, starts.people)
    whole = problem.simulator
    ends = pd.Series(whole.time + whole.length, whole.starts.people["id"].to_numpy())
    length = ends[starts.people["id"]].to_numpy() - starts.people[model.time].to_numpy()
    later = data[is_later].reset_index(drop=True)
    return problem.with_attributes(data=later, simulator=Simulator(starts, np.maximum(length, 1)))
