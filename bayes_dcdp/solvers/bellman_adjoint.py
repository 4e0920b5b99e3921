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
    factor_product,
    is_biased,
    look_ahead,
    mean_continuation,
    plain_mass,
    weigh,
)
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, store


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
def _pull_four(
    space: Space, work: Scratch, span: Span, here_bar: Floats1, state_bar: Floats2
) -> None:
    """`_pull_plain` for four choices. A group row's factors and sums stay in registers."""
    s, factors, zero = 0, work.group_factor, lanes.splat(0.0)
    while s < span.states:
        row = space.states[np.uint64(span.first_state + s), GROUP_ROW]
        f0, f1 = load(factors, 4 * row), load(factors, 4 * row + 1)
        f2, f3 = load(factors, 4 * row + 2), load(factors, 4 * row + 3)
        sum0, sum1, sum2, sum3 = zero, zero, zero, zero
        while s < span.states:
            state, pending = np.uint64(span.first_state + s), True
            if space.states[state, GROUP_ROW] != row:
                break
            if space.states[state, PLAIN]:
                own = np.uint32(space.states[state, STATE_ROW])
                n0 = space.states[state, FIRST_NODE] - span.first_node
                n1 = space.states[state, FIRST_NODE + 1] - span.first_node
                n2 = space.states[state, FIRST_NODE + 2] - span.first_node
                n3 = space.states[state, FIRST_NODE + 3] - span.first_node
                w0 = f0 * load(work.node_factor, n0) * work.state_factor[own, 0]
                w1 = f1 * load(work.node_factor, n1) * work.state_factor[own, 1]
                w2 = f2 * load(work.node_factor, n2) * work.state_factor[own, 2]
                w3 = f3 * load(work.node_factor, n3) * work.state_factor[own, 3]
                mass = (w0 + w1) + (w2 + w3)
                pending = lanes.any_below(mass, UNDERFLOW)
                if not pending:
                    scale = load(here_bar, s) / mass
                    w0, w1, w2, w3 = scale * w0, scale * w1, scale * w2, scale * w3
                    sum0, sum1, sum2, sum3 = sum0 + w0, sum1 + w1, sum2 + w2, sum3 + w3
                    lanes.add_totals(state_bar, own, w0, w1, w2, w3)
                    add_to(work.through_choice, n0, w0)
                    add_to(work.through_choice, n1, w1)
                    add_to(work.through_choice, n2, w2)
                    add_to(work.through_choice, n3, w3)
            work.pending[np.uint64(s)] = pending
            s += 1
        add_to(work.group_bar, 4 * row, sum0)
        add_to(work.group_bar, 4 * row + 1, sum1)
        add_to(work.group_bar, 4 * row + 2, sum2)
        add_to(work.group_bar, 4 * row + 3, sum3)


@inlined
def _pull_plain(
    space: Space, work: Scratch, span: Span, here_bar: Floats1, state_bar: Floats2, choices: int
) -> None:
    for s in range(span.states):
        state = np.uint64(span.first_state + s)
        done = False
        if space.states[state, PLAIN]:
            mass = plain_mass(space, work, span, state, choices)
            done = not lanes.any_below(mass, UNDERFLOW)
            if done:
                scale = load(here_bar, s) / mass
                for j in range(choices):
                    share = scale * factor_product(space, work, span, state, j, choices)
                    _credit(space, work, span, state, j, choices, share, state_bar)
        work.pending[s] = not done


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
    edge = np.uint64(space.nodes[span.first_node])
    for n in range(span.nodes):
        share = load(work.through_choice, n)
        expected = lanes.splat(0.0)
        node_bar = rate * share + load(work.through_gap, n) if biased else rate * share
        end = np.uint64(space.nodes[np.uint64(span.first_node + n + 1)])
        while edge != end:
            target, chance_row = space.edges[edge, 0], space.edges[edge, 1]
            chance, value = load(work.chance, chance_row), load(values, span.ahead + target)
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
    if not biased:
        if choices == 4:
            _pull_four(space, work, span, here_bar, state_bar)
        elif choices == 3:
            _pull_plain(space, work, span, here_bar, state_bar, 3)
        else:
            _pull_plain(space, work, span, here_bar, state_bar, choices)
    for s in range(span.states):
        if biased or work.pending[s]:
            state = np.uint64(span.first_state + s)
            _pull_menus(space, work, span, values, state, shift, load(here_bar, s), state_bar)
    _pull_nodes(space, work, span, values, ahead_bar)
