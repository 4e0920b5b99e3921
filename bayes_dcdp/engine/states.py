"""What every solver's discrete states have in common, however it numbers them.

A *code* packs the values of the state variables. People whom feasibility and the laws of motion
treat alike form a *regime*, which has states of its own, and a *block* is one regime's period. The
exogenous processes move whatever she does. So a choice and a *draw* of the shocks lead to a *run* of
states that differ only in the processes, the last moving fastest.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.numbering import combine, every_combination, first_of_each
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.rules import Disagreement, Packing, Rules, describe_state
from bayes_dcdp.errors import InputError

MAX_STATIONARY_STATES = 3_000  # Each Newton step solves a linear system of this size.
MAX_TRANSITIONS = 100_000_000
MAX_REGIMES = 2_000
MAX_MENUS = 50_000_000  # States × patterns of offers.


class States(ABC):
    """The states that can be reached from where people start, by number.

    Attributes:
        draws: [draws, shocks] every combination of the shocks' values, as positions.
        run: [combinations] what each state of a run adds to the code of the first.
    """

    most_states: ClassVar[int]
    remedy: ClassVar[str]  # For a model that is too large.

    times: np.ndarray  # Of each period; an infinite horizon is one period.
    regimes: int
    entries: np.ndarray  # [types, people]: where each entrant starts.

    def __init__(self, model: Declaration) -> None:
        self.model, self.stationary = model, model.periods is None
        self.packing = Packing(model)
        self.is_process = np.array([name in model.processes for name in model.states], dtype=bool)
        self.process_sizes = [len(process.grid) for process in model.processes.values()]
        self.combinations = math.prod(self.process_sizes)
        shock_sizes = [len(shock.values) for shock in model.shocks.values()]
        self._transitions, self._counted = self._transitions_from(math.prod(shock_sizes)), 0
        self._check_size(self.combinations, "in a single period")
        self.draws = every_combination(shock_sizes)
        self.run = every_combination(self.process_sizes) @ self.packing.strides[self.is_process]

    @abstractmethod
    def code_of(self, state: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def period_of(self, state: np.ndarray) -> np.ndarray:
        """As a place in `times`."""

    @abstractmethod
    def regime_of(self, state: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def feasible_at(self, state: np.ndarray) -> np.ndarray:
        """[states, choices]."""

    @abstractmethod
    def following(
        self, state: np.ndarray, choice: np.ndarray, draw: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """The next state, after a feasible choice that does not end her life.

        `moved` is [states, processes]: the place in its grid to which each process has moved.
        """

    def positions(self, state: np.ndarray) -> np.ndarray:
        """[..., state variables]: each one's place in its grid."""
        return self.packing.positions(self.code_of(state))

    def position(self, state: np.ndarray, name: str) -> np.ndarray:
        """The same for one state variable or, if it is the time, the period."""
        if name == self.model.time:
            return self.period_of(state)
        return self.packing.position(self.code_of(state), name)

    def columns(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """The time and the states' values."""
        columns = self.packing.values(self.code_of(state))
        if not self.stationary:
            columns[self.model.time] = self.times[self.period_of(state)]
        return columns

    def menus_at(self, state: np.ndarray, feasible: np.ndarray, needs: np.ndarray) -> np.ndarray:
        """[states, patterns of offers]: the open choices, as bit masks. In pattern 0 all arrive."""
        model = self.model
        withheld = every_combination([2] * len(model.offers)) == 1
        what = "pairs of a state and a pattern of offers"
        check_size(len(state) * len(withheld), MAX_MENUS, what, "Merge offers, or coarsen a state.")
        bits = 1 << np.arange(len(model.utility), dtype=np.int32)
        masks = np.repeat((feasible @ bits)[:, None], len(withheld), axis=1)
        for i, offer in enumerate(model.offers):
            masks[needs[:, i, None] & withheld[:, i]] &= ~(model.among(offer.choices) @ bits)
        for stuck in state[(masks == 0).any(axis=1)][:1]:
            raise InputError(
                f"Without an offer no choice is feasible in the state ({self.describe(stuck)}). "
                "Leave one open that needs no offer."
            )
        return masks

    def sample(self, traits: Columns) -> dict[str, np.ndarray]:
        """Every variable at one place, as [1, 1], given the entrants' traits."""
        columns = {**self.columns(self.entries[0, :1]), **traits, "type": np.zeros(1, dtype=int)}
        return {name: column[:1, None] for name, column in columns.items()}

    def describe(self, state: int) -> str:
        return describe_state(self.model, self.columns(np.array([state])), 0)

    def _transitions_from(self, draws: int) -> int:
        """How many terms a state costs its solver."""
        return len(self.model.utility) * draws

    def _check_size(self, states: int, where: str) -> None:
        """With these further states of the regime that is being listed."""
        total = self._counted + states
        check_size(total, self.most_states, f"states {where}", self.remedy)
        if self.stationary:
            check_size(states, MAX_STATIONARY_STATES, f"states {where} and no horizon", self.remedy)
        check_size(total * self._transitions, MAX_TRANSITIONS, f"transitions {where}", self.remedy)

    def _list_regimes[Block](
        self, traits: Columns, people: int, build: Callable[[Rules, np.ndarray], list[Block]]
    ) -> tuple[np.ndarray, list[Block]]:
        """Regimes as [types, people], and the blocks that `build(rules, people)` gives for each.

        Everyone is taken to share one regime until a rule that `build` applies tells some apart.
        """
        own_type, person = np.indices((self.model.type_count, people)).reshape(2, -1)
        traits = {name: trait[person] for name, trait in traits.items()} | {"type": own_type}
        profile = combine(*traits.values())
        regime, blocks = np.zeros(len(person), dtype=np.int64), []
        pending, self.regimes = [np.arange(len(person))], 0
        while pending:
            members = pending.pop()
            key = combine(profile[members])
            examples = members[first_of_each(key)]
            distinct = {name: trait[examples] for name, trait in traits.items()}
            rules = Rules(self.model, self.packing, self.draws, distinct)
            try:
                blocks += build(rules, person[members])
            except Disagreement as split:
                labels = split.labels[key]
                count = self.regimes + len(pending) + labels.max() + 1
                what = "ways in which feasibility and the laws of motion treat people"
                check_size(count, MAX_REGIMES, what, "Round the covariates that they use.")
                pending += [members[labels == label] for label in range(labels.max() + 1)]
            else:
                regime[members] = self.regimes
                self.regimes += 1
        return regime.reshape(-1, people), blocks

    def _runs(self, first: np.ndarray) -> np.ndarray:
        """The codes of the runs that begin with these."""
        return (first[:, None] + self.run).ravel()

    def _reachable_runs(self, rules: Rules, entry_code: np.ndarray) -> np.ndarray:
        """With no horizon, follow the laws of motion until they lead nowhere new."""
        frontier, reached = entry_code, entry_code[:0]
        self._check_size(len(frontier), "so far")
        while len(frontier):
            targets = rules.moves(0, frontier, last=False).targets
            new = np.setdiff1d(targets[targets >= 0], reached)
            reached = np.concatenate([reached, new])
            self._check_size(len(reached) * self.combinations, "so far")
            frontier = self._runs(new)
        return reached
