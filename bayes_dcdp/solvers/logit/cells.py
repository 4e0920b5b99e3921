"""Log probabilities read off a period's V, one cell at a time, and their adjoint.

With no nests and no present bias, a state whose choices need no offer has

    log P(j) = v[j] − V,

which takes no exp or log. `choices` would work out every choice for all eight groups, where people
with covariates of their own ask for one. Indices are unsigned, which spares a test of each.
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Ints2, inlined
from bayes_dcdp.solvers.lanes import WIDTH, Pointer
from bayes_dcdp.solvers.logit.arrays import (
    CHOICE,
    FIRST_NODE,
    GROUP_ROW,
    LANE,
    PERCEIVED,
    PLAIN,
    STATE,
    STATE_ROW,
    TARGET,
    TRANSITION_ROW,
    Space,
    Span,
    Tile,
    edges_of,
)


@inlined
def _at(row: int, lane: int) -> np.uint64:
    return np.uint64(row * WIDTH + lane)


@inlined
def read_cells(
    space: Space,
    tile: Tile,
    span: Span,
    ahead: Pointer,
    here: Pointer,
    cells: Ints2,
    log_probability: Floats1,
) -> bool:
    """Fill those at plain states, and say whether any are left."""
    choices, left = tile.state_utility.shape[1], False
    for cell in range(np.uint64(span.first_cell), np.uint64(span.end_cell)):
        state, lane, j = np.uint64(cells[cell, STATE]), cells[cell, LANE], cells[cell, CHOICE]
        if not space.states[state, PLAIN]:
            left = True
            continue
        expected = 0.0
        for e in edges_of(space, space.states[state, np.uint64(FIRST_NODE + j)]):
            probability = tile.transition[_at(space.edges[e, TRANSITION_ROW], lane)]
            expected += probability * ahead[_at(space.edges[e, TARGET], lane)]
        value = tile.group_utility[_at(space.states[state, GROUP_ROW] * choices + j, lane)]
        value += tile.state_utility[np.uint32(space.states[state, STATE_ROW]), np.uint32(j)]
        value += tile.rates[_at(PERCEIVED, lane)] * expected
        value -= here[_at(cells[cell, STATE] - span.first_state, lane)]
        log_probability[cell] = 0.0 if value > 0.0 else value  # Rounding can pass 0.
    return left


@inlined
def pull_read_cells(
    space: Space,
    tile: Tile,
    span: Span,
    ahead: Pointer,
    cells: Ints2,
    cotangent: Floats1,
    here_bar: Floats1,
    ahead_bar: Floats1,
    bar: Tile,
) -> bool:
    """The adjoint of `read_cells`."""
    choices, left = tile.state_utility.shape[1], False
    for cell in range(np.uint64(span.first_cell), np.uint64(span.end_cell)):
        state, lane, j = np.uint64(cells[cell, STATE]), cells[cell, LANE], cells[cell, CHOICE]
        if not space.states[state, PLAIN]:
            left = True
            continue
        value_bar, expected = cotangent[cell], 0.0
        node_bar = value_bar * tile.rates[_at(PERCEIVED, lane)]
        for e in edges_of(space, space.states[state, np.uint64(FIRST_NODE + j)]):
            row = _at(space.edges[e, TRANSITION_ROW], lane)
            target = _at(space.edges[e, TARGET], lane)
            expected += tile.transition[row] * ahead[target]
            ahead_bar[target] += node_bar * tile.transition[row]
            bar.transition[row] += node_bar * ahead[target]
        bar.group_utility[_at(space.states[state, GROUP_ROW] * choices + j, lane)] += value_bar
        bar.state_utility[np.uint32(space.states[state, STATE_ROW]), np.uint32(j)] += value_bar
        bar.rates[_at(PERCEIVED, lane)] += value_bar * expected
        here_bar[_at(cells[cell, STATE] - span.first_state, lane)] -= value_bar
    return left
