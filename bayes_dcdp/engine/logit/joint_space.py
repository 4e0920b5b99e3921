"""Enumerating the states that can be reached from where people start."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.logit.joint_rules import (
    Columns,
    Disagreement,
    Moves,
    Packing,
    Rules,
    describe,
)
from bayes_dcdp.errors import InputError

MAX_STATES = 2_000_000
MAX_STATIONARY_STATES = 3_000  # Each Newton step solves a linear system of this size.
MAX_TRANSITIONS = 100_000_000
MAX_REGIMES = 2_000


def combine(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of integer columns in order of first appearance."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        column = column.astype(np.int64) - column.min(initial=0)
        key = pd.factorize(key * (column.max(initial=0) + 1) + column)[0]
    return key


def first_of_each(key: np.ndarray) -> np.ndarray:
    return np.unique(key, return_index=True)[1]


@dataclass(frozen=True)
class _Block:
    """One regime's states in one period."""

    codes: np.ndarray
    ended: np.ndarray
    moves: Moves

    def find(self, codes: np.ndarray) -> np.ndarray:
        """Positions within the block, or -1."""
        known = self.codes if self.ended.all() else self.codes[~self.ended]
        return pd.Index(known).get_indexer(codes.ravel()).reshape(codes.shape)


class StateSpace:
    """Reachable states, period after period; an infinite horizon is one period.

    People whom feasibility and the laws of motion treat alike form a *regime*, which has states
    of its own. A *block* is one regime's period. Within it, states that later entrants can reach
    come first, so the states that any group needs are a prefix of the block's.

    In an *ended* state nothing is chosen. A terminal value is paid in a further period of them,
    and with an infinite horizon terminal choices lead to one that is never left.

    Attributes:
        times: The time of each period.
        start: [blocks + 1] the first state of each block.
        block, regime, period, ended: [states].
        code: [states] the state's values packed into one integer.
        feasible, moving: [states, choices]; after a moving choice chance has its turn.
        needs: [states, offers] whether the offer is needed.
        target: [states, choices, draws] the next state, or -1.
        draws: [draws, shocks and processes] every combination of their values, as positions.
        entries: [types, people] where each starts; `entry` is the first type's.
    """

    def __init__(
        self,
        model: Declaration,
        entry_time: np.ndarray,
        entry_digits: np.ndarray,
        traits: Columns | None = None,
    ):
        """Rules may use the people's `traits`, and their types, only if traits are given."""
        self.model, self.stationary = model, model.periods is None
        self._packing = Packing(model)
        self.grids = self._packing.grids
        sizes = [len(shock.values) for shock in model.shocks.values()]
        sizes += [len(process.grid) for process in model.processes.values()]
        self._counted = 0
        self._check_size(1, math.prod(sizes), "")
        self.draws = np.array(list(itertools.product(*map(range, sizes))), dtype=np.int64)
        self.times = np.zeros(1, dtype=np.int64)
        if model.periods is not None:
            last = model.periods[-1] + (model.terminal_value is not None)
            self.times = np.arange(entry_time.min(), last + 1)

        types = 1 if traits is None else model.type_count
        kind, person = np.indices((types, len(entry_time))).reshape(2, -1)
        members = {name: trait[person] for name, trait in (traits or {}).items()}
        if traits is not None:
            members["type"] = kind
        time, code = entry_time[person], (entry_digits @ self._packing.strides)[person]
        regime, blocks = self._enumerate(members, time, code)
        self._join(blocks)
        entry_block = regime * len(self.times) + (0 if self.stationary else time - self.times[0])
        entries = self.start[entry_block]
        for block, at in pd.Series(code).groupby(entry_block).indices.items():
            entries[at] += blocks[block].find(code[at])
        self.entries = entries.reshape(types, -1)
        self.entry = self.entries[0]

    def __len__(self) -> int:
        return len(self.code)

    def _check_size(self, states: int, draws: int, where: str) -> None:
        transitions = (self._counted + states) * len(self.model.utility) * draws
        limit = MAX_STATES
        if self.stationary and self._counted + states <= MAX_STATES:
            limit = MAX_STATIONARY_STATES
        else:
            states += self._counted
        if states > limit or transitions > MAX_TRANSITIONS:
            raise InputError(
                f"The model is too large: {states:,} reachable states and {transitions:,} "
                f"transitions{where}, against limits of {limit:,} and {MAX_TRANSITIONS:,}. "
                "Cap or coarsen a state, or use fewer periods or shock values."
            )

    def _enumerate(
        self, traits: Columns, time: np.ndarray, code: np.ndarray
    ) -> tuple[np.ndarray, list[_Block]]:
        """Everyone is taken to share one regime until a rule tells some apart."""
        regime = np.zeros(len(code), dtype=np.int64)
        profile = combine(regime, *(pd.factorize(trait)[0] for trait in traits.values()))
        pending = [np.arange(len(code))]
        blocks: list[_Block] = []
        while pending:
            members = pending.pop()
            key = combine(profile[members])
            distinct = {name: trait[members[first_of_each(key)]] for name, trait in traits.items()}
            rules = Rules(self.model, self._packing, self.draws, distinct)
            count = len(blocks) // len(self.times)
            try:
                if self.stationary:
                    found = [self._close(rules, np.unique(code[members]))]
                else:
                    found = self._unroll(rules, time[members], code[members])
            except Disagreement as split:
                if count + len(pending) + split.labels.max() >= MAX_REGIMES:
                    raise InputError(
                        "The model is too large: its feasibility and laws of motion treat people "
                        f"in over {MAX_REGIMES:,} ways. Round the covariates that they use."
                    ) from None
                labels = split.labels[key]
                pending += [members[labels == label] for label in range(labels.max() + 1)]
            else:
                regime[members] = count
                blocks += found
                self._counted += sum(len(block.codes) for block in found)
        return regime, blocks

    def _unroll(self, rules: Rules, entry_time: np.ndarray, entry_code: np.ndarray) -> list[_Block]:
        blocks: list[_Block] = []
        arriving, count = entry_code[:0], 0
        for t, time in enumerate(self.times):
            codes = pd.unique(np.concatenate([entry_code[entry_time == time], arriving]))
            count += len(codes)
            where = f" after only {t + 1} of its {len(self.times)} periods"
            self._check_size(count, len(self.draws), where)
            last = t + 1 == len(self.times)
            ended = last and self.model.terminal_value is not None
            moves = rules.idle(len(codes)) if ended else rules.moves(int(time), codes, last)
            blocks.append(_Block(codes, np.full(len(codes), ended), moves))
            arriving = moves.targets[moves.targets >= 0]
        return blocks

    def _close(self, rules: Rules, codes: np.ndarray) -> _Block:
        frontier = codes
        while len(frontier):
            self._check_size(len(codes), len(self.draws), " so far")
            targets = rules.moves(0, frontier, last=False).targets
            frontier = np.setdiff1d(targets[targets >= 0], codes)
            codes = np.union1d(codes, frontier)
        moves, ended = rules.moves(0, codes, last=False), np.zeros(len(codes), dtype=bool)
        if not self.model.terminal:
            return _Block(codes, ended, moves)
        parts = zip(vars(moves).values(), vars(rules.idle(1)).values())
        return _Block(
            np.r_[codes, codes[0]], np.r_[ended, True], Moves(*map(np.concatenate, parts))
        )

    def _join(self, blocks: list[_Block]) -> None:
        self.start = np.cumsum([0, *(len(block.codes) for block in blocks)])
        self.block = np.repeat(np.arange(len(blocks)), np.diff(self.start))
        self.regime, self.period = np.divmod(self.block, len(self.times))
        self.regimes = len(blocks) // len(self.times)
        self.code = np.concatenate([block.codes for block in blocks])
        self.ended = np.concatenate([block.ended for block in blocks])
        self.feasible = np.concatenate([block.moves.feasible for block in blocks])
        self.needs = np.concatenate([block.moves.needs for block in blocks])
        targets = []
        for i, block in enumerate(blocks):
            ahead = i if self.stationary else min(i + 1, len(blocks) - 1)
            found = blocks[ahead].find(block.moves.targets)
            targets.append(np.where(found < 0, -1, found + self.start[ahead]).astype(np.int32))
        self.target = np.concatenate(targets)
        self.moving = self.target[:, :, 0] >= 0
        if self.stationary:
            state, choice = np.nonzero(self.feasible & ~self.moving)
            self.target[state, choice] = self.last_of_block(state)[:, None]

    def last_of_block(self, states: np.ndarray) -> np.ndarray:
        return self.start[self.block[states] + 1] - 1

    def columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """The time and the states' values."""
        columns = self._packing.values(self.code[states])
        if not self.stationary:
            columns[self.model.time] = self.times[self.period[states]]
        return columns

    def digits(self, states: np.ndarray) -> np.ndarray:
        """[..., state variables] positions in each variable's grid."""
        return self._packing.digits(self.code[states])

    def expected(self, states: np.ndarray) -> np.ndarray:
        """[states, draws] whether every process can make the move that the draw gives it."""
        found, digits = np.ones((len(states), len(self.draws)), dtype=bool), self.digits(states)
        for name, process in self.model.processes.items():
            now = digits[:, list(self.grids).index(name), None]
            found &= process.support[now, self.draws[:, self.model.draw_column(name)]]
        return found

    def describe(self, state: int) -> str:
        columns = self.columns(np.array([state]))
        for name, process in self.model.processes.items():
            if process.has_nodes:
                nodes = (f"node {k + 1}" for k in range(len(process.values)))
                columns[name] = np.array([*process.values, *nodes], dtype=object)[columns[name]]
        return describe(columns, 0)
