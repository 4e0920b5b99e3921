"""Rewards and probabilities at some states, each tabulated over only the variables that it reads."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.normal.functions import Function, Functions
from bayes_dcdp.engine.normal.groups import Groups
from bayes_dcdp.engine.normal.links import ProcessAxis
from bayes_dcdp.engine.normal.space import Listed, NormalSpace, TooLarge
from bayes_dcdp.engine.numbering import combine, every_combination
from bayes_dcdp.engine.rules import describe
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


class _Rows:
    """The states at which a function applies, with a row for each set that it cannot tell apart."""

    def __init__(
        self, space: NormalSpace, groups: Groups, reads: frozenset[str], state: np.ndarray
    ) -> None:
        self._space, model = space, space.model
        keys = [
            space.variable(state, name) for name in [*model.states, model.time] if name in reads
        ]
        self.of_state = combine(np.zeros(len(state), dtype=int), *keys)
        self._state = np.zeros(self.of_state.max(initial=-1) + 1, dtype=np.int64)
        self._state[self.of_state] = state
        # Where a row is not reached in a group's regime the function may be undefined, so a group
        # that does reach it stands in.
        reached = np.zeros((len(self._state), space.regimes), dtype=bool)
        reached[self.of_state, space.regime_of(state)] = True
        self._group = np.arange(len(groups))[None, :]
        if not reached.all():
            reached = reached[:, groups.regime]
            self._group = np.where(reached, self._group, reached.argmax(axis=1)[:, None])
        self._traits, self._reads = groups.traits, reads

    def __len__(self) -> int:
        return len(self._state)

    def columns(self) -> dict[str, np.ndarray]:
        """The variables, which broadcast to [rows, groups]."""
        states = {
            name: column[:, None] for name, column in self._space.columns(self._state).items()
        }
        return states | {name: trait[self._group] for name, trait in self._traits.items()}

    def where(self, row: int, group: int) -> str:
        shown = [name for name in self._space.model.person_columns if name in self._reads]
        group = self._group[min(row, len(self._group) - 1), group]
        personal = describe({name: self._traits[name] for name in shown}, group)
        return ", ".join(filter(None, [self._space.describe(self._state[row]), personal]))


class _Given(NamedTuple):
    """A function's results, which lie by rows from a slot."""

    function: Function
    rows: _Rows
    first: int
    choice: int


class Tables:
    """Attributes:
    entry: [states, choices] the entry of the rewards, or 0 if the choice is not feasible.
    wage_entry: The same, but also for any infeasible choice that may be misreported with a wage.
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
        if size > MAX_ENTRIES:
            raise TooLarge(
                f"its tables need {size:,} numbers for {len(groups):,} groups", MAX_ENTRIES
            )

    def _tabulate_rewards(self) -> None:
        model, listed = self.model, self.listed
        applies = listed.feasible
        if model.misclassification:
            applies = applies | (self._functions.pays & applies.any(axis=1, keepdims=True))
        self.wage_entry = np.zeros(applies.shape, dtype=np.int32)
        self._rewards, self.entries = [], 1
        for j, reads in enumerate(self._functions.reward_reads):
            rows = _Rows(self._space, self._groups, reads, listed.state[applies[:, j]])
            self.wage_entry[applies[:, j], j] = self.entries + rows.of_state
            self._rewards.append(rows)
            self.entries += len(rows)
        self.entry = self.wage_entry * listed.feasible

    def _tabulate_given(self) -> None:
        space, listed, functions = self._space, self.listed, self._functions
        self.slots, self.processes = ONE + 1, []
        self._given: list[_Given] = []
        for name, process in self.model.processes.items():
            self.processes.append(ProcessAxis(space.packing, name, process.support, self.slots))
            self.slots += process.support.size
        self.draw_slot = None
        if functions.draws:
            moving = listed.targets[:, :, 0] >= 0
            slots = [self._slots(functions.draws, own, ZERO, j) for j, own in enumerate(moving.T)]
            self.draw_slot = np.column_stack(slots)
        self._offer_slot = self._slots(functions.offers, listed.needs.any(axis=1), ONE)
        ended = space.period(listed.state) == space.living
        self.terminal_slot = self._slots(functions.terminal, ended, ZERO)
        self._fed_back = int(ended.sum()) if space.stationary else 0
        if self._fed_back:
            self.terminal_slot[ended] = self.slots + np.arange(self._fed_back)
            self.slots += self._fed_back

    def _slots(
        self, function: Function | None, applies: np.ndarray, otherwise: int, choice: int = 0
    ) -> np.ndarray:
        """Give a function slots for its results, and return each state's first."""
        slot = np.full(len(applies), otherwise, dtype=np.int32)
        if function and applies.any():
            rows = _Rows(self._space, self._groups, function.reads, self.listed.state[applies])
            self._given.append(_Given(function, rows, self.slots, choice))
            slot[applies] = self.slots + rows.of_state * function.outputs
            self.slots += len(rows) * function.outputs
        return slot

    def menus(self, place: np.ndarray) -> Menus:
        """For the states at these places in the list."""
        model, first_slot = self.model, self._offer_slot[place]
        counts = np.where(first_slot == ONE, 1, 2 ** len(model.offers))
        owner = np.repeat(np.arange(len(place)), counts)
        pattern = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        is_open = self.listed.feasible[place[owner]]
        fails = (
            every_combination([2] * len(model.offers))[pattern] * self.listed.needs[place[owner]]
        )
        for i, offer in enumerate(model.offers):
            is_open &= ~np.outer(fails[:, i] > 0, model.among(offer.choices))
        for stuck in place[owner[~is_open.any(axis=1)]][:1]:
            raise InputError(
                "Without an offer no choice is feasible in the state "
                f"({self._space.describe(self.listed.state[stuck])}). Leave one open that needs none."
            )
        return Menus(owner, is_open, first_slot[owner] + pattern)

    def build(self, params: Tensors, sd: TensorVariable) -> Primitives[TensorVariable]:
        """`sd` is that of each choice's shock."""
        width, grid = len(self._groups), self._functions.shock_grid
        zeros = np.zeros((1, width))
        parts = [(zeros + INFEASIBLE, zeros, grid[:, None, None] + zeros)]
        for j, rows in enumerate(self._rewards):
            if len(rows):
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

    def _reward(self, params: Tensors, j: int, sd: TensorVariable) -> tuple[Any, Any, Any]:
        """A choice's utilities, mean log wages and curves."""
        functions, rows, choice = self._functions, self._rewards[j], self.model.choices[j]
        zeros, columns = np.zeros((len(rows), len(self._groups))), rows.columns()
        x, p = functions.arguments(params, columns)
        log_wage = zeros + functions.log_wage(choice, x, p)
        grid = functions.shock_grid
        if not (len(grid) and functions.pays[j]):
            straight = sd * grid[:, None, None] + zeros
            return zeros + functions.utility(choice, x, p), log_wage, straight
        step = 2 * REACH / (len(grid) - 1)
        z = np.r_[grid[0] - step, grid, grid[-1] + step]
        wage = pt.exp(log_wage + sd * z[:, None, None])
        if functions.reads_wage[j]:
            x, p = functions.arguments(params, functions.with_wage(columns, wage))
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
        for function, rows, _, choice in self._given:
            columns = rows.columns() | {"choice": np.full((1, 1), choice)}
            results = function.call(*self._functions.arguments(params, columns))
            results += np.zeros((len(rows), width, function.outputs))
            parts.append(results.transpose(0, 2, 1).reshape((len(rows) * function.outputs, width)))
        return pt.concatenate([*parts, np.zeros((self._fed_back, width))])

    def validate(self, primitives: Primitives[np.ndarray]) -> None:
        """Raise an error that names the first state at which the numbers make no sense."""
        first = 1
        for j, (choice, rows) in enumerate(zip(self.model.choices, self._rewards)):
            own, first = slice(first, first + len(rows)), first + len(rows)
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
        for given in self._given:
            self._validate_given(given, primitives.given)

    def _validate_given(self, given: _Given, table: np.ndarray) -> None:
        function, rows, first, _ = given
        results = table[first : first + len(rows) * function.outputs]
        results = results.reshape(len(rows), function.outputs, -1)
        total, need = results.sum(axis=1), "It must be finite"
        sound = np.isfinite(total)
        if function is not self._functions.terminal:
            may_die = function is self._functions.draws and self.model.survival is not None
            sound = (results >= 0).all(axis=1) & (total < 1 + 1e-6) & (may_die | (total > 1 - 1e-6))
            need = "Probabilities must lie from 0 to 1, and those of a shock must sum to 1"
        for row, group in np.argwhere(~sound)[:1]:
            raise InputError(
                f"In the state ({rows.where(row, group)}) {function.what} came to "
                f"{np.round(results[row, :20, group], 4).tolist()}, summing to "
                f"{total[row, group]:.6g}. {need}."
            )


def _not_increasing(choice: str, where: str) -> InputError:
    return InputError(
        f"In the state ({where}) the utility of {choice!r} is not a finite, increasing function of "
        "the wage. A utility that reads the wage must hold all that the wage is worth, as in "
        "pt.log(x.wage); it must be defined for every wage above 0, and must never be flat or fall. "
        "Give any coefficient on the wage a positive prior."
    )
