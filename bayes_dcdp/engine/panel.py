"""Checking a panel against a declared model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.foreseen import key_cells
from bayes_dcdp.declare.markov import Process
from bayes_dcdp.declare.namespace import call

MOST_BEYOND_GRID = 0.02
FEWEST_SHARING = 3


@dataclass(frozen=True)
class Panel:
    """Rows sorted by person and time; -1 marks what is not seen."""

    person: np.ndarray  # [rows]
    choice: np.ndarray  # [rows]
    digits: np.ndarray  # [rows, states]
    shocks: np.ndarray  # [rows, shocks and processes]: the draw that led to the row
    counted: np.ndarray  # [rows]
    first: np.ndarray  # [people], as a row
    length: np.ndarray  # [people]


def order_rows(model: Declaration, table: Checker) -> None:
    table.period_years = model.period_years
    if model.periods is None:
        table.order_by(model.time, -1e9, 1e9, model.gaps)
    else:
        remedy = "drop rows outside the model's periods"
        table.order_by(model.time, model.periods[0], model.periods[-1], model.gaps, remedy)


def check_keys(model: Declaration, table: Checker) -> None:
    """The columns that say which foreseen path is whose."""
    for key in dict.fromkeys(key for paths in model.paths.values() for key in paths.by):
        if key not in table:
            table.problems.append(f"Column {key!r} is missing; it picks a foreseen path. Add it.")
        elif key not in table.clean:
            table.clean[key] = key_cells(table, key)
            table.constant(key, pd.factorize(table.clean[key])[0])


def check_state(model: Declaration, table: Checker, name: str, optional: bool) -> np.ndarray:
    """A state's column as positions among its values."""
    state = model.states[name]
    if not (isinstance(state, Process) and state.binned):
        before = len(table.problems)
        digits = table.label(name, state.values, optional=optional)
        if isinstance(state, Process) and len(table.problems) > before and table.has_values(name):
            table.problems[-1] += " If the column is continuous, pass binned=True."
        return digits
    levels, values = table.number(name, optional=optional), np.array(state.values)
    seen = ~np.isnan(levels)
    digits = np.where(seen, state.nearest(levels), -1)
    if not state.continuous:
        table.clean[name] = np.where(seen, values[digits], np.nan)
    lowest, highest = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2]]
    beyond = ((levels < lowest) | (levels > highest)).mean()
    if beyond > MOST_BEYOND_GRID:
        table.notes.append(
            f"In {beyond:.0%} of rows {name!r} lies beyond its values, {values[0]:g} to "
            f"{values[-1]:g}, and counts as the nearest end. Widen them."
        )
    return digits


def check_people(model: Declaration, table: Checker) -> np.ndarray:
    """Check covariates and states; return the states' positions, complete in first rows."""
    for name in model.person_columns:
        if name not in table.clean:
            values, before = table.number(name), len(table.problems)
            table.constant(name, values)
            if len(table.problems) > before:
                table.problems[-1] += (
                    " One that changes belongs in `foreseen`, or among the states."
                )
    check_keys(model, table)
    first, digits = table.first, np.full((len(table.person), len(model.states)), -1)
    on_time = model.periods is None or model.start_at_entry
    late = first & ~(on_time | ~(table.clean[model.time].to_numpy() > (model.periods or [0])[0]))
    for i, (name, state) in enumerate(model.states.items()):
        if name in table or state.start is None:
            # A column that is there is taken to be complete, unless the start says otherwise.
            optional = state.hidden or state.start is not None
            digits[:, i] = check_state(model, table, name, optional)
        empty = table.empty(name)
        if state.hidden:
            digits[~first, i] = -1
        if state.start is not None:
            if name in model.continuous:
                digits[first & empty, i] = model.continuous[name].nearest(state.start)
                table.clean[name] = np.where(empty, state.start, table.clean.get(name, 0.0))
            else:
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


def _check_moves(
    model: Declaration, table: Checker, choice: np.ndarray, digits: np.ndarray
) -> None:
    """What terminal choices and exogenous processes allow from one row to the next."""
    follows = ~table.first
    stopped = np.isin(np.roll(choice, 1), np.flatnonzero(model.stops))
    table.report(
        follows & stopped,
        model.choice,
        f"has a row after a terminal choice ({', '.join(map(str, model.terminal))}); a person's "
        "rows end when she stops, so drop the later ones",
    )
    for name, process in model.processes.items():
        now = digits[:, list(model.states).index(name)]
        before = np.roll(now, 1)
        if not process.continuous:
            impossible = follows & (before >= 0) & (now >= 0) & ~process.support[before, now]
            table.report(impossible, name, "makes a move to which its matrix gives probability 0")
        elif process.start is not None:
            table.report(table.empty(name), name, "is needed in every row, as it is continuous")


def _note_shared_processes(model: Declaration, table: Checker) -> None:
    """The likelihood takes people's moves to be independent, which one common price is not."""
    for name, process in model.processes.items():
        if process.parameters(name) and model.fit_transitions and name in table.clean:
            by_period = table.clean[~table.first].groupby(model.time)[name]
            people = by_period.count().mean()
            moves = table.clean[name].nunique() > 1
            if people >= FEWEST_SHARING and moves and by_period.nunique().max() == 1:
                table.notes.append(
                    f"Everyone has the same {name!r} in each period, but its moves count once for "
                    f"each person. Unless you hold its parameters fixed, their intervals are about "
                    f"{people**0.5:.0f} times too narrow."
                )


def _check_foreseen(model: Declaration, table: Checker) -> None:
    """The model's table is what counts, so a column of the same name must agree with it."""
    for name, paths in model.paths.items():
        if name in table:
            data = table.finish()
            expected = paths.at(paths.numbers(data), data[model.time].to_numpy())
            seen = table.number(name, optional=True)
            differs = ~np.isnan(seen) & ~np.isclose(seen, expected, rtol=1e-6, atol=1e-12)
            table.report(differs, name, "differs from the model's foreseen values; mend either")


def check_panel(model: Declaration, table: Checker, choice: np.ndarray | None) -> Panel:
    """`choice` is given by models that code their choices over several columns."""
    if choice is None:
        order_rows(model, table)
        choice = table.label(model.choice, model.choice_codes, names=model.choices)
    digits = check_people(model, table)
    shocks = np.full((len(choice), len(model.shocks)), -1)
    for i, (name, shock) in enumerate(model.shocks.items()):
        if shock.observed:
            shocks[:, i] = table.label(name, shock.values, optional=True)
    moved = [i for i, name in enumerate(model.states) if name in model.processes]
    shocks = np.column_stack([shocks, digits[:, moved]])
    _check_moves(model, table, choice, digits)
    for name, outcome in model.outcomes.items():
        if name not in table.clean:
            seen = table.number(name, positive=outcome.distribution == "lognormal", optional=True)
            allowed = [model.index_of(c) for c in outcome.when or model.choices]
            stray = ~np.isnan(seen) & ~np.isin(choice, [-1, *allowed])
            table.report(
                stray, name, f"must be empty unless the choice is one of {list(outcome.when or ())}"
            )
    _check_foreseen(model, table)
    data: pd.DataFrame = table.finish()
    _note_shared_processes(model, table)
    counted = np.ones(len(choice), dtype=bool)
    if model.counted is not None:
        counted &= np.asarray(call("counted", model.counted, data), dtype=bool)
    first = np.flatnonzero(table.first)
    return Panel(table.person, choice, digits, shocks, counted, first, np.bincount(table.person))
