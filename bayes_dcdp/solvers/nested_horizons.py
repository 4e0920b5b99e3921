"""The dynamic nested logit over a finite or an infinite horizon, and its adjoint.

The arrays are those of `finite_horizon`, with the nests' `scale` and `masks` of `nested_logit`.
One period that leads to itself is solved as in `infinite_horizon`.
"""

import numpy as np

from bayes_dcdp.solvers import infinite_horizon, lanes
from bayes_dcdp.solvers.bellman import PERCEIVED, Space, Span, Tables, zero_tables
from bayes_dcdp.solvers.choices import CONTINUATION_BAR, VALUE_BAR, get, in_row
from bayes_dcdp.solvers.finite_horizon import (
    AHEAD,
    END_CELL,
    FIRST_CELL,
    HERE,
    STATES,
    largest,
    span_of,
)
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Ints3,
    Kernel,
    helper,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, load, store
from bayes_dcdp.solvers.nested_logit import (
    PARTS,
    Nests,
    fill_cells,
    leave,
    pull_back_cells,
    pull_state,
    state_value,
)


@loop
def _is_stationary(spans: Ints3) -> bool:
    return spans.shape[1] == 1 and spans[0, 0, HERE] == spans[0, 0, AHEAD]


@loop
def _step_back(
    tables: Tables,
    space: Space,
    nests: Nests,
    span: Span,
    tile: int,
    values: Floats1,
    work: Floats3,
) -> None:
    for s in range(span.states):
        place = span.first_state + s, tile, span.ahead
        store(values, span.here + s, state_value(tables, space, nests, values, place, work))


@helper
def _slopes(
    tables: Tables,
    space: Space,
    nests: Nests,
    span: Span,
    tile: int,
    values: Floats1,
    work: Floats3,
    spare: Tables,
) -> Floats3:
    """[state, choice, lane] = ∂T[state] / ∂W[choice]; other cotangents are lost in `spare`."""
    found, spare_scale = np.empty((span.states, work.shape[1], WIDTH)), np.zeros(nests.scale.shape)
    rate = load(tables.rates, in_row(tables.rates, PERCEIVED, tile))
    for s in range(span.states):
        place = span.first_state + s, tile, span.ahead
        pull_state(tables, space, nests, values, place, work, lanes.splat(1.0), spare, spare_scale)
        for j in range(work.shape[1]):
            slope = rate * get(work, VALUE_BAR, j) + get(work, CONTINUATION_BAR, j)
            store(found, s * work.shape[1] + j, slope)
    return found


@helper
def _fixed_point(
    tables: Tables,
    space: Space,
    nests: Nests,
    spans: Ints3,
    tile: int,
    values: Floats1,
    work: Floats3,
    spare: Tables,
) -> None:
    span = infinite_horizon.doubled(span_of(spans, tile, 0))
    both, converged = np.zeros(2 * span.states * WIDTH), False
    for iteration in range(infinite_horizon.most_iterations(tables)):
        _step_back(tables, space, nests, span, tile, both, work)
        if not infinite_horizon.swept(tables, both, iteration):
            slopes = _slopes(tables, space, nests, span, tile, both, work, spare)
            converged = infinite_horizon.newton_step(tables, space, spans, tile, slopes, both)
            if converged:
                break
    infinite_horizon.keep(spans, tile, both, converged, values)


@Kernel
def solve_nested(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    scale: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    masks: Ints1,
    spans: Ints3,
    cells: Ints2,
) -> tuple[Floats1, Floats1]:
    """Log choice probabilities [cells] and V, or h [reachable states × 8, tile after tile]."""
    tables = Tables(group_utility, state_utility, chance, rates)
    space, nests = Space(states, menus, nodes, edges), Nests(scale, masks)
    work, found = np.zeros((PARTS, state_utility.shape[1], WIDTH)), np.empty(len(cells))
    values = np.empty((spans[-1, -1, HERE] + spans[-1, -1, STATES]) * WIDTH)
    if _is_stationary(spans):
        spare = zero_tables(tables)
        for tile in range(len(spans)):
            _fixed_point(tables, space, nests, spans, tile, values, work, spare)
    else:
        for tile in range(len(spans)):
            for period in range(spans.shape[1] - 1, -1, -1):
                _step_back(tables, space, nests, span_of(spans, tile, period), tile, values, work)
    fill_cells(tables, space, nests, values, cells, work, found)
    return found, values


@Kernel
def pull_back_nested(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    scale: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    masks: Ints1,
    spans: Ints3,
    cells: Ints2,
    log_probability: Floats1,
    values: Floats1,
    cotangent: Floats1,
) -> tuple[Floats3, Floats2, Floats2, Floats2, Floats2]:
    """The cotangents of the first five arrays."""
    tables = Tables(group_utility, state_utility, chance, rates)
    space, nests = Space(states, menus, nodes, edges), Nests(scale, masks)
    work = np.zeros((PARTS, state_utility.shape[1], WIDTH))
    bar, spare, scale_bar = zero_tables(tables), zero_tables(tables), np.zeros(scale.shape)
    size, rate = largest(spans, STATES) * WIDTH, np.int64(PERCEIVED)
    for tile in range(len(spans)):
        here_bar = np.zeros(size)
        for period in range(spans.shape[1]):
            span, ahead_bar = span_of(spans, tile, period), np.zeros(size)
            start, stop = spans[tile, period, FIRST_CELL], spans[tile, period, END_CELL]
            pull_back_cells(
                tables, space, nests, values, cells[start:stop],
                log_probability[start:stop], cotangent[start:stop], work, ahead_bar, bar, scale_bar,
            )  # fmt: skip
            if _is_stationary(spans):
                slopes = _slopes(tables, space, nests, span, tile, values, work, spare)
                infinite_horizon.pull_fixed_point(tables, space, spans, tile, slopes, ahead_bar)
                here_bar, ahead_bar = ahead_bar, here_bar
            for s in range(span.states):
                place = span.first_state + s, tile, span.ahead
                value_bar = load(here_bar, s)
                pull_state(tables, space, nests, values, place, work, value_bar, bar, scale_bar)
                leave(tables, space, values, place, rate, work, ahead_bar, bar)
            here_bar = ahead_bar
    return bar.group_utility, bar.state_utility, bar.chance, bar.rates, scale_bar
