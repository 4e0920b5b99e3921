"""The states of a model with normal shocks, and those of them at which Emax is worked out.

With knots the reachable states may be too many to list, so they are numbered arithmetically:

    state = block × (the number of codes) + code,     block = regime × periods + period.

A *code* packs the values of the state variables, and a *regime* holds the people whom the rules
treat alike. Any terminal value is paid in a further, *ended* period. With no horizon there is one
period and an ended copy of it, whose values the solver makes equal.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.normal.lattice import Lattice, not_covered
from bayes_dcdp.engine.numbering import every_combination
from bayes_dcdp.engine.rules import Disagreement, Moves, Packing, Rules, describe_state
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.engine.state_space import MAX_STATIONARY_STATES, MAX_TRANSITIONS, in_regimes
from bayes_dcdp.errors import InputError

MAX_STATES = 5_000_000


class TooLarge(InputError):
    def __init__(self, excess: str, limit: int) -> None:
        super().__init__(
            f"The model is too large: {excess}, against a limit of {limit:,}. Cap or coarsen a "
            "state, round continuous covariates, use fewer periods, or interpolate between `knots`."
        )


@dataclass(frozen=True)
class Listed:
    """Some states in increasing order, and what the rules say of them."""

    state: np.ndarray
    feasible: np.ndarray  # [states, choices]; nothing is feasible in an ended state.
    needs: np.ndarray  # [states, offers]
    targets: np.ndarray  # [states, choices, draws]: codes with each process at position 0, or -1


@dataclass(frozen=True)
class _Block:
    rules: Rules
    codes: np.ndarray  # Those that are solved, in increasing order.
    moves: Moves
    lattice: Lattice | None = None


class NormalSpace:
    """Attributes:
    times: The time of each period.
    living: How many of the periods have choices.
    regime: [types, people].
    solved: The states at which values are worked out.
    start: [blocks + 1] where each block begins among those.
    lattices: For each block, the lattice on which it is solved, if it is.
    """

    def __init__(self, model: Declaration, shocks: NormalShocks, entrants: Entrants) -> None:
        self.model, self._shocks, self.packing = model, shocks, Packing(model)
        self.stationary = model.periods is None
        time = entrants.people[model.time].to_numpy()
        time = np.zeros_like(time) if self.stationary else time
        self.times = np.arange(time.min(), (model.periods or [0])[-1] + 1)
        self.living = len(self.times)
        if self.stationary or model.terminal_value is not None:
            self.times = np.r_[self.times, self.times[-1] + 1]
        self._codes = math.prod(len(grid) for grid in self.packing.grids.values())
        self._is_process = np.array([name in model.processes for name in model.states], dtype=bool)
        self._process_strides = self.packing.strides[self._is_process]
        self._process_sizes = [len(process.grid) for process in model.processes.values()]
        shock_sizes = [len(shock.values) for shock in model.shocks.values()]
        # A state costs a term for each draw or pattern of offers, and for each process's move.
        outcomes = math.prod(shock_sizes) * 2 ** len(model.offers)
        self._terms = len(model.choices) * outcomes + sum(self._process_sizes)
        self._counted = 0
        self._check_size(math.prod(self._process_sizes), "in one period")
        self.draws = every_combination(shock_sizes)

        own_type, person = np.indices((model.type_count, len(time))).reshape(2, -1)
        traits = {name: trait[person] for name, trait in model.traits(entrants.people).items()}
        time, code = time[person], (entrants.positions @ self.packing.strides)[person]
        build = partial(self._close, code) if self.stationary else partial(self._unroll, time, code)
        regime, by_regime = in_regimes(
            model, self.packing, self.draws, traits | {"type": own_type}, len(code), build
        )
        blocks = [block for own in by_regime for block in own]
        if (len(blocks) + 1) * self._codes >= 2**61:
            raise InputError(f"The states have {self._codes:.1e} combinations. Use fewer.")
        self.regimes, self.regime = len(by_regime), regime.reshape(model.type_count, -1)
        entry_block = regime * len(self.times) + time - self.times[0]
        self.entries = (entry_block * self._codes + code).reshape(self.regime.shape)
        self._rules = [block.rules for block in blocks]
        self.lattices = [block.lattice for block in blocks]
        self.start = np.cumsum([0, *(len(block.codes) for block in blocks)])
        state = np.concatenate([b * self._codes + block.codes for b, block in enumerate(blocks)])
        self.solved = _listed(state, [block.moves for block in blocks])

    @property
    def interpolates(self) -> bool:
        return any(self.lattices)

    def block(self, state: np.ndarray) -> np.ndarray:
        return state // self._codes

    def period(self, state: np.ndarray) -> np.ndarray:
        return self.block(state) % len(self.times)

    def regime_of(self, state: np.ndarray) -> np.ndarray:
        return self.block(state) // len(self.times)

    def positions(self, state: np.ndarray) -> np.ndarray:
        return self.packing.positions(state % self._codes)

    def variable(self, state: np.ndarray, name: str) -> np.ndarray:
        """The position of one state variable in its grid, or the period if it is the time."""
        if name == self.model.time:
            return self.period(state)
        stride = self.packing.strides[self.model.place_of(name)]
        return state // stride % len(self.packing.grids[name])

    def columns(self, state: np.ndarray) -> dict[str, np.ndarray]:
        columns = self.packing.values(state % self._codes)
        if not self.stationary:
            columns[self.model.time] = self.times[self.period(state)]
        return columns

    def describe(self, state: int) -> str:
        return describe_state(self.model, self.columns(np.array([state])), 0)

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
        if self._process_sizes:
            offset += self.positions(state)[:, self._is_process] @ self._process_strides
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
        return _listed(distinct, moves), place

    def _moves(self, rules: Rules, period: int, codes: np.ndarray) -> Moves:
        if period < self.living:
            return rules.moves(int(self.times[period]), codes, last=period + 1 == len(self.times))
        moves = rules.idle(len(codes))
        moves.feasible[:] = False
        return moves

    def _arrivals(self, moves: Moves) -> np.ndarray:
        """The codes that can follow, with the processes at every value."""
        targets = pd.unique(moves.targets[moves.targets >= 0])
        if self._process_sizes:
            self._check_size(len(targets) * math.prod(self._process_sizes), "in one period")
        offsets = every_combination(self._process_sizes) @ self._process_strides
        return (targets[:, None] + offsets).ravel()

    def _check_size(self, states: int, where: str) -> None:
        """With these further states of the regime that is being listed."""
        total = self._counted + states
        if total > MAX_STATES:
            raise TooLarge(f"{total:,} states {where}", MAX_STATES)
        if self.stationary and states > MAX_STATIONARY_STATES:
            raise TooLarge(f"{states:,} states with no horizon", MAX_STATIONARY_STATES)
        if total * self._terms > MAX_TRANSITIONS:
            raise TooLarge(f"{total * self._terms:,} transitions {where}", MAX_TRANSITIONS)

    def _close(self, entry_code: np.ndarray, rules: Rules, members: np.ndarray) -> list[_Block]:
        """Follow the laws of motion until they lead nowhere new."""
        codes = frontier = np.unique(entry_code[members])
        while len(frontier):
            self._check_size(len(codes), "so far")
            frontier = np.setdiff1d(self._arrivals(self._moves(rules, 0, frontier)), codes)
            codes = np.union1d(codes, frontier)
        self._counted += len(codes)
        return [_Block(rules, codes, self._moves(rules, period, codes)) for period in (0, 1)]

    def _unroll(
        self, entry_time: np.ndarray, entry_code: np.ndarray, rules: Rules, members: np.ndarray
    ) -> list[_Block]:
        entry_time, entry_code = entry_time[members], entry_code[members]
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


def _listed(state: np.ndarray, moves: list[Moves]) -> Listed:
    return Listed(
        state=state,
        feasible=np.concatenate([part.feasible for part in moves]),
        needs=np.concatenate([part.needs for part in moves]),
        targets=np.concatenate([part.targets for part in moves]),
    )
