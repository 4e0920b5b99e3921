"""Choice probabilities and values at given states, as a tidy table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.logit.engine import Engine
from bayes_dcdp.engine.logit.solution import Solution
from bayes_dcdp.engine.panel import check_keys, check_state
from bayes_dcdp.errors import InputError


def _digits(model: Declaration, table: Checker) -> np.ndarray:
    if model.periods is None:
        table.clean[model.time] = 0
    else:
        table.number(model.time, model.periods[0], model.periods[-1], integer=True)
    for name in model.person_columns:
        table.number(name)
    check_keys(model, table)
    digits = np.zeros((len(table.person), len(model.states)), dtype=np.int64)
    for i, name in enumerate(model.states):
        digits[:, i] = check_state(model, table, name, optional=False)
    return digits


def shown_columns(states: pd.DataFrame, choice: str, types: bool) -> pd.DataFrame:
    """The user's columns, less the choice: rows of the data may be passed as states."""
    made = {"choice", "probability", "value", *(["type"] if types else [])}
    dropped = {"choice", tidy_name(choice)}
    shown = states.loc[:, [tidy_name(name) not in dropped for name in states.columns]]
    clashes = made.intersection(shown.columns)
    if clashes:
        name = min(clashes)
        raise InputError(
            f"The table of decisions adds a column {name!r} of its own. Drop the one in `states` "
            f"or, if the model needs it, spell it {name.title()!r} there."
        )
    return shown


def check_states(model: Declaration, states: Any) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The columns to show, the checked ones, and the states' positions."""
    states = as_frame(states, "states")
    table = Checker(states, "state", key=None)
    digits = _digits(model, table)
    shown = shown_columns(states, model.choice, model.types is not None).iloc[table.clean.index]
    return shown, table.finish(), digits


def choice_rows(
    model: Declaration, shown: pd.DataFrame, row: np.ndarray, kind: np.ndarray, choice: np.ndarray
) -> pd.DataFrame:
    rows = shown.iloc[row].reset_index(drop=True)
    if model.types:
        rows["type"] = kind + 1
    rows["choice"] = pd.Series(model.choices).to_numpy()[choice]
    return rows


def decision_rule(model: Declaration, states: Any) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
    shown, people, digits = check_states(model, states)
    try:
        engine = Engine(model, people, digits)
    except InputError as error:
        if "not among its values" not in str(error):
            raise
        raise InputError(f"{error} Or drop the rows of `states` that cannot occur.") from None
    row, kind, choice = np.nonzero(engine.space.feasible[engine.space.entries.T])
    rows = choice_rows(model, shown, row, kind, choice)
    state, group = engine.space.entries.T.ravel(), engine.group.T.ravel()
    cell = row * model.type_count + kind, choice
    _ = engine.evaluate_tables  # Built now, so that threads need not.

    def rule(params: Mapping[str, Any]) -> pd.DataFrame:
        solution = Solution(engine, as_values(model.all_parameters, params))
        return rows.assign(
            probability=solution.probabilities(state, group)[cell],
            value=solution.choice_values(state, group)[cell],
        )

    return rule
