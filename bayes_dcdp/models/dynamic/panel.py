"""Checking a panel against a declared model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.models.dynamic.declaration import Declaration
from bayes_dcdp.models.dynamic.namespace import call


@dataclass(frozen=True)
class Panel:
    """Rows sorted by person and time; -1 marks what is not seen."""

    person: np.ndarray  # [rows]
    choice: np.ndarray  # [rows]
    digits: np.ndarray  # [rows, states]
    shocks: np.ndarray  # [rows, shocks]
    counted: np.ndarray  # [rows]
    first: np.ndarray  # [people], as a row
    length: np.ndarray  # [people]


def order_rows(model: Declaration, table: Checker) -> None:
    if model.periods is None:
        table.order_by(model.time, -1e9, 1e9, model.gaps)
    else:
        remedy = "drop rows outside the model's periods"
        table.order_by(model.time, model.periods[0], model.periods[-1], model.gaps, remedy)


def check_people(model: Declaration, table: Checker) -> np.ndarray:
    """Check covariates and states; return the states' positions, complete in first rows."""
    for name in model.person_columns:
        if name not in table.clean:
            table.constant(name, table.number(name))
    first, digits = table.first, np.full((len(table.person), len(model.states)), -1)
    on_time = model.periods is None or model.start_at_entry
    late = first & ~(on_time | ~(table.clean[model.time].to_numpy() > (model.periods or [0])[0]))
    for i, (name, state) in enumerate(model.states.items()):
        if name in table or state.start is None:
            # A column that is there is taken to be complete, unless the start says otherwise.
            optional = state.hidden or state.start is not None
            digits[:, i] = table.label(name, state.values, optional=optional)
        empty = table.empty(name)
        if state.hidden:
            digits[~first, i] = -1
        if state.start is not None:
            digits[first & empty, i] = state.values.index(state.start)
            table.report(
                late & empty,
                name,
                "is needed in the first row of anyone who enters after the first period; add it, "
                "or pass start_at_entry=True if everyone starts afresh",
            )
        elif state.hidden and name in table:
            table.report(first & empty, name, "is needed in each first row, as it has no start")
    return digits


def check_panel(model: Declaration, table: Checker, choice: np.ndarray | None) -> Panel:
    """`choice` is given by models that code their choices over several columns."""
    if choice is None:
        order_rows(model, table)
        choice = table.label(model.choice, model.choice_codes)
    digits = check_people(model, table)
    shocks = np.full((len(choice), len(model.shocks)), -1)
    for i, (name, shock) in enumerate(model.shocks.items()):
        if shock.observed:
            shocks[:, i] = table.label(name, shock.values, optional=True)
    for name, outcome in model.outcomes.items():
        if name not in table.clean:
            seen = table.number(name, positive=outcome.distribution == "lognormal", optional=True)
            allowed = [model.index_of(c) for c in outcome.when or model.choices]
            stray = ~np.isnan(seen) & ~np.isin(choice, [-1, *allowed])
            table.report(
                stray, name, f"must be empty unless the choice is one of {list(outcome.when or ())}"
            )
    data: pd.DataFrame = table.finish()
    counted = np.ones(len(choice), dtype=bool)
    if model.counted is not None:
        counted &= np.asarray(call("counted", model.counted, data), dtype=bool)
    first = np.flatnonzero(table.first)
    return Panel(table.person, choice, digits, shocks, counted, first, np.bincount(table.person))
