"""Choice probabilities and values at given states."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Tensors, as_values, shapes_of
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.engine.decisions import shown_columns
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.parameters import parameters_of
from bayes_dcdp.models.welfare.solver import Solver
from bayes_dcdp.models.welfare.women import CHOICES, check_first_rows
from bayes_dcdp.ops.evaluate import interpret_named


def decision_rule(
    model: WelfareOptions, states: pd.DataFrame
) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
    """A value is this year's mean payoff, plus what the choice adds to the future over working.

    It is in dollars. Under a time limit, none of it has been used.
    """
    states, parameters = as_frame(states, "states"), parameters_of(model.agent)
    situations = states.loc[:, [tidy_name(name) != "id" for name in states.columns]]
    solver = Solver(model, check_first_rows(situations, model.max_children), interpolate=False)
    row, kind, choice = np.indices((len(states), 3, len(CHOICES))).reshape(3, -1)
    rows = shown_columns(states, "choice", types=True).iloc[row].reset_index(drop=True)
    rows = rows.assign(type=kind + 1, choice=np.array(CHOICES)[choice])

    def build(params: Tensors) -> list[Any]:
        payoffs, gaps = solver.at(params, solver.state, solver.group, model.nodes[:2])
        return [payoffs[0] + gaps[0], payoffs[1], payoffs[2] + gaps[1], solver.shocks(params)]

    solve = interpret_named(shapes_of(parameters), build)

    def rule(params: Mapping[str, Any]) -> pd.DataFrame:
        values = as_values(parameters, params)
        welfare, log_wage, home, shocks = solve(values)
        odds = np.maximum(solver.best_and_odds([welfare, log_wage, home], shocks)[1], 0)
        worth = np.stack([welfare, np.exp(log_wage + values["wage_sd"] ** 2 / 2), home])
        return rows.assign(probability=odds[choice, kind, row], value=worth[choice, kind, row])

    return rule
