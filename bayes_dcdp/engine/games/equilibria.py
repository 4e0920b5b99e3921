"""A game laid out for some groups, and the ways of calling its kernel."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, softmax

from bayes_dcdp.engine.games.frequencies import Frequencies
from bayes_dcdp.engine.games.graph import GameGraph
from bayes_dcdp.engine.games.tables import Tables, Tabulator
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.solver import Cells
from bayes_dcdp.ops.games import EQUILIBRIUM
from bayes_dcdp.solvers.games.arrays import NEWTON_ONLY
from bayes_dcdp.solvers.games.equilibrium import LEAST_TRIES

SAME = 1e-6  # Probabilities that differ by less belong to one equilibrium.
LEAST_PROBABILITY = 1e-12
UNVISITED = 0.01  # What a cell without data counts for, in telling which equilibrium is nearest.
LONGEST_MOVE, SHORTEST_STEP = 0.05, 1e-6  # Along a path: in any probability, and as a share of it.


class Equilibrium(NamedTuple):
    """Each has a row for each group, which is NaN if none was found."""

    log_play: np.ndarray
    indices: np.ndarray
    value: np.ndarray
    move_value: np.ndarray

    @property
    def is_found(self) -> bool:
        return bool(np.isfinite(self.indices).all())


class Target(NamedTuple):
    """The behaviour that an equilibrium should be near, as [groups, moves]."""

    indices: np.ndarray
    frequency: np.ndarray


class Equilibria:
    """`cells` and `is_open` have a row for each group and node, as `Frequencies` takes them."""

    def __init__(self, graph: GameGraph, tables: Tabulator, traits: Columns, normal: bool) -> None:
        self.graph, self.tables, self.traits, self.normal = graph, tables, traits, normal
        self.groups = len(traits["type"])
        self.is_open = np.tile(graph.is_move, (self.groups, 1))

    @cached_property
    def cells(self) -> pd.DataFrame:
        return self.graph.nodes(self.traits)

    def target(self, frequencies: Frequencies | None) -> Target:
        """Without frequencies, every choice is taken to be as likely as another."""
        probability, visits = self.is_open / self.is_open.sum(axis=1, keepdims=True), np.zeros(1)
        if frequencies is not None:
            probability, visits = frequencies.at(self.cells, self.is_open)
        frequency = probability * (visits[:, None] + UNVISITED)
        return Target(self.by_move(self.index_of(probability)), self.by_move(frequency))

    def by_move(self, by_cell: np.ndarray) -> np.ndarray:
        return by_cell[self.is_open].reshape(self.groups, -1)

    def index_of(self, probability: np.ndarray) -> np.ndarray:
        """Hotz and Miller's inversion, for [cells, choices]."""
        probability = np.clip(probability, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        index = ndtri(probability) / 2 if self.normal else np.log(probability)
        return index - np.take_along_axis(index, self.is_open.argmax(axis=1)[:, None], axis=1)

    def probabilities(self, indices: np.ndarray) -> np.ndarray:
        """From [..., moves] to the same."""
        is_move = self.graph.is_move
        index = np.full((*indices.shape[:-1], *is_move.shape), -np.inf)
        index[..., is_move] = indices
        return (ndtr(index - index[..., ::-1]) if self.normal else softmax(index, -1))[..., is_move]

    def scatter(self, count: int) -> np.ndarray:
        """[count, moves] starts, which are the same for a block whatever other states there are.

        Each leans every role towards some choice, and adds noise from state to state.
        """
        graph = self.graph
        block = graph.block[graph.node_state[graph.move_node]]
        within = np.arange(len(block)) - np.searchsorted(block, block)
        first = np.searchsorted(graph.move_node, graph.move_node)
        starts = np.empty((count, len(block)))
        for i, start in enumerate(starts):
            rng = np.random.default_rng(i)
            lean, spread = rng.uniform(0, 1 if self.normal else 2.5, 2)
            by_role = lean * rng.standard_normal(graph.cast.next_role.shape)
            start[:] = by_role[graph.node_role[graph.move_node], graph.move_choice]
            start += spread * rng.standard_normal(within.max() + 1)[within]
        return starts - starts[:, first]

    @cached_property
    def _spare_starts(self) -> np.ndarray:
        return self.scatter(LEAST_TRIES)

    def arguments(
        self, target: Target, searches: int, site: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """The kernel's, after the tables."""
        scatter = self.scatter(searches) if searches > LEAST_TRIES else self._spare_starts
        site = self.tables.site if site is None else site
        settings = np.array([self.normal, searches], dtype=np.int32)
        return [*target, scatter, site, *self.graph.arrays, settings]

    def solve(
        self, tables: Tables, target: Target, searches: int, site: np.ndarray | None = None
    ) -> Equilibrium:
        arguments = self.arguments(target, searches, site)
        return Equilibrium(*EQUILIBRIUM.forward(*tables, *arguments))

    def place_of(self, cells: Cells, group: np.ndarray) -> np.ndarray:
        """Of the cells, which belong to these groups, in the flat array of log-probabilities."""
        play = self.graph.play_at[cells.at.state, cells.choice]
        return group * len(self.graph.plays.state) + play

    def distinct(
        self, tables: Tables, group: int, starts: int, known: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """The indices of one group's equilibria, as far as these many starts find them."""
        one = slice(group, group + 1)
        tables = Tables(tables.payoff, tables.transition[one], tables.discount[one])
        indices = list(known)
        for start in [np.zeros(len(self.graph.move_node)), *self.scatter(starts - 1)]:
            target = Target(start[None], np.zeros((1, len(start))))
            reached = self.solve(tables, target, 1, self.tables.site[one])
            index = reached.indices[0]
            if reached.is_found and all(self.distance(index, other) > SAME for other in indices):
                indices.append(index)
        return indices

    def distance(self, indices: np.ndarray, others: np.ndarray) -> float:
        """The largest difference in a probability; NaN if either is."""
        return float(np.abs(self.probabilities(indices) - self.probabilities(others)).max())

    def follow(
        self, indices: np.ndarray, before: Tables, site: np.ndarray, after: Tables
    ) -> tuple[float, Equilibrium] | None:
        """Move the tables in a straight line from `before`, whose sites are `site`, to `after`.

        Returns the share of the way for which the equilibrium could be followed, and where it got
        to; or None if `indices` are no equilibrium before.
        """
        first = before._replace(payoff=before.payoff[site].ravel())
        last = after._replace(payoff=after.payoff[self.tables.site].ravel())
        own_sites = np.arange(site.size, dtype=np.int32).reshape(site.shape)

        def solved_at(share: float, start: np.ndarray) -> Equilibrium:
            tables = Tables(*((1 - share) * a + share * b for a, b in zip(first, last)))
            return self.solve(tables, Target(start, np.zeros(start.shape)), NEWTON_ONLY, own_sites)

        done, step, here = 0.0, 0.25, solved_at(0.0, indices)
        if not self.distance(here.indices, indices) < SAME:
            return None
        while done < 1 and step > SHORTEST_STEP:
            share = min(done + step, 1.0)
            there = solved_at(share, here.indices)
            moved = self.distance(there.indices, here.indices)
            if moved < LONGEST_MOVE:
                done, here = share, there
                step *= 2 if moved < LONGEST_MOVE / 2 else 1
            else:
                step = (share - done) / 2
        return done, here
