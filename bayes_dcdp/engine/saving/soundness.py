"""Whether the tables describe a problem that DC-EGM solves.

Given numbers, `validate` names the first fault. While sampling, `is_sound` rules such values out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.engine.saving.tables import Tables, budget_at
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.saving.layout import (
    CHANCE,
    DISCOUNT,
    FLOOR,
    LOG_C,
    LOWEST,
    RISK,
    SCALE,
    TASTE,
    VALUE,
    WEALTH,
    WEIGHT,
)

_ROUNDING = 1e-9
_HALVINGS, _LEAST_JUMP = 24, 1e-4  # A jump is measured against the grid's step where it lies.
_LEAST_PRECISION = 1e-12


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


def validate(tree: Tree, tables: Tables, values: Values) -> None:
    _check_preferences(tree, tables)
    _check_chances(tree, tables)
    _check_budget(tree, tables)
    _check_continuity(tree, tables, values)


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


def _check_continuity(tree: Tree, tables: Tables, values: Values) -> None:
    """The Euler equation sees only slopes, so nobody would bunch at a jump as she should.

    Steps of the grid over which the budget rises more or less than the slopes at their ends allow
    are halved again and again. A bend then vanishes, and a jump does not.
    """
    count, steps = len(tree.branch_move), np.diff(tables.grid)
    budget, returns = tables.budget[:count], tables.returns[:count]

    def unexplained(rise: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.abs(rise - np.clip(rise, np.minimum(one, other), np.maximum(one, other)))

    least = _LEAST_JUMP * steps + _ROUNDING * np.abs(budget[:, 1:])
    excess = unexplained(np.diff(budget), returns[:, :-1] * steps, returns[:, 1:] * steps)
    branch, node = np.nonzero(excess > least)
    if not len(branch):
        return
    move, cell = tree.branch_move[branch], tree.branch_cell[branch]
    income = np.exp(tables.log_mean[move] + tables.log_sd[move] * tree.branch_shock[branch])
    income *= tree.move_earns[move]
    saving, width = tables.states[tree.cell_state[cell], LOWEST] + tables.grid[node], steps[node]
    low, high = budget[branch, node], budget[branch, node + 1]
    slopes = returns[[branch, branch], [node, node + 1]]
    for _ in range(_HALVINGS):
        width = width / 2
        middle = budget_at(tree, values, move, saving + width, income)
        left, right = (unexplained(rise, *slopes * width) for rise in (middle - low, high - middle))
        saving = np.where(right > left, saving + width, saving)
        low, high = np.where(right > left, [middle, high], [low, middle])
    jump = high - low
    _refuse(
        np.abs(jump) > least[branch, node],
        lambda i: (
            f"The budget {'jumps' if jump[i] > 0 else 'does not rise with saving, but drops'} by "
            f"{abs(jump[i]):.3g} at ({tree.describe_cell(cell[i])}) when she saves "
            f"{saving[i] + width[i]:.4g}. It must be continuous: phase the change in over a range."
        ),
    )


def check_precision(tree: Tree, tables: Tables, pieces: np.ndarray, richest: float) -> None:
    """Far above 1, u(c) is nearly constant, and comparing two values compares their rounding.

    The upper envelope compares them where the grid folds or a floor binds.
    """
    if not np.isfinite(pieces[:, VALUE]).all():
        raise InputError(
            "Utility overflows at these values. Lower risk_aversion, give a floor above 0, or "
            "measure money in units in which consumption is nearer to 1."
        )
    cells = np.flatnonzero(np.diff(tree.first_branch))
    if not len(cells):
        return
    wealth, log_c, value = (pieces[cells, part, 1:] for part in (WEALTH, LOG_C, VALUE))
    state = tables.states[tree.cell_state[cells]]
    floored = tables.budget < tables.branches[:, [FLOOR]]
    compared = np.logical_or.reduceat(floored, tree.first_branch[cells])
    compared[:, 1:] |= np.diff(wealth) < 0
    compared &= wealth <= richest
    variation = tables.cells[cells][:, [WEIGHT]] * np.exp((1 - state[:, [RISK]]) * log_c)
    clear = variation > _LEAST_PRECISION * np.abs(value)
    lost = compared.any(axis=1) & ~(compared & clear).any(axis=1)
    _refuse(
        lost,
        lambda i: (
            f"At ({tree.describe_cell(cells[i])}) differences in utility are lost to rounding, with "
            f"a risk_aversion of {state[i, RISK]:g} and consumption of "
            f"{np.exp(log_c[i, compared[i]].min()):.3g}. Measure money in units in which "
            "consumption is nearer to 1."
        ),
    )
