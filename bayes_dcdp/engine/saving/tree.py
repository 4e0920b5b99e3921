"""The solver's states, cells, branches and arrivals for a declared model, as arrays of indices."""

import numpy as np

from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.numbering import combine, offsets, unfold
from bayes_dcdp.engine.rules import describe
from bayes_dcdp.engine.saving.grids import grid_size, normal_nodes
from bayes_dcdp.engine.saving.probit import probit_rule
from bayes_dcdp.engine.solver import Entrants, Situations
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.engine.tabulation.groups import group_people
from bayes_dcdp.solvers.saving.decide import LONGEST_RUN, Points
from bayes_dcdp.solvers.saving.layout import Links

# Points of saving. A gradient holds about ten numbers for each of a branch's, and for each of an
# arrival's a short integer by choice. It reads those once for each menu and node of normal shocks.
MAX_BRANCH_POINTS, MAX_ARRIVAL_POINTS, MAX_READINGS = 40_000_000, 500_000_000, 10_000_000_000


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
        owner: [states and heirs] the state of the person whose preferences hold there.
        going_on, bequeathing: The cells that have moves, and those that have an heir.
        branch_order, arrival_order: From those of the living and then the heirs', to the kernel's.
    """

    def __init__(self, model: SavingDeclaration, entrants: Entrants) -> None:
        self.model, self._count = model, len(entrants.people)
        self.richest = float(max(model.max_wealth or 0.0, entrants.richest) or 1.0)
        traits = model.traits(entrants.people)
        self.space = self._enumerate(entrants, traits)
        self._form_groups(traits)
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
        model, space = self.model, self.space
        read = [*model.covariates, *model.foreseen, *model.varying_columns]
        traits = {name: traits[name] for name in read}
        alike = combine(*traits.values(), rows=self._count)
        groups = group_people(traits, alike, space.regime[space.entries])
        self.group, self._traits = groups.of, groups.traits
        counts = np.bincount(groups.regime, minlength=space.regimes)
        self.state_count = int(counts[space.regime].sum())
        self._check_size(self.state_count, MAX_BRANCH_POINTS)
        self._first_state, self._rank = offsets(counts[space.regime]), unfold(counts)[1]
        self._discrete, rank = unfold(counts[space.regime])
        self._state_group = offsets(counts)[space.regime[self._discrete]] + rank

    def _check_size(self, count: int, limit: int) -> None:
        what = (
            f"points of saving or more, in the {self.state_count:,} discrete states of all groups"
        )
        remedy = "Round continuous covariates, cap a state, or lower grid_points or income_nodes."
        check_size(int(count) * grid_size(self.model.grid_points), limit, what, remedy)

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
        self.move_earns = model.among(model.earning_choices)[self.cell_choice[self.move_cell]]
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
        now = self.space.positions(discrete)[:, self.space.is_process]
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
        self.first_step = offsets(steps)[:-1]
        self._arrival_branch, place = unfold(steps[self.branch_move])
        self.arrival_step = self.first_step[self.branch_move[self._arrival_branch]] + place

    def _link(self) -> None:
        model, rule = self.model, probit_rule(self.model)
        self.owner = np.r_[np.arange(self.state_count), self.cell_state[self.bequeathing]]
        is_plain_logit = not (model.offers or model.nests or model.normal_shocks)
        patterns = 0 if is_plain_logit else 2 ** len(model.offers)
        readings = len(self.arrival_step) * len(model.utility)
        self._check_size(readings * patterns * max(len(rule), 1), MAX_READINGS)
        menus = self.space.menus()[self._discrete[self.owner], :patterns]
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
            first_cell=offsets(np.bincount(cell_state)).astype(np.int32),
            first_branch=offsets(np.bincount(branch_cell, None, len(cell_state))).astype(np.int32),
            first_arrival=offsets(np.bincount(arrival_branch)).astype(np.int32),
            target=target[self.arrival_order].astype(np.int32),
            menus=menus.astype(np.int32),
            nest_of=model.nest_of.astype(np.int32),
            rule=rule,
        )

    def points(
        self, state: np.ndarray, cell: np.ndarray, wealth: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The arguments of `decide` from `menus` to `place`."""
        links, first_cell = self.links, self.links.first_cell
        order = np.lexsort((wealth, state))
        state = state[order]
        position = np.arange(len(state)) - np.searchsorted(state, state)
        starts = np.flatnonzero(position % LONGEST_RUN == 0)
        points = Points(
            first_cell=first_cell + first_cell[-1] if self.model.misjudges else first_cell,
            run_state=state[starts].astype(np.int32),
            first_point=np.r_[starts, len(state)].astype(np.int32),
            wealth=wealth[order].astype(float),
            pick=(cell[order] - first_cell[state]).astype(np.int32),
            place=order.astype(np.int32),
        )
        return links.menus, links.nest_of, links.rule, *points

    def state(self, at: Situations) -> np.ndarray:
        return self._first_state[at.state] + self._rank[at.group]

    def needs_offer(self, index: int) -> np.ndarray:
        """The states that need it."""
        return np.flatnonzero(self.space.needs[self._discrete, index])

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
            traits["type"] = self.model.heterogeneity.type_of(self._traits["type"]) + 1
        parts = (
            self.space.describe(self._discrete[state]),
            describe(traits, self._state_group[state]),
        )
        return ", ".join(filter(None, parts))

    def describe_cell(self, cell: int) -> str:
        choice = self.model.choices[self.cell_choice[cell]]
        return f"{self.describe_state(self.cell_state[cell])}, choice={choice}"
