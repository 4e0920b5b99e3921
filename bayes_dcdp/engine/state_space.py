"""Listing every state that can be reached from where people start."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.numbering import offsets
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.rules import Moves, Rules
from bayes_dcdp.engine.states import States


@dataclass(frozen=True)
class _Block:
    """One regime's states in one period."""

    codes: np.ndarray
    lone: int
    moves: Moves
    ended: bool = False

    def find(self, codes: np.ndarray) -> np.ndarray:
        """Positions within the block, or -1."""
        return pd.Index(self.codes).get_indexer(codes.ravel()).reshape(codes.shape)


class StateSpace(States):
    """Reachable states, numbered block after block; `engine.states` explains the terms.

    A block consists of runs, after any *lone* states, at which people only enter. Within it, states
    that later entrants can reach come first, so the states that any group needs are a prefix of the
    block's. A terminal value is paid in a further period of *ended* states, where nothing is chosen.

    Attributes:
        start: [blocks + 1] the first state of each block.
        lone: [blocks] the number of lone states.
        code, block, regime, period, ended: [states].
        feasible, moving: [states, choices]; a moving choice has a next state.
        needs: [states, offers] whether the offer is needed.
        target: [states, choices, draws] the first of the run of next states, or -1.
    """

    most_states = 2_000_000
    remedy = "Cap or coarsen a state, or use fewer periods or shock values."

    def __init__(
        self, model: Declaration, time: np.ndarray, positions: np.ndarray, traits: Columns
    ) -> None:
        """For people who enter at these times, with the states at these positions."""
        super().__init__(model)
        sizes = self.process_sizes
        self._run_strides = np.array([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], int)
        self.times = np.zeros(1, dtype=np.int64)
        if model.periods is not None:
            last = model.periods[-1] + (model.terminal_value is not None)
            self.times = np.arange(time.min(), last + 1)
        code = positions @ self.packing.strides

        def build(rules: Rules, person: np.ndarray) -> list[_Block]:
            if self.stationary:
                blocks = [self._close(rules, np.unique(code[person]))]
            else:
                blocks = self._unroll(rules, time[person], code[person])
            self._counted += sum(len(block.codes) for block in blocks)
            return blocks

        regime, blocks = self._list_regimes(traits, len(code), build)
        self._join(blocks)
        entry_block = regime * len(self.times) + (0 if self.stationary else time - self.times[0])
        entries, code = self.start[entry_block.ravel()], np.tile(code, len(regime))
        for block, at in pd.Series(code).groupby(entry_block.ravel()).indices.items():
            entries[at] += blocks[block].find(code[at])
        self.entries = entries.reshape(regime.shape)

    def __len__(self) -> int:
        return len(self.code)

    def code_of(self, state: np.ndarray) -> np.ndarray:
        return self.code[state]

    def period_of(self, state: np.ndarray) -> np.ndarray:
        return self.period[state]

    def regime_of(self, state: np.ndarray) -> np.ndarray:
        return self.regime[state]

    def feasible_at(self, state: np.ndarray) -> np.ndarray:
        return self.feasible[state]

    def following(
        self, state: np.ndarray, choice: np.ndarray, draw: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        return self.target[state, choice, draw] + moved @ self._run_strides

    def place_in_run(self, state: np.ndarray) -> np.ndarray:
        """The number of the combination of the processes' values."""
        return self._place_in_run(self.code[state])

    def menus(self) -> np.ndarray:
        return self.menus_at(np.arange(len(self)), self.feasible, self.needs)

    def _place_in_run(self, codes: np.ndarray) -> np.ndarray:
        if self.combinations == 1:
            return np.zeros_like(codes)
        return self.packing.positions(codes)[..., self.is_process] @ self._run_strides

    def _arrange(
        self, entering: np.ndarray, arriving: np.ndarray, before: int, where: str
    ) -> tuple[np.ndarray, int]:
        """A block's codes and its number of lone states, given the runs at which people arrive."""
        first_of_run = entering - self.run[self._place_in_run(entering)]
        in_run = np.isin(first_of_run, arriving) | (self.combinations == 1)
        lone = pd.unique(entering[~in_run])
        runs = pd.unique(np.concatenate([first_of_run[in_run], arriving]))
        if self.stationary:
            runs = np.sort(runs)  # Which keeps transitions near the diagonal.
        self._check_size(before + len(lone) + len(runs) * self.combinations, where)
        return np.concatenate([lone, self._runs(runs)]), len(lone)

    def _unroll(self, rules: Rules, entry_time: np.ndarray, entry_code: np.ndarray) -> list[_Block]:
        blocks: list[_Block] = []
        arriving, count = entry_code[:0], 0
        for t, time in enumerate(self.times):
            where = f"after only {t + 1} of its {len(self.times)} periods"
            codes, lone = self._arrange(entry_code[entry_time == time], arriving, count, where)
            count += len(codes)
            last = t + 1 == len(self.times)
            ended = last and self.model.terminal_value is not None
            moves = rules.idle(len(codes)) if ended else rules.moves(int(time), codes, last)
            blocks.append(_Block(codes, lone, moves, ended))
            arriving = pd.unique(moves.targets[moves.targets >= 0])
        return blocks

    def _close(self, rules: Rules, entry_code: np.ndarray) -> _Block:
        arriving = self._reachable_runs(rules, entry_code)
        codes, lone = self._arrange(entry_code, arriving, 0, "in all")
        return _Block(codes, lone, rules.moves(0, codes, last=False))

    def _join(self, blocks: list[_Block]) -> None:
        self.start = offsets(np.array([len(block.codes) for block in blocks]))
        self.lone = np.array([block.lone for block in blocks])
        self.block = np.repeat(np.arange(len(blocks)), np.diff(self.start))
        self.regime, self.period = np.divmod(self.block, len(self.times))

        self.code = np.concatenate([block.codes for block in blocks])
        self.ended = np.array([block.ended for block in blocks])[self.block]
        self.feasible = np.concatenate([block.moves.feasible for block in blocks])
        self.needs = np.concatenate([block.moves.needs for block in blocks])
        targets = []
        for i, block in enumerate(blocks):
            ahead = i if self.stationary else min(i + 1, len(blocks) - 1)
            place = blocks[ahead].find(block.moves.targets)
            targets.append(np.where(place < 0, -1, place + self.start[ahead]).astype(np.int32))
        self.target = np.concatenate(targets)
        self.moving = self.target[:, :, 0] >= 0
