"""Choice probabilities and values at given states, as a tidy table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.panels.people import check_situations
from bayes_dcdp.engine.solver import Entrants, Situations
from bayes_dcdp.engine.solvers import solver_for
from bayes_dcdp.errors import InputError


class DecisionTable:
    """On the model's own grids. Rows follow the states', then types and choices in their order.

    Each is an average over the population's random coefficients, if there are any.
    """

    def __init__(self, model: Declaration, states: pd.DataFrame) -> None:
        states = as_frame(states, "states")
        self._model, (table, positions) = model, check_situations(model, states)
        types, self._weights = (
            model.types.count if model.types else 1,
            model.heterogeneity.node_weights,
        )
        row, type_index = np.divmod(np.arange(len(positions) * types), types)
        if model.types and "type" in table:
            row, type_index = (
                np.arange(len(positions)),
                table.number("type", 1, types, integer=True) - 1,
            )
        people = table.finish()
        wealth = people["wealth"].to_numpy(float) if model.saves else None
        richest = 0.0 if wealth is None else float(np.abs(wealth).max())
        try:
            self._solver = solver_for(
                model, Entrants(people, positions, int(people[model.time].max()), richest)
            )
        except InputError as error:
            if "not among its values" not in str(error):
                raise
            raise InputError(f"{error} Or drop the rows of `states` that cannot occur.") from None
        type_index, space, nodes = type_index.astype(int), self._solver.space, len(self._weights)
        place = (type_index[:, None] * nodes + np.arange(nodes)).ravel(), np.repeat(row, nodes)
        state, group = space.entries[place], self._solver.group[place]
        self._at = Situations(state, group, None if wealth is None else wealth[place[1]])
        self._cell = situation, choice = np.nonzero(space.feasible_at(state[::nodes]))

        shown = _shown_columns(model, states).iloc[table.clean.index[row[situation]]]
        given = set(map(tidy_name, states.columns))
        implied = {
            name: people[name].to_numpy()[row[situation]]
            for name in model.states
            if tidy_name(name) not in given
        }
        self._rows = shown.reset_index(drop=True).assign(**implied)
        if model.types:
            self._rows["type"] = type_index[situation] + 1
        self._rows["choice"] = pd.Series(model.choices).to_numpy()[choice]

    def __call__(self, params: Mapping[str, Any]) -> pd.DataFrame:
        parameters = self._model.all_parameters
        if isinstance(params, Mapping | pd.Series):  # Errors in the data play no part in decisions.
            params = dict.fromkeys(
                {"consumption_error_sd", "attrition"} & set(parameters), 0.0
            ) | dict(params)
        decided = self._solver.solve(as_values(parameters, params)).decisions(self._at)
        situation, choice = self._cell
        nodes = situation[:, None] * len(self._weights) + np.arange(len(self._weights))
        return self._rows.assign(
            **{
                name: table[nodes, choice[:, None]] @ self._weights
                for name, table in decided.items()
            }
        )


def _shown_columns(model: Declaration, states: pd.DataFrame) -> pd.DataFrame:
    """Rows of the data may be passed as states, so what was decided in them is left out."""
    replaced = {"choice", tidy_name(model.choice), *(["type"] if model.types else [])}
    replaced |= {"consumption", "probability", "value"} if model.saves else set()
    shown = states.loc[:, [tidy_name(name) not in replaced for name in states.columns]]
    for name in sorted({"probability", "value"}.intersection(shown.columns)):
        raise InputError(
            f"The table of decisions adds a column {name!r} of its own. Drop the one in `states` "
            f"or, if the model needs it, spell it {name.title()!r} there."
        )
    return shown
