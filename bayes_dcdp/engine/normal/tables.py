"""Rewards and probabilities at some states, each tabulated over only the variables that it reads."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.engine.functions import arguments
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.normal.functions import TERMINAL, Functions
from bayes_dcdp.engine.normal.links import ProcessAxis
from bayes_dcdp.engine.normal.space import Listed, NormalSpace
from bayes_dcdp.engine.numbering import unfold
from bayes_dcdp.engine.tabulation.draws import DrawTable
from bayes_dcdp.engine.tabulation.groups import Groups
from bayes_dcdp.engine.tabulation.rows import Rows
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.normal_shocks.curves import REACH
from bayes_dcdp.solvers.normal_shocks.induction import ONE, ZERO

INFEASIBLE = -1e30  # A utility.
MAX_ENTRIES = 50_000_000
_RISING = 3.0  # Within this many s.d. of its median, a higher wage must be strictly better.


class Primitives[T](NamedTuple):
    """The tables' numbers, as tensors or arrays. Entry 0 stands for a choice that is not open."""

    utility: T  # [entries, groups]; at the median wage if there are curves.
    log_wage: T  # [entries, groups]
    curves: T  # [control points, entries, groups]: what a shock adds. There may be no points.
    given: T  # [slots, groups]: zero, one, probabilities and terminal values.


class Menus(NamedTuple):
    """The sets of choices that may be open in some states, each state's in a row."""

    owner: np.ndarray  # [menus]: the state, by its place among those asked about.
    is_open: np.ndarray  # [menus, choices]
    slot: np.ndarray  # [menus]: that of its probability, which is `ONE` if no offer is needed.


class Tables:
    """The `Primitives` of some listed states, and where each state's lie in them.

    Attributes:
        entry: [states, choices] the entry of the rewards, or 0 if the choice is not feasible.
        wage_entry: The same, but also for an infeasible choice that may be misreported with a wage.
        draw_slot: [states, choices] the slot of the first draw's probability, if there are draws.
        terminal_slot: [states] the slot of an ended state's value.
        processes: The expectation over each process.
    """

    def __init__(
        self, functions: Functions, space: NormalSpace, groups: Groups, listed: Listed
    ) -> None:
        self._functions, self._space, self._groups = functions, space, groups
        self.model, self.listed = space.model, listed
        self._tabulate_rewards()
        self._tabulate_given()
        size = (self.entries * max(len(functions.shock_grid), 1) + self.slots) * len(groups)
        check_size(size, MAX_ENTRIES, f"table entries for {len(groups):,} groups", space.remedy)

    def _tabulate_rewards(self) -> None:
        model, listed = self.model, self.listed
        applies = listed.feasible
        if model.misclassification:
            applies = applies | (self._functions.pays & applies.any(axis=1, keepdims=True))
        self.wage_entry = np.zeros(applies.shape, dtype=np.int32)
        self._rewards, self.entries = [], 1
        for j, reads in enumerate(self._functions.reward_reads):
            rows = Rows.at(self._space, self._groups, reads, listed.state[applies[:, j]])
            self.wage_entry[applies[:, j], j] = self.entries + rows.of_place
            self._rewards.append(rows)
            self.entries += rows.count
        self.entry = self.wage_entry * listed.feasible

    def _tabulate_given(self) -> None:
        """Hand out the slots: zero, one, processes, draws, offers and terminal values."""
        space, groups, listed, functions = self._space, self._groups, self.listed, self._functions
        self.slots, self.processes = ONE + 1, []
        for name, process in self.model.processes.items():
            self.processes.append(ProcessAxis(space.packing, name, process.support, self.slots))
            self.slots += process.support.size

        moving, needs = listed.targets[:, :, 0] >= 0, listed.needs.any(axis=1)
        self._draws = DrawTable(functions.draws, space, groups, listed.state, moving)
        self._offers = DrawTable(functions.offers, space, groups, listed.state, needs)
        self.draw_slot = self._slots_for(self._draws, ZERO) if functions.draws.each else None
        self._offer_slot = self._slots_for(self._offers, ONE)

        # With no horizon each ended state has a slot of its own, into which its value is fed back.
        ended = space.period_of(listed.state) == space.living
        self._ended = Rows.at(space, groups, functions.terminal_reads, listed.state[ended])
        row = np.arange(ended.sum()) if space.stationary else self._ended.of_place
        self._first_terminal = self.slots
        self.terminal_slot = np.full(len(ended), ZERO, dtype=np.int32)
        self.terminal_slot[ended] = self.slots + row
        self.slots += int(row.max(initial=-1)) + 1

    def _slots_for(self, table: DrawTable, otherwise: int) -> np.ndarray:
        """Give a table its slots, and return the first at each place."""
        first, self.slots = self.slots, self.slots + table.shape[0]
        return np.where(table.first < 0, otherwise, first + table.first).astype(np.int32)

    def menus(self, place: np.ndarray) -> Menus:
        """For the states at these places in the list."""
        listed, first_slot = self.listed, self._offer_slot[place]
        masks = self._space.menus_at(
            listed.state[place], listed.feasible[place], listed.needs[place]
        )
        owner, pattern = unfold(np.where(first_slot == ONE, 1, masks.shape[1]))
        is_open = (masks[owner, pattern, None] >> np.arange(len(self.model.utility)) & 1) == 1
        return Menus(owner, is_open, first_slot[owner] + pattern)

    def build(self, params: Tensors, sd: TensorVariable) -> Primitives[TensorVariable]:
        """`sd` is that of each choice's shock."""
        width, grid = len(self._groups), self._functions.shock_grid
        zeros = np.zeros((1, width))
        parts = [(zeros + INFEASIBLE, zeros, grid[:, None, None] + zeros)]
        for j, rows in enumerate(self._rewards):
            if rows.count:
                parts.append(self._reward(params, j, sd[j]))
        utility, log_wage, by_choice = zip(*parts)
        shape = (self.entries, width)
        curves = pt.concatenate(by_choice, axis=1) if len(grid) else pt.zeros((0, *shape))
        return Primitives(
            utility=pt.specify_shape(pt.concatenate(utility), shape),
            log_wage=pt.specify_shape(pt.concatenate(log_wage), shape),
            curves=pt.specify_shape(curves, (len(grid), *shape)),
            given=pt.specify_shape(self._build_given(params), (self.slots, width)),
        )

    def _reward(self, params: Tensors, j: int, sd: TensorVariable) -> tuple[TensorVariable, ...]:
        """A choice's utilities, mean log wages and curves."""
        functions, rows, choice = self._functions, self._rewards[j], self.model.choices[j]
        zeros, columns = np.zeros((rows.count, len(self._groups))), rows.columns()
        x, p = arguments(self.model, params, columns)
        log_wage = zeros + functions.log_wage(choice, x, p)
        grid = functions.shock_grid
        if not (len(grid) and functions.pays[j]):
            straight = sd * grid[:, None, None] + zeros
            return zeros + functions.utility(choice, x, p), log_wage, straight
        step = 2 * REACH / (len(grid) - 1)
        z = np.r_[grid[0] - step, grid, grid[-1] + step]
        wage = pt.exp(log_wage + sd * z[:, None, None])
        if functions.reads_wage[j]:
            x, p = arguments(self.model, params, functions.with_wage(columns, wage))
            worth = functions.utility(choice, x, p) + np.zeros((len(z), *zeros.shape))
        else:
            worth = functions.utility(choice, x, p) + wage
        rise, median = worth[1:] - worth[:-1], worth[len(z) // 2]
        # In the tails a utility may level off, to within rounding.
        in_tail = np.abs(z[1:, None, None]) > _RISING
        least_rise = -1e-12 * in_tail * (abs(worth[1:]) + 1)
        increases = pt.all((rise > least_rise) & (rise < np.inf), axis=0)
        # These control points make the spline pass through the function, to third order.
        control_points = worth[1:-1] - (rise[1:] - rise[:-1]) / 8
        return pt.switch(increases, median, np.nan), log_wage, control_points - median

    def _build_given(self, params: Tensors) -> TensorVariable:
        width = len(self._groups)
        parts = [np.array([[0.0], [1.0]]) + np.zeros(width)]
        for name, process in self.model.processes.items():
            parts.append(process.transitions(name, params).ravel()[:, None] + np.zeros(width))
        for table in (self._draws, self._offers):
            if table.shape[0]:
                parts.append(table.build(params) + np.zeros(width))
        terminal = np.zeros((self.slots - self._first_terminal, width))
        if len(terminal) and not self._space.stationary:
            x, p = arguments(self.model, params, self._ended.columns())
            terminal = self._functions.terminal_value(x, p) + terminal
        return pt.concatenate([*parts, terminal])

    def validate(self, primitives: Primitives[np.ndarray], values: Values) -> None:
        """Raise an error that names the first state at which the numbers make no sense."""
        first = 1
        for j, (choice, rows) in enumerate(zip(self.model.choices, self._rewards)):
            own, first = slice(first, first + rows.count), first + rows.count
            tables = {"mean log wage": primitives.log_wage, "utility": primitives.utility}
            for (what, table), most in zip(tables.items(), [50, 1e25]):
                for row, group in np.argwhere(~((table[own] > -1e25) & (table[own] < most)))[:1]:
                    where, value = rows.where(row, group), table[own][row, group]
                    if what == "utility" and self._functions.reads_wage[j]:
                        raise _not_increasing(choice, where)
                    raise InputError(
                        f"The {what} of {choice!r} is {value:g} in the state ({where}). Keep it "
                        f"finite and below {most:g}, or rule the choice out with `feasible`."
                    )
        self._draws.validate(values)
        self._offers.validate(values)
        terminal = primitives.given[self._first_terminal :]
        for row, group in np.argwhere(~np.isfinite(terminal))[:1]:
            raise InputError(
                f"In the state ({self._ended.where(row, group)}) {TERMINAL} is "
                f"{terminal[row, group]}. It must be finite."
            )


def _not_increasing(choice: str, where: str) -> InputError:
    return InputError(
        f"In the state ({where}) the utility of {choice!r} is not a finite, increasing function of "
        "the wage. A utility that reads the wage must hold all that the wage is worth, as in "
        "pt.log(x.wage); it must be defined for every wage above 0, and must never be flat or fall. "
        "Give any coefficient on the wage a positive prior."
    )
