"""One period of a dynamic logit's Bellman equation, eight groups at a time.

A *node* is where a choice leaves the agent before chance moves; a *menu* is one possible choice
set. With W[node] = Σ_edges chance · V'[next state], and for each menu

    v[j] = group_utility[row, j] + state_utility[row, j] + perceived · W[node(j)]
    V    = Σ_menus chance · (log Σ_j exp v[j] + gap · Σ_j softmax(v)[j] · W[node(j)])

`rates` has one row, δ, for exponential discounting (gap = 0). For quasi-hyperbolic discounting
it has three: perceived = β̃δ, gap = (1 − β̃)δ and the βδ that governs actual choices.

Each exp v[j] is a product of three tabulated factors, so a state costs one exp and one log
however many choices it has. A state whose products underflow is redone in logs.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, Pointer, add_to, load, rows, store

# Columns of `Space.states`; one node per choice follows them. A plain state has one sure menu
# that holds every choice.
GROUP_ROW, STATE_ROW, FIRST_MENU, END_MENU, PLAIN, FIRST_NODE = range(6)
SURE = 0  # The row of `chance` that holds ones.
PERCEIVED, GAP = 0, 1
# Factors stay below e^200, so a term lost to underflow is under e^-500: nothing beside 1e-150.
_HEADROOM, UNDERFLOW = 200.0, 1e-150
ONE, TWO = np.uint64(1), np.uint64(2)


class Tables(NamedTuple):
    """What depends on the parameters. G, the number of groups, is a multiple of eight."""

    group_utility: Floats3  # [rows, choices, G]
    state_utility: Floats2  # [rows, choices]
    chance: Floats2  # [rows, G]
    rates: Floats2  # [1 or 3, G]


class Space(NamedTuple):
    """What does not."""

    states: Ints2  # [states, 5 + choices]
    menus: Ints2  # [menus, 2]: bit mask of choices, row of chance
    nodes: Ints1  # [nodes + 1]: first edge
    edges: Ints2  # [edges, 2]: next state within its period, row of chance


class Span(NamedTuple):
    """The part of one period that a tile of eight groups can reach, and its rows in V."""

    first_state: int
    states: int
    first_node: int
    nodes: int
    here: int
    ahead: int


class Scratch(NamedTuple):
    """One tile's share of the tables, packed and aligned, and room to work."""

    group_utility: Floats1
    group_factor: Floats1
    group_shift: Floats1
    group_bar: Floats1
    state_utility: Floats2
    state_factor: Floats2  # With the row's shift as a last column.
    chance: Floats1
    chance_bar: Floats1
    rates: Floats1
    rates_bar: Floats1
    continuation: Floats1
    node_factor: Floats1
    weight: Floats1
    through_choice: Floats1
    through_gap: Floats1
    pending: Ints1


@loop
def _tabulate(utility: Floats2, factor: Floats2, buffer: Floats1) -> None:
    count, choices = utility.shape
    for row in range(count):
        top = utility[row, 0]
        for j in range(choices):
            top = max(top, utility[row, j])
        factor[row, choices] = top
        for j in range(choices):
            buffer[row * choices + j] = utility[row, j] - top
    for i in range(len(buffer) // WIDTH):
        store(buffer, i, lanes.exp(load(buffer, i)))
    for row in range(count):
        for j in range(choices):
            factor[row, j] = buffer[row * choices + j]


@helper
def make_scratch(tables: Tables, most_states: int, most_nodes: int) -> Scratch:
    group_rows, choices, _ = tables.group_utility.shape
    utility, entries = tables.state_utility, group_rows * choices
    factor = np.empty((len(utility), choices + 1))
    _tabulate(utility, factor, np.zeros((utility.size // WIDTH + 1) * WIDTH))
    return Scratch(
        rows(entries), rows(entries), rows(group_rows), rows(entries), utility, factor,
        rows(len(tables.chance)), rows(len(tables.chance)),
        rows(len(tables.rates)), rows(len(tables.rates)),
        rows(most_nodes), rows(most_nodes), rows(choices), rows(most_nodes), rows(most_nodes),
        np.empty(most_states, np.int32),
    )  # fmt: skip


@helper
def zero_tables(tables: Tables) -> Tables:
    return Tables(
        np.zeros(tables.group_utility.shape),
        np.zeros(tables.state_utility.shape),
        np.zeros(tables.chance.shape),
        np.zeros(tables.rates.shape),
    )


@inlined
def _take(table: Floats2, tile: int, packed: Floats1, packed_bar: Floats1) -> None:
    for row in range(len(packed) // WIDTH):
        store(packed, row, load(table, row * (table.shape[-1] // WIDTH) + tile))
        store(packed_bar, row, lanes.splat(0.0))


@inlined
def _give(bar: Floats2, tile: int, packed_bar: Floats1) -> None:
    for row in range(len(packed_bar) // WIDTH):
        add_to(bar, row * (bar.shape[-1] // WIDTH) + tile, load(packed_bar, row))


@loop
def enter_tile(tables: Tables, work: Scratch, tile: int) -> None:
    _take(tables.group_utility, tile, work.group_utility, work.group_bar)
    _take(tables.chance, tile, work.chance, work.chance_bar)
    _take(tables.rates, tile, work.rates, work.rates_bar)
    count, choices, _ = tables.group_utility.shape
    for row in range(count):
        top = lanes.splat(-np.inf)
        for k in range(row * choices, (row + 1) * choices):
            top = lanes.maximum(top, load(work.group_utility, k))
        store(work.group_shift, row, top)
        for k in range(row * choices, (row + 1) * choices):
            store(work.group_factor, k, lanes.exp(load(work.group_utility, k) - top))


@loop
def leave_tile(bar: Tables, work: Scratch, tile: int) -> None:
    """Hand over the cotangents that `pull_back` gathered."""
    _give(bar.group_utility, tile, work.group_bar)
    _give(bar.chance, tile, work.chance_bar)
    _give(bar.rates, tile, work.rates_bar)


@inlined
def is_biased(work: Scratch) -> bool:
    return len(work.rates) > WIDTH


@inlined
def _along(edges: Ints2, edge: int, chance: Floats1, ahead: Pointer) -> Lanes:
    return load(chance, edges[edge, 1]) * load(ahead, edges[edge, 0])


@inlined
def _expected(edges: Ints2, edge: int, end: int, chance: Floats1, ahead: Pointer) -> Lanes:
    """W at the node with these edges. Most nodes have one or two, which are quicker unrolled."""
    if end == edge + TWO:
        return _along(edges, edge, chance, ahead) + _along(edges, edge + ONE, chance, ahead)
    if end == edge + ONE:
        return _along(edges, edge, chance, ahead)
    expected = lanes.splat(0.0)
    while edge != end:
        expected += _along(edges, edge, chance, ahead)
        edge += ONE
        lanes.barrier()
    return expected


@inlined
def _at_node(space: Space, work: Scratch, node: int, ahead: Pointer) -> Lanes:
    edge, end = space.nodes[np.uint64(node)], space.nodes[np.uint64(node + 1)]
    return _expected(space.edges, np.uint64(edge), np.uint64(end), work.chance, ahead)


@loop
def look_ahead(space: Space, work: Scratch, span: Span, values: Floats1, keep: bool) -> Lanes:
    """Fill each node's factor, and W if `keep`; return the shift taken out of the factors."""
    rate, ahead = load(work.rates, PERCEIVED), lanes.from_row(values, span.ahead)
    shift = rate * _at_node(space, work, span.first_node, ahead)
    # The first node's value nearly always serves, which saves a pass to find the greatest.
    for _ in range(2):
        top, edge = shift, np.uint64(space.nodes[span.first_node])
        for n in range(span.nodes):
            end = np.uint64(space.nodes[np.uint64(span.first_node + n + 1)])
            expected = _expected(space.edges, edge, end, work.chance, ahead)
            if keep:
                store(work.continuation, n, expected)
            store(work.node_factor, n, lanes.exp(rate * expected - shift))
            top, edge = lanes.maximum(top, rate * expected), end
        if not lanes.any_below(shift + _HEADROOM, top):
            break
        shift = top
    return shift


@loop
def _weigh_in_logs(
    space: Space, work: Scratch, span: Span, values: Floats1, state: int, mask: int
) -> tuple[Lanes, Lanes]:
    choices, rate = work.state_utility.shape[1], load(work.rates, PERCEIVED)
    top, mass = lanes.splat(-np.inf), lanes.splat(0.0)
    ahead = lanes.from_row(values, span.ahead)
    for j in range(choices):
        if mask >> j & 1:
            value = load(work.group_utility, space.states[state, GROUP_ROW] * choices + j)
            value += work.state_utility[space.states[state, STATE_ROW], j]
            value += rate * _at_node(space, work, space.states[state, FIRST_NODE + j], ahead)
            store(work.weight, j, value)
            top = lanes.maximum(top, value)
    for j in range(choices):
        if mask >> j & 1:
            weight = lanes.exp(load(work.weight, j) - top)
            store(work.weight, j, weight)
            mass += weight
    return top, mass


@inlined
def weigh(
    space: Space, work: Scratch, span: Span, values: Floats1, state: int, mask: int, shift: Lanes
) -> tuple[Lanes, Lanes]:
    """Set weight[j] = exp(v[j] − top) for the menu's choices; return top and their sum."""
    choices, mass = work.state_utility.shape[1], lanes.splat(0.0)
    row, own = space.states[state, GROUP_ROW], np.uint32(space.states[state, STATE_ROW])
    for j in range(choices):
        if mask >> j & 1:
            node = load(work.node_factor, space.states[state, FIRST_NODE + j] - span.first_node)
            weight = load(work.group_factor, row * choices + j) * node * work.state_factor[own, j]
            store(work.weight, j, weight)
            mass += weight
        lanes.barrier()
    if lanes.any_below(mass, UNDERFLOW):
        return _weigh_in_logs(space, work, span, values, state, mask)
    return shift + load(work.group_shift, row) + work.state_factor[own, np.uint32(choices)], mass


@inlined
def mean_continuation(
    space: Space, work: Scratch, span: Span, state: int, mask: int, mass: Lanes
) -> Lanes:
    expected = lanes.splat(0.0)
    for j in range(work.state_utility.shape[1]):
        if mask >> j & 1:
            node = space.states[state, FIRST_NODE + j] - span.first_node
            expected += load(work.weight, j) * load(work.continuation, node)
        lanes.barrier()
    return expected / mass


@inlined
def copy_rows(source: Pointer, target: Pointer, count: int) -> None:
    for j in range(count):
        store(target, j, load(source, j))


@inlined
def weigh_plain(
    space: Space,
    work: Scratch,
    span: Span,
    state: int,
    choices: int,
    group_factors: Pointer,
    weights: Pointer,
) -> Lanes:
    """Set a plain state's weights as `weigh` would, and return their sum, which may underflow."""
    node_factors = lanes.from_row(work.node_factor, -span.first_node)
    own, mass = np.uint32(space.states[state, STATE_ROW]), lanes.splat(-0.0)
    for j in range(choices):
        weight = load(group_factors, j) * work.state_factor[own, j]
        weight *= load(node_factors, space.states[state, FIRST_NODE + j])
        store(weights, j, weight)
        mass += weight
    return mass


@inlined
def _step_plain(
    space: Space, work: Scratch, span: Span, values: Floats1, shift: Lanes, choices: int
) -> int:
    """Write V at plain states. List the others in `work.pending`, and return their number."""
    factors, weights = lanes.local_rows(), lanes.local_rows()
    row, level, pending = -1, shift, 0
    for s in range(span.states):
        state, done = np.uint64(span.first_state + s), False
        if space.states[state, GROUP_ROW] != row:  # Which is seldom.
            row = space.states[state, GROUP_ROW]
            copy_rows(lanes.from_row(work.group_factor, row * choices), factors, choices)
            level = shift + load(work.group_shift, row)
        if space.states[state, PLAIN]:
            mass = weigh_plain(space, work, span, state, choices, factors, weights)
            own = work.state_factor[np.uint32(space.states[state, STATE_ROW]), np.uint32(choices)]
            store(values, span.here + s, level + own + lanes.log(mass))
            done = not lanes.any_below(mass, UNDERFLOW)
        if not done:
            work.pending[np.uint64(pending)] = s
            pending += 1
    return pending


@loop
def step_back(space: Space, work: Scratch, span: Span, values: Floats1) -> None:
    """Write this period's V from the next one's."""
    shift = look_ahead(space, work, span, values, is_biased(work))
    choices, biased = work.state_utility.shape[1], is_biased(work)
    # Plain states go first, in a loop that LLVM unrolls for the usual numbers of choices.
    if biased:
        pending = span.states
    elif choices == 4:
        pending = _step_plain(space, work, span, values, shift, 4)
    elif choices == 3:
        pending = _step_plain(space, work, span, values, shift, 3)
    elif choices == 2:
        pending = _step_plain(space, work, span, values, shift, 2)
    else:
        pending = _step_plain(space, work, span, values, shift, choices)
    for i in range(pending):
        s = i if biased else work.pending[i]
        state, value = np.uint64(span.first_state + s), lanes.splat(0.0)
        first, end = space.states[state, FIRST_MENU], space.states[state, END_MENU]
        for menu in range(np.uint32(first), np.uint32(end)):
            mask = space.menus[menu, 0]
            top, mass = weigh(space, work, span, values, state, mask, shift)
            best = top + lanes.log(mass)
            if biased:
                mean = mean_continuation(space, work, span, state, mask, mass)
                best += load(work.rates, GAP) * mean
            value += load(work.chance, space.menus[menu, 1]) * best
        store(values, span.here + s, value)
