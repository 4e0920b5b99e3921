"""Choice probabilities and values at given states, as a tidy table."""

from collections.abc import Collection, Mapping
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


class Questions:
    """A user's table of states, and a solver for them.

    A *question* is a row for one type: the one that its column `type` names, or else each in turn.

    Attributes:
        row, type: [questions].
        people: The checked rows, which are the solver's entrants.
    """

    def __init__(self, model: Declaration, states: pd.DataFrame) -> None:
        self._model, self._states = model, as_frame(states, "states")
        table, positions = check_situations(model, self._states)
        types = model.types.count if model.types else 1
        self.row, self.type = np.divmod(np.arange(len(positions) * types), types)
        if model.types and "type" in table:
            table.number("type", 1, types, integer=True)
            self.row, self.type = np.arange(len(positions)), table.finish()["type"].to_numpy() - 1
        self.people, self._place_in_states = table.finish(), table.clean.index
        try:
            self.solver = solver_for(model, Entrants.of(model, self.people, positions, self.people))
        except InputError as error:
            if "not among its values" not in str(error):
                raise
            raise InputError(f"{error} Or drop the rows of `states` that cannot occur.") from None

    def shown(self, question: np.ndarray, decided: Collection[str]) -> pd.DataFrame:
        """The user's rows for these questions, with any states left to their starts, and the type.

        Rows of the data may be passed as states, so what was `decided` in them is left out.
        """
        model, states, row = self._model, self._states, self.row[question]
        replaced = {*map(tidy_name, decided), *(["type"] if model.types else [])}
        kept = [tidy_name(name) not in replaced for name in states.columns]
        shown = states.iloc[self._place_in_states[row], kept].reset_index(drop=True)
        for name in sorted({"probability", "value"}.intersection(shown.columns)):
            raise InputError(
                f"The table of decisions adds a column {name!r} of its own. Drop the one in `states` "
                f"or, if the model needs it, spell it {name.title()!r} there."
            )
        given = set(map(tidy_name, states.columns))
        implied = [name for name in model.states if tidy_name(name) not in given]
        shown = shown.assign(**{name: self.people[name].to_numpy()[row] for name in implied})
        return shown.assign(type=self.type[question] + 1) if model.types else shown


class DecisionTable:
    """On the model's own grids. Rows follow the states', then types and choices in their order.

    Each is an average over the population's random coefficients, if there are any.
    """

    def __init__(self, model: Declaration, states: pd.DataFrame) -> None:
        asked = Questions(model, states)
        self._model, self._solver = model, asked.solver
        space, nodes = asked.solver.space, len(model.heterogeneity.nodes)
        classes = (asked.type[:, None] * nodes + np.arange(nodes)).ravel()
        row = np.repeat(asked.row, nodes)
        wealth = asked.people["wealth"].to_numpy(float)[row] if model.saves else None
        self._at = Situations(space.entries[classes, row], asked.solver.group[classes, row], wealth)
        question, choice = np.nonzero(space.feasible_at(self._at.state[::nodes]))
        self._cells = question[:, None] * nodes + np.arange(nodes), choice[:, None]
        decided = ["choice", model.choice]
        decided += ["consumption", "probability", "value"] if model.saves else []
        self._rows = asked.shown(question, decided)
        self._rows["choice"] = pd.Series(model.choices).to_numpy()[choice]

    def __call__(self, params: Mapping[str, Any]) -> pd.DataFrame:
        parameters, weights = self._model.all_parameters, self._model.heterogeneity.node_weights
        if isinstance(params, Mapping | pd.Series):  # Errors in the data play no part in decisions.
            unused = {"consumption_error_sd", "attrition"}.intersection(parameters)
            params = dict.fromkeys(unused, 0.0) | dict(params)
        decided = self._solver.solve(as_values(parameters, params)).decisions(self._at)
        averaged = {name: table[self._cells] @ weights for name, table in decided.items()}
        return self._rows.assign(**averaged)
