"""What each choice is worth, before its shock, in given situations."""

from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.engine.normal.bellman import Bellman
from bayes_dcdp.engine.normal.tables import Primitives
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Situations


class Ahead(NamedTuple):
    """The distinct pairs of a state and a group to which choices lead, before processes move.

    They are ordered by time, state and group, and stored corrections rely on that.
    """

    state: np.ndarray  # -1 where nothing follows.
    group: np.ndarray
    pair: np.ndarray  # [draws, choices, points]: the pair that follows.


class Prospects:
    """A *point* is a distinct situation. The methods serve tensors and arrays alike.

    Attributes:
        point: That of each given situation.
        group, place: [points]; the place is in the list of `tables`.
    """

    def __init__(self, bellman: Bellman, at: Situations) -> None:
        self.bellman, self.point = bellman, combine(at.state, at.group)
        first = first_of_each(self.point)
        self.group = at.group[first]
        listed, self.place = bellman.space.listed(at.state[first])
        self.tables = bellman.tables_for(listed)

    def index(self, rows: np.ndarray) -> np.ndarray:
        """From rows [..., points] to positions in a flattened table [rows, groups]."""
        return rows.astype(np.int64) * len(self.bellman.groups) + self.group

    @property
    def entry(self) -> np.ndarray:
        """[choices, points], as positions in a flattened table of rewards."""
        return self.index(self.tables.entry[self.place].T)

    def ahead(self) -> Ahead:
        space, listed, groups = self.bellman.space, self.tables.listed, len(self.bellman.groups)
        after = space.before_processes_move(listed, self.place).T
        # Even keys stand for nothing, which comes first among each period's states.
        key = np.where(after < 0, 2 * space.next_block(listed.state[self.place]), 2 * after + 1)
        keys, number = np.unique(key, return_inverse=True)
        pairs, pair = np.unique(number * groups + self.group, return_inverse=True)
        key = keys[pairs // groups]
        return Ahead(np.where(key % 2, key // 2, -1), pairs % groups, pair)

    def draw_probabilities(self, primitives: Primitives[Any]) -> Any:
        """[draws, choices, points], which sum over draws to P(alive next period)."""
        assert self.tables.draw_slot is not None
        first = self.tables.draw_slot[self.place].T
        draw = np.arange(len(self.bellman.space.draws))[:, None, None]
        return primitives.given.ravel()[self.index(first + draw * (first > 0))]

    def continuation(self, primitives: Primitives[Any], ahead: Ahead, values: Any) -> Any:
        """[choices, points]: the value that is expected to follow, given the `values` ahead."""
        if self.tables.draw_slot is None:
            return values[ahead.pair[0]]
        return (self.draw_probabilities(primitives) * values[ahead.pair]).sum(axis=0)

    def levels(self, primitives: Primitives[Any], acting_rate: Any, continuation: Any) -> Any:
        """[choices, points]: what she acts on, less what the shock or the wage adds."""
        return primitives.utility.ravel()[self.entry] + acting_rate[self.group] * continuation
