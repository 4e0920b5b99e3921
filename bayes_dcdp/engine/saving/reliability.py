"""Whether a solution can be trusted, where comparing it with a finer one would not tell."""

import numpy as np

from bayes_dcdp.engine.saving.solution import WIDER, SavingSolution
from bayes_dcdp.engine.saving.soundness import refuse
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.saving.layout import (
    BRANCH_PROBABILITY,
    FLOOR,
    GAP,
    LOG_C,
    LOWEST,
    RISK,
    VALUE,
    WEALTH,
    WEIGHT,
    Tables,
)

# The least share of a value that must vary with consumption: to compare two, and to take a slope.
_TO_COMPARE, _TO_DIFFERENCE = 1e-12, 1e-7
_HARMLESS_PERIODS = 2  # Of certain income, before a binding limit.
# After more, the largest jumps that leave consumption right to about 1%, as shares of it: on any
# grid, and on one that is fine enough for a short life.
_HARMLESS_JUMP, _RESOLVED_JUMP = 0.006, 0.25
_LEAST_RISK = 0.5  # As a share of the jumps' size.


def check_precision(tree: Tree, tables: Tables, pieces: np.ndarray) -> None:
    """Far above 1, u(c) is nearly constant, and comparing two values compares their rounding.

    The upper envelope compares them where the grid folds or a floor binds, and someone who
    foresees her present bias takes their slope everywhere.
    """
    if not np.isfinite(pieces[:, VALUE]).all():
        raise InputError(
            "Utility overflows at these values. Lower risk_aversion, give a floor above 0, or "
            "measure money in units in which consumption is nearer to 1."
        )
    cells = np.unique(tree.branch_cell)
    if not len(cells):
        return
    wealth, log_c, value = (pieces[cells, part, 1:] for part in (WEALTH, LOG_C, VALUE))
    state = tables.states[tree.cell_state[cells]]
    floored = tables.budget < tables.branches[:, [FLOOR]]
    compared = np.logical_or.reduceat(floored, tree.links.first_branch[cells])
    compared[:, 1:] |= np.diff(wealth) < 0
    foresees = len(tables.foresight) > 0
    compared = (compared | foresees) & (wealth <= tree.richest)
    variation = tables.cells[cells][:, [WEIGHT]] * np.exp((1 - state[:, [RISK]]) * log_c)
    clear = variation > (_TO_DIFFERENCE if foresees else _TO_COMPARE) * np.abs(value)
    lost = compared.any(axis=1) & ~(compared & clear).any(axis=1)
    refuse(
        lost,
        lambda i: (
            f"At ({tree.describe_cell(cells[i])}) differences in utility are lost to rounding, with "
            f"a risk_aversion of {state[i, RISK]:g} and consumption of "
            f"{np.exp(log_c[i, compared[i]].min()):.3g}. Measure money in units in which "
            "consumption is nearer to 1."
        ),
    )


def check_reach(tree: Tree, tables: Tables, pieces: np.ndarray) -> None:
    """Follow the richest from every entry, at expected income, and see that she stays on the grid.

    The grid allows for the return on the wealth in the data, so this finds returns that go on rising.
    """
    links, lowest, end = tree.links, tables.states[:, LOWEST], tables.grid[-1]
    reach = lowest.copy()
    reach[tree.state(Situations(tree.space.entries, tree.group))] = tree.richest
    arriving = np.maximum(tables.budget, tables.branches[:, [FLOOR]])
    # Where the endogenous grid folds, this takes the larger saving.
    needed = np.minimum.accumulate(pieces[:, WEALTH, :0:-1], axis=1)[:, ::-1]
    for cell, state in enumerate(tree.cell_state):
        if reach[state] - lowest[state] > end:
            raise InputError(
                f"Wealth can grow beyond the grid, which ends at {end:.3g}, by "
                f"({tree.describe_state(state)}). {WIDER}"
            )
        own = slice(*links.first_branch[cell : cell + 2])
        if own.start < own.stop:
            expected = tables.branches[own, BRANCH_PROBABILITY] @ arriving[own]
            target = links.target[links.first_arrival[own.start] : links.first_arrival[own.stop]]
            reach[target] = np.maximum(
                reach[target], np.interp(reach[state], needed[cell], expected)
            )


def check_smoothness(solution: SavingSolution, short_and_fine: bool) -> None:
    """For someone who foresees her present bias.

    A period before the borrowing limit binds, her consumption jumps in wealth, by up to
    (1 − β̃) / ρ of itself. Each earlier period multiplies the jumps, unless a continuous risk of about
    that size blurs them. Coarse grids smooth them all away and so agree, while fine ones are unstable.
    """
    tree, tables, cells = solution.tree, solution.tables, len(solution.tree.cell_state)
    gap = tables.foresight[tree.cell_state, GAP]
    jump = np.abs(gap) / (1 + gap) / tables.states[tree.cell_state, RISK]
    living = np.flatnonzero(tree.links.target < tree.state_count)
    if not len(living):
        return

    # What may follow each cell if she saves the least, and its probability if she lives.
    branch, target = tree.arrival_branch[living], tree.links.target[living]
    wealth = np.maximum(tables.budget[branch, 0], tables.branches[branch, FLOOR])
    ahead = solution.options(target, wealth)
    branch, target, wealth = branch[ahead.point], target[ahead.point], wealth[ahead.point]
    cell, move = tree.branch_cell[branch], tree.branch_move[tree.branch_order[branch]]
    weight = tables.branches[branch, BRANCH_PROBABILITY] * tables.transition[living[ahead.point]]
    weight *= ahead.probability

    def mean(amount: np.ndarray, by: np.ndarray, count: int = 0) -> np.ndarray:
        total = np.maximum(np.bincount(by, weight, count), 1e-300)
        return np.bincount(by, weight * amount, count) / total

    risk = np.sqrt(mean((wealth - mean(wealth, move)[move]) ** 2, cell, cells))
    is_certain = risk < _LEAST_RISK * jump * mean(ahead.consumption, cell, cells)
    available = wealth - tables.states[target, LOWEST]
    binds = (ahead.consumption > (1 - 1e-9) * available) & (available > 1e-6 * tree.richest)
    # The probability of a run of certain periods, ever longer, that ends at a binding limit.
    run = is_certain * mean(binds & np.isin(ahead.cell, tree.branch_cell), cell, cells)
    for _ in range(_HARMLESS_PERIODS):
        run = is_certain * mean(run[ahead.cell], cell, cells)
    refuse(
        run * jump > (_RESOLVED_JUMP if short_and_fine else _HARMLESS_JUMP),
        lambda i: (
            f"From ({tree.describe_cell(i)}) her income has little or no lognormal risk for over "
            f"{_HARMLESS_PERIODS} periods, and then her borrowing limit binds. As she foresees her "
            "present bias, her consumption is then all jumps, which no grid resolves. Give her "
            f"income a log_sd of {jump[i]:.2g} or more at every age, or use agent='naive'."
        ),
    )
