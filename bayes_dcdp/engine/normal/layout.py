"""The solver's index arrays: the slot of each state's value, and what follows each choice.

`solvers.normal_shocks.induction` describes the arrays. Each regime is laid out backwards in time.
A period takes two steps. The first forms its choices' expectations of next period's values. The
second works out an Emax for each menu of each state, and averages over the menus.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.normal.lattice import not_covered
from bayes_dcdp.engine.normal.links import Links, Stencil
from bayes_dcdp.engine.normal.quadrature import Quadrature
from bayes_dcdp.engine.normal.space import NormalSpace
from bayes_dcdp.engine.normal.tables import Tables
from bayes_dcdp.engine.numbering import offsets
from bayes_dcdp.engine.tabulation.groups import Groups
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.induction import ONE, ZERO

MAX_VALUES = 250_000_000  # Slots × groups; with their cotangents, 4 GB for each chain that runs.


class Step(NamedTuple):
    """A row of the solver's `steps`."""

    first_vector: int = 0
    end_vector: int = 0
    first_slot: int = 0
    end_slot: int = 0
    first_link: int = 0
    end_link: int = 0
    period: int = 0
    first_node: int = 0
    end_node: int = 0


class Indices(NamedTuple):
    """The solver's last arguments."""

    steps: np.ndarray
    entry: np.ndarray
    following: np.ndarray
    links: np.ndarray
    weights: np.ndarray
    asked: np.ndarray


class _LinkList:
    """The links of all regimes, end to end."""

    def __init__(self, earlier: "_LinkList | None" = None) -> None:
        self.parts: list[tuple[np.ndarray, np.ndarray]] = list(earlier.parts) if earlier else []
        self._count: int = earlier._count if earlier else 0

    def finish(self, step: Step, links: Links) -> Step:
        """The step, with the pending links as its own."""
        self.parts.append(links.take())
        first, self._count = self._count, self._count + len(self.parts[-1][1])
        return step._replace(first_link=first, end_link=self._count, end_slot=links.slots)


class Layout:
    """The steps, vectors and links of every regime.

    Attributes:
        value_slot: For each solved state, the slot of its value.
        following_slot: [solved states, choices] the slot of the value that is expected to follow.
        feedback: [tiles, given slots] the slot that each must equal, if there is no horizon.
    """

    def __init__(
        self, space: NormalSpace, groups: Groups, tables: Tables, quadrature: Quadrature
    ) -> None:
        self._space, self._groups, self._tables = space, groups, tables
        self._order, self._first_node = quadrature.order, offsets(quadrature.counts)
        self._check_size(int(np.diff(space.start[:: len(space.times)]).max()))
        self.value_slot = tables.terminal_slot.copy()
        self.following_slot = np.zeros(tables.entry.shape, dtype=np.int32)
        self._links, self._vectors = _LinkList(), 0
        # The vectors of each step, which are joined once all are laid out.
        self._entry: list[np.ndarray] = []
        self._following: list[np.ndarray] = []
        self._steps = [self._lay_out(regime) for regime in range(space.regimes)]
        self._check_size(max(steps[-1].end_slot for steps in self._steps))
        self._entry = [np.ascontiguousarray(np.concatenate(self._entry))]
        self._following = [np.ascontiguousarray(np.concatenate(self._following))]
        self._tile_regime = groups.regime[:: groups.pack]
        feedback = np.zeros((space.regimes, tables.slots), dtype=np.int32)
        if space.stationary:
            ended = space.period_of(space.solved.state) > 0
            regime = space.regime_of(space.solved.state[ended])
            feedback[regime, self.value_slot[ended]] = self.value_slot[~ended]
        self.feedback = feedback[self._tile_regime]

    def _check_size(self, slots: int) -> None:
        what = f"values for {len(self._groups):,} groups of people"
        check_size(slots * len(self._groups), MAX_VALUES, what, self._space.remedy)

    def _lay_out(self, regime: int) -> list[Step]:
        space, links, steps = self._space, Links(self._tables.slots), []
        for period in reversed(range(space.living)):
            block = regime * len(space.times) + period
            place = np.arange(space.start[block], space.start[block + 1])
            self.following_slot[place] = self._expectations(links, place)
            steps.append(self._links.finish(Step(), links))
            steps.append(self._links.finish(self._maxima(links, place, period), links))
        return steps

    def _expectations(self, links: Links, place: np.ndarray) -> np.ndarray:
        """[states, choices]: slots for E[V next period], which counts death as 0."""
        after = self._space.before_processes_move(self._space.solved, place)
        moving = after[:, :, 0] >= 0
        sources = self.expected(links, after[moving].ravel()).reshape(-1, after.shape[2])
        slot = np.full(moving.shape, ZERO)
        if self._tables.draw_slot is None:
            slot[moving] = sources[:, 0]
        else:
            factors = self._tables.draw_slot[place][moving, None] + np.arange(after.shape[2])
            slot[moving] = links.add(Stencil(sources, 1.0, factors))
        return slot

    def _maxima(self, links: Links, place: np.ndarray, period: int) -> Step:
        menus, pack = self._tables.menus(place), self._groups.pack
        first = links.slots + -links.slots % WIDTH
        padded = lanes.padded(len(menus.owner))
        links.slots = first + len(padded)
        entry = self._tables.entry[place[menus.owner]] * menus.is_open
        following = self.following_slot[place[menus.owner]]
        for vectors, table in [(self._entry, entry), (self._following, following)]:
            by_vector = table[padded][:, self._order].reshape(-1, WIDTH // pack, len(self._order))
            vectors.append(by_vector.swapaxes(1, 2))

        emax, sure = first + np.arange(len(menus.owner)), menus.slot == ONE
        self.value_slot[place[menus.owner[sure]]] = emax[sure]
        if not sure.all():
            shape = -1, 2 ** len(self._space.model.offers)
            average = Stencil(emax[~sure].reshape(shape), 1.0, menus.slot[~sure].reshape(shape))
            self.value_slot[place[np.unique(menus.owner[~sure])]] = links.add(average)
        first_vector, self._vectors = self._vectors, self._vectors + len(self._entry[-1])
        return Step(
            first_vector=first_vector,
            end_vector=self._vectors,
            first_slot=first,
            period=period,
            first_node=self._first_node[period],
            end_node=self._first_node[period + 1],
        )

    def expected(self, links: Links, state: np.ndarray) -> np.ndarray:
        """Slots for the values of one regime's states, averaged over the processes' moves."""
        return links.along(self._tables.processes, state, partial(self.values, links))

    def values(self, links: Links, state: np.ndarray) -> np.ndarray:
        """Slots for the values of one regime's states, interpolated if need be."""
        if not self._space.interpolates:
            return self._solved(state)
        slot, block = np.zeros(len(state), dtype=np.int64), self._space.block(state)
        for own in np.flatnonzero(np.bincount(block)):
            lattice, here = self._space.lattices[own], block == own
            slot[here] = links.along(lattice.axes if lattice else (), state[here], self._solved)
        return slot

    def _solved(self, state: np.ndarray) -> np.ndarray:
        place = self._space.place(state)
        if (place < 0).any():
            raise not_covered("a state without knots takes a value that the knots never lead to")
        return self.value_slot[place]

    def asking(self, state: np.ndarray, group: np.ndarray) -> Indices:
        """For the `expected` values of these states to these groups; a state of -1 is worth 0."""
        every_link, steps = _LinkList(self._links), []
        slot, regime = np.full(len(state), ZERO), self._groups.regime[group]
        for own, earlier in enumerate(self._steps):
            links, here = Links(earlier[-1].end_slot), (regime == own) & (state >= 0)
            slot[here] = self.expected(links, state[here])
            steps.append([*earlier, every_link.finish(Step(), links)])
        slots = max(own[-1].end_slot for own in steps)
        self._check_size(slots)
        tile, lane = np.divmod(group, self._groups.pack)
        all_links, weights = map(np.concatenate, zip(*every_link.parts))
        return Indices(
            steps=np.array(steps, dtype=np.int32)[self._tile_regime],
            entry=self._entry[0],
            following=self._following[0],
            links=all_links,
            weights=weights,
            asked=((tile * slots + slot) * self._groups.pack + lane).astype(np.int32),
        )
