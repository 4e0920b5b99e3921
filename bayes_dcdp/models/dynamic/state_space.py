"""Enumerating the states that can be reached from where people start."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import positions
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.dynamic.declaration import Declaration
from bayes_dcdp.models.dynamic.namespace import call, variables

MAX_STATES = 2_000_000
MAX_STATIONARY_STATES = 3_000  # Each Newton step solves a linear system of this size.
MAX_TRANSITIONS = 100_000_000


def combine(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of integer columns in order of first appearance."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        column = column.astype(np.int64) - column.min(initial=0)
        key = pd.factorize(key * (column.max(initial=0) + 1) + column)[0]
    return key


def first_of_each(key: np.ndarray) -> np.ndarray:
    return np.unique(key, return_index=True)[1]


class _Lookup:
    """Positions on a grid, at a cost that does not grow with the grid."""

    def __init__(self, grid: np.ndarray) -> None:
        self.order = np.argsort(grid)
        self.ordered = grid[self.order].astype(float)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        near = np.arange(len(self.order))
        if len(near) > max(values.size, 1000):
            above = np.searchsorted(self.ordered, values.ravel())
            near = np.unique(np.clip([above - 1, above], 0, len(near) - 1))
        found = positions(self.ordered[near], values)
        return np.where(found < 0, -1, self.order[near][found])


@dataclass(frozen=True)
class _Moves:
    feasible: np.ndarray  # [states, choices]
    targets: np.ndarray  # [states, choices, draws]: codes, or -1


class StateSpace:
    """Reachable states, period after period; an infinite horizon is one period.

    Within a period, states that later entrants can reach come first, so the states that any
    group needs are a prefix of the period's.

    Attributes:
        times: The time of each period.
        start: [periods + 1] the first state of each period.
        period, code: [states] each state's period and its values packed into one integer.
        feasible: [states, choices].
        target: [states, choices, draws] the next state, or -1.
        draws: [draws, shocks] every combination of the shocks' values, as positions.
    """

    def __init__(self, model: Declaration, entry_time: np.ndarray, entry_digits: np.ndarray):
        self.model, self.stationary = model, model.periods is None
        self.grids = {name: np.array(state.values) for name, state in model.states.items()}
        self._lookups = {name: _Lookup(grid) for name, grid in self.grids.items()}
        sizes = [len(grid) for grid in self.grids.values()]
        if math.prod(sizes) >= 2**62:
            raise InputError(f"The states have {math.prod(sizes):.1e} combinations. Use fewer.")
        self._sizes = np.array(sizes, dtype=np.int64)
        self._strides = np.array([math.prod(sizes[i + 1 :]) for i in range(len(sizes))], np.int64)
        ranges = [range(len(shock.values)) for shock in model.shocks.values()]
        self._check_size(1, math.prod(map(len, ranges)), "")
        self.draws = np.array(list(itertools.product(*ranges)), dtype=np.int64)
        entry_code = entry_digits @ self._strides
        if model.periods is None:
            self.times = np.zeros(1, dtype=np.int64)
            codes, moves = self._close(np.unique(entry_code))
        else:
            self.times = np.arange(entry_time.min(), model.periods[-1] + 1)
            codes, moves = self._unroll(entry_time, entry_code)
        self.start = np.cumsum([0, *map(len, codes)])
        self.code = np.concatenate(codes)
        self.period = np.repeat(np.arange(len(codes)), np.diff(self.start))
        self._index = [pd.Index(part) for part in codes]
        self.feasible = np.concatenate([move.feasible for move in moves])
        self.target = np.concatenate([self._locate(t, move) for t, move in enumerate(moves)])
        self.entry = np.empty(len(entry_code), dtype=np.int64)
        for t, time in enumerate(self.times):
            here = self.stationary | (entry_time == time)
            self.entry[here] = self.start[t] + self._index[t].get_indexer(entry_code[here])

    def __len__(self) -> int:
        return len(self.code)

    def _check_size(self, states: int, draws: int, where: str) -> None:
        limit = MAX_STATIONARY_STATES if self.stationary else MAX_STATES
        transitions = states * len(self.model.utility) * draws
        if states > limit or transitions > MAX_TRANSITIONS:
            raise InputError(
                f"The model is too large: {states:,} reachable states and {transitions:,} "
                f"transitions{where}, against limits of {limit:,} and {MAX_TRANSITIONS:,}. "
                "Cap or coarsen a state, or use fewer periods or shock values."
            )

    def _unroll(self, entry_time: np.ndarray, entry_code: np.ndarray) -> tuple[list, list[_Moves]]:
        codes: list[np.ndarray] = []
        moves: list[_Moves] = []
        count = 0
        for t, time in enumerate(self.times):
            arriving = moves[-1].targets[moves[-1].targets >= 0] if moves else entry_code[:0]
            codes.append(pd.unique(np.concatenate([entry_code[entry_time == time], arriving])))
            where = f" after only {t + 1} of its {len(self.times)} periods"
            count += len(codes[-1])
            self._check_size(count, len(self.draws), where)
            moves.append(self._moves(int(time), codes[-1], last=t + 1 == len(self.times)))
        return codes, moves

    def _close(self, codes: np.ndarray) -> tuple[list, list[_Moves]]:
        frontier = codes
        while len(frontier):
            self._check_size(len(codes), len(self.draws), " so far")
            targets = self._moves(0, frontier, last=False).targets
            frontier = np.setdiff1d(targets[targets >= 0], codes)
            codes = np.union1d(codes, frontier)
        return [codes], [self._moves(0, codes, last=False)]

    def _locate(self, t: int, move: _Moves) -> np.ndarray:
        ahead = min(t + 1, len(self.times) - 1)
        found = self._index[ahead].get_indexer(move.targets.ravel()).reshape(move.targets.shape)
        return np.where(found < 0, -1, found + self.start[ahead]).astype(np.int32)

    def _values(self, time: Any, codes: np.ndarray) -> dict[str, np.ndarray]:
        digits = codes[:, None] // self._strides % self._sizes
        columns = {name: grid[digits[:, i]] for i, (name, grid) in enumerate(self.grids.items())}
        if not self.stationary:
            columns[self.model.time] = np.broadcast_to(time, codes.shape)
        return columns

    def columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """The time and the states' values."""
        return self._values(self.times[self.period[states]], self.code[states])

    def digits(self, states: np.ndarray) -> np.ndarray:
        """[..., state variables] positions in each variable's grid."""
        return self.code[states][..., None] // self._strides % self._sizes

    def describe(self, state: int) -> str:
        return describe(self.columns(np.array([state])), 0)

    def _moves(self, time: int, codes: np.ndarray, last: bool) -> _Moves:
        model, columns = self.model, self._values(time, codes)
        feasible = np.ones((len(codes), len(model.utility)), dtype=bool)
        for name, rule in model.feasible.items():
            found = call(f"the feasibility of {name!r}", rule, variables(model, columns))
            feasible[:, model.index_of(name)] = numeric(found)
        stuck = np.flatnonzero(~feasible.any(axis=1))
        if len(stuck):
            raise InputError(
                f"No choice is feasible in the state ({describe(columns, stuck[0])}). "
                "Leave at least one open in every state."
            )
        targets = np.full((*feasible.shape, len(self.draws)), -1, dtype=np.int64)
        if not last:
            state, choice = np.nonzero(feasible)
            before = {name: column[state, None] for name, column in columns.items()}
            before["choice"] = choice[:, None]
            for i, (name, shock) in enumerate(model.shocks.items()):
                before[name] = np.array(shock.values)[self.draws[None, :, i]]
            targets[state, choice] = self._advance(before, (len(state), len(self.draws)))
        return _Moves(feasible, targets)

    def _advance(self, before: dict[str, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        code, x = np.zeros(shape, dtype=np.int64), variables(self.model, before)
        for stride, (name, state) in zip(self._strides, self.model.states.items()):
            law = before[name] if state.next is None else state.next
            after = np.atleast_2d(numeric(call(f"the law of motion of {name!r}", law, x)))
            digit = self._lookups[name](after)
            if (digit < 0).any():
                row, draw = np.argwhere(np.broadcast_to(digit, shape) < 0)[0]
                here = {k: np.broadcast_to(v, shape)[row, draw, None] for k, v in before.items()}
                here["choice"] = np.array(self.model.choices, dtype=object)[here["choice"]]
                raise InputError(
                    f"From ({describe(here, 0)}) the state {name!r} moves to "
                    f"{np.broadcast_to(after, shape)[row, draw]}, which is not among its values. "
                    "Extend its values, or cap it with np.minimum."
                )
            code += digit * stride
        return code


def numeric(result: Any) -> np.ndarray:
    """The value of a rule that should use NumPy but may have used PyTensor."""
    if hasattr(result, "owner"):
        from bayes_dcdp.ops.evaluate import evaluate

        (result,) = evaluate(result)
    values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        if result is None or values.dtype.kind != "O":
            raise InputError(f"Expected numbers from a rule of the model and found {result!r:.80}.")
        return values.astype(float)
    return values


def describe(columns: dict[str, np.ndarray], row: int) -> str:
    return ", ".join(f"{name}={column[row]}" for name, column in columns.items())
