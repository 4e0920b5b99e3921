"""Solving a declared model and reading its decisions, symbolically or at given values."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.saving import soundness
from bayes_dcdp.engine.saving.tables import TableBuilder, Tables
from bayes_dcdp.engine.saving.tree import MAX_ENTRIES, Tree
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.ops.saving import DECIDE, SOLVE_SAVING
from bayes_dcdp.solvers.saving.decide import LONGEST_RUN
from bayes_dcdp.solvers.saving.layout import CHANCE, FLOOR, LOWEST, WEALTH

# Small taste shocks hardly smooth the kinks and jumps that later choices leave in consumption, so
# tables of decisions and simulations then use a finer grid.
SHARP_POINTS = {0.03: 1024, 0.005: 4096}  # By the largest scale that gets them.
WIDER = "Set max_wealth to a larger value, or check the parameters."


class Points:
    """Feasible choices at states and wealth, sorted as the kernel reads them.

    Attributes:
        order: For each sorted point, its position among those given.
    """

    def __init__(self, tree: Tree, state: np.ndarray, wealth: np.ndarray, choice: np.ndarray):
        self.order = np.lexsort((wealth, state))
        state, choice = state[self.order], choice[self.order]
        position = np.arange(len(state)) - np.searchsorted(state, state)
        starts = np.flatnonzero(position % LONGEST_RUN == 0)
        self.arguments = (
            tree.first_cell,
            state[starts].astype(np.int32),
            np.r_[starts, len(state)].astype(np.int32),
            wealth[self.order].astype(float),
            (tree.cell_of[state, choice] - tree.first_cell[state]).astype(np.int32),
            np.array([len(tree.model.utility)], dtype=np.int32),
        )

    def decide(self, tables: Tables, solved: list[Any]) -> Any:
        """[3, sorted points]: log probability, consumption and value."""
        found = DECIDE.result(tables.states, *solved, *self.arguments)
        return pt.specify_shape(found, (3, len(self.order)))


class Engine:
    """For these people, whose wealth or debt is at most that of the rows in `wealth`."""

    def __init__(
        self, model: SavingDeclaration, people: pd.DataFrame, digits: np.ndarray, wealth: np.ndarray
    ) -> None:
        self.model, self.tree = model, Tree(model, people, digits)
        self.richest = float(model.max_wealth or np.nanmax(np.abs(wealth), initial=0.0) or 1.0)
        self._indices = self.tree.first_cell, self.tree.first_branch, self.tree.target
        self._tabulators: dict[int, Any] = {}

    def tables(self, params: Tensors, points: int | None = None) -> Tables:
        return TableBuilder(self.tree, params).build(points or self.model.grid_points, self.richest)

    def solve(self, tables: Tables) -> list[Any]:
        return SOLVE_SAVING.make_node(*tables[:6], *self._indices).outputs[:4]

    def _points(self, values: Values) -> int:
        scale = np.min(values.get("taste_scale", np.inf))
        wanted = max((points for most, points in SHARP_POINTS.items() if scale <= most), default=0)
        affordable = MAX_ENTRIES // 8 // (len(self.tree.target) + len(self.tree.cell_state))
        return max(self.model.grid_points, min(wanted, affordable))

    def solution(self, values: Values, sharpen: bool = True) -> "Solution":
        """Solved at these values, or an error that says why it cannot be."""
        points = self._points(values) if sharpen else self.model.grid_points
        try:
            if points not in self._tabulators:
                shapes, build = (
                    shapes_of(self.model.all_parameters),
                    partial(self.tables, points=points),
                )
                self._tabulators[points] = interpret_named(shapes, build)
            tables = Tables(*self._tabulators[points](values))
        except InputError:
            raise
        except (IndexError, ValueError, AssertionError) as error:
            raise InputError(
                f"The model's functions fail: {str(error).splitlines()[0]}."
            ) from error
        soundness.validate(self.tree, tables, values)
        solved = SOLVE_SAVING.forward(*tables[:6], *self._indices)[:4]
        soundness.check_precision(self.tree, tables, solved[0], self.richest)
        return Solution(self.tree, tables, solved)


@dataclass(frozen=True)
class Solution:
    tree: Tree
    tables: Tables
    solved: tuple[np.ndarray, ...]

    def decide(self, points: Points) -> np.ndarray:
        """[3, points] in the order in which they were given."""
        found = np.empty((3, len(points.order)))
        found[:, points.order] = DECIDE.forward(
            self.tables.states, *self.solved, *points.arguments
        )[0]
        return found

    def lowest(self, state: np.ndarray) -> np.ndarray:
        return self.tables.states[state, LOWEST]

    def check_reach(self, state: np.ndarray, wealth: np.ndarray) -> None:
        """Follow the richest in each state, at expected income, and see that she stays on the grid."""
        tree, grid, lowest = self.tree, self.tables.grid, self.tables.states[:, LOWEST]
        reach = lowest.copy()
        np.maximum.at(reach, state, wealth)
        branches = self.tables.branches
        arriving = branches[:, [CHANCE]] * np.maximum(self.tables.budget, branches[:, [FLOOR]])
        # Where the endogenous grid folds, this takes the larger saving.
        needed = np.minimum.accumulate(self.solved[0][:, WEALTH, :0:-1], axis=1)[:, ::-1]
        for cell, here in enumerate(tree.cell_state):
            if reach[here] - lowest[here] > grid[-1]:
                raise InputError(
                    f"Wealth can grow beyond the grid, which ends at {grid[-1]:.3g}, by "
                    f"({tree.describe_state(here)}). {WIDER}"
                )
            own = slice(tree.first_branch[cell], tree.first_branch[cell + 1])
            if own.start < own.stop:
                later = np.interp(reach[here], needed[cell], arriving[own].sum(axis=0))
                reach[tree.target[own]] = np.maximum(reach[tree.target[own]], later)
