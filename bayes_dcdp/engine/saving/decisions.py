"""The table of decisions at states that the user gives."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.panel import check_people
from bayes_dcdp.engine.saving.engine import Engine, Points
from bayes_dcdp.engine.saving.panel import check_wealth, report_below_limit
from bayes_dcdp.errors import FitWarning, InputError

_CONSUMPTION_SHARE, _PROBABILITY = 0.005, 0.002  # Errors beyond these are reported.


class DecisionRule:
    """Rows follow the states', then types and choices in the model's order."""

    def __init__(self, model: SavingDeclaration, states: pd.DataFrame) -> None:
        states = as_frame(states, "states")
        self.model, self.table = model, Checker(states, "state", key=None)
        table, types = self.table, model.discrete.type_count
        table.number(model.time, model.times[0], model.times[-1], integer=True)
        wealth = check_wealth(model, table)
        digits = check_people(model.discrete, table)
        row, kind = np.divmod(np.arange(len(wealth) * types), types)
        if model.types and "type" in table:
            row, kind = np.arange(len(wealth)), table.number("type", 1, types, integer=True) - 1
        checked = table.finish()

        self.engine = Engine(model, checked, digits, wealth)
        tree, kind = self.engine.tree, kind.astype(int)
        state = tree.state(tree.entry[row], tree.group[kind, row])
        at, choice = np.nonzero(tree.cell_of[state] >= 0)
        self.row, self.state, self.wealth = row[at], state[at], wealth[row[at]]
        self.points = Points(tree, self.state, self.wealth, choice)

        # Rows of the data may be passed as states, so what the table adds replaces their columns.
        added = {"choice", tidy_name(model.choice), "probability", "value", "consumption"}
        added |= {"type"} if model.types else set()
        shown = states.loc[:, [tidy_name(name) not in added for name in states.columns]]
        rows = shown.iloc[table.clean.index[self.row]].reset_index(drop=True)
        solved = tree.state_columns(self.state)
        rows = rows.assign(**{name: solved[name] for name in model.states if name not in table})
        if model.types:
            rows["type"] = kind[at] + 1
        self.rows = rows.assign(choice=np.array(model.choices)[choice])

    def __call__(self, params: Mapping[str, Any]) -> pd.DataFrame:
        # Errors of measurement play no part in decisions.
        given = {"consumption_error_sd": 0.0, **params} if hasattr(params, "keys") else params
        solution = self.engine.solution(as_values(self.model.all_parameters, given))
        report_below_limit(self.table, self.row, self.wealth, solution.lowest(self.state))
        solution.check_reach(self.state, self.wealth)
        log_probability, consumption, value = solution.decide(self.points)
        # Rounding in the logarithm must not take her past the limit.
        consumption = np.minimum(consumption, self.wealth - solution.lowest(self.state))
        return self.rows.assign(
            probability=np.exp(log_probability), value=value, consumption=consumption
        )


def warn_if_finer_differs(
    table: pd.DataFrame, finer: SavingDeclaration, params: Mapping[str, Any], states: pd.DataFrame
) -> None:
    try:
        other = DecisionRule(finer, states)(params)
    except InputError as error:
        message = f"A finer solver could not check these decisions. {error}"
        warnings.warn(message, FitWarning, stacklevel=3)
        return
    spent = (table["consumption"] / other["consumption"] - 1).abs()
    chance = (table["probability"] - other["probability"]).abs()
    if count := int(((spent > _CONSUMPTION_SHARE) | (chance > _PROBABILITY)).sum()):
        warnings.warn(
            f"A finer solver changes {count:,} of these {len(table):,} rows: consumption by up to "
            f"{spent.max():.1%} and probabilities by up to {chance.max():.2g}. Raise income_nodes "
            "and grid_points. Beside a jump in consumption some difference will remain.",
            FitWarning,
            stacklevel=3,
        )
