"""Checking tables against a declared model, and finding each row's discrete state."""

import numpy as np

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.state_space import StateSpace

BELOW_LIMIT = "must be above the borrowing limit, {}, or nothing is left to consume"


def check_wealth(model: SavingDeclaration, table: Checker, optional: bool = False) -> np.ndarray:
    """A limit that is a function is checked later, once there are parameter values."""
    noted = len(table.notes)
    wealth = table.number("wealth", optional=optional)
    if not callable(model.borrowing_limit) and model.borrowing_limit >= 0:
        last = table.clean[model.time].to_numpy() == model.times[-1]
        owed = model.borrowing_limit
        below = wealth <= np.where(last, 0.0, -owed)
        limit = f"{-owed:g} (0 in the last period)" if owed else "0"
        table.report(below, "wealth", BELOW_LIMIT.format(limit))
        if below.any():
            del table.notes[noted:]  # They would say that the negative values were used.
    if model.max_wealth is not None:
        beyond = f"is beyond the grid, which was made for max_wealth={model.max_wealth:g}"
        table.report(wealth > model.max_wealth, "wealth", f"{beyond}; raise that, or leave it out")
    return wealth


def report_below_limit(
    table: Checker, rows: np.ndarray, wealth: np.ndarray, lowest: np.ndarray
) -> None:
    """Raise if any of these rows' wealth is at or below its lowest saving."""
    below = wealth <= lowest
    if below.any():
        faulty = np.isin(np.arange(len(table.person)), rows[below])
        limit = f"which is {lowest[below][np.argmin(rows[below])] + 0:g} in the first row shown"
        table.problems.clear()  # Of a call at other parameter values.
        table.report(faulty, "wealth", BELOW_LIMIT.format(limit))
        table.finish()


def follow_states(
    model: SavingDeclaration,
    space: StateSpace,
    entry: np.ndarray,
    table: Checker,
    choice: np.ndarray,
    digits: np.ndarray,
) -> np.ndarray:
    """Each row's discrete state, or -1 if its own columns and the earlier rows leave several.

    Later rows are not consulted: a row that counted only when later choices revealed its state
    would be selected on its outcome.
    """
    count, states = len(choice), len(space.period)
    continues = np.r_[~table.first[1:], False]
    known = np.full(count, -1)
    unreachable, infeasible = np.zeros((2, count), dtype=bool)
    row, state = np.flatnonzero(table.first), entry
    while len(row):
        agrees = ((space.digits(state) == digits[row]) | (digits[row] < 0)).all(axis=1)
        unreachable[row] = True
        row, state = row[agrees], state[agrees]
        unreachable[row] = False
        alone = np.bincount(row, minlength=count)[row] == 1
        known[row[alone]] = state[alone]

        seen = choice[row, None]
        possible = space.feasible[state] & (
            (np.arange(space.feasible.shape[1]) == seen) | (seen < 0)
        )
        at, chosen = np.nonzero(possible)
        infeasible[row] = True
        infeasible[row[at]] = False
        going_on = continues[row[at]]
        at, chosen = at[going_on], chosen[going_on]
        pairs = (row[at, None] + 1) * states + space.target[state[at], chosen]
        row, state = np.divmod(np.unique(pairs), states)

    table.report(infeasible, model.choice, "holds a choice that is not feasible in its state")
    given = (digits[unreachable] >= 0).any(axis=0)
    table.report(
        unreachable,
        " or ".join(name for name, filled in zip(model.states, given) if filled),
        "cannot follow from the previous row's state and choice by the model's laws of motion",
    )
    table.finish()
    return known
