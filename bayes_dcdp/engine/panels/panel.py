"""Checking a panel against a declared model, and giving it a row for every period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.core.printing import percent
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import call
from bayes_dcdp.engine.panels.markets import shares_of_moves
from bayes_dcdp.engine.panels.people import UNSEEN, check_covariates, check_states, order_rows
from bayes_dcdp.errors import InputError

MOST_UNSEEN_PERIODS = 20  # For each row. More suggest that the time is not in the model's periods.


@dataclass(frozen=True)
class Panel:
    """A row for each period from a person's first to her last, whether or not the data have it.

    Attributes:
        cells: The checked columns. In a period that the data skip, only the time is filled.
        ids: [people].
        person: [rows].
        in_data: [rows] whether the data have the row.
        reported: [rows, choices] the choices that agree with the row; all, where none is seen.
        positions: [rows, states] each state's place in its grid, or UNSEEN.
        draws: [rows, shocks] likewise, for the draws that led to the row.
        move_shares: [rows, processes] how much of the move that led to the row is hers to count.
        counted: [rows] whether the choice adds to the likelihood, or is taken as given.
        first, length: [people] her first row, and the number of her rows.
    """

    cells: pd.DataFrame
    ids: pd.Index
    person: np.ndarray
    in_data: np.ndarray
    reported: np.ndarray
    positions: np.ndarray
    draws: np.ndarray
    move_shares: np.ndarray
    counted: np.ndarray
    first: np.ndarray
    length: np.ndarray

    @property
    def last(self) -> np.ndarray:
        return self.first + self.length - 1

    def numbers(self, column: str) -> np.ndarray:
        """NaN where the column is empty or absent."""
        return self.cells.reindex(columns=[column])[column].to_numpy(float)

    def in_table(self, rows: np.ndarray) -> np.ndarray:
        """Marks these rows among the data's, taking the next one for a period that they skip."""
        place = np.cumsum(self.in_data) - self.in_data
        return np.isin(np.arange(self.in_data.sum()), place[rows])


def reports_of(choice: np.ndarray, count: int) -> np.ndarray:
    """`Panel.reported`, from each row's choice or UNSEEN."""
    return (choice[:, None] == np.arange(count)) | (choice[:, None] == UNSEEN)


def check_panel(model: Declaration, table: Checker, reported: np.ndarray | None = None) -> Panel:
    """A model that codes its choices over several columns orders the rows and gives `reported`."""
    if reported is None:
        order_rows(model, table)
        reported = _check_choices(model, table)
    model.read_wealth(table, optional=True)
    model.read_recorded(table)
    check_covariates(model, table)
    positions = check_states(model, table)
    draws = np.full((len(reported), len(model.shocks)), UNSEEN)
    for i, (name, shock) in enumerate(model.shocks.items()):
        if shock.observed:
            draws[:, i] = table.label(name, shock.values, optional=True)
    reported = _check_outcomes(model, table, reported)
    _check_moves(model, table, reported, positions)
    _check_foreseen(model, table)
    shares = np.ones((len(reported), len(model.processes)))
    for i, name in enumerate(model.processes):
        shares[:, i] = shares_of_moves(model, table, name, positions[:, model.place_of(name)])
    data = table.finish()
    counted = np.ones(len(data), dtype=bool)
    if model.counted is not None:
        counted &= np.asarray(call("counted", model.counted, data), dtype=bool)

    time, first = data[model.time].to_numpy(), np.flatnonzero(table.first)
    length = np.maximum.reduceat(time, first) - time[first] + 1
    _note_what_is_unseen(model, table, int(length.sum()), reported)
    begins = np.cumsum(length) - length
    person = np.repeat(np.arange(len(first)), length)
    row = begins[table.person] + time - time[first][table.person]

    def spread(values: np.ndarray, elsewhere: float) -> np.ndarray:
        full = np.full((len(person), *values.shape[1:]), elsewhere, dtype=values.dtype)
        full[row] = values
        return full

    cells = data.set_axis(row).reindex(np.arange(len(person)))
    cells[model.time] = np.arange(len(person)) + (time[first] - begins)[person]
    return Panel(
        cells=cells,
        ids=pd.Index(data["id"].iloc[first]),
        person=person,
        in_data=spread(np.ones(len(data), dtype=bool), False),
        reported=spread(reported, True),
        positions=spread(positions, UNSEEN),
        draws=spread(draws, UNSEEN),
        move_shares=spread(shares, 1.0),
        counted=spread(counted | (reported.sum(axis=1) > 1), True),
        first=begins,
        length=length,
    )


def _check_choices(model: Declaration, table: Checker) -> np.ndarray:
    if len(model.choices) == 1 and model.choice not in table:
        table.table = table.table.assign(**{model.choice: model.choice_codes[0]})
    optional = model.saves or model.gaps == "sum"
    choice = table.label(model.choice, model.choice_codes, optional=optional, names=model.choices)
    if not model.saves and model.choice in table and not table.has_values(model.choice):
        table.problems.append(f"Column {model.choice!r} is empty in every row. Fill it in.")
    return reports_of(choice, len(model.choices))


def _check_outcomes(model: Declaration, table: Checker, reported: np.ndarray) -> np.ndarray:
    """An outcome or a wage is seen only with some choices, so it narrows an empty choice down."""
    seen_with = {name: outcome.when or model.choices for name, outcome in model.outcomes.items()}
    for name, outcome in model.outcomes.items():
        if name in table.clean:
            continue
        if outcome.distribution == "binary":
            table.flag(name, optional=True)
        else:
            table.number(name, positive=outcome.distribution == "lognormal", optional=True)
    if model.normal_shocks:
        for name in model.wage_columns:
            remedy = "leave it empty where it is not known"
            table.number(name, positive=True, optional=True, remedy=remedy)
            seen_with[name] = list(model.normal_shocks.wages)
    for name, choices in seen_with.items():
        allowed = table.clean[name].isna().to_numpy()[:, None] | model.among(choices)
        stray = reported.any(axis=1) & ~(reported & allowed).any(axis=1)
        table.report(stray, name, f"must be empty unless the choice is one of {list(choices)}")
        reported = reported & allowed
    return reported


def _check_moves(
    model: Declaration, table: Checker, reported: np.ndarray, positions: np.ndarray
) -> None:
    """What terminal choices and exogenous processes allow from one row to the next."""
    if model.terminal and not model.misclassification:
        stopped = reported.any(axis=1) & ~(reported & ~model.stops).any(axis=1)
        table.report(
            ~table.first & np.roll(stopped, 1),
            model.choice,
            f"has a row after a terminal choice ({', '.join(map(str, model.terminal))}); a "
            "person's rows end when she stops, so drop the later ones",
        )
    follows = ~table.first & (table.clean[model.time].diff() == 1).to_numpy()
    for name, process in model.processes.items():
        now = positions[:, model.place_of(name)]
        before = np.roll(now, 1)
        if not process.continuous:
            impossible = follows & (before >= 0) & (now >= 0) & ~process.support[before, now]
            table.report(impossible, name, "makes a move to which its matrix gives probability 0")


def _check_foreseen(model: Declaration, table: Checker) -> None:
    """The model's table is what counts, so a column of the same name must agree with it."""
    for name, paths in model.paths.items():
        if name in table:
            data = table.finish()
            expected = paths.at(paths.numbers(data), data[model.time].to_numpy())
            seen = table.number(name, optional=True)
            differs = ~np.isnan(seen) & ~np.isclose(seen, expected, rtol=1e-6, atol=1e-12)
            table.report(differs, name, "differs from the model's foreseen values; mend either")


def _note_what_is_unseen(
    model: Declaration, table: Checker, periods: int, reported: np.ndarray
) -> None:
    skipped, empty = periods - len(reported), int((reported.sum(axis=1) > 1).sum())
    if model.periods is None and skipped > MOST_UNSEEN_PERIODS * len(reported):
        raise InputError(
            f"The data skip {skipped:,} periods between only {len(reported):,} rows. Column "
            f"{model.time!r} must count the model's periods, one by one."
        )
    if not skipped + empty:
        return
    table.notes.append(
        f"Of {periods:,} periods, {skipped:,} had no row and {empty:,} had no choice, "
        f"{percent((skipped + empty) / periods)} in all. The likelihood sums over what may have "
        "happened in them, which is right if they are missing at random."
    )
    if skipped and model.terminal:
        table.notes.append(
            "Rows that end without a terminal choice are taken to end for no reason. If they end "
            "because someone stopped in a period that has no row, add that row."
        )
