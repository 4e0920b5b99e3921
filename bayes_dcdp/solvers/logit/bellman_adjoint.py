"""The adjoint of one period of `bellman`."""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, Pointer, add_to, load, store
from bayes_dcdp.solvers.logit.arrays import (
    ARRIVAL_ROW,
    CHOICES,
    FIRST_NODE,
    GAP,
    GROUP_ROW,
    PERCEIVED,
    PLAIN,
    STATE_ROW,
    SURE,
    TARGET,
    TRANSITION_ROW,
    Space,
    Span,
    Tile,
    copy_rows,
    gap_of,
    is_biased,
    menus_of,
)
from bayes_dcdp.solvers.logit.bellman import (
    ONE,
    UNDERFLOW,
    Scratch,
    look_ahead,
    mean_continuation,
    weigh,
    weigh_plain,
)


@inlined
def _add_totals(state_bar: Floats2, row: int, shares: Pointer, choices: int) -> None:
    if choices == 4:
        a, b, c, d = load(shares, 0), load(shares, 1), load(shares, 2), load(shares, 3)
        lanes.add_totals(state_bar, row, a, b, c, d)
    else:
        for j in range(choices):
            state_bar[np.uint32(row), j] += lanes.total(load(shares, j))


@inlined
def _pull_plain(
    space: Space, work: Scratch, span: Span, here_bar: Floats1, bar: Tile, choices: int
) -> int:
    """The adjoint of `_step_plain`, which lists and counts the other states likewise."""
    factors, shares, sums = lanes.local_rows(), lanes.local_rows(), lanes.local_rows()
    through = lanes.from_row(work.through_choice, -span.first_node)
    s, pending = 0, 0
    while s < span.states:  # A group row at a time, whose factors and sums stay in registers.
        row = space.states[np.uint64(span.first_state + s), GROUP_ROW]
        group_bar = lanes.from_row(bar.group_utility, row * choices)
        copy_rows(lanes.from_row(work.group_factor, row * choices), factors, choices)
        copy_rows(group_bar, sums, choices)
        while s < span.states:
            state, done = np.uint64(span.first_state + s), False
            if space.states[state, GROUP_ROW] != row:
                break
            if space.states[state, PLAIN]:
                mass = weigh_plain(space, work, span, state, choices, factors, shares)
                done = not lanes.any_below(mass, UNDERFLOW)
                scale = load(here_bar, s) / mass
            if done:
                for j in range(choices):
                    store(shares, j, scale * load(shares, j))
                    add_to(sums, j, load(shares, j))
                    add_to(through, space.states[state, FIRST_NODE + j], load(shares, j))
                _add_totals(bar.state_utility, space.states[state, STATE_ROW], shares, choices)
            else:
                work.pending[np.uint64(pending)] = s
                pending += 1
            s += 1
        copy_rows(sums, group_bar, choices)
    return pending


@inlined
def _pull_menus(
    space: Space,
    tile: Tile,
    work: Scratch,
    span: Span,
    ahead: Pointer,
    state: int,
    shift: Lanes,
    value_bar: Lanes,
    bar: Tile,
) -> None:
    choices, biased = tile.state_utility.shape[1], is_biased(tile)
    gap, state_row = gap_of(tile), np.uint32(space.states[state, STATE_ROW])
    for m in menus_of(space, state):
        menu, row = space.menus[m, CHOICES], space.menus[m, ARRIVAL_ROW]
        top, mass = weigh(space, tile, work, span, ahead, state, menu, shift)
        mean = lanes.splat(0.0)
        if biased:
            mean = mean_continuation(space, work, span, state, menu, choices, work.weight, mass)
        if row != SURE:
            add_to(bar.arrival, row, value_bar * (top + lanes.log(mass) + gap * mean))
        incoming = value_bar * load(tile.arrival, row)
        if biased:
            add_to(bar.rates, GAP, incoming * mean)
        scale = incoming / mass
        for j in range(choices):
            if menu >> j & 1:
                share = scale * load(work.weight, j)
                node = space.states[state, FIRST_NODE + j] - span.first_node
                if biased:
                    add_to(work.through_gap, node, gap * share)
                    share *= 1.0 + gap * (load(work.continuation, node) - mean)
                add_to(work.through_choice, node, share)
                add_to(bar.group_utility, space.states[state, GROUP_ROW] * choices + j, share)
                bar.state_utility[state_row, j] += lanes.total(share)
            lanes.barrier()


@loop
def _pull_nodes(
    space: Space,
    tile: Tile,
    work: Scratch,
    span: Span,
    ahead: Pointer,
    ahead_bar: Floats1,
    bar: Tile,
) -> None:
    rate, rate_bar, biased = load(tile.rates, PERCEIVED), lanes.splat(0.0), is_biased(tile)
    edge = np.uint64(space.nodes[span.first_node])
    for n in range(span.nodes):
        share, expected = load(work.through_choice, n), lanes.splat(0.0)
        node_bar = rate * share + load(work.through_gap, n) if biased else rate * share
        end = np.uint64(space.nodes[np.uint64(span.first_node + n + 1)])
        while edge != end:
            target, row = space.edges[edge, TARGET], space.edges[edge, TRANSITION_ROW]
            probability, value = load(tile.transition, row), load(ahead, target)
            add_to(ahead_bar, target, node_bar * probability)
            if row != SURE:
                add_to(bar.transition, row, node_bar * value)
            expected += probability * value
            edge += ONE
            lanes.barrier()
        rate_bar += share * expected
    add_to(bar.rates, PERCEIVED, rate_bar)


@loop
def pull_back(
    space: Space,
    tile: Tile,
    work: Scratch,
    span: Span,
    ahead: Pointer,
    here_bar: Floats1,
    ahead_bar: Floats1,
    bar: Tile,
) -> None:
    """Carry the cotangent of this period's V to those of the tables and of the next EV."""
    choices, biased = tile.state_utility.shape[1], is_biased(tile)
    shift = look_ahead(space, tile, work, span, ahead, biased)
    for n in range(span.nodes):
        store(work.through_choice, n, lanes.splat(0.0))
        if biased:
            store(work.through_gap, n, lanes.splat(0.0))
    if biased:
        pending = span.states
    elif choices == 4:
        pending = _pull_plain(space, work, span, here_bar, bar, 4)
    elif choices == 3:
        pending = _pull_plain(space, work, span, here_bar, bar, 3)
    elif choices == 2:
        pending = _pull_plain(space, work, span, here_bar, bar, 2)
    else:
        pending = _pull_plain(space, work, span, here_bar, bar, choices)
    for i in range(pending):
        s = i if biased else work.pending[i]
        state = np.uint64(span.first_state + s)
        _pull_menus(space, tile, work, span, ahead, state, shift, load(here_bar, s), bar)
    _pull_nodes(space, tile, work, span, ahead, ahead_bar, bar)
