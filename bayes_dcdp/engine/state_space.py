"""Enumerating the states that can be reached from where people start."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.numbering import combine, every_combination, first_of_each
from bayes_dcdp.engine.rules import Columns, Disagreement, Moves, Packing, Rules, describe_state
from bayes_dcdp.errors import InputError

MAX_STATES = 2_000_000
MAX_STATIONARY_STATES = 3_000  # Each Newton step solves a linear system of this size.
MAX_TRANSITIONS = 100_000_000
MAX_REGIMES = 2_000
MAX_MENUS = 50_000_000  # States × patterns of offers.


def in_regimes[T](
    model: Declaration,
    packing: Packing,
    draws: np.ndarray,
    traits: Columns,
    count: int,
    build: Callable[[Rules, np.ndarray], T],
) -> tuple[np.ndarray, list[T]]:
    """The regime of each of `count` people, and `build(rules, members)` for each regime.

    Everyone is taken to share one regime until a rule that `build` applies tells some apart.
    """
    regime = np.zeros(count, dtype=np.int64)
    profile = combine(regime, *(pd.factorize(trait)[0] for trait in traits.values()))
    pending = [np.arange(count)]
    built: list[T] = []
    while pending:
        members = pending.pop()
        key = combine(profile[members])
        distinct = {name: trait[members[first_of_each(key)]] for name, trait in traits.items()}
        try:
            built.append(build(Rules(model, packing, draws, distinct), members))
            regime[members] = len(built) - 1
        except Disagreement as split:
            if len(built) + len(pending) + split.labels.max() >= MAX_REGIMES:
                raise InputError(
                    "The model is too large: its feasibility and laws of motion treat people "
                    f"in over {MAX_REGIMES:,} ways. Round the covariates that they use."
                ) from None
            labels = split.labels[key]
            pending += [members[labels == label] for label in range(labels.max() + 1)]
    return regime, built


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


class StateSpace:
    """Reachable states, period after period; an infinite horizon is one period.

    People whom feasibility and the laws of motion treat alike form a *regime*, which has states
    of its own. A *block* is one regime's period. Within it, states that later entrants can reach
    come first, so the states that any group needs are a prefix of the block's.

    The exogenous processes move whatever she does. So a choice and a draw of the shocks lead to
    a run of `combinations` states that differ only in the processes, the last moving fastest. A
    block consists of such runs, after any *lone* states, at which people only enter.

    A terminal value is paid in a further period of *ended* states, in which nothing is chosen.

    Attributes:
        times: The time of each period.
        start: [blocks + 1] the first state of each block.
        lone: [blocks] the number of lone states.
        block, regime, period, ended: [states].
        code: [states] the state's values packed into one integer.
        feasible, moving: [states, choices]; a moving choice has a next state.
        needs: [states, offers] whether the offer is needed.
        draws: [draws, shocks] every combination of the shocks' values, as positions.
        target: [states, choices, draws] the first of the run of next states, or -1.
        entries: [types, people] where each starts; `entry` is the first type's.
    """

    def __init__(
        self,
        model: Declaration,
        entry_time: np.ndarray,
        entry_positions: np.ndarray,
        traits: Columns | None = None,
    ):
        """Rules may use the people's `traits`, and their types, only if traits are given."""
        self.model, self.stationary = model, model.periods is None
        self._packing, self._counted = Packing(model), 0
        self.grids = self._packing.grids
        shock_sizes = [len(shock.values) for shock in model.shocks.values()]
        self.process_sizes = sizes = [len(process.grid) for process in model.processes.values()]
        self.combinations = math.prod(sizes)
        self._check_size(self.combinations, math.prod(shock_sizes), " in a single period")
        self.draws = every_combination(shock_sizes)
        self.process_strides = np.array([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], int)
        self._is_process = np.array([name in model.processes for name in model.states], dtype=bool)
        # What each state of a run adds to the code of the first.
        self._run = every_combination(sizes) @ self._packing.strides[self._is_process]
        self.times = np.zeros(1, dtype=np.int64)
        if model.periods is not None:
            last = model.periods[-1] + (model.terminal_value is not None)
            self.times = np.arange(entry_time.min(), last + 1)

        types = 1 if traits is None else model.type_count
        own_type, person = np.indices((types, len(entry_time))).reshape(2, -1)
        members = {name: trait[person] for name, trait in (traits or {}).items()}
        if traits is not None:
            members["type"] = own_type
        time, code = entry_time[person], (entry_positions @ self._packing.strides)[person]

        def enumerate_for(rules: Rules, some: np.ndarray) -> list[_Block]:
            if self.stationary:
                own = [self._close(rules, np.unique(code[some]))]
            else:
                own = self._unroll(rules, time[some], code[some])
            self._counted += sum(len(block.codes) for block in own)
            return own

        regime, built = in_regimes(
            model, self._packing, self.draws, members, len(code), enumerate_for
        )
        blocks = [block for own in built for block in own]
        self._join(blocks)
        entry_block = regime * len(self.times) + (0 if self.stationary else time - self.times[0])
        entries = self.start[entry_block]
        for block, at in pd.Series(code).groupby(entry_block).indices.items():
            entries[at] += blocks[block].find(code[at])
        self.entries = entries.reshape(types, -1)
        self.entry = self.entries[0]

    def __len__(self) -> int:
        return len(self.code)

    def feasible_at(self, state: np.ndarray) -> np.ndarray:
        return self.feasible[state]

    def following(
        self, state: np.ndarray, choice: np.ndarray, draw: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """The next state, once the processes have `moved` to these positions."""
        return self.target[state, choice, draw] + moved @ self.process_strides

    def positions(self, state: np.ndarray) -> np.ndarray:
        """[..., state variables] positions in each variable's grid."""
        return self._packing.positions(self.code[state])

    def place_in_run(self, state: np.ndarray) -> np.ndarray:
        """The number of the combination of the processes' values."""
        return self._place_in_run(self.code[state])

    def columns(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """The time and the states' values."""
        columns = self._packing.values(self.code[state])
        if not self.stationary:
            columns[self.model.time] = self.times[self.period[state]]
        return columns

    def describe(self, state: int) -> str:
        return describe_state(self.model, self.columns(np.array([state])), 0)

    def menus(self) -> np.ndarray:
        """[states, patterns of offers]: the open choices, as bit masks. In pattern 0 all arrive."""
        model = self.model
        withheld = every_combination([2] * len(model.offers)) == 1
        if len(self) * len(withheld) > MAX_MENUS:
            raise InputError(
                f"The model is too large: {len(self):,} states and {len(withheld):,} patterns of "
                f"offers, against a limit of {MAX_MENUS:,} pairs. Merge offers, or coarsen a state."
            )
        bits = 1 << np.arange(len(model.utility), dtype=np.int32)
        masks = np.repeat((self.feasible @ bits)[:, None], len(withheld), axis=1)
        for i, offer in enumerate(model.offers):
            masks[self.needs[:, i, None] & withheld[:, i]] &= ~(model.among(offer.choices) @ bits)
        for stuck in np.flatnonzero((masks == 0).any(axis=1))[:1]:
            raise InputError(
                f"Without an offer no choice is feasible in the state ({self.describe(stuck)}). "
                "Leave one open that needs no offer."
            )
        return masks

    def _place_in_run(self, codes: np.ndarray) -> np.ndarray:
        if self.combinations == 1:
            return np.zeros_like(codes)
        return self._packing.positions(codes)[..., self._is_process] @ self.process_strides

    def _check_size(self, states: int, draws: int, where: str) -> None:
        """With these further states of the regime that is being enumerated."""
        total = self._counted + states
        transitions = total * len(self.model.utility) * draws
        if total > MAX_STATES:
            excess = f"{total:,} reachable states{where}, against a limit of {MAX_STATES:,}"
        elif self.stationary and states > MAX_STATIONARY_STATES:
            excess = f"{states:,} reachable states{where}, against a limit of "
            excess += f"{MAX_STATIONARY_STATES:,} with no horizon"
        elif transitions > MAX_TRANSITIONS:
            excess = f"{transitions:,} combinations of a state, a choice and the shocks{where}, "
            excess += f"against a limit of {MAX_TRANSITIONS:,}"
        else:
            return
        raise InputError(
            f"The model is too large: {excess}. Cap or coarsen a state, or use fewer periods or "
            "shock values."
        )

    def _arrange(
        self, entering: np.ndarray, arriving: np.ndarray, before: int, where: str
    ) -> tuple[np.ndarray, int]:
        """A block's codes and its number of lone states, given the runs at which people arrive."""
        first_of_run = entering - self._run[self._place_in_run(entering)]
        in_run = np.isin(first_of_run, arriving) | (self.combinations == 1)
        lone = pd.unique(entering[~in_run])
        runs = pd.unique(np.concatenate([first_of_run[in_run], arriving]))
        if self.stationary:
            runs = np.sort(runs)  # Which keeps transitions near the diagonal.
        self._check_size(before + len(lone) + len(runs) * len(self._run), len(self.draws), where)
        return np.concatenate([lone, (runs[:, None] + self._run).ravel()]), len(lone)

    def _unroll(self, rules: Rules, entry_time: np.ndarray, entry_code: np.ndarray) -> list[_Block]:
        blocks: list[_Block] = []
        arriving, count = entry_code[:0], 0
        for t, time in enumerate(self.times):
            where = f" after only {t + 1} of its {len(self.times)} periods"
            codes, lone = self._arrange(entry_code[entry_time == time], arriving, count, where)
            count += len(codes)
            last = t + 1 == len(self.times)
            ended = last and self.model.terminal_value is not None
            moves = rules.idle(len(codes)) if ended else rules.moves(int(time), codes, last)
            blocks.append(_Block(codes, lone, moves, ended))
            arriving = pd.unique(moves.targets[moves.targets >= 0])
        return blocks

    def _close(self, rules: Rules, entry_code: np.ndarray) -> _Block:
        """Follow the laws of motion until they lead nowhere new."""
        frontier, arriving = entry_code, entry_code[:0]
        self._check_size(len(frontier), len(self.draws), " so far")
        while len(frontier):
            targets = rules.moves(0, frontier, last=False).targets
            new = np.setdiff1d(targets[targets >= 0], arriving)
            arriving = np.concatenate([arriving, new])
            self._check_size(len(arriving) * len(self._run), len(self.draws), " so far")
            frontier = (new[:, None] + self._run).ravel()
        codes, lone = self._arrange(entry_code, arriving, 0, "")
        return _Block(codes, lone, rules.moves(0, codes, last=False))

    def _join(self, blocks: list[_Block]) -> None:
        self.start = np.cumsum([0, *(len(block.codes) for block in blocks)])
        self.lone = np.array([block.lone for block in blocks])
        self.block = np.repeat(np.arange(len(blocks)), np.diff(self.start))
        self.regime, self.period = np.divmod(self.block, len(self.times))
        self.regimes = len(blocks) // len(self.times)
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
