"""Backward induction for a dynamic logit, and its adjoint, which runs forward in time.

The equations and the first eight arrays are described in `bellman`, and `cells` in `choices`.
`spans[tile, period]` holds (first state, states, first node, nodes, row of V, row of the next
period's V, first cell, end cell, groups in use). Only V is kept for the adjoint: recomputing the
choice probabilities is cheaper than moving them through memory.
"""

import numpy as np

from bayes_dcdp.solvers import bellman
from bayes_dcdp.solvers.bellman import Space, Span, Tables
from bayes_dcdp.solvers.bellman_adjoint import pull_back
from bayes_dcdp.solvers.choices import cell_scratch, fill_cells, log_probabilities, pull_back_cells
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Ints3,
    Kernel,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, rows

STATES, NODES, HERE, AHEAD, FIRST_CELL, END_CELL, GROUPS = 1, 3, 4, 5, 6, 7, 8


@inlined
def span_of(spans: Ints3, tile: int, period: int) -> Span:
    return Span(
        np.int64(spans[tile, period, 0]),
        np.int64(spans[tile, period, STATES]),
        np.int64(spans[tile, period, 2]),
        np.int64(spans[tile, period, NODES]),
        np.int64(spans[tile, period, HERE]),
        np.int64(spans[tile, period, AHEAD]),
    )


@loop
def largest(spans: Ints3, column: int) -> int:
    most = 0
    for tile in range(spans.shape[0]):
        for period in range(spans.shape[1]):
            most = max(most, spans[tile, period, column])
    return most


@Kernel
def solve_finite(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    spans: Ints3,
    cells: Ints2,
) -> tuple[Floats1, Floats1]:
    """Log choice probabilities [cells] and V [reachable states × 8, tile after tile]."""
    tables = Tables(group_utility, state_utility, chance, rates)
    space = Space(states, menus, nodes, edges)
    work = bellman.make_scratch(tables, largest(spans, STATES), largest(spans, NODES))
    values, found = rows(largest(spans, AHEAD)), np.empty(len(cells))
    cell_work = cell_scratch(tables)
    for tile in range(spans.shape[0]):
        bellman.enter_tile(tables, work, tile)
        for period in range(spans.shape[1] - 1, -1, -1):
            bellman.step_back(space, work, span_of(spans, tile, period), values)
            start, stop = spans[tile, period, FIRST_CELL], spans[tile, period, END_CELL]
            fill_cells(
                tables, space, values, cells, start, stop, cell_work, found
            )  # While in cache.
    return found, values


@Kernel
def pull_back_finite(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    spans: Ints3,
    cells: Ints2,
    log_probability: Floats1,
    values: Floats1,
    cotangent: Floats1,
) -> tuple[Floats3, Floats2, Floats2, Floats2]:
    """The cotangents of the first four arrays."""
    tables = Tables(group_utility, state_utility, chance, rates)
    space = Space(states, menus, nodes, edges)
    work = bellman.make_scratch(tables, largest(spans, STATES), largest(spans, NODES))
    cell_work = cell_scratch(tables)
    bar = bellman.zero_tables(tables)
    here_bar = rows(largest(spans, STATES))
    ahead_bar = rows(largest(spans, STATES))
    periods = spans.shape[1]
    for tile in range(spans.shape[0]):
        bellman.enter_tile(tables, work, tile)
        here_bar[: spans[tile, 0, STATES] * WIDTH] = 0.0
        for period in range(periods):
            if period + 1 < periods:
                ahead_bar[: spans[tile, period + 1, STATES] * WIDTH] = 0.0
            span = span_of(spans, tile, period)
            pull_back(space, work, span, values, here_bar, ahead_bar, bar.state_utility)
            start, stop = spans[tile, period, FIRST_CELL], spans[tile, period, END_CELL]
            pull_back_cells(
                tables, space, values, cells, start, stop,
                log_probability, cotangent, cell_work, ahead_bar, bar,
            )  # fmt: skip
            here_bar, ahead_bar = ahead_bar, here_bar
        bellman.leave_tile(bar, work, tile)
    return bar.group_utility, bar.state_utility, bar.chance, bar.rates


@Kernel
def read_cells(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    values: Floats1,
    cells: Ints2,
) -> tuple[Floats1]:
    """Log choice probabilities at further cells of a model that is already solved."""
    tables = Tables(group_utility, state_utility, chance, rates)
    return (log_probabilities(tables, Space(states, menus, nodes, edges), values, cells),)
