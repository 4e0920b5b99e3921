"""A dynamic logit as its kernels see it.

A *node* is where a choice leaves the agent before the shocks are drawn, and a *menu* is one
possible choice set. With V' the next period's values,

    EV      = (P₁ ⊗ … ⊗ Pₖ) V'                  over the moves of the exogenous processes
    W[node] = Σ_edges transition · EV[next state]
    v[j]    = group_utility[j] + state_utility[j] + perceived · W[node(j)]
    V       = Σ_menus arrival · (E max v + gap · Σ_j P[j] · W[node(j)])

where `menus` gives E max v and the probabilities P. A node's transitions sum to the probability
of surviving, and the node of a terminal choice has no edges.

`rates` has one row, δ, for exponential discounting, whose gap is 0. For quasi-hyperbolic
discounting it has three: perceived = β̃δ, gap = (1 − β̃)δ and the βδ that governs actual choices.

People who share a solution are a *group*, and a *tile* of eight groups is solved at once, one in
each *lane*. A name that ends in `_bar` is a cotangent: the derivative of the result in that array.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Ints3,
    helper,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, rows, store

# Columns of `Space.states`; one node per choice follows them. A plain state has one sure menu
# that holds every choice.
GROUP_ROW, STATE_ROW, FIRST_MENU, END_MENU, PLAIN, FIRST_NODE = range(6)
CHOICES, ARRIVAL_ROW = range(2)  # Columns of `Space.menus`; the choices are a bit mask.
TARGET, TRANSITION_ROW = range(2)  # Columns of `Space.edges`.
STATE, LANE, CHOICE = range(3)  # Columns of the cells whose probabilities are wanted.
PERCEIVED, GAP = range(2)  # Rows of `Tables.rates`.
SURE = 0  # The row of `transition` and of `arrival` that holds ones.


class Tables(NamedTuple):
    """What depends on the parameters.

    G is the number of groups, a multiple of eight. A table that is the same for every group may
    have eight columns instead. In a `Tile` the tables with that axis are flat rows of eight.
    """

    group_utility: Floats3  # [rows, choices, G]
    state_utility: Floats2  # [rows, choices]
    transition: Floats2  # [rows, G]: the probability of surviving and of a draw of the shocks
    arrival: Floats2  # [rows, G]: the probability of a pattern of offers
    moves: Floats1  # The entries of the processes' matrices; see `processes`.
    rates: Floats2  # [1 or 3, G]
    scales: Floats2  # [nests, G]


Tile = Tables


class Space(NamedTuple):
    """What does not. A target is counted from the first state of its period."""

    states: Ints2  # [states, 5 + choices]
    menus: Ints2  # [menus, 2]
    nodes: Ints1  # [nodes + 1]: the first edge of each
    edges: Ints2  # [edges, 2]


class Span(NamedTuple):
    """The part of one period that a tile can reach. `spans[tile, period]` holds these fields."""

    first_state: int
    states: int
    lone: int  # How many of them, at the front, no earlier state leads to; see `processes`.
    first_node: int
    nodes: int
    first_row: int  # Of V.
    first_cell: int
    end_cell: int
    groups: int  # The lanes in use.
    sweeps: int  # With no horizon: how many are worth trying before solving linear systems.


STATES, NODES = Span._fields.index("states"), Span._fields.index("nodes")


@inlined
def span_of(spans: Ints3, tile: int, period: int) -> Span:
    """Rows and cells count from the first tile's, so that any run of tiles can be solved alone."""
    row, wide = spans[tile, period], np.int64
    row_0, cell_0 = wide(spans[0, 0, 5]), wide(spans[0, 0, 6])
    return Span(
        wide(row[0]), wide(row[1]), wide(row[2]), wide(row[3]), wide(row[4]),
        row[5] - row_0, row[6] - cell_0, row[7] - cell_0, wide(row[8]), wide(row[9]),
    )  # fmt: skip


@loop
def largest(spans: Ints3, column: int) -> int:
    most = 0
    for tile in range(spans.shape[0]):
        for period in range(spans.shape[1]):
            most = max(most, spans[tile, period, column])
    return most


@inlined
def menus_of(space: Space, state: int) -> range:
    """Unsigned, which spares each look-up a test for a negative index."""
    first, end = space.states[state, FIRST_MENU], space.states[state, END_MENU]
    return range(np.uint64(first), np.uint64(end))


@inlined
def edges_of(space: Space, node: int) -> range:
    first, end = space.nodes[np.uint64(node)], space.nodes[np.uint64(node + 1)]
    return range(np.uint64(first), np.uint64(end))


@inlined
def is_biased(tile: Tile) -> bool:
    return len(tile.rates) > WIDTH


@inlined
def gap_of(tile: Tile) -> lanes.Lanes:
    return load(tile.rates, GAP) if is_biased(tile) else lanes.splat(0.0)


@inlined
def clear(target: lanes.Pointer, count: int) -> None:
    for row in range(count):
        store(target, row, lanes.splat(0.0))


@inlined
def copy_rows(source: lanes.Pointer, target: lanes.Pointer, count: int) -> None:
    for row in range(count):
        store(target, row, load(source, row))


@helper
def zero_rows(count: int) -> Floats1:
    block = rows(count)
    clear(block, count)
    return block


@helper
def zero_tables(tables: Tables, state_utility: Floats2) -> Tables:
    """Zeros for the tables' cotangents, but for those that all tiles add to directly."""
    return Tables(
        np.zeros(tables.group_utility.shape),
        state_utility,
        np.zeros(tables.transition.shape),
        np.zeros(tables.arrival.shape),
        np.zeros(tables.moves.shape),
        np.zeros(tables.rates.shape),
        np.zeros(tables.scales.shape),
    )


@helper
def new_tile(tables: Tables) -> Tile:
    group_rows, choices, _ = tables.group_utility.shape
    return Tile(
        rows(group_rows * choices),
        tables.state_utility,
        rows(len(tables.transition)),
        rows(len(tables.arrival)),
        tables.moves,
        rows(len(tables.rates)),
        rows(len(tables.scales)),
    )


@helper
def new_cotangents(tile: Tile) -> Tile:
    """Zeros for a tile's cotangents. Those of the moves are kept lane by lane."""
    return Tile(
        zero_rows(len(tile.group_utility) // WIDTH),
        np.zeros(tile.state_utility.shape),
        zero_rows(len(tile.transition) // WIDTH),
        zero_rows(len(tile.arrival) // WIDTH),
        zero_rows(len(tile.moves)),
        zero_rows(len(tile.rates) // WIDTH),
        zero_rows(len(tile.scales) // WIDTH),
    )


@inlined
def _take(table: Floats2, number: int, packed: Floats1) -> None:
    """Copy a tile's columns of a table."""
    tiles = table.shape[-1] // WIDTH
    for row in range(len(packed) // WIDTH):
        store(packed, row, load(table, row * tiles + min(number, tiles - 1)))


@inlined
def _give(table_bar: Floats2, number: int, packed_bar: Floats1) -> None:
    """The adjoint of `_take`, which leaves zeros for the next tile."""
    tiles = table_bar.shape[-1] // WIDTH
    for row in range(len(packed_bar) // WIDTH):
        add_to(table_bar, row * tiles + min(number, tiles - 1), load(packed_bar, row))
        store(packed_bar, row, lanes.splat(0.0))


@loop
def enter_tile(tables: Tables, number: int, tile: Tile) -> None:
    _take(tables.group_utility, number, tile.group_utility)
    _take(tables.transition, number, tile.transition)
    _take(tables.arrival, number, tile.arrival)
    _take(tables.rates, number, tile.rates)
    _take(tables.scales, number, tile.scales)


@loop
def leave_tile(tables_bar: Tables, number: int, bar: Tile) -> None:
    _give(tables_bar.group_utility, number, bar.group_utility)
    _give(tables_bar.transition, number, bar.transition)
    _give(tables_bar.arrival, number, bar.arrival)
    _give(tables_bar.rates, number, bar.rates)
    _give(tables_bar.scales, number, bar.scales)
