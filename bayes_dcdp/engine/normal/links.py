"""Values that are weighted sums of others: interpolation, and expectations over what is random.

Both are taken along one state variable, an `Axis`, at a time. With two processes of n values, a
state then costs 2n terms and not n².
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_dcdp.engine.rules import Packing


class Stencil(NamedTuple):
    """A value is Σ weights · V(factors) · V(sources). The three broadcast to [values, terms]."""

    sources: np.ndarray
    weights: np.ndarray | float
    factors: np.ndarray | int  # Slots.


class Axis(ABC):
    """A state variable, along which the value of a state is a sum over its neighbours."""

    def __init__(self, packing: Packing, name: str) -> None:
        self.name, self.grid = name, packing.grids[name]
        self._stride = packing.strides[list(packing.grids).index(name)]

    def position(self, state: np.ndarray) -> np.ndarray:
        return state // self._stride % len(self.grid)

    def moved(self, state: np.ndarray, position: np.ndarray | int) -> np.ndarray:
        """The same states, with this variable at another position in its grid."""
        return state + (position - self.position(state)) * self._stride

    def applies(self, state: np.ndarray) -> np.ndarray:
        return np.ones(len(state), dtype=bool)

    @abstractmethod
    def stencil(self, state: np.ndarray) -> Stencil:
        """With states as its sources."""


class ProcessAxis(Axis):
    """The expectation over a process's move. Its matrix lies by rows from the slot `first`."""

    def __init__(self, packing: Packing, name: str, support: np.ndarray, first: int) -> None:
        super().__init__(packing, name)
        self._support, self._first = support, first

    def stencil(self, state: np.ndarray) -> Stencil:
        now = self.position(state)[:, None]
        later = np.flatnonzero(self._support.any(axis=0))
        factors = self._first + now * len(self.grid) + later
        return Stencil(self.moved(state[:, None], later), self._support[now, later], factors)


class Links:
    """Hands out slots, and records the sums that fill them, in the order in which to work."""

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self.pending: list[tuple[np.ndarray, Stencil]] = []  # The slots, and their sums over slots.

    def add(self, stencil: Stencil) -> np.ndarray:
        targets = self.slots + np.arange(len(stencil.sources))
        self.slots += len(targets)
        self.pending.append((targets, Stencil(*np.broadcast_arrays(*stencil))))
        return targets

    def along(
        self, axes: Sequence[Axis], state: np.ndarray, slot_of: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The slots of the sums along each axis in turn, over the states that `slot_of` knows."""
        if not axes:
            return slot_of(state)
        inverse, distinct = pd.factorize(state)
        summed = axes[0].applies(distinct)
        if not summed.any():
            return self.along(axes[1:], distinct, slot_of)[inverse]
        kept, stencil = distinct[~summed], axes[0].stencil(distinct[summed])
        inner = self.along(axes[1:], np.concatenate([kept, stencil.sources.ravel()]), slot_of)
        sources = inner[len(kept) :].reshape(stencil.sources.shape)
        slot = np.empty(len(distinct), dtype=np.int64)
        slot[~summed] = inner[: len(kept)]
        slot[summed] = self.add(stencil._replace(sources=sources))
        return slot[inverse]

    def take(self) -> tuple[np.ndarray, np.ndarray]:
        """The pending sums, as the solver's `links` and `weights`."""
        links, weights = [np.zeros((0, 3), dtype=np.int32)], [np.zeros(0)]
        for targets, stencil in self.pending:
            sources, weight, factors = map(np.asarray, stencil)
            row, term = np.nonzero(weight)
            columns = [targets[row], sources[row, term], factors[row, term]]
            links.append(np.column_stack(columns).astype(np.int32))
            weights.append(weight[row, term])
        self.pending = []
        return np.concatenate(links), np.concatenate(weights)

    def follow(self, values: np.ndarray) -> np.ndarray:
        """`values` [tiles, slots, pack], with the pending sums in the slots after them."""
        tiles, known, pack = values.shape
        values = np.concatenate([values, np.zeros((tiles, self.slots - known, pack))], axis=1)
        for targets, stencil in self.pending:
            for source, weight, factor in zip(*map(np.transpose, stencil)):
                values[:, targets] += weight[:, None] * values[:, factor] * values[:, source]
        return values
