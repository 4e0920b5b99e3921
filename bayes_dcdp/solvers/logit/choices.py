"""The equations of `arrays` one state at a time, with or without nests, and their adjoints.

They give the log probabilities of the requested cells,

    P(j) = Σ_{menus that hold j} arrival · P[j]        with v[j] = utility[j] + actual · W[node(j)]

and a period's V where `bellman`'s quicker way does not apply. `ahead` is the next period's EV,
and `room` holds the `Sheet`.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats3, Ints1, Ints2, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, Pointer, add_to, load, store
from bayes_dcdp.solvers.logit.arrays import (
    ARRIVAL_ROW,
    CHOICE,
    CHOICES,
    FIRST_NODE,
    GAP,
    GROUP_ROW,
    LANE,
    PERCEIVED,
    PLAIN,
    STATE,
    STATE_ROW,
    SURE,
    TARGET,
    TRANSITION_ROW,
    Space,
    Span,
    Tile,
    edges_of,
    gap_of,
    is_biased,
    menus_of,
)
from bayes_dcdp.solvers.logit.menus import choose, pull_choice, sheet_in


@inlined
def _choice_values(
    space: Space, tile: Tile, room: Floats1, state: int, ahead: Pointer, rate_row: int
) -> None:
    """Fill v and W, with W discounted by the given row of `rates`, and clear their cotangents."""
    sheet, choices, rate = sheet_in(room), tile.state_utility.shape[1], load(tile.rates, rate_row)
    for j in range(choices):
        node, expected = space.states[state, FIRST_NODE + j], lanes.splat(0.0)
        store(sheet.value_bar, j, expected)
        store(sheet.continuation_bar, j, expected)
        if node >= 0:
            for e in edges_of(space, node):
                probability = load(tile.transition, space.edges[e, TRANSITION_ROW])
                expected += probability * load(ahead, space.edges[e, TARGET])
                lanes.barrier()
        utility = load(tile.group_utility, space.states[state, GROUP_ROW] * choices + j)
        utility += tile.state_utility[np.uint32(space.states[state, STATE_ROW]), j]
        store(sheet.continuation, j, expected)
        store(sheet.value, j, utility + rate * expected)
        lanes.barrier()


@inlined
def _pull_values(
    space: Space,
    tile: Tile,
    room: Floats1,
    state: int,
    ahead: Pointer,
    rate_row: int,
    ahead_bar: Floats1,
    bar: Tile,
) -> None:
    """The adjoint of `_choice_values`."""
    sheet, choices, rate = sheet_in(room), tile.state_utility.shape[1], load(tile.rates, rate_row)
    for j in range(choices):
        node, value_bar = space.states[state, FIRST_NODE + j], load(sheet.value_bar, j)
        if node < 0:
            continue
        add_to(bar.group_utility, space.states[state, GROUP_ROW] * choices + j, value_bar)
        bar.state_utility[np.uint32(space.states[state, STATE_ROW]), j] += lanes.total(value_bar)
        add_to(bar.rates, rate_row, value_bar * load(sheet.continuation, j))
        node_bar = value_bar * rate + load(sheet.continuation_bar, j)
        for e in edges_of(space, node):
            target, row = space.edges[e, TARGET], space.edges[e, TRANSITION_ROW]
            add_to(ahead_bar, target, node_bar * load(tile.transition, row))
            add_to(bar.transition, row, node_bar * load(ahead, target))
            lanes.barrier()


@inlined
def _mean_continuation(tile: Tile, room: Floats1, menu: int) -> Lanes:
    """Σ_j P[j] · W[node(j)], which only a present-biased agent needs."""
    sheet, mean = sheet_in(room), lanes.splat(0.0)
    for j in range(tile.state_utility.shape[1] if is_biased(tile) else 0):
        if menu >> j & 1:
            mean += load(sheet.share, j) * load(sheet.continuation, j)
        lanes.barrier()
    return mean


@loop
def step_back(
    space: Space, tile: Tile, room: Floats1, nests: Ints1, span: Span, ahead: Pointer, here: Pointer
) -> None:
    """Write this period's V."""
    choices = tile.state_utility.shape[1]
    for s in range(span.states):
        state, value = np.uint64(span.first_state + s), lanes.splat(0.0)
        _choice_values(space, tile, room, state, ahead, PERCEIVED)
        for m in menus_of(space, state):
            menu = space.menus[m, CHOICES]
            best = choose(room, menu, choices, nests, tile.scales)
            best += gap_of(tile) * _mean_continuation(tile, room, menu)
            value += load(tile.arrival, space.menus[m, ARRIVAL_ROW]) * best
        store(here, s, value)


@inlined
def _pull_state(
    space: Space,
    tile: Tile,
    room: Floats1,
    nests: Ints1,
    state: int,
    ahead: Pointer,
    value_bar: Lanes,
    bar: Tile,
) -> Lanes:
    """Carry the cotangent of a state's V as far as v and W, and return V."""
    sheet, choices, gap = sheet_in(room), tile.state_utility.shape[1], gap_of(tile)
    _choice_values(space, tile, room, state, ahead, PERCEIVED)
    value = lanes.splat(0.0)
    for m in menus_of(space, state):
        menu, row = space.menus[m, CHOICES], space.menus[m, ARRIVAL_ROW]
        best = choose(room, menu, choices, nests, tile.scales)
        mean, arrival = _mean_continuation(tile, room, menu), load(tile.arrival, row)
        value += arrival * (best + gap * mean)
        add_to(bar.arrival, row, value_bar * (best + gap * mean))
        best_bar = value_bar * arrival
        if is_biased(tile):
            add_to(bar.rates, GAP, best_bar * mean)
        for j in range(choices):
            if menu >> j & 1:
                through_gap = best_bar * gap * load(sheet.share, j)
                add_to(sheet.continuation_bar, j, through_gap)
                store(sheet.log_share_bar, j, through_gap * load(sheet.continuation, j))
            lanes.barrier()
        pull_choice(room, menu, choices, nests, tile.scales, best_bar, bar.scales)
    return value


@loop
def pull_back(
    space: Space,
    tile: Tile,
    room: Floats1,
    nests: Ints1,
    span: Span,
    ahead: Pointer,
    here_bar: Floats1,
    ahead_bar: Floats1,
    bar: Tile,
) -> None:
    """The adjoint of `step_back`."""
    for s in range(span.states):
        state = np.uint64(span.first_state + s)
        _pull_state(space, tile, room, nests, state, ahead, load(here_bar, s), bar)
        _pull_values(space, tile, room, state, ahead, PERCEIVED, ahead_bar, bar)


@loop
def linearise(
    space: Space,
    tile: Tile,
    room: Floats1,
    nests: Ints1,
    span: Span,
    ahead: Pointer,
    here: Floats1,
    derivatives: Floats3,
    spare: Tile,
) -> None:
    """Write V, and derivatives[state, j, lane] = ∂V / ∂W[node(j)]. Others are lost in `spare`."""
    sheet, choices, one = sheet_in(room), derivatives.shape[1], lanes.splat(1.0)
    for s in range(span.states):
        state = np.uint64(span.first_state + s)
        store(here, s, _pull_state(space, tile, room, nests, state, ahead, one, spare))
        for j in range(choices):
            through_value = load(tile.rates, PERCEIVED) * load(sheet.value_bar, j)
            store(derivatives, s * choices + j, through_value + load(sheet.continuation_bar, j))
            lanes.barrier()


@inlined
def _same_state(cells: Ints2, first: int, stop: int) -> tuple[int, int]:
    """Where the cells with the first one's state end, and their choices as a bit mask."""
    end, asked, state = first, 0, cells[np.uint64(first), STATE]
    while end < stop and cells[np.uint64(end), STATE] == state:
        asked |= 1 << cells[np.uint64(end), CHOICE]
        end += 1
    return end, asked


@loop
def fill_cells(
    space: Space,
    tile: Tile,
    room: Floats1,
    nests: Ints1 | None,
    span: Span,
    ahead: Pointer,
    cells: Ints2,
    plain_done: bool,
    log_probability: Floats1,
) -> None:
    sheet, choices, log_arrival = sheet_in(room), tile.state_utility.shape[1], lanes.local_rows()
    first, actual = span.first_cell, len(tile.rates) // WIDTH - 1
    while first < span.end_cell:
        state = np.uint64(cells[first, STATE])
        end, asked = _same_state(cells, first, span.end_cell)
        if plain_done and space.states[state, PLAIN]:
            first = end
            continue
        for cell in range(np.uint64(first), np.uint64(end)):
            log_probability[cell] = -np.inf
        _choice_values(space, tile, room, state, ahead, actual)
        for m in menus_of(space, state):
            menu, row = space.menus[m, CHOICES], space.menus[m, ARRIVAL_ROW]
            if menu & asked == 0:
                continue
            choose(room, menu, choices, nests, tile.scales)
            arrival, logarithm = load(tile.arrival, row), lanes.splat(0.0)
            if row != SURE:
                logarithm = lanes.where_negative(arrival, np.nan, lanes.log(arrival))
            store(log_arrival, 0, logarithm)
            for cell in range(np.uint64(first), np.uint64(end)):
                lane, choice = cells[cell, LANE], cells[cell, CHOICE]
                if menu >> choice & 1 and tile.arrival[np.uint64(row * WIDTH + lane)] != 0.0:
                    term = sheet.log_share[choice * WIDTH + lane] + log_arrival[lane]
                    if log_probability[cell] != -np.inf:
                        term = np.logaddexp(log_probability[cell], term)
                    log_probability[cell] = term
        first = end


@loop
def pull_cells(
    space: Space,
    tile: Tile,
    room: Floats1,
    nests: Ints1 | None,
    span: Span,
    ahead: Pointer,
    cells: Ints2,
    plain_done: bool,
    log_probability: Floats1,
    cotangent: Floats1,
    ahead_bar: Floats1,
    bar: Tile,
) -> None:
    """The adjoint of `fill_cells`."""
    sheet, choices, zero = sheet_in(room), tile.state_utility.shape[1], lanes.splat(0.0)
    first, actual = span.first_cell, len(tile.rates) // WIDTH - 1
    while first < span.end_cell:
        state = np.uint64(cells[first, STATE])
        end, asked = _same_state(cells, first, span.end_cell)
        if plain_done and space.states[state, PLAIN]:
            first = end
            continue
        for j in range(choices):
            store(sheet.cell, j, zero)
            store(sheet.cell_bar, j, zero)
            lanes.barrier()
        for cell in range(np.uint64(first), np.uint64(end)):
            at = cells[cell, CHOICE] * WIDTH + cells[cell, LANE]
            sheet.cell[at] = log_probability[cell]
            sheet.cell_bar[at] += cotangent[cell]
        _choice_values(space, tile, room, state, ahead, actual)
        for m in menus_of(space, state):
            menu, row = space.menus[m, CHOICES], space.menus[m, ARRIVAL_ROW]
            if menu & asked == 0:
                continue
            choose(room, menu, choices, nests, tile.scales)
            for j in range(choices):
                if menu >> j & 1:
                    arrival_bar = load(sheet.cell_bar, j)
                    if row != SURE and asked >> j & 1:
                        arrival_bar *= lanes.exp(load(sheet.log_share, j) - load(sheet.cell, j))
                        add_to(bar.arrival, row, arrival_bar)
                    store(sheet.log_share_bar, j, arrival_bar * load(tile.arrival, row))
                lanes.barrier()
            pull_choice(room, menu, choices, nests, tile.scales, zero, bar.scales)
        _pull_values(space, tile, room, state, ahead, actual, ahead_bar, bar)
        first = end
