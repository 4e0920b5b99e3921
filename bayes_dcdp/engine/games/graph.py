"""Laying a game out over its states, in the terms of `solvers.games.arrays`."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.game import Cast
from bayes_dcdp.engine.laws.transitions import SURVIVAL, DeclaredLottery, every_draw, following
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.numbering import combine, first_of_each, offsets, unfold
from bayes_dcdp.engine.records import Columns, Records
from bayes_dcdp.engine.state_space import StateSpace

MAX_ENTRIES = 40_000_000
ROLE = "(role)"


@dataclass(frozen=True)
class Plays(Records):
    state: np.ndarray
    choice: np.ndarray  # The profile.


@dataclass(frozen=True)
class Arcs(Records):
    """Where plays lead. Those with the same arcs are of one *class*, and are listed once."""

    source: np.ndarray  # The class, in order.
    play: Plays  # An example of it.
    drawn: Columns  # The position of each shock and process.
    target: np.ndarray  # A state.


def lotteries_of(model: Declaration) -> list[str]:
    return [*model.shocks, *([] if model.survival is None else [SURVIVAL])]


class GameGraph:
    """The plays, nodes, moves and entries of a game, numbered as its kernel takes them.

    Attributes:
        plays: In the kernel's order. `play_at` is [states, profiles]: their numbers, or -1.
        counts: [plays, roles, choices]: how many make each choice.
        play_class: [plays] its class among the `arcs`, or -1 if nothing follows.
        node_state, node_role, node_size: [nodes]. `node_at` is [states, roles]: their numbers, or -1.
        move_at: [nodes, choices]: the moves' numbers, or -1.
        entry_play, entry_role, entry_choice: [entries].
        arrays: The kernel's, from `blocks` to `log_ways`.
    """

    def __init__(
        self, cast: Cast, space: StateSpace, laws: Sequence[tuple[Declaration, Columns]]
    ) -> None:
        """`laws` are the models that will be solved on it, each with its groups' traits."""
        self.cast, self.space = cast, space
        groups, every = len(laws[0][1]["type"]), np.arange(len(space))
        check_size(
            groups * int(space.feasible.sum()) * len(cast.roles),
            MAX_ENTRIES,
            f"payoffs over {len(space):,} states and {groups:,} sets of covariates and types",
            "Round the covariates, use fewer states, or declare identical players together.",
        )
        plays = Plays(*np.nonzero(space.feasible))
        play_class, self.arcs = _arcs(space, plays, laws)
        block = _blocks(len(space), plays, play_class, self.arcs)
        # Within a block the processes move slowest, which keeps its systems near their diagonals.
        self._rank = np.argsort(np.lexsort([space.code, space.place_in_run(every), block]))
        order = np.argsort(self._rank[plays.state], kind="stable")
        self.plays, self.play_class, self.block = plays[order], play_class[order], block
        self.play_at = np.full(space.feasible.shape, -1, dtype=np.int32)
        self.play_at[self.plays.state, self.plays.choice] = np.arange(len(order))

        sizes = np.column_stack(np.broadcast_arrays(*cast.sizes(space.columns(every)), every))
        sizes = sizes[:, :-1].astype(np.int32)
        self.counts = cast.profiles[self.plays.choice]
        self.counts[:, :, 0] = sizes[self.plays.state] - self.counts.sum(axis=2)
        chain_start, chain_twin = self._number_nodes(sizes)
        self.entry_play, self.entry_role, self.entry_choice = np.nonzero(self.counts)
        node = self.node_at[self.plays.state[self.entry_play], self.entry_role]
        self.is_move = np.zeros((len(self.node_state), cast.width), dtype=bool)
        self.is_move[node, self.entry_choice] = True
        self.move_at = np.where(self.is_move, self.is_move.cumsum().reshape(-1, cast.width) - 1, -1)
        self.move_node, self.move_choice = np.nonzero(self.is_move)

        outlook, outlook_block, outlook_start, arcs = self._outlooks()
        count = self.counts[self.entry_play, self.entry_role, self.entry_choice]
        entries = [self.move_at[node, self.entry_choice], count, self.node_size[node], outlook]
        blocks = np.arange(block.max() + 2)
        firsts = [
            blocks * len(cast.players),
            np.searchsorted(block[self.plays.state], blocks),
            np.searchsorted(outlook_block, blocks),
        ]
        indices = [
            np.column_stack(firsts),
            chain_start,
            chain_twin,
            offsets(self.is_move.sum(axis=1)),
            offsets(np.bincount(self.entry_play)),
            np.column_stack(entries),
            outlook_start,
            arcs,
        ]
        log_ways = gammaln(sizes + 1.0).sum(axis=1)[self.plays.state]
        log_ways -= np.bincount(self.entry_play, gammaln(count + 1.0))
        self.arrays = (*(np.ascontiguousarray(array, np.int32) for array in indices), log_ways)

    def _number_nodes(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the chains' starts and twins. All single players have the states' own chain."""
        names = list(self.cast.players)
        state, role = np.nonzero(sizes)
        player = np.array([names.index(role.player) for role in self.cast.roles])[role]
        chain = self.block[state] * len(names) + player
        order = np.lexsort([role, self._rank[state], chain])
        self.node_state, self.node_role = state[order], role[order]
        self.node_size = sizes[self.node_state, self.node_role]
        self.node_at = np.full(sizes.shape, -1)
        self.node_at[self.node_state, self.node_role] = np.arange(len(order))
        single = np.array([not player.count for player in self.cast.players.values()])
        twin = np.where(single, single.argmax(), np.arange(len(names)))
        twins = len(names) * np.arange(self.block.max() + 1)[:, None] + twin
        return offsets(np.bincount(chain)), twins.ravel()

    def _outlooks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each entry's outlook, and the outlooks' blocks, starts and arcs."""
        block = self.block[self.plays.state[self.entry_play]]
        source = self.play_class[self.entry_play]
        role = self.cast.next_role[self.entry_role, self.entry_choice]
        outlook = combine(block, source, role)
        example = first_of_each(outlook)
        first = np.searchsorted(self.arcs.source, source[example])
        count = np.searchsorted(self.arcs.source, source[example], side="right") - first
        owner, rank = unfold(count)
        arc = first[owner] + rank
        target = self.node_at[self.arcs.target[arc], role[example[owner]]]
        return outlook, block[example], offsets(count), np.column_stack([target, arc])

    def nodes(self, traits: Columns) -> pd.DataFrame:
        """A row for each group and node, with the role and what is seen there."""
        group, node = np.indices((len(traits["type"]), len(self.node_state))).reshape(2, -1)
        seen = {name: trait[group] for name, trait in traits.items() if name != "type"}
        states = self.space.columns(self.node_state[node])
        return pd.DataFrame({ROLE: self.node_role[node], **states, **seen}, dtype=float)


def places(space: StateSpace, plays: Plays, traits: Columns) -> dict[str, np.ndarray]:
    """The model's variables, as arrays that broadcast to [groups, plays]."""
    columns = space.columns(plays.state) | {"choice": plays.choice}
    by_group = {name: trait[:, None] for name, trait in traits.items()}
    return {name: column[None] for name, column in columns.items()} | by_group


def _arcs(
    space: StateSpace, plays: Plays, laws: Sequence[tuple[Declaration, Columns]]
) -> tuple[np.ndarray, Arcs]:
    """Each play's class, or -1, and the classes' arcs."""
    model, moving = space.model, space.moving[plays.state, plays.choice]
    some, read = plays[moving], set(model.processes)
    for law, traits in laws if moving.any() else ():
        for name in lotteries_of(law):
            read |= DeclaredLottery(law, name, places(space, some[np.arange(1)], traits)).read
    columns = space.columns(some.state) | {"choice": some.choice}
    keys = [column for name, column in columns.items() if name in read]
    play_class = np.full(len(moving), -1)
    play_class[moving] = combine(*space.target[some.state, some.choice].T, *keys)

    examples = some[first_of_each(play_class[moving])]
    source, drawn = every_draw([law for law, _ in laws], space, examples.state)
    play = examples[source]
    target = following(model, space, play.state, play.choice, drawn) if len(source) else source
    return play_class, Arcs(source, play, drawn, target)


def state_moves(
    states: int,
    plays: Plays,
    play_class: np.ndarray,
    arcs: Arcs,
    by_play: np.ndarray,
    by_arc: np.ndarray,
) -> sparse.csr_array:
    """[states, states]: the sum over each way from one to another of `by_play` times `by_arc`."""
    moving, classes = play_class >= 0, play_class.max() + 1
    choice = plays.state[moving], play_class[moving]
    choosing = sparse.csr_array((by_play[moving], choice), (states, classes))
    return choosing @ sparse.csr_array((by_arc, (arcs.source, arcs.target)), (classes, states))


def _blocks(states: int, plays: Plays, play_class: np.ndarray, arcs: Arcs) -> np.ndarray:
    """Each state's strongly connected component, numbered so that none leads to a later one."""
    ones = np.ones(len(play_class)), np.ones(len(arcs.source))
    moves = state_moves(states, plays, play_class, arcs, *ones)
    count, label = connected_components(moves, connection="strong")
    sorter = TopologicalSorter[int](dict.fromkeys(range(count), ()))
    source, target = (label[ends] for ends in moves.nonzero())
    for before, after in set(zip(source.tolist(), target.tolist())):
        if before != after:
            sorter.add(before, after)
    return np.argsort(list(sorter.static_order()))[label]
