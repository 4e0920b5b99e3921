"""The adjoint of one period of `bellman`."""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.bellman import (
    END_MENU,
    FIRST_MENU,
    FIRST_NODE,
    GAP,
    GROUP_ROW,
    ONE,
    PERCEIVED,
    PLAIN,
    STATE_ROW,
    SURE,
    UNDERFLOW,
    Scratch,
    Space,
    Span,
    copy_rows,
    is_biased,
    look_ahead,
    mean_continuation,
    weigh,
    weigh_plain,
)
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, Pointer, add_to, load, store


@inlined
def _credit(
    space: Space,
    work: Scratch,
    span: Span,
    state: int,
    j: int,
    choices: int,
    share: Lanes,
    state_bar: Floats2,
) -> None:
    """Add the cotangent of v[j] to those of its three summands."""
    add_to(work.through_choice, space.states[state, FIRST_NODE + j] - span.first_node, share)
    add_to(work.group_bar, space.states[state, GROUP_ROW] * choices + j, share)
    state_bar[np.uint32(space.states[state, STATE_ROW]), j] += lanes.total(share)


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
    space: Space, work: Scratch, span: Span, here_bar: Floats1, state_bar: Floats2, choices: int
) -> int:
    """The adjoint of `_step_plain`, which lists and counts the other states likewise."""
    factors, shares, sums = lanes.local_rows(), lanes.local_rows(), lanes.local_rows()
    through = lanes.from_row(work.through_choice, -span.first_node)
    s, pending = 0, 0
    while s < span.states:  # A group row at a time, whose factors and sums stay in registers.
        row = space.states[np.uint64(span.first_state + s), GROUP_ROW]
        group_bar = lanes.from_row(work.group_bar, row * choices)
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
                _add_totals(state_bar, space.states[state, STATE_ROW], shares, choices)
            else:
                work.pending[np.uint64(pending)] = s
                pending += 1
            s += 1
        copy_rows(sums, group_bar, choices)
    return pending


@inlined
def _pull_menus(
    space: Space,
    work: Scratch,
    span: Span,
    values: Floats1,
    state: int,
    shift: Lanes,
    value_bar: Lanes,
    state_bar: Floats2,
) -> None:
    choices, biased, zero = work.state_utility.shape[1], is_biased(work), lanes.splat(0.0)
    gap = load(work.rates, GAP) if biased else zero
    first, end = space.states[state, FIRST_MENU], space.states[state, END_MENU]
    for menu in range(np.uint32(first), np.uint32(end)):
        mask, chance_row = space.menus[menu, 0], space.menus[menu, 1]
        top, mass = weigh(space, work, span, values, state, mask, shift)
        mean = mean_continuation(space, work, span, state, mask, mass) if biased else zero
        if chance_row != SURE:
            add_to(work.chance_bar, chance_row, value_bar * (top + lanes.log(mass) + gap * mean))
        incoming = value_bar * load(work.chance, chance_row)
        if biased:
            add_to(work.rates_bar, GAP, incoming * mean)
        scale = incoming / mass
        for j in range(choices):
            if mask >> j & 1:
                share = scale * load(work.weight, j)
                if biased:
                    node = space.states[state, FIRST_NODE + j] - span.first_node
                    add_to(work.through_gap, node, gap * share)
                    share *= 1.0 + gap * (load(work.continuation, node) - mean)
                _credit(space, work, span, state, j, choices, share, state_bar)
            lanes.barrier()


@loop
def _pull_nodes(
    space: Space, work: Scratch, span: Span, values: Floats1, ahead_bar: Floats1
) -> None:
    rate, rate_bar, biased = load(work.rates, PERCEIVED), lanes.splat(0.0), is_biased(work)
    edge, ahead = np.uint64(space.nodes[span.first_node]), lanes.from_row(values, span.ahead)
    for n in range(span.nodes):
        share, expected = load(work.through_choice, n), lanes.splat(0.0)
        node_bar = rate * share + load(work.through_gap, n) if biased else rate * share
        end = np.uint64(space.nodes[np.uint64(span.first_node + n + 1)])
        while edge != end:
            target, chance_row = space.edges[edge, 0], space.edges[edge, 1]
            chance, value = load(work.chance, chance_row), load(ahead, target)
            add_to(ahead_bar, target, node_bar * chance)
            if chance_row != SURE:
                add_to(work.chance_bar, chance_row, node_bar * value)
            expected += chance * value
            edge += ONE
            lanes.barrier()
        rate_bar += share * expected
    add_to(work.rates_bar, PERCEIVED, rate_bar)


@loop
def pull_back(
    space: Space,
    work: Scratch,
    span: Span,
    values: Floats1,
    here_bar: Floats1,
    ahead_bar: Floats1,
    state_bar: Floats2,
) -> None:
    """Carry the cotangent of this period's V, which is overwritten, to the tables and the next's."""
    shift = look_ahead(space, work, span, values, is_biased(work))
    choices, biased = work.state_utility.shape[1], is_biased(work)
    for n in range(span.nodes):
        store(work.through_choice, n, lanes.splat(0.0))
        if biased:
            store(work.through_gap, n, lanes.splat(0.0))
    if biased:
        pending = span.states
    elif choices == 4:
        pending = _pull_plain(space, work, span, here_bar, state_bar, 4)
    elif choices == 3:
        pending = _pull_plain(space, work, span, here_bar, state_bar, 3)
    elif choices == 2:
        pending = _pull_plain(space, work, span, here_bar, state_bar, 2)
    else:
        pending = _pull_plain(space, work, span, here_bar, state_bar, choices)
    for i in range(pending):
        s = i if biased else work.pending[i]
        state = np.uint64(span.first_state + s)
        _pull_menus(space, work, span, values, state, shift, load(here_bar, s), state_bar)
    _pull_nodes(space, work, span, values, ahead_bar)
