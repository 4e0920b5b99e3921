"""Checking what a table says of people: their periods, covariates and states."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import with_ids
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.foreseen import key_cells
from bayes_dcdp.declare.process import Process
from bayes_dcdp.errors import InputError

UNSEEN = -1  # As a position.


def order_rows(model: Declaration, table: Checker) -> None:
    table.period_years = model.period_years
    if model.periods is None:
        table.order_by(model.time, -1e9, 1e9, model.gaps)
    else:
        remedy = "drop rows outside the model's periods"
        table.order_by(model.time, model.periods[0], model.periods[-1], model.gaps, remedy)


def fill_constant(table: Checker, name: str, values: np.ndarray, advice: str = "") -> None:
    """A column that is constant for a person needs to be filled in only one of her rows."""
    by_row = table.constant(name, values, advice)[table.person]
    given = pd.Series(~table.empty(name)).groupby(table.person).transform("any").to_numpy()
    if name in table:
        table.report(~given, name, "is empty; fill it in or drop the row")
    if np.isnan(values).any():
        table.clean[name] = by_row


def check_covariates(model: Declaration, table: Checker) -> None:
    """The numbers that tell people apart, and the columns that pick their paths and markets."""
    for name in model.person_columns:
        if name not in table.clean:
            advice = "one that changes belongs in `foreseen`, or among the states"
            fill_constant(table, name, table.number(name, optional=True), advice)
    keys = [key for paths in model.paths.values() for key in paths.by]
    for key in dict.fromkeys([*keys, *model.key_columns]):
        if key not in table:
            table.problems.append(
                f"Column {key!r} is missing; it picks a foreseen path or a market. Add it."
            )
        elif key not in table.clean:
            table.clean[key] = key_cells(table, key)
            table.constant(key, pd.factorize(table.clean[key])[0])


def check_state(model: Declaration, table: Checker, name: str, optional: bool) -> np.ndarray:
    """A state's column as positions among its values."""
    state = model.states[name]
    if isinstance(state, Process) and state.binned:
        levels = table.number(name, optional=optional)
        return np.where(np.isnan(levels), UNSEEN, state.nearest(levels))
    problems_before = len(table.problems)
    positions = table.label(name, state.values, optional=optional)
    faulty = len(table.problems) > problems_before and table.has_values(name)
    if faulty and isinstance(state, Process) and not state.is_named:
        table.problems[-1] += " If the column is continuous, pass binned=True."
    return positions


def check_states(model: Declaration, table: Checker) -> np.ndarray:
    """[rows, states]: positions, or UNSEEN. Only a state that has a start may lack its column."""
    positions = np.full((len(table.person), len(model.states)), UNSEEN)
    for i, (name, state) in enumerate(model.states.items()):
        can_be_derived = bool(state.origins) or model.steady_state
        if name in table or not can_be_derived:
            optional = can_be_derived or state.hidden or model.gaps == "sum"
            positions[:, i] = check_state(model, table, name, optional)
        if state.hidden:
            positions[~table.first, i] = UNSEEN
    return positions


def check_situations(model: Declaration, rows: pd.DataFrame) -> tuple[Checker, np.ndarray]:
    """Rows that each give a whole state, and their positions. A state may be left to its start."""
    table = Checker(rows, "state", key=None)
    if model.periods is None:
        table.clean[model.time] = 0
    else:
        table.number(model.time, model.periods[0], model.periods[-1], integer=True)
    model.read_wealth(table, optional=False)
    check_covariates(model, table)
    positions = np.zeros((len(table.person), len(model.states)), dtype=np.int64)
    at_start = model.periods is not None and (table.clean[model.time] == model.first_time).all()
    for i, (name, state) in enumerate(model.states.items()):
        if name not in table and len(state.origins) == 1 and (at_start or model.start_at_entry):
            table.table = table.table.assign(**{tidy_name(name): state.start})
        positions[:, i] = check_state(model, table, name, optional=False)
    table.finish()
    return table, positions


def check_people(model: Declaration, people: pd.DataFrame) -> tuple[Checker, np.ndarray]:
    """A table with a row for each person to be simulated, and her states' positions."""
    people = with_ids(as_frame(people, "people"))
    if model.time not in Checker(people):
        people = people.assign(**{model.time: model.first_time})
    table = Checker(people, model.noun.one)
    needed = [*model.person_columns, *model.wealth_columns]
    if absent := [name for name in needed if name not in table]:
        raise InputError(f"Pass people=DataFrame with a column for {', '.join(absent)}.")
    table.report(~table.first, "id", f"repeats; people needs one row per {table.noun}")
    order_rows(model, table)
    model.read_wealth(table, optional=False)
    check_covariates(model, table)
    positions = check_states(model, table)
    table.finish()
    return table, positions
