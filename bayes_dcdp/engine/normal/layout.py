"""The solver's index arrays: where each state's value is kept, and what follows each choice."""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.engine.normal.lattice import Stage
from bayes_dcdp.engine.normal.space import Space
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.induction import END_LINK, END_SLOT, FIRST_LINK, FIRST_SLOT


def _whole_rows(count: int) -> int:
    return count + -count % WIDTH


@dataclass(frozen=True)
class _Slots:
    """A period's solved states lie from `first`, and those added by interpolation from `added`."""

    first: int
    solved: int
    added: int

    def __call__(self, position: np.ndarray) -> np.ndarray:
        slot = position + np.where(position < self.solved, self.first, self.added - self.solved)
        return np.where(position < 0, 0, slot).astype(np.int32)

    def links(self, stages: list[Stage]) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = [np.broadcast_arrays(stage.targets[:, None], stage.sources) for stage in stages]
        return [
            (self(np.stack(pair, axis=-1).reshape(-1, 2)), stage.weights.ravel())
            for pair, stage in zip(pairs, stages)
        ]


class Layout:
    """`solvers.normal_shocks.induction` describes the arrays."""

    def __init__(
        self, space: Space, entry: np.ndarray, order: np.ndarray, pack: int, nodes: np.ndarray
    ) -> None:
        """`entry` runs over all periods' states, and `order` is that of the solver's choices."""
        self.space, self._links = space, []
        places, spans = [], []
        slot, vector, link, node = WIDTH, 0, 0, 0
        for period, stages, count in zip(space.periods, space.stages, nodes):
            solved = _whole_rows(len(period.codes))
            places.append(_Slots(slot, len(period.codes), slot + solved))
            self._links += places[-1].links(stages)
            starts = vector, slot, node, link
            vector += solved * pack // WIDTH
            slot += solved + _whole_rows(sum(len(stage.targets) for stage in stages))
            node += count
            link += sum(stage.weights.size for stage in stages)
            spans.append(np.column_stack([starts, (vector, slot, node, link)]).ravel())
        self.spans = np.array(spans, dtype=np.int32)

        def by_vector(tables: list[np.ndarray]) -> np.ndarray:
            rows = np.concatenate([table[lanes.padded(len(table))] for table in tables])[:, order]
            return np.ascontiguousarray(rows.reshape(-1, WIDTH // pack, len(order)).swapaxes(1, 2))

        ends = np.cumsum([len(period.codes) for period in space.periods])
        self._entry = by_vector(np.split(entry, ends)[:-1])
        ahead = [*places[1:], places[-1]]
        self._following = by_vector([slots(f) for slots, f in zip(ahead, space.following)])

    def solved(self, t: int) -> slice:
        first = self.spans[t, FIRST_SLOT]
        return slice(first, first + len(self.space.periods[t].codes))

    def arrays(self, time: np.ndarray, code: np.ndarray) -> list[np.ndarray]:
        """From `spans` on, asking for the values of these states; a code of -1 is worth zero."""
        spans, links = self.spans.copy(), [(np.zeros((0, 2), np.int32), np.zeros(0)), *self._links]
        asked, end = np.zeros(len(code), dtype=np.int32), spans[-1, END_SLOT]
        for now in np.unique(time[code >= 0]):
            t, here = self.space.at(now), (time == now) & (code >= 0)
            position, stages = self.space.periods[t].find(code[here])
            slots = _Slots(spans[t, FIRST_SLOT], len(self.space.periods[t].codes), end)
            asked[here] = slots(position)
            links += slots.links(stages)
            end += sum(len(stage.targets) for stage in stages)
        pairs, weights = (np.concatenate(part) for part in zip(*links))
        # The first period is solved last and has no links of its own, so it takes the new ones.
        spans[0, [FIRST_LINK, END_LINK]] = self.spans[-1, END_LINK], len(weights)
        spans[-1, END_SLOT] = _whole_rows(end)
        return [spans, self._entry, self._following, pairs, weights, asked]
