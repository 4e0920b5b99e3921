"""The solver's states, cells, branches and arrivals for a declared model, as arrays of indices."""

import numpy as np

from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.rules import describe
from bayes_dcdp.engine.saving.grids import grid_size, normal_nodes
from bayes_dcdp.engine.solver import Entrants, Situations
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.saving.layout import Links

# Points of saving. A gradient holds about ten numbers for each of a branch's, and for each of an
# arrival's a short integer by choice.
MAX_BRANCH_POINTS, MAX_ARRIVAL_POINTS = 40_000_000, 500_000_000


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(counts)].astype(np.int32)


def unfold(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With counts[i] children for each parent i: each child's parent, and its place among them."""
    parent = np.repeat(np.arange(len(counts)), counts)
    return parent, np.arange(len(parent)) - _starts(counts)[parent]


class Tree:
    """`solvers.saving.layout` explains the terms.

    People of one type, covariates and foreseen paths are a *group*, and a solver's state is a
    discrete state of one group. A *move* is a cell that goes on, with one draw of the discrete
    shocks; its branches are the nodes of income. A *step* is a move with one destination of the
    Markov processes. With a bequest, each cell in which she may die has a last branch, to an *heir*
    who consumes it all. Heirs come after all other states and cells.

    Attributes:
        richest: The most wealth, or debt, that the grid is made for.
        group: [types, people].
        cell_of: [states, choices], or -1 where the choice is not feasible.
        going_on, bequeathing: The cells that have moves, and those that have an heir.
        branch_order, arrival_order: From those of the living and then the heirs', to the kernel's.
    """

    def __init__(self, model: SavingDeclaration, entrants: Entrants) -> None:
        self.model, self._count = model, len(entrants.people)
        self.richest = float(max(model.max_wealth or 0.0, entrants.richest) or 1.0)
        traits = model.traits(entrants.people)
        self.space = self._enumerate(entrants, traits)
        self._form_groups(
            {
                name: traits[name]
                for name in (*model.covariates, *model.foreseen, *model.varying_columns)
            }
        )
        self._lay_out_cells()
        self._lay_out_branches()
        self._lay_out_arrivals()
        self._link()

    def _enumerate(self, entrants: Entrants, traits: dict[str, np.ndarray]) -> StateSpace:
        """A whole life is solved if the model says how it starts, so that one grid serves all."""
        model, positions = self.model, entrants.positions
        times = entrants.people[model.time].to_numpy(np.int64)
        if all(state.origins for state in model.states.values()):
            origin = np.array([state.origins[0] for state in model.states.values()], np.int64)
            times = np.r_[times, np.full_like(times, model.first_time)]
            positions = np.vstack([positions, np.tile(origin, (self._count, 1))])
            traits = {name: np.tile(trait, 2) for name, trait in traits.items()}
        space = StateSpace(model, times, positions, traits)
        space.entries = space.entries[:, : self._count]
        return space

    def _form_groups(self, traits: dict[str, np.ndarray]) -> None:
        """A group has the discrete states of its regime, whose rules it follows."""
        space = self.space
        person_type, person = np.indices(space.entries.shape).reshape(2, -1)
        regime = space.regime[space.entries.ravel()]
        members = {name: trait[person] for name, trait in traits.items()} | {"type": person_type}
        codes = [np.unique(column, return_inverse=True)[1] for column in members.values()]
        group = combine(regime, *codes)
        first = first_of_each(group)
        self.group = group.reshape(space.entries.shape)
        self._traits = {name: column[first] for name, column in members.items()}

        by_regime = np.argsort(regime[first], kind="stable")
        counts = np.bincount(regime[first], minlength=space.regimes)
        self._rank = unfold(counts)[1][np.argsort(by_regime)]
        self.state_count = int(counts[space.regime].sum())
        self._check_size(self.state_count, MAX_BRANCH_POINTS)
        self._first_state = _starts(counts[space.regime]).astype(np.int64)
        self._discrete, rank = unfold(counts[space.regime])
        self._state_group = by_regime[_starts(counts)[space.regime[self._discrete]] + rank]

    def _check_size(self, count: int, limit: int) -> None:
        points = count * grid_size(self.model.grid_points)
        if points > limit:
            raise InputError(
                f"The model is too large: {self.state_count:,} discrete states, over all groups of "
                f"people, need at least {points:,} points of saving, against a limit of {limit:,}. "
                "Round continuous covariates, cap a state, or lower grid_points or income_nodes."
            )

    def _lay_out_cells(self) -> None:
        model, space = self.model, self.space
        feasible = space.feasible[self._discrete]
        self.cell_state, self.cell_choice = np.nonzero(feasible)
        self.cell_of = np.full(feasible.shape, -1)
        self.cell_of[feasible] = np.arange(len(self.cell_state))
        self.is_last = space.period[self._discrete] == len(space.times) - 1
        goes_on = space.moving[self._discrete][feasible]
        self.going_on = np.flatnonzero(goes_on)
        may_die = ~goes_on | (model.survival is not None)
        self.bequeathing = np.flatnonzero(may_die & (model.bequest is not None))

    def _lay_out_branches(self) -> None:
        model, draws = self.model, len(self.space.draws)
        self.move_cell = np.repeat(self.going_on, draws)
        self.move_draw = np.tile(np.arange(draws), len(self.going_on))
        self.move_state = self.cell_state[self.move_cell]
        earns = np.array([choice in model.earning_choices for choice in model.choices])
        self.move_earns = earns[self.cell_choice[self.move_cell]]
        risky = self.move_earns & (model.income is not None and model.income.log_sd != 0)
        counts = np.where(risky, model.income_nodes, 1)
        self._check_size(counts.sum() + len(self.cell_state), MAX_BRANCH_POINTS)
        self.branch_move, node = unfold(counts)
        shocks, weights = normal_nodes(model.income_nodes, model.quadrature)
        self.branch_shock = np.where(risky[self.branch_move], shocks[node], 0.0)
        self.branch_weight = np.where(risky[self.branch_move], weights[node], 1.0)

    def _lay_out_arrivals(self) -> None:
        """Sets `step_from` and `step_to`, the processes' positions, as [steps, processes]."""
        model, processes = self.model, self.model.processes
        discrete = self._discrete[self.move_state]
        columns = [list(model.states).index(name) for name in processes]
        now = self.space.positions(discrete)[:, columns]
        branches = np.bincount(self.branch_move, minlength=len(discrete))
        move, moved = np.arange(len(discrete)), np.zeros((len(discrete), 0), dtype=np.int64)
        for i, process in enumerate(processes.values()):
            destinations = process.support.sum(axis=1)[now[move, i]]
            self._check_size(branches[move] @ destinations * len(model.utility), MAX_ARRIVAL_POINTS)
            step, position = np.nonzero(process.support[now[move, i]])
            move, moved = move[step], np.column_stack([moved[step], position])
        self.step_move, self.step_from, self.step_to = move, now[move], moved
        choice, group = self.cell_choice[self.move_cell], self._state_group[self.move_state]
        following = self.space.following(discrete[move], choice[move], self.move_draw[move], moved)
        self.step_target = self.state(Situations(following, group[move]))

        steps = np.bincount(move, minlength=len(discrete))
        self.first_step = _starts(steps)[:-1]
        self._arrival_branch, place = unfold(steps[self.branch_move])
        self.arrival_step = self.first_step[self.branch_move[self._arrival_branch]] + place

    def _link(self) -> None:
        heirs = np.arange(len(self.bequeathing))
        cell_state = np.r_[self.cell_state, self.state_count + heirs]
        branch_cell = np.r_[self.move_cell[self.branch_move], self.bequeathing]
        arrival_branch = np.r_[self._arrival_branch, len(self.branch_move) + heirs]
        target = np.r_[self.step_target[self.arrival_step], self.state_count + heirs]
        self.branch_order = np.argsort(branch_cell, kind="stable")
        arrival_branch = np.argsort(self.branch_order)[arrival_branch]
        self.arrival_order = np.argsort(arrival_branch, kind="stable")
        self.branch_cell = branch_cell[self.branch_order]
        self.arrival_branch = arrival_branch[self.arrival_order]
        self.links = Links(
            first_cell=_starts(np.bincount(cell_state)),
            first_branch=_starts(np.bincount(branch_cell, minlength=len(cell_state))),
            first_arrival=_starts(np.bincount(arrival_branch)),
            target=target[self.arrival_order].astype(np.int32),
        )

    def state(self, at: Situations) -> np.ndarray:
        return self._first_state[at.state] + self._rank[at.group]

    def first_move(self, cells: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.move_cell, cells)

    def traits(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """With the type."""
        return {name: column[self._state_group[states]] for name, column in self._traits.items()}

    def state_columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return self.space.columns(self._discrete[states]) | self.traits(states)

    def cell_columns(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        return self.state_columns(self.cell_state[cells]) | {"choice": self.cell_choice[cells]}

    def move_columns(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        drawn = {
            name: np.array(shock.values)[self.space.draws[self.move_draw[moves], i]]
            for i, (name, shock) in enumerate(self.model.shocks.items())
        }
        return self.cell_columns(self.move_cell[moves]) | drawn

    def describe_state(self, state: int) -> str:
        traits = {name: self._traits[name] for name in self.model.covariates}
        if self.model.types:
            nodes = self.model.type_count // self.model.types.count  # Of any random coefficients.
            traits["type"] = self._traits["type"] // nodes + 1
        parts = (
            self.space.describe(self._discrete[state]),
            describe(traits, self._state_group[state]),
        )
        return ", ".join(filter(None, parts))

    def describe_cell(self, cell: int) -> str:
        choice = self.model.choices[self.cell_choice[cell]]
        return f"{self.describe_state(self.cell_state[cell])}, choice={choice}"
