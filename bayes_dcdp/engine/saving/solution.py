"""A model with saving, solved at given values: its decisions, and how wealth moves on from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import boxcox

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.engine.numbering import unfold
from bayes_dcdp.engine.saving.tables import Moves, next_wealth
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.engine.solver import Decisions, Situations, Solution
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.saving import DECIDE
from bayes_dcdp.solvers.saving.layout import (
    BRANCH_PROBABILITY,
    FLOOR,
    LEAST_RATIO,
    LOWEST,
    RISK,
    Solved,
    Tables,
)

WIDER = "Set max_wealth to a larger value, or check the budget and the parameters."
Continuations = dict[int, Callable[[np.ndarray], np.ndarray]]


class Personal(NamedTuple):
    """By state, the parameters that are needed here and not by the kernels."""

    discount: np.ndarray  # Without present bias.
    error_sd: np.ndarray


class Options(NamedTuple):
    """Every feasible choice at some points, which are states with wealth."""

    point: np.ndarray
    cell: np.ndarray
    probability: np.ndarray
    consumption: np.ndarray
    value: np.ndarray
    best: np.ndarray  # [points]: the expected maximum of value and shock.


@dataclass(frozen=True)
class SavingSolution(Solution):
    """Income is drawn from its lognormal distribution, and not from the solver's nodes."""

    normals_needed = 2  # The error in recorded consumption, and the shock to income.

    tree: Tree
    values: Values
    tables: Tables
    moves: Moves
    personal: Personal
    solved: Solved

    def lowest(self, at: Situations) -> np.ndarray:
        """The least that each may save."""
        return self.tables.states[self.tree.state(at), LOWEST]

    def options(self, state: np.ndarray, wealth: np.ndarray) -> Options:
        first_cell = self.tree.links.first_cell
        point, place = unfold(first_cell[state + 1] - first_cell[state])
        state, wealth = state[point], wealth[point]
        cell = first_cell[state] + place
        available = np.maximum(wealth - self.tables.states[state, LOWEST], 0.0)
        wealth = np.maximum(wealth, self.tables.states[state, LOWEST])
        points = self.tree.points(state, cell, wealth)
        chosen, values = DECIDE.forward(self.tables.states, *self.solved[:4], *points, [True])
        (log_probability, consumption), (value, best) = chosen, values
        # Rounding in the logarithm must not take her past the limit.
        consumption = np.minimum(consumption, available)
        return Options(point, cell, np.exp(log_probability), consumption, value, best[place == 0])

    def _checked(self, at: Situations) -> tuple[np.ndarray, np.ndarray]:
        """The solver's states, and wealth."""
        assert at.wealth is not None
        state, wealth, lowest = self.tree.state(at), at.wealth, self.lowest(at)
        allowed = wealth >= lowest - 1e-9 * (1 + np.abs(lowest))
        for i in np.flatnonzero(~allowed | (wealth - lowest > self.tables.grid[-1]))[:1]:
            where = f"A wealth of {wealth[i]:.6g} at ({self.tree.describe_state(state[i])})"
            if allowed[i]:
                raise InputError(f"{where} is beyond the grid. {WIDER}")
            raise InputError(
                f"{where} must be above the borrowing limit, which is {lowest[i] + 0:g} there."
            )
        return state, wealth

    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        options = self.options(*self._checked(at))
        table = {}
        for name, infeasible in (("probability", 0.0), ("value", -np.inf), ("consumption", np.nan)):
            table[name] = np.full((len(at.state), len(self.tree.model.utility)), infeasible)
            table[name][options.point, self.tree.cell_choice[options.cell]] = getattr(options, name)
        return table

    def draw(self, at: Situations, uniforms: np.ndarray, normals: np.ndarray) -> Decisions:
        table = self.decisions(at)
        choice = draw_categories(table["probability"], uniforms)
        true = table["consumption"][np.arange(len(choice)), choice]
        error = self.personal.error_sd[self.tree.state(at)] * normals[0]
        in_logs = self.tree.model.consumption_error == "logs"
        recorded = true * np.exp(error) if in_logs else true + error
        return Decisions(choice, {"consumption": true}, {"consumption": recorded})

    def _first_move(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        return self.tree.first_move(self.tree.cell_of[self.tree.state(at), choice])

    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        move = self._first_move(at, choice)[:, None] + np.arange(len(self.tree.space.draws))
        return self.moves.probability[move] * self.moves.survival[move]

    def next_wealth(
        self,
        at: Situations,
        made: Decisions,
        draw: np.ndarray,
        following: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray:
        move = self._first_move(at, made.choice) + draw
        saving = at.wealth - made.true["consumption"]
        wealth = next_wealth(self.tree, self.values, self.moves, move, saving, normals[1])
        return np.maximum(wealth, self.moves.floor[move])

    def lifetime_utility(self, at: Situations) -> np.ndarray:
        state, wealth = self._checked(at)
        if self.tree.model.agent != "exponential":
            return self._long_run(state, wealth, self._continuations)
        return self.options(state, wealth).best

    def _long_run(self, state: np.ndarray, wealth: np.ndarray, later: Continuations) -> np.ndarray:
        """Σ P × (utility + shock + δ E[the same next period]), for what she will really do."""
        options = self.options(state, wealth)
        here = self.tables.states[state[options.point]]
        taste, weight = self.tables.cells[options.cell].T
        consumption = np.maximum(options.consumption, LEAST_RATIO)
        worth = taste + weight * boxcox(consumption, 1 - here[:, RISK])
        saved = wealth[options.point] - consumption - here[:, LOWEST]
        for cell in later.keys() & set(np.unique(options.cell).tolist()):
            worth[options.cell == cell] += later[cell](np.maximum(saved[options.cell == cell], 0))
        # The expected maximum already holds the mean shock of the choices that she makes.
        return options.best + np.bincount(
            options.point, options.probability * (worth - options.value)
        )

    @cached_property
    def _continuations(self) -> Continuations:
        """By cell, δ × next period's expected `_long_run`, as a function of saving less the lowest."""
        tree, tables, links = self.tree, self.tables, self.tree.links
        later: Continuations = {}
        for cell in np.unique(tree.branch_cell)[::-1].tolist():
            arrivals = slice(*links.first_arrival[links.first_branch[cell : cell + 2]])
            branch, target = tree.arrival_branch[arrivals], links.target[arrivals]
            wealth = np.maximum(tables.budget[branch], tables.branches[branch, FLOOR, None])
            worth = self._long_run(np.repeat(target, len(tables.grid)), wealth.ravel(), later)
            probability = tables.branches[branch, BRANCH_PROBABILITY] * tables.transition[arrivals]
            discount = self.personal.discount[tree.cell_state[cell]]
            expected = probability @ worth.reshape(wealth.shape)
            later[cell] = PchipInterpolator(tables.grid, discount * expected)
        return later
