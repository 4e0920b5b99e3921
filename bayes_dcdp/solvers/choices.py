"""Log choice probabilities at requested cells of a solved dynamic logit, and their adjoint.

    v[j] = utility[j] + actual · W[node(j)]
    P(j) = Σ_{menus holding j} chance · exp v[j] / Σ_{k in menu} exp v[k]

A row of `cells` is (state, group, choice, the row of V at which the next period starts).
Neighbouring cells with the same state and tile of groups form a run, and are worked out together.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.bellman import (
    END_MENU,
    FIRST_MENU,
    FIRST_NODE,
    GROUP_ROW,
    STATE_ROW,
    SURE,
    Space,
    Tables,
)
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, store

STATE, GROUP, CHOICE, AHEAD = range(4)
# The first axis of the scratch array, which is [these, choices, lanes].
VALUE, CONTINUATION, WEIGHT, LEVEL, COTANGENT, VALUE_BAR, CONTINUATION_BAR, PARTS = range(8)


@helper
def cell_scratch(tables: Tables) -> Floats3:
    return np.zeros((PARTS, tables.state_utility.shape[1], WIDTH))


@inlined
def get(work: Floats3, part: int, j: int) -> Lanes:
    return load(work, part * work.shape[1] + j)


@inlined
def put(work: Floats3, part: int, j: int, value: Lanes) -> None:
    store(work, part * work.shape[1] + j, value)


@inlined
def in_row(table: Floats2, row: int, tile: int) -> int:
    """Where a tile's groups lie in a row of a table."""
    return row * (table.shape[-1] // WIDTH) + tile


@inlined
def run_end(cells: Ints2, first: int, stop: int) -> int:
    state, tile, end = cells[first, STATE], cells[first, GROUP] // WIDTH, first + 1
    while end < stop and cells[end, STATE] == state and cells[end, GROUP] // WIDTH == tile:
        end += 1
    return end


@inlined
def choice_values(
    tables: Tables,
    space: Space,
    values: Floats1,
    state: int,
    tile: int,
    ahead: int,
    rate_row: int,
    work: Floats3,
) -> None:
    """Fill v and W, where W is discounted by the given row of `rates`."""
    choices = work.shape[1]
    rate = load(tables.rates, in_row(tables.rates, rate_row, tile))
    for j in range(choices):
        node, expected = space.states[state, FIRST_NODE + j], lanes.splat(0.0)
        if node >= 0:
            for e in range(np.uint32(space.nodes[node]), np.uint32(space.nodes[node + 1])):
                chance = load(tables.chance, in_row(tables.chance, space.edges[e, 1], tile))
                expected += chance * load(values, ahead + space.edges[e, 0])
                lanes.barrier()
        row = in_row(tables.group_utility, space.states[state, GROUP_ROW] * choices + j, tile)
        own = tables.state_utility[np.uint32(space.states[state, STATE_ROW]), j]
        put(work, CONTINUATION, j, expected)
        put(work, VALUE, j, load(tables.group_utility, row) + own + rate * expected)
        lanes.barrier()


@inlined
def _menu_weights(work: Floats3, mask: int) -> tuple[Lanes, Lanes]:
    top, mass = lanes.splat(-np.inf), lanes.splat(0.0)
    for j in range(work.shape[1]):
        if mask >> j & 1:
            top = lanes.maximum(top, get(work, VALUE, j))
        lanes.barrier()
    for j in range(work.shape[1]):
        if mask >> j & 1:
            weight = lanes.exp(get(work, VALUE, j) - top)
            put(work, WEIGHT, j, weight)
            mass += weight
        lanes.barrier()
    return top, mass


@loop
def fill_cells(
    tables: Tables,
    space: Space,
    values: Floats1,
    cells: Ints2,
    start: int,
    stop: int,
    work: Floats3,
    out: Floats1,
) -> None:
    for cell in range(start, stop):
        out[cell] = -np.inf
    first, actual = np.int64(start), len(tables.rates) - 1
    while first < stop:
        end = run_end(cells, first, stop)
        state, tile = np.uint32(cells[first, STATE]), cells[first, GROUP] // WIDTH
        choice_values(tables, space, values, state, tile, cells[first, AHEAD], actual, work)
        for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
            mask, chance_row = space.menus[menu, 0], space.menus[menu, 1]
            top, mass = _menu_weights(work, mask)
            chance = load(tables.chance, in_row(tables.chance, chance_row, tile))
            level = lanes.where_negative(chance, np.nan, lanes.log(chance / mass) - top)
            put(work, LEVEL, 0, level)
            for cell in range(first, end):
                group, choice = np.uint32(cells[cell, GROUP]), np.uint32(cells[cell, CHOICE])
                if mask >> choice & 1 and tables.chance[chance_row, group] != 0.0:
                    term = work[VALUE, choice, group % WIDTH] + work[LEVEL, 0, group % WIDTH]
                    out[cell] = term if out[cell] == -np.inf else np.logaddexp(out[cell], term)
        first = end


@helper
def log_probabilities(tables: Tables, space: Space, values: Floats1, cells: Ints2) -> Floats1:
    out = np.empty(len(cells))
    fill_cells(tables, space, values, cells, 0, len(cells), cell_scratch(tables), out)
    return out


@inlined
def _pull_menu(tables: Tables, mask: int, row: int, tile: int, work: Floats3, bar: Tables) -> None:
    """From the cotangents of the log probabilities, through one menu, to those of v."""
    top, mass = _menu_weights(work, mask)
    chance, total = load(tables.chance, in_row(tables.chance, row, tile)), lanes.splat(0.0)
    for j in range(work.shape[1]):
        if mask >> j & 1:
            share = get(work, COTANGENT, j)
            if row != SURE:
                share *= lanes.exp(get(work, VALUE, j) - top - get(work, LEVEL, j)) / mass
            total += share
            put(work, VALUE_BAR, j, get(work, VALUE_BAR, j) + chance * share)
        lanes.barrier()
    if row != SURE:
        add_to(bar.chance, in_row(bar.chance, row, tile), total)
    total *= chance / mass
    for j in range(work.shape[1]):
        if mask >> j & 1:
            put(work, VALUE_BAR, j, get(work, VALUE_BAR, j) - total * get(work, WEIGHT, j))
        lanes.barrier()


@inlined
def gather_cotangents(
    cells: Ints2, first: int, end: int, log_probability: Floats1, cotangent: Floats1, work: Floats3
) -> None:
    """Lay a run's log probabilities and their cotangents out by choice and lane."""
    for j in range(work.shape[1]):
        for part in (LEVEL, COTANGENT, VALUE_BAR):
            put(work, part, j, lanes.splat(0.0))
        lanes.barrier()
    for cell in range(first, end):
        choice, lane = np.uint32(cells[cell, CHOICE]), np.uint32(cells[cell, GROUP]) % WIDTH
        work[COTANGENT, choice, lane] += cotangent[cell]
        work[LEVEL, choice, lane] = log_probability[cell]


@inlined
def pull_values(
    tables: Tables,
    space: Space,
    values: Floats1,
    state: int,
    tile: int,
    ahead: int,
    rate_row: int,
    work: Floats3,
    ahead_bar: Floats1,
    bar: Tables,
) -> None:
    """The adjoint of `choice_values`."""
    choices, rate = work.shape[1], in_row(tables.rates, rate_row, tile)
    for j in range(choices):
        node, value_bar = space.states[state, FIRST_NODE + j], get(work, VALUE_BAR, j)
        if node < 0:
            continue
        row = in_row(bar.group_utility, space.states[state, GROUP_ROW] * choices + j, tile)
        add_to(bar.group_utility, row, value_bar)
        bar.state_utility[np.uint32(space.states[state, STATE_ROW]), j] += lanes.total(value_bar)
        add_to(bar.rates, rate, value_bar * get(work, CONTINUATION, j))
        node_bar = value_bar * load(tables.rates, rate) + get(work, CONTINUATION_BAR, j)
        for e in range(np.uint32(space.nodes[node]), np.uint32(space.nodes[node + 1])):
            target, row = space.edges[e, 0], in_row(tables.chance, space.edges[e, 1], tile)
            add_to(ahead_bar, target, node_bar * load(tables.chance, row))
            add_to(bar.chance, row, node_bar * load(values, ahead + target))
            lanes.barrier()


@loop
def pull_back_cells(
    tables: Tables,
    space: Space,
    values: Floats1,
    cells: Ints2,
    start: int,
    stop: int,
    log_probability: Floats1,
    cotangent: Floats1,
    work: Floats3,
    ahead_bar: Floats1,
    bar: Tables,
) -> None:
    """Carry the cotangents of cells that share a tile and period into `bar` and `ahead_bar`."""
    first, actual = np.int64(start), len(tables.rates) - 1
    while first < stop:
        end, ahead = run_end(cells, first, stop), cells[first, AHEAD]
        state, tile = np.uint32(cells[first, STATE]), cells[first, GROUP] // WIDTH
        gather_cotangents(cells, first, end, log_probability, cotangent, work)
        choice_values(tables, space, values, state, tile, ahead, actual, work)
        for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
            _pull_menu(tables, space.menus[menu, 0], space.menus[menu, 1], tile, work, bar)
        pull_values(tables, space, values, state, tile, ahead, actual, work, ahead_bar, bar)
        first = end
