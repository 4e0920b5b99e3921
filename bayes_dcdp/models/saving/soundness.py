"""Whether the tables describe a problem that DC-EGM solves.

Given numbers, `validate` names the first fault. While sampling, `is_sound` rules such values out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.saving.tables import Tables
from bayes_dcdp.models.saving.tree import Tree
from bayes_dcdp.solvers.saving.layout import (
    CHANCE,
    DISCOUNT,
    FLOOR,
    LOWEST,
    RISK,
    SCALE,
    TASTE,
    WEIGHT,
)

_ROUNDING = 1e-9


def _short(tree: Tree, tables: Tables, maximum: Callable[..., Any]) -> Any:
    """By branch: whether borrowing all she may leaves her below next period's limit."""
    least = maximum(tables.budget[:, 0], tables.branches[:, FLOOR])
    allowed = tables.states[:, LOWEST][tree.target]
    return least < allowed - _ROUNDING * (1 + abs(allowed))


def is_sound(tree: Tree, tables: Tables) -> Any:
    """A symbolic truth value. Numbers that are not finite make the solution NaN of themselves."""
    weights = tables.cells[:, WEIGHT]
    faults = [
        tables.states[:, RISK] <= 0,
        tables.states[:, LOWEST] > 0,
        tables.states[:, DISCOUNT] < 0,
        tables.states[:, SCALE] < 0,
        weights[: len(tree.cell_state)] <= 0,
        weights < 0,
        tables.branches[:, CHANCE] < 0,
        tables.returns < 0,
        _short(tree, tables, pt.maximum),
    ]
    return ~pt.stack([fault.any() for fault in faults]).any()


def _refuse(faulty: np.ndarray, message: Callable[[int], str]) -> None:
    if faulty.any():
        raise InputError(message(int(np.argmax(faulty))))


def validate(tree: Tree, tables: Tables) -> None:
    _check_preferences(tree, tables)
    _check_chances(tree, tables)
    _check_budget(tree, tables)


def _check_preferences(tree: Tree, tables: Tables) -> None:
    risk, living = tables.states[:, RISK], len(tree.cell_state)
    taste, weight = tables.cells[:living, TASTE], tables.cells[:living, WEIGHT]
    _refuse(
        ~(risk > 0),
        lambda i: f"Utility is not concave: risk_aversion is {risk[i]:g} and must be above 0.",
    )
    _refuse(
        ~((weight > 0) & np.isfinite(weight)),
        lambda i: (
            f"Utility is not concave in consumption at ({tree.describe_cell(i)}): its multiplier "
            f"is {weight[i]:g}. Keep it positive and finite, as pt.exp(...) does."
        ),
    )
    _refuse(
        ~np.isfinite(taste),
        lambda i: (
            f"The utility is {taste[i]} at ({tree.describe_cell(i)}). Keep it finite, or rule "
            "the choice out with `feasible`."
        ),
    )
    left, shift = tables.cells[living:, WEIGHT], -tables.states[tree.state_count :, LOWEST]
    _refuse(
        ~((left >= 0) & (shift >= 0) & np.isfinite(left + shift)),
        lambda i: (
            f"The bequest at ({tree.describe_cell(tree.dying[i])}) has a weight of {left[i]:g} and a "
            f"shift of {shift[i]:g}. Its utility is concave and defined only if neither is negative."
        ),
    )


def _check_chances(tree: Tree, tables: Tables) -> None:
    chances = tables.chance.reshape(-1, len(tree.space.draws))
    _refuse(
        ~((np.abs(chances.sum(axis=1) - 1) < 1e-6) & (chances >= 0).all(axis=1)),
        lambda i: (
            f"At ({tree.describe_cell(i)}) the probabilities of the shocks are "
            f"{np.round(chances[i], 4).tolist()}. They must be non-negative and sum to 1."
        ),
    )
    _refuse(
        ~(np.isfinite(tables.log_mean + tables.log_sd) & (tables.log_sd >= 0)),
        lambda i: (
            f"At ({tree.describe_cell(tree.move_cell[i])}) log income has a mean of "
            f"{tables.log_mean[i]:g} and an s.d. of {tables.log_sd[i]:g}. Both must be finite, and "
            "the s.d. not negative; list the choices that earn it in `when`."
        ),
    )


def _check_budget(tree: Tree, tables: Tables) -> None:
    lowest, budget, floor = tables.states[:, LOWEST], tables.budget, tables.branches[:, FLOOR]

    def place(branch: int) -> str:
        return tree.describe_cell(tree.branch_cell[branch])

    def saving(branch: int, nodes: np.ndarray) -> float:
        return lowest[tree.cell_state[tree.branch_cell[branch]]] + tables.grid[np.argmax(nodes)]

    _refuse(
        ~((lowest <= 0) & np.isfinite(lowest)),
        lambda i: (
            f"The borrowing limit is {-lowest[i]:g} at ({tree.describe_state(i)}). It is the most "
            "she may owe, so it must be finite and not negative."
        ),
    )
    _refuse(~np.isfinite(floor), lambda i: f"The floor is {floor[i]} at ({place(i)}).")
    if not np.isfinite(tables.grid).all():
        raise InputError(
            "The budget is not finite at the borrowing limit, or income is too large to compute "
            "with. Check both at these parameter values."
        )
    undefined = ~np.isfinite(budget + tables.returns)
    _refuse(
        undefined.any(axis=1),
        lambda i: (
            f"The budget or its slope is not finite at ({place(i)}) when she saves "
            f"{saving(i, undefined[i]):.6g}. Both are needed at any saving from the limit up."
        ),
    )
    falls = tables.returns < 0
    falls[:, :-1] |= np.diff(budget) < -_ROUNDING * np.abs(budget[:, 1:])
    _refuse(
        falls.any(axis=1) | ~(tables.returns > 0).any(axis=1),
        lambda i: (
            f"The budget does not rise with saving at ({place(i)}), from a saving of "
            f"{saving(i, falls[i]):.6g}. Saving more must raise next period's wealth: check its "
            "sign and the interest rate, and phase out what a means test takes away."
        ),
    )
    _refuse(
        _short(tree, tables, np.maximum),
        lambda i: (
            f"At ({place(i)}), saving the least allowed can leave a wealth of "
            f"{max(budget[i, 0], floor[i]):.6g}, below next period's borrowing limit, which needs "
            f"{lowest[tree.target[i]] + 0:.6g} or more. Lower borrowing_limit to what she can surely "
            "repay by the last period, or give a `floor`."
        ),
    )
