"""The solver's states, cells and branches for a declared model: index arrays, with no parameters."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.saving.grids import grid_size, normal_nodes
from bayes_dcdp.engine.state_space import StateSpace, describe
from bayes_dcdp.errors import InputError

MAX_ENTRIES = 40_000_000  # Of a table over branches and saving; a gradient holds about ten.


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(counts)].astype(np.int32)


class Tree:
    """`solvers.saving.layout` explains the terms.

    People of one type and the same covariates are a group, and a solver's state is a discrete state
    of one group. A *move* is a cell with one draw of the discrete shocks; its branches are the
    nodes of income. With a bequest, each cell of the last period has one more branch, to an heir
    who consumes it all. Heirs come after all other states, cells and branches.

    Attributes:
        entry: [people] each person's first discrete state.
        group: [types, people].
        cell_of: [states, choices], or -1 where the choice is not feasible.
    """

    def __init__(self, model: SavingDeclaration, people: pd.DataFrame, digits: np.ndarray) -> None:
        self.model, times = model, people[model.time].to_numpy(np.int64)
        starts = [state.start for state in model.states.values()]
        if None not in starts:  # The whole life is solved, so the grid is the same whoever asks.
            first = [state.values.index(state.start) for state in model.states.values()]
            times = np.r_[times, model.times[0]]
            digits = np.vstack([digits, np.array([first], dtype=np.int64)])
        self.space = StateSpace(model.discrete, times, digits)
        self.entry = self.space.entry[: len(people)]
        self._form_groups(people)
        self.state_count = len(self.space.period) * self.group_count
        self._check_size(self.state_count)
        self._lay_out_cells()
        self._lay_out_branches()

    def _form_groups(self, people: pd.DataFrame) -> None:
        names, types = list(self.model.covariates), self.model.discrete.type_count
        values = np.column_stack([np.zeros(len(people)), people[names].to_numpy(float)])
        distinct, which = np.unique(values, axis=0, return_inverse=True)
        self.group_count = types * len(distinct)
        self.group = which + len(distinct) * np.arange(types)[:, None]
        self._groups = {name: np.tile(distinct[:, i + 1], types) for i, name in enumerate(names)}
        self._groups["type"] = np.repeat(np.arange(types), len(distinct))

    def _check_size(self, branches: int) -> None:
        entries = branches * grid_size(self.model.grid_points)
        if entries > MAX_ENTRIES:
            raise InputError(
                f"The model is too large: {len(self.space.period):,} discrete states for each of "
                f"{self.group_count:,} groups need at least {entries:,} points of saving, against a "
                f"limit of {MAX_ENTRIES:,}. Round continuous covariates, cap a state, or lower "
                "grid_points or income_nodes."
            )

    def _lay_out_cells(self) -> None:
        space, choices = self.space, len(self.model.utility)
        feasible = np.repeat(space.feasible[:, :choices], self.group_count, axis=0)
        self.cell_state, self.cell_choice = np.nonzero(feasible)
        self.cell_of = np.full(feasible.shape, -1)
        self.cell_of[feasible] = np.arange(len(self.cell_state))
        self.is_last = np.repeat(space.period == len(space.times) - 1, self.group_count)
        self.dying = np.flatnonzero(self.is_last[self.cell_state])
        self.heirs = len(self.dying) if self.model.bequest else 0
        self.first_cell = _starts(np.r_[feasible.sum(axis=1), np.ones(self.heirs, dtype=int)])

    def _lay_out_branches(self) -> None:
        model, draws = self.model, len(self.space.draws)
        going_on = len(self.cell_state) - len(self.dying)
        self.move_cell, self.move_draw = np.divmod(np.arange(going_on * draws), draws)
        discrete, group = np.divmod(self.cell_state[self.move_cell], self.group_count)
        choice = self.cell_choice[self.move_cell]
        self.move_target = self.state(self.space.target[discrete, choice, self.move_draw], group)

        earns, risky = np.zeros(len(model.utility), dtype=bool), False
        if model.income:
            when = model.choices if model.income.when is None else model.income.when
            earns, risky = np.isin(model.choices, when), model.income.log_sd != 0
        self.move_earns = earns[choice]
        uncertain = self.move_earns & risky
        counts = np.where(uncertain, model.income_nodes, 1)
        self._check_size(counts.sum() + len(self.cell_state))
        self.branch_move = np.repeat(np.arange(len(counts)), counts)
        node = np.arange(counts.sum()) - _starts(counts)[self.branch_move]
        values, weights = normal_nodes(model.income_nodes, model.quadrature)
        self.branch_shock = np.where(uncertain[self.branch_move], values[node], 0.0)
        self.branch_weight = np.where(uncertain[self.branch_move], weights[node], 1.0)

        self.branch_cell = np.r_[self.move_cell[self.branch_move], self.dying[: self.heirs]]
        self.first_branch = _starts(np.bincount(self.branch_cell, minlength=self.first_cell[-1]))
        heirs = self.state_count + np.arange(self.heirs)
        self.target = np.r_[self.move_target[self.branch_move], heirs].astype(np.int32)

    def state(self, discrete: np.ndarray, group: np.ndarray) -> np.ndarray:
        return discrete.astype(np.int64) * self.group_count + group

    def state_columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """The time, the states' values, the covariates and the type."""
        discrete, group = np.divmod(states, self.group_count)
        personal = {name: column[group] for name, column in self._groups.items()}
        return self.space.columns(discrete) | personal

    def cell_columns(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        return self.state_columns(self.cell_state[cells]) | {"choice": self.cell_choice[cells]}

    def move_columns(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        drawn = {
            name: np.array(shock.values)[self.space.draws[self.move_draw[moves], i]]
            for i, (name, shock) in enumerate(self.model.shocks.items())
        }
        return self.cell_columns(self.move_cell[moves]) | drawn

    def describe_state(self, state: int) -> str:
        return self._describe(self.state_columns(np.array([state])))

    def describe_cell(self, cell: int) -> str:
        return self._describe(self.cell_columns(np.array([cell])))

    def _describe(self, columns: dict[str, Any]) -> str:
        if "choice" in columns:
            columns["choice"] = np.array(self.model.choices)[columns["choice"]]
        kind = columns.pop("type")
        return describe(columns | ({"type": kind + 1} if self.model.types else {}), 0)
