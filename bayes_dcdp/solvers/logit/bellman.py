"""One period of the Bellman equation of `arrays`, quickly, for a logit without nests.

Each exp v[j] is a product of three tabulated factors, for the group, the state and the node. So a
state costs one exp and one log however many choices it has. A state whose products underflow is
redone in logs. `ahead` is the next period's EV, and `here` this period's V.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, Pointer, add_to, load, rows, store
from bayes_dcdp.solvers.logit.arrays import (
    ARRIVAL_ROW,
    CHOICES,
    FIRST_NODE,
    GROUP_ROW,
    PERCEIVED,
    PLAIN,
    STATE_ROW,
    TARGET,
    TRANSITION_ROW,
    Space,
    Span,
    Tile,
    clear,
    copy_rows,
    gap_of,
    is_biased,
    menus_of,
    zero_rows,
)

# Factors stay below e^200, so a term lost to underflow is under e^-500: nothing beside 1e-150.
_HEADROOM, UNDERFLOW = 200.0, 1e-150
ONE, TWO = np.uint64(1), np.uint64(2)


class Scratch(NamedTuple):
    """A factor is exp(summand of v − shift). All but `state_factor` and `pending` are by lane."""

    group_factor: Floats1  # [rows, choices]
    group_shift: Floats1  # [rows]
    state_factor: Floats2  # [rows, choices + 1], with the row's shift as the last column
    node_factor: Floats1  # [nodes]
    continuation: Floats1  # [nodes]: W
    weight: Floats1  # [choices]: the product of the factors
    through_choice: Floats1  # [nodes]: the cotangent of v, summed over a node's choices
    through_gap: Floats1  # [nodes]: the cotangent of W by way of the gap
    pending: Ints1  # [states]: those that the quickest loop left undone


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
def new_scratch(tile: Tile, most_states: int, most_nodes: int) -> Scratch:
    utility, entries = tile.state_utility, len(tile.group_utility) // WIDTH
    count, choices = utility.shape
    state_factor = np.empty((count, choices + 1))
    _tabulate(utility, state_factor, zero_rows(utility.size // WIDTH + 1))
    return Scratch(
        group_factor=rows(entries),
        group_shift=rows(entries // choices),
        state_factor=state_factor,
        node_factor=rows(most_nodes),
        continuation=rows(most_nodes),
        weight=rows(choices),
        through_choice=rows(most_nodes),
        through_gap=rows(most_nodes),
        pending=np.empty(most_states, np.int32),
    )


@loop
def tabulate_groups(tile: Tile, work: Scratch) -> None:
    choices = tile.state_utility.shape[1]
    for row in range(len(work.group_shift) // WIDTH):
        top = lanes.splat(-np.inf)
        for k in range(row * choices, (row + 1) * choices):
            top = lanes.maximum(top, load(tile.group_utility, k))
        store(work.group_shift, row, top)
        for k in range(row * choices, (row + 1) * choices):
            store(work.group_factor, k, lanes.exp(load(tile.group_utility, k) - top))


@inlined
def _along(edges: Ints2, edge: int, transition: Floats1, ahead: Pointer) -> Lanes:
    return load(transition, edges[edge, TRANSITION_ROW]) * load(ahead, edges[edge, TARGET])


@inlined
def _expected(edges: Ints2, edge: int, end: int, transition: Floats1, ahead: Pointer) -> Lanes:
    """W at the node with these edges. Most nodes have one or two, which are quicker unrolled."""
    if end == edge + TWO:
        return _along(edges, edge, transition, ahead) + _along(edges, edge + ONE, transition, ahead)
    if end == edge + ONE:
        return _along(edges, edge, transition, ahead)
    expected = lanes.splat(0.0)
    while edge != end:
        expected += _along(edges, edge, transition, ahead)
        edge += ONE
        lanes.barrier()
    return expected


@inlined
def _at_node(space: Space, tile: Tile, node: int, ahead: Pointer) -> Lanes:
    edge, end = space.nodes[np.uint64(node)], space.nodes[np.uint64(node + 1)]
    return _expected(space.edges, np.uint64(edge), np.uint64(end), tile.transition, ahead)


@loop
def look_ahead(
    space: Space, tile: Tile, work: Scratch, span: Span, ahead: Pointer, keep: bool
) -> Lanes:
    """Fill each node's factor, and W if `keep`; return the factors' shift."""
    rate = load(tile.rates, PERCEIVED)
    shift = rate * _at_node(space, tile, span.first_node, ahead)
    # The first node's value nearly always serves, which saves a pass to find the greatest.
    for _ in range(2):
        top, edge = shift, np.uint64(space.nodes[span.first_node])
        for n in range(span.nodes):
            end = np.uint64(space.nodes[np.uint64(span.first_node + n + 1)])
            expected = _expected(space.edges, edge, end, tile.transition, ahead)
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
    space: Space, tile: Tile, work: Scratch, ahead: Pointer, state: int, menu: int
) -> tuple[Lanes, Lanes]:
    choices, rate = tile.state_utility.shape[1], load(tile.rates, PERCEIVED)
    top, mass = lanes.splat(-np.inf), lanes.splat(0.0)
    for j in range(choices):
        if menu >> j & 1:
            value = load(tile.group_utility, space.states[state, GROUP_ROW] * choices + j)
            value += tile.state_utility[space.states[state, STATE_ROW], j]
            value += rate * _at_node(space, tile, space.states[state, FIRST_NODE + j], ahead)
            store(work.weight, j, value)
            top = lanes.maximum(top, value)
    for j in range(choices):
        if menu >> j & 1:
            weight = lanes.exp(load(work.weight, j) - top)
            store(work.weight, j, weight)
            mass += weight
    return top, mass


@inlined
def weigh(
    space: Space,
    tile: Tile,
    work: Scratch,
    span: Span,
    ahead: Pointer,
    state: int,
    menu: int,
    shift: Lanes,
) -> tuple[Lanes, Lanes]:
    """Set weight[j] = exp(v[j] − top) for the menu's choices; return top and their sum."""
    choices, mass = tile.state_utility.shape[1], lanes.splat(0.0)
    row, own = space.states[state, GROUP_ROW], np.uint32(space.states[state, STATE_ROW])
    for j in range(choices):
        if menu >> j & 1:
            node = load(work.node_factor, space.states[state, FIRST_NODE + j] - span.first_node)
            weight = load(work.group_factor, row * choices + j) * node * work.state_factor[own, j]
            store(work.weight, j, weight)
            mass += weight
        lanes.barrier()
    if lanes.any_below(mass, UNDERFLOW):
        return _weigh_in_logs(space, tile, work, ahead, state, menu)
    return shift + load(work.group_shift, row) + work.state_factor[own, np.uint32(choices)], mass


@inlined
def mean_continuation(
    space: Space,
    work: Scratch,
    span: Span,
    state: int,
    menu: int,
    choices: int,
    weights: Pointer,
    mass: Lanes,
) -> Lanes:
    expected = lanes.splat(0.0)
    for j in range(choices):
        if menu >> j & 1:
            node = space.states[state, FIRST_NODE + j] - span.first_node
            expected += load(weights, j) * load(work.continuation, node)
        lanes.barrier()
    return expected / mass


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
    space: Space,
    work: Scratch,
    span: Span,
    here: Pointer,
    shift: Lanes,
    choices: int,
    biased: bool,
    gap: Lanes,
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
            value = level + own + lanes.log(mass)
            if biased:
                value += gap * mean_continuation(
                    space, work, span, state, -1, choices, weights, mass
                )
            store(here, s, value)
            done = not lanes.any_below(mass, UNDERFLOW)
        if not done:
            work.pending[np.uint64(pending)] = s
            pending += 1
    return pending


@loop
def step_back(
    space: Space, tile: Tile, work: Scratch, span: Span, ahead: Pointer, here: Pointer
) -> None:
    """Write this period's V."""
    choices, biased, gap = tile.state_utility.shape[1], is_biased(tile), gap_of(tile)
    shift = look_ahead(space, tile, work, span, ahead, biased)
    # Plain states go first, in a loop that LLVM unrolls for the usual numbers of choices.
    if biased or not 2 <= choices <= 4:
        pending = _step_plain(space, work, span, here, shift, choices, biased, gap)
    elif choices == 4:
        pending = _step_plain(space, work, span, here, shift, 4, False, gap)
    elif choices == 3:
        pending = _step_plain(space, work, span, here, shift, 3, False, gap)
    else:
        pending = _step_plain(space, work, span, here, shift, 2, False, gap)
    for i in range(pending):
        s = work.pending[i]
        state, value = np.uint64(span.first_state + s), lanes.splat(0.0)
        for m in menus_of(space, state):
            menu = space.menus[m, CHOICES]
            top, mass = weigh(space, tile, work, span, ahead, state, menu, shift)
            best = top + lanes.log(mass)
            if biased:
                mean = mean_continuation(space, work, span, state, menu, choices, work.weight, mass)
                best += gap * mean
            value += load(tile.arrival, space.menus[m, ARRIVAL_ROW]) * best
        store(here, s, value)


@loop
def linearise(
    space: Space,
    tile: Tile,
    work: Scratch,
    span: Span,
    ahead: Pointer,
    here: Floats1,
    derivatives: Floats3,
) -> None:
    """Write V, and derivatives[state, j, lane] = ∂V / ∂W[node(j)]."""
    choices, rate, gap = derivatives.shape[1], load(tile.rates, PERCEIVED), gap_of(tile)
    shift = look_ahead(space, tile, work, span, ahead, np.bool_(True))
    clear(derivatives, span.states * choices)
    for s in range(span.states):
        state, value = np.uint64(span.first_state + s), lanes.splat(0.0)
        for m in menus_of(space, state):
            menu, arrival = space.menus[m, CHOICES], load(tile.arrival, space.menus[m, ARRIVAL_ROW])
            top, mass = weigh(space, tile, work, span, ahead, state, menu, shift)
            mean = mean_continuation(space, work, span, state, menu, choices, work.weight, mass)
            value += arrival * (top + lanes.log(mass) + gap * mean)
            scale = arrival / mass
            for j in range(choices):
                if menu >> j & 1:
                    node = space.states[state, FIRST_NODE + j] - span.first_node
                    effect = rate * (1.0 + gap * (load(work.continuation, node) - mean)) + gap
                    add_to(derivatives, s * choices + j, scale * load(work.weight, j) * effect)
                lanes.barrier()
        store(here, s, value)
