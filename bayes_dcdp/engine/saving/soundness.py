"""Whether the tables describe a problem that DC-EGM solves.

Given numbers, `validate` names the first fault. While sampling, `is_sound` rules such values out.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.normal.covariance import Covariance
from bayes_dcdp.engine.saving.tables import Array, Moves, next_wealth
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.solvers.saving.layout import (
    BRANCH_PROBABILITY,
    DISCOUNT,
    FIRST_MENU,
    FLOOR,
    LOWEST,
    RISK,
    SCALE,
    TASTE,
    WEIGHT,
    Tables,
)

_ROUNDING = 1e-9
_HALVINGS, _LEAST_JUMP = 24, 1e-4  # A jump is measured against the grid's step where it lies.


def _below(wealth: Array, floor: Array, allowed: Array) -> Array:
    least = allowed - _ROUNDING * (1 + abs(allowed))
    return (wealth < least) & (floor < least)


def _short_at_nodes(tree: Tree, tables: Tables) -> Array:
    """By arrival: whether it can happen, and borrowing all she may leaves her below its limit."""
    branch, allowed = tree.arrival_branch, tables.states[:, LOWEST][tree.links.target]
    probability = tables.branches[:, BRANCH_PROBABILITY][branch] * abs(tables.transition)
    short = _below(tables.budget[:, 0][branch], tables.branches[:, FLOOR][branch], allowed)
    return short & (probability > 0)


def _short_at_worst(tree: Tree, tables: Tables, moves: Moves) -> Array:
    """By step: the same for an income below all the nodes, which a simulation may draw."""
    move, allowed = tree.step_move, tables.states[:, LOWEST][tree.step_target]
    short = _below(moves.least_wealth[move], moves.floor[move], allowed)
    return short & ((moves.probability * moves.survival)[move] > 0)


def _menu_probabilities(tree: Tree, tables: Tables) -> Array:
    return tables.states[:, FIRST_MENU : FIRST_MENU + tree.links.menus.shape[1]]


def is_sound(tree: Tree, tables: Tables, moves: Moves) -> Array:
    """A symbolic truth value. Numbers that are not finite make the solution NaN of themselves."""
    weights = tables.cells[:, WEIGHT]
    faults = [
        tables.states[:, RISK] <= 0,
        tables.states[:, LOWEST] > 0,
        tables.states[:, DISCOUNT] < 0,
        tables.states[:, SCALE] < 0,
        tables.acting_discount < 0,
        weights[: len(tree.cell_state)] <= 0,
        weights < 0,
        tables.branches[:, BRANCH_PROBABILITY] < 0,
        moves.survival > 1,
        tables.returns < 0,
        _short_at_nodes(tree, tables),
        _short_at_worst(tree, tables, moves),
    ]
    if tree.model.offers:
        faults.append(_menu_probabilities(tree, tables) < 0)
    return ~pt.stack([fault.any() for fault in faults]).any()


def refuse(faulty: np.ndarray, message: Callable[[int], str]) -> None:
    if faulty.any():
        raise InputError(message(int(np.argmax(faulty))))


def validate(tree: Tree, tables: Tables, moves: Moves, values: Values) -> None:
    _check_shocks(tree.model, values)
    _check_preferences(tree, tables)
    _check_risks(tree, tables, moves)
    _check_budget(tree, tables)
    _check_repayment(tree, tables, moves)
    _check_continuity(tree, tables, moves, values)


def _check_shocks(model: SavingDeclaration, values: Values) -> None:
    model.check_values(values)
    if model.normal_shocks:
        covariance = Covariance(model, model.normal_shocks)
        (matrix,) = evaluate(covariance.matrix(as_tensors(model.all_parameters, values)))
        covariance.check(matrix, values)


def _check_preferences(tree: Tree, tables: Tables) -> None:
    risk, living = tables.states[:, RISK], len(tree.cell_state)
    taste, weight = tables.cells[:living, TASTE], tables.cells[:living, WEIGHT]
    refuse(
        ~(risk > 0),
        lambda i: f"Utility is not concave: risk_aversion is {risk[i]:g} and must be above 0.",
    )
    refuse(
        ~((weight > 0) & np.isfinite(weight)),
        lambda i: (
            f"Utility is not concave in consumption at ({tree.describe_cell(i)}): its multiplier "
            f"is {weight[i]:g}. Keep it positive and finite, as pt.exp(...) does."
        ),
    )
    refuse(
        ~np.isfinite(taste),
        lambda i: (
            f"The utility is {taste[i]} at ({tree.describe_cell(i)}). Keep it finite, or rule "
            "the choice out with `feasible`."
        ),
    )
    left, shift = tables.cells[living:, WEIGHT], -tables.states[tree.state_count :, LOWEST]
    refuse(
        ~((left >= 0) & (shift >= 0) & np.isfinite(left + shift)),
        lambda i: (
            f"The bequest at ({tree.describe_cell(tree.bequeathing[i])}) has a weight of {left[i]:g} and a "
            f"shift of {shift[i]:g}. Its utility is concave and defined only if neither is negative."
        ),
    )


def _check_risks(tree: Tree, tables: Tables, moves: Moves) -> None:
    refuse(
        ~(_menu_probabilities(tree, tables) >= 0).all(axis=1),
        lambda i: f"At ({tree.describe_state(i)}) the probability of an offer is not from 0 to 1.",
    )
    probabilities = moves.probability.reshape(-1, len(tree.space.draws))
    refuse(
        ~((np.abs(probabilities.sum(axis=1) - 1) < 1e-6) & (probabilities >= 0).all(axis=1)),
        lambda i: (
            f"At ({tree.describe_cell(tree.going_on[i])}) the probabilities of the shocks are "
            f"{np.round(probabilities[i], 4).tolist()}. They must be non-negative and sum to 1."
        ),
    )
    refuse(
        ~((moves.survival >= 0) & (moves.survival <= 1)),
        lambda i: (
            f"At ({tree.describe_cell(tree.move_cell[i])}) survival is {moves.survival[i]:g}. It is "
            "the probability of being alive next period, so it must be from 0 to 1."
        ),
    )
    refuse(
        ~(np.isfinite(moves.log_mean + moves.log_sd) & (moves.log_sd >= 0)),
        lambda i: (
            f"At ({tree.describe_cell(tree.move_cell[i])}) log income has a mean of "
            f"{moves.log_mean[i]:g} and an s.d. of {moves.log_sd[i]:g}. Both must be finite, and "
            "the s.d. not negative; list the choices that earn it in `when`."
        ),
    )


def _check_budget(tree: Tree, tables: Tables) -> None:
    lowest, budget, floor = tables.states[:, LOWEST], tables.budget, tables.branches[:, FLOOR]

    def place(branch: int) -> str:
        return tree.describe_cell(tree.branch_cell[branch])

    def saving(branch: int, nodes: np.ndarray) -> float:
        return lowest[tree.cell_state[tree.branch_cell[branch]]] + tables.grid[np.argmax(nodes)]

    refuse(
        ~((lowest <= 0) & np.isfinite(lowest)),
        lambda i: (
            f"The borrowing limit is {-lowest[i]:g} at ({tree.describe_state(i)}). It is the most "
            "she may owe, so it must be finite and not negative."
        ),
    )
    refuse(~np.isfinite(floor), lambda i: f"The floor is {floor[i]} at ({place(i)}).")
    if not np.isfinite(tables.grid).all():
        raise InputError(
            "The budget is not finite at some saving from the borrowing limit up, or income is too "
            "large to compute with. Check both at these parameter values."
        )
    undefined = ~np.isfinite(budget + tables.returns)
    refuse(
        undefined.any(axis=1),
        lambda i: (
            f"The budget or its slope is not finite at ({place(i)}) when she saves "
            f"{saving(i, undefined[i]):.6g}. Both are needed at any saving from the limit up."
        ),
    )
    falls = tables.returns < 0
    falls[:, :-1] |= np.diff(budget) < -_ROUNDING * np.abs(budget[:, 1:])
    refuse(
        falls.any(axis=1) | ~(tables.returns > 0).any(axis=1),
        lambda i: (
            f"The budget does not rise with saving at ({place(i)}), from a saving of "
            f"{saving(i, falls[i]):.6g}. Saving more must raise next period's wealth: check its "
            "sign and the interest rate, and phase out what a means test takes away."
        ),
    )


def _check_repayment(tree: Tree, tables: Tables, moves: Moves) -> None:
    lowest, branch, target = tables.states[:, LOWEST], tree.arrival_branch, tree.links.target

    def unpayable(cell: int, wealth: float, state: int) -> str:
        return (
            f"At ({tree.describe_cell(cell)}), saving the least allowed can leave a wealth of "
            f"{wealth:.6g}, below next period's borrowing limit, which needs {lowest[state] + 0:.6g} "
            "or more. Lower borrowing_limit to what she can surely repay by the last period, or give "
            "a `floor`. Lognormal income can be as good as 0."
        )

    short = _short_at_nodes(tree, tables)
    refuse(
        short & (target >= tree.state_count),
        lambda i: (
            f"At ({tree.describe_cell(tree.branch_cell[branch[i]])}) she may die owing "
            f"{-tables.budget[branch[i], 0]:g}, and the bequest's utility of shift + saving is then "
            "undefined. Make its shift at least the borrowing limit."
        ),
    )
    least = np.maximum(tables.budget[:, 0], tables.branches[:, FLOOR])
    refuse(short, lambda i: unpayable(tree.branch_cell[branch[i]], least[branch[i]], target[i]))
    worst = np.maximum(moves.least_wealth, moves.floor)[tree.step_move]
    refuse(
        _short_at_worst(tree, tables, moves),
        lambda i: unpayable(tree.move_cell[tree.step_move[i]], worst[i], tree.step_target[i]),
    )


def _check_continuity(tree: Tree, tables: Tables, moves: Moves, values: Values) -> None:
    """The Euler equation sees only slopes, so nobody would bunch at a jump as she should.

    Steps of the grid over which the budget rises more or less than the slopes at their ends allow
    are halved again and again. A bend then vanishes, and a jump does not.
    """
    steps, budget, returns = np.diff(tables.grid), tables.budget, tables.returns

    def unexplained(rise: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.abs(rise - np.clip(rise, np.minimum(one, other), np.maximum(one, other)))

    least = _LEAST_JUMP * steps + _ROUNDING * np.abs(budget[:, 1:])
    excess = unexplained(np.diff(budget), returns[:, :-1] * steps, returns[:, 1:] * steps)
    branch, node = np.nonzero(excess > least)
    if not len(branch):
        return
    living, cell = tree.branch_order[branch], tree.branch_cell[branch]  # No heir's budget bends.
    move, shock = tree.branch_move[living], tree.branch_shock[living]
    saving, width = tables.states[tree.cell_state[cell], LOWEST] + tables.grid[node], steps[node]
    low, high = budget[branch, node], budget[branch, node + 1]
    slopes = returns[[branch, branch], [node, node + 1]]
    for _ in range(_HALVINGS):
        width = width / 2
        middle = next_wealth(tree, values, moves, move, saving + width, shock)
        left, right = (unexplained(rise, *slopes * width) for rise in (middle - low, high - middle))
        saving = np.where(right > left, saving + width, saving)
        low, high = np.where(right > left, [middle, high], [low, middle])
    jump = high - low
    refuse(
        np.abs(jump) > least[branch, node],
        lambda i: (
            f"The budget {'jumps' if jump[i] > 0 else 'does not rise with saving, but drops'} by "
            f"{abs(jump[i]):.3g} at ({tree.describe_cell(cell[i])}) when she saves "
            f"{saving[i] + width[i]:.4g}. It must be continuous: phase the change in over a range."
        ),
    )
