"""The states of a model with normal shocks, and those of them at which Emax is worked out.

With knots the reachable states may be too many to list, so they are numbered arithmetically:

    state = block × (the number of codes) + code,     block = regime × periods + period.

`engine.states` explains the terms. Any terminal value is paid in a further, *ended* period. With no
horizon there is one period and an ended copy of it, whose values the solver makes equal.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.normal.lattice import Lattice, not_covered
from bayes_dcdp.engine.numbering import offsets
from bayes_dcdp.engine.rules import Disagreement, Moves, Rules
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.engine.states import States
from bayes_dcdp.errors import InputError


@dataclass(frozen=True)
class Listed(Moves):
    """Some states in increasing order, and their moves. Nothing is feasible in an ended state."""

    state: np.ndarray

    @classmethod
    def of(cls, state: np.ndarray, by_block: list[Moves]) -> Self:
        return cls(state=state, **vars(Moves.joined(by_block)))


@dataclass(frozen=True)
class _Block:
    rules: Rules
    codes: np.ndarray  # Those that are solved, in increasing order.
    moves: Moves
    lattice: Lattice | None = None


class NormalSpace(States):
    """Any state has a number, but only some are listed and solved.

    Attributes:
        living: How many of the periods have choices.
        solved: The states at which values are worked out.
        start: [blocks + 1] where each block begins among those.
        lattices: For each block, the lattice on which it is solved, if it is.
    """

    most_states = 5_000_000
    remedy = (
        "Cap or coarsen a state, round continuous covariates, use fewer periods, or interpolate "
        "between `knots`."
    )

    def __init__(self, model: Declaration, shocks: NormalShocks, entrants: Entrants) -> None:
        super().__init__(model)
        self._shocks, self._codes = shocks, self.packing.count
        self._process_strides = self.packing.strides[self.is_process]
        time = entrants.people[model.time].to_numpy()
        time = np.zeros_like(time) if self.stationary else time
        self.times = np.arange(time.min(), (model.periods or [0])[-1] + 1)
        self.living = len(self.times)
        if self.stationary or model.terminal_value is not None:
            self.times = np.r_[self.times, self.times[-1] + 1]
        code = entrants.positions @ self.packing.strides

        def build(rules: Rules, person: np.ndarray) -> list[_Block]:
            if self.stationary:
                return self._close(rules, np.unique(code[person]))
            return self._unroll(rules, time[person], code[person])

        regime, blocks = self._list_regimes(model.traits(entrants.people), len(code), build)
        if (len(blocks) + 1) * self._codes >= 2**61:
            raise InputError(f"The states have {self._codes:.1e} combinations. Use fewer.")
        entry_block = regime * len(self.times) + time - self.times[0]
        self.entries = entry_block * self._codes + code
        self._rules = [block.rules for block in blocks]
        self.lattices = [block.lattice for block in blocks]
        self.start = offsets(np.array([len(block.codes) for block in blocks]))
        state = np.concatenate([b * self._codes + block.codes for b, block in enumerate(blocks)])
        self.solved = Listed.of(state, [block.moves for block in blocks])

    @property
    def interpolates(self) -> bool:
        return any(self.lattices)

    def block(self, state: np.ndarray) -> np.ndarray:
        return state // self._codes

    def code_of(self, state: np.ndarray) -> np.ndarray:
        return state % self._codes

    def period_of(self, state: np.ndarray) -> np.ndarray:
        return self.block(state) % len(self.times)

    def regime_of(self, state: np.ndarray) -> np.ndarray:
        return self.block(state) // len(self.times)

    def feasible_at(self, state: np.ndarray) -> np.ndarray:
        listed, place = self.listed(state)
        return listed.feasible[place]

    def following(
        self, state: np.ndarray, choice: np.ndarray, draw: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        listed, place = self.listed(state)
        block = self.block(state) + (not self.stationary)
        code = listed.targets[place, choice, draw] + moved @ self._process_strides
        return block * self._codes + code

    def next_block(self, state: np.ndarray) -> np.ndarray:
        """The lowest number that a state of the next period can have."""
        return (self.block(state) + 1) * self._codes

    def before_processes_move(self, listed: Listed, place: np.ndarray | slice) -> np.ndarray:
        """[states, choices, draws]: the next states but for the processes' moves, or -1."""
        state, targets = listed.state[place], listed.targets[place]
        offset = self.next_block(state)
        if self.process_sizes:
            offset += self.positions(state)[:, self.is_process] @ self._process_strides
        return np.where(targets < 0, -1, targets + offset[:, None, None])

    def place(self, state: np.ndarray) -> np.ndarray:
        """Among the solved states, or -1."""
        solved = self.solved.state
        place = np.minimum(np.searchsorted(solved, state), len(solved) - 1)
        return np.where(solved[place] == state, place, -1)

    def listed(self, state: np.ndarray) -> tuple[Listed, np.ndarray]:
        """A list that holds these states, which is `solved` if that does, and their places in it."""
        place = self.place(state)
        if (place >= 0).all():
            return self.solved, place
        distinct, place = np.unique(state, return_inverse=True)
        blocks, starts = np.unique(self.block(distinct), return_index=True)
        try:
            moves = [
                self._moves(self._rules[block], block % len(self.times), own % self._codes)
                for block, own in zip(blocks, np.split(distinct, starts[1:]))
            ]
        except Disagreement:
            raise not_covered("the rules tell people apart only between the knots") from None
        return Listed.of(distinct, moves), place

    def _moves(self, rules: Rules, period: int, codes: np.ndarray) -> Moves:
        if period < self.living:
            return rules.moves(int(self.times[period]), codes, last=period + 1 == len(self.times))
        moves = rules.idle(len(codes))
        moves.feasible[:] = False
        return moves

    def _transitions_from(self, draws: int) -> int:
        """There is a term for each pattern of offers too, and for each move of a process."""
        patterns = 2 ** len(self.model.offers)
        return super()._transitions_from(draws) * patterns + sum(self.process_sizes)

    def _arrivals(self, moves: Moves) -> np.ndarray:
        """The codes that can follow, with the processes at every value."""
        targets = pd.unique(moves.targets[moves.targets >= 0])
        if self.process_sizes:
            self._check_size(len(targets) * self.combinations, "in a single period")
        return self._runs(targets)

    def _close(self, rules: Rules, entry_code: np.ndarray) -> list[_Block]:
        codes = np.union1d(entry_code, self._runs(self._reachable_runs(rules, entry_code)))
        self._check_size(len(codes), "in all")
        self._counted += len(codes)
        return [_Block(rules, codes, self._moves(rules, period, codes)) for period in (0, 1)]

    def _unroll(self, rules: Rules, entry_time: np.ndarray, entry_code: np.ndarray) -> list[_Block]:
        blocks: list[_Block] = []
        arriving, count, lattice = entry_code[:0], 0, None
        for period, time in enumerate(self.times):
            codes = np.sort(pd.unique(np.concatenate([arriving, entry_code[entry_time == time]])))
            lattice = self._lattice(period, codes, lattice) if len(codes) else None
            count += lattice.size if lattice else len(codes)
            self._check_size(count, f"by time {time} of {self.times[-1]}")
            codes = lattice.codes() if lattice else codes
            blocks.append(_Block(rules, codes, self._moves(rules, period, codes), lattice))
            arriving = self._arrivals(blocks[-1].moves)
        self._counted += count
        return blocks

    def _lattice(self, period: int, codes: np.ndarray, before: Lattice | None) -> Lattice | None:
        if period == self.living and not before:
            return None
        time = int(self.times[min(period, self.living - 1)])
        knots = self._shocks.knots_at(self.model, time)
        for axis in before.axes if before else ():
            if axis.name not in knots:
                raise InputError(
                    f"The state {axis.name!r} has knots at time {time - 1} and none at {time}. "
                    "Once interpolation has begun it must go on to the last period."
                )
        lattice = Lattice(self.packing, knots, codes) if knots else None
        # Interpolation begins only once it is cheaper than the full solution.
        return lattice if lattice and (before or lattice.size < len(codes)) else None
