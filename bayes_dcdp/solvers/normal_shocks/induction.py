"""Backward induction with normal shocks, and its adjoint.

Every number that the solver works with lies in a numbered *slot* of V. The first slots are `given`:
zero, one, and then probabilities and terminal values. The rest are filled in *steps*. A step first
works out, for some states s,

    V(s) = Σ_k mix[k] · Emax_j(utility[s, j] + rates[k] · V(following[s, j]) + scale[s, j] · e_j)

An exponential agent needs one term k. If there are `curves`, e_j is replaced by the state's own
curve of it. The step then follows its *links*, in order:

    V(target) += weight · V(factor) · V(source)

Links interpolate between knots, and average over offers, shocks and the moves of each process.

Groups of people come in tiles of one or four, a *pack*, so a vector holds eight or two states.

    given             [tiles, slots, pack]
    utility, scale    [tiles, entries, pack]
    curves            [tiles, control points, entries, pack]; there may be no control points
    rates             [tiles, terms, 8], by lane
    shocks            [nodes, choices + 1], with weights last; each period has nodes of its own
    widths            [periods, choices]; see `emax`
    closed            [1]: whether the last choice's shock is integrated exactly
    steps             [tiles, steps, 9], with the columns named below
    entry, following  [vectors, choices, 8 / pack]: each state's entry, and the slot that follows
    links             [links, 3]: target, source and factor, with a number in `weights` for each
    asked             Positions in the flattened V [tiles, slots, pack], whose values are returned
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
    Ints3,
    Kernel,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, rows, store
from bayes_dcdp.solvers.normal_shocks.curves import basis
from bayes_dcdp.solvers.normal_shocks.emax import CHUNK, emax, pull_back_emax
from bayes_dcdp.solvers.normal_shocks.packs import add_multiple, gather, scatter

ZERO, ONE = 0, 1  # Slots.
TARGET, SOURCE, FACTOR = range(3)
FIRST_VECTOR, END_VECTOR, FIRST_SLOT, END_SLOT, FIRST_LINK, END_LINK = range(6)
PERIOD, FIRST_NODE, END_NODE = range(6, 9)
_NEGLIGIBLE = 1e-12  # The adjoint skips states that count for less than this share of the most.


@loop
def _clear(scratch: Floats1) -> None:
    for row in range(len(scratch) // WIDTH):
        store(scratch, row, lanes.splat(0.0))


@loop
def _follow_links(values: Floats2, links: Ints2, weights: Floats1, step: Ints1) -> None:
    for i in range(step[FIRST_LINK], step[END_LINK]):
        target, source, factor = links[i, TARGET], links[i, SOURCE], links[i, FACTOR]
        if factor == ONE:
            add_multiple(values, target, source, weights[i])
        else:
            for lane in range(values.shape[1]):
                values[target, lane] += weights[i] * values[factor, lane] * values[source, lane]


@loop
def _pull_back_links(
    values: Floats2, bars: Floats2, links: Ints2, weights: Floats1, step: Ints1
) -> None:
    for i in range(step[END_LINK] - 1, step[FIRST_LINK] - 1, -1):
        target, source, factor = links[i, TARGET], links[i, SOURCE], links[i, FACTOR]
        if factor == ONE:
            add_multiple(bars, source, target, weights[i])
        else:
            for lane in range(values.shape[1]):
                bar = weights[i] * bars[target, lane]
                bars[source, lane] += bar * values[factor, lane]
                bars[factor, lane] += bar * values[source, lane]


@inlined
def _on_curve(curves: Floats3, entry: Ints3, at: int, first: int, weights: tuple) -> lanes.Lanes:
    total = lanes.splat(0.0)
    for m in range(3):
        total += weights[m] * gather(curves[first + m], entry, at, curves.shape[2])
    return total


@loop
def _bend(curves: Floats3, entry: Ints3, vector: int, nodes: Floats2, bent: Floats3) -> None:
    """Set `bent` [nodes, choices + 1, 8] to a vector's curves at the nodes, and their weights."""
    choices = nodes.shape[1] - 1
    for n in range(len(nodes)):
        for j in range(choices):
            first, weights, _ = basis(nodes[n, j], len(curves))
            value = _on_curve(curves, entry, vector * choices + j, first, weights)
            store(bent, n * (choices + 1) + j, value)
        store(bent, n * (choices + 1) + choices, lanes.splat(nodes[n, choices]))


@loop
def _pull_back_bend(
    curves: Floats3,
    entry: Ints3,
    vector: int,
    nodes: Floats2,
    bent_bar: Floats1,
    curves_bar: Floats3,
    nodes_bar: Floats1,
) -> None:
    """`bent_bar` and `nodes_bar` have a row for each choice and node."""
    choices = nodes.shape[1] - 1
    for j in range(choices):
        at = vector * choices + j
        for n in range(len(nodes)):
            first, weights, derivatives = basis(nodes[n, j], len(curves))
            bar = load(bent_bar, j * len(nodes) + n)
            derivative = _on_curve(curves, entry, at, first, derivatives)
            add_to(nodes_bar, j * len(nodes) + n, bar * derivative)
            for m in range(3):
                scatter(curves_bar[first + m], entry, at, curves.shape[2], bar * weights[m])


@Kernel
def solve_normal(
    given: Floats3,
    utility: Floats3,
    scale: Floats3,
    curves: Floats4,
    rates: Floats3,
    shocks: Floats2,
    widths: Floats2,
    mix: Floats1,
    closed: Ints1,
    steps: Ints3,
    entry: Ints3,
    following: Ints3,
    links: Ints2,
    weights: Floats1,
    asked: Ints1,
) -> tuple[Floats1, Floats3]:
    """The asked values, and all of V."""
    (tiles, _, pack), choices = utility.shape, widths.shape[1]
    curved, exactly = curves.shape[1] > 0, closed[0] > 0
    values = np.zeros((tiles, steps[:, -1, END_SLOT].max(), pack))
    level, size, best = rows(choices), rows(choices), rows(CHUNK)
    bent = np.empty((len(shocks) if curved else 0, choices + 1, WIDTH))
    for tile in range(tiles):
        own, own_utility, own_scale = values[tile], utility[tile], scale[tile]
        for slot in range(given.shape[1]):
            for lane in range(pack):
                own[slot, lane] = given[tile, slot, lane]
        for step in steps[tile]:
            nodes, width = shocks[step[FIRST_NODE] : step[END_NODE]], widths[step[PERIOD]]
            own_bent = bent[: len(nodes)]
            shift = step[FIRST_SLOT] * pack // WIDTH - step[FIRST_VECTOR]
            for vector in range(step[FIRST_VECTOR], step[END_VECTOR]):
                if curved:
                    _bend(curves[tile], entry, vector, nodes, own_bent)
                for k in range(len(mix)):
                    rate = load(rates, tile * len(mix) + k)
                    for j in range(choices):
                        at = vector * choices + j
                        later = gather(own, following, at, pack)
                        store(level, j, gather(own_utility, entry, at, pack) + rate * later)
                        store(size, j, gather(own_scale, entry, at, pack))
                    if curved:
                        value = emax(level, size, own_bent, width, exactly, best)
                    else:
                        value = emax(level, size, nodes, width, exactly, best)
                    add_to(own, vector + shift, mix[k] * value)
            _follow_links(own, links, weights, step)
    answers, flat = np.empty(len(asked)), values.ravel()
    for i in range(len(asked)):
        answers[i] = flat[asked[i]]
    return answers, values


@Kernel
def pull_back_normal(
    given: Floats3,
    utility: Floats3,
    scale: Floats3,
    curves: Floats4,
    rates: Floats3,
    shocks: Floats2,
    widths: Floats2,
    mix: Floats1,
    closed: Ints1,
    steps: Ints3,
    entry: Ints3,
    following: Ints3,
    links: Ints2,
    weights: Floats1,
    asked: Ints1,
    answers: Floats1,
    values: Floats3,
    cotangent: Floats1,
) -> tuple[Floats3, Floats3, Floats3, Floats4, Floats3, Floats2, Floats2]:
    """The steps in reverse. Each Emax is worked out again, which is cheaper than storing partials."""
    (tiles, _, pack), choices = utility.shape, widths.shape[1]
    curved, exactly = curves.shape[1] > 0, closed[0] > 0
    values_bar, curves_bar = np.zeros(values.shape), np.zeros(curves.shape)
    utility_bar, scale_bar = np.zeros(utility.shape), np.zeros(scale.shape)
    rates_bar = np.zeros(rates.shape)
    shocks_bar, widths_bar = np.zeros(shocks.shape), np.zeros(widths.shape)
    level, size, ahead = rows(choices), rows(choices), rows(choices)
    level_bar, size_bar, width_bar = rows(choices), rows(choices), rows(choices)
    scratch = rows(CHUNK), rows(2 * choices * CHUNK)
    bent = np.empty((len(shocks) if curved else 0, choices + 1, WIDTH))
    nodes_bar = rows(shocks.size)
    bent_bar = rows(shocks.size) if curved else nodes_bar
    bars = level_bar, size_bar, bent_bar, width_bar
    negligible, flat = 0.0, values_bar.ravel()
    for i in range(len(asked)):
        flat[asked[i]] += cotangent[i]
        negligible = max(negligible, _NEGLIGIBLE * abs(cotangent[i]))
    for tile in range(tiles):
        own, own_utility, own_scale = values[tile], utility[tile], scale[tile]
        own_bar, to_utility, to_scale = values_bar[tile], utility_bar[tile], scale_bar[tile]
        for backwards in range(steps.shape[1] - 1, -1, -1):
            step = steps[tile, backwards]
            _pull_back_links(own, own_bar, links, weights, step)
            nodes, width = shocks[step[FIRST_NODE] : step[END_NODE]], widths[step[PERIOD]]
            own_bent = bent[: len(nodes)]
            shift = step[FIRST_SLOT] * pack // WIDTH - step[FIRST_VECTOR]
            _clear(nodes_bar[: nodes.size * WIDTH])
            _clear(width_bar)
            for vector in range(step[FIRST_VECTOR], step[END_VECTOR]):
                if not lanes.any_below(negligible, lanes.absolute(load(own_bar, vector + shift))):
                    continue
                if curved:
                    _bend(curves[tile], entry, vector, nodes, own_bent)
                    _clear(bent_bar[: nodes.size * WIDTH])
                for k in range(len(mix)):
                    rate = load(rates, tile * len(mix) + k)
                    for j in range(choices):
                        at = vector * choices + j
                        later = gather(own, following, at, pack)
                        store(ahead, j, later)
                        store(level, j, gather(own_utility, entry, at, pack) + rate * later)
                        store(size, j, gather(own_scale, entry, at, pack))
                    bar = mix[k] * load(own_bar, vector + shift)
                    if curved:
                        pull_back_emax(level, size, own_bent, width, exactly, bar, scratch, bars)
                    else:
                        pull_back_emax(level, size, nodes, width, exactly, bar, scratch, bars)
                    for j in range(choices):
                        at, bar = vector * choices + j, load(level_bar, j)
                        scatter(to_utility, entry, at, pack, bar)
                        scatter(to_scale, entry, at, pack, load(size_bar, j))
                        scatter(own_bar, following, at, pack, rate * bar)
                        add_to(rates_bar, tile * len(mix) + k, bar * load(ahead, j))
                if curved:
                    to_curves = curves_bar[tile]
                    _pull_back_bend(
                        curves[tile], entry, vector, nodes, bent_bar, to_curves, nodes_bar
                    )
            for j in range(choices):
                widths_bar[step[PERIOD], j] += lanes.total(load(width_bar, j))
                for n in range(len(nodes)):
                    total = lanes.total(load(nodes_bar, j * len(nodes) + n))
                    shocks_bar[step[FIRST_NODE] + n, j] += total
    given_bar = values_bar[:, : given.shape[1]].copy()
    return given_bar, utility_bar, scale_bar, curves_bar, rates_bar, shocks_bar, widths_bar
