"""Backward induction with normal shocks, and its adjoint.

    V(s) = Σ_k mix[k] · Emax_j(utility[s, j] + rates[k] · V(next[s, j]) + scale[s, j] · shock_j)

An exponential agent needs one term k. Values live in numbered *slots*; the first eight hold zero,
for what follows the last period. Once a period's states are solved, its `links` fill further slots
by interpolation, in order: V(links[i, 0]) += weights[i] · V(links[i, 1]).

Groups of people come in tiles of one or four, a *pack*, so lanes hold eight or two states.

    utility, scale    [tiles, entries, pack]
    rates             [tiles, terms, 8], by lane
    shocks            [nodes, choices + 1], with weights last; each period has nodes of its own
    widths            [periods, choices]; see `emax`
    spans             [periods, 8], with the columns named below
    entry, following  [vectors, choices, 8 / pack]: each state's entry, and its next slot
    asked             The slots whose values are returned, as [tiles, asked, pack]
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, Ints3, Kernel, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, rows, store
from bayes_dcdp.solvers.normal_shocks.emax import CHUNK, emax, pull_back_emax
from bayes_dcdp.solvers.normal_shocks.packs import add_multiple, gather, scatter

FIRST_VECTOR, END_VECTOR, FIRST_SLOT, END_SLOT, FIRST_NODE, END_NODE, FIRST_LINK, END_LINK = range(
    8
)
_NEGLIGIBLE = 1e-12  # The adjoint skips states that count for less than this share of the most.


@loop
def _clear(scratch: Floats1) -> None:
    for row in range(len(scratch) // WIDTH):
        store(scratch, row, lanes.splat(0.0))


@Kernel
def solve_normal(
    utility: Floats3,
    scale: Floats3,
    rates: Floats3,
    shocks: Floats2,
    widths: Floats2,
    mix: Floats1,
    closed: Ints1,
    spans: Ints2,
    entry: Ints3,
    following: Ints3,
    links: Ints2,
    weights: Floats1,
    asked: Ints1,
) -> tuple[Floats3, Floats3]:
    """The asked values, and those of every slot as [tiles, slots, pack]."""
    (tiles, _, pack), choices = utility.shape, widths.shape[1]
    values = np.zeros((tiles, spans[-1, END_SLOT], pack))
    found = np.empty((tiles, len(asked), pack))
    level, size, best = rows(choices), rows(choices), rows(CHUNK)
    for tile in range(tiles):
        own, own_utility, own_scale = values[tile], utility[tile], scale[tile]
        for t in range(len(spans) - 1, -1, -1):
            nodes, width = shocks[spans[t, FIRST_NODE] : spans[t, END_NODE]], widths[t]
            shift = spans[t, FIRST_SLOT] * pack // WIDTH - spans[t, FIRST_VECTOR]
            for vector in range(spans[t, FIRST_VECTOR], spans[t, END_VECTOR]):
                for k in range(len(mix)):
                    rate = load(rates, tile * len(mix) + k)
                    for j in range(choices):
                        at = vector * choices + j
                        later = gather(own, following, at, pack)
                        store(level, j, gather(own_utility, entry, at, pack) + rate * later)
                        store(size, j, gather(own_scale, entry, at, pack))
                    value = emax(level, size, nodes, width, closed[0] > 0, best)
                    add_to(own, vector + shift, mix[k] * value)
            for i in range(spans[t, FIRST_LINK], spans[t, END_LINK]):
                add_multiple(own, links[i, 0], links[i, 1], weights[i])
        for i in range(len(asked)):
            for lane in range(pack):
                found[tile, i, lane] = own[asked[i], lane]
    return found, values


@Kernel
def pull_back_normal(
    utility: Floats3,
    scale: Floats3,
    rates: Floats3,
    shocks: Floats2,
    widths: Floats2,
    mix: Floats1,
    closed: Ints1,
    spans: Ints2,
    entry: Ints3,
    following: Ints3,
    links: Ints2,
    weights: Floats1,
    asked: Ints1,
    found: Floats3,
    values: Floats3,
    cotangent: Floats3,
) -> tuple[Floats3, Floats3, Floats3, Floats2, Floats2]:
    """Forward in time, working each Emax out again, which is cheaper than storing its slopes."""
    (tiles, _, pack), choices = utility.shape, widths.shape[1]
    utility_bar, scale_bar = np.zeros(utility.shape), np.zeros(scale.shape)
    rates_bar, values_bar = np.zeros(rates.shape), np.zeros(values.shape)
    shocks_bar, widths_bar = np.zeros(shocks.shape), np.zeros(widths.shape)
    level, size, ahead = rows(choices), rows(choices), rows(choices)
    scratch = rows(CHUNK), rows(2 * choices * CHUNK)
    level_bar, size_bar, by_node, by_width = (
        rows(choices),
        rows(choices),
        rows(shocks.size),
        rows(choices),
    )
    negligible = _NEGLIGIBLE * np.abs(cotangent).max() if cotangent.size else 0.0
    bars = level_bar, size_bar, by_node, by_width
    for tile in range(tiles):
        own, own_utility, own_scale = values[tile], utility[tile], scale[tile]
        own_bar, to_utility, to_scale = values_bar[tile], utility_bar[tile], scale_bar[tile]
        for i in range(len(asked)):
            for lane in range(pack):
                own_bar[asked[i], lane] += cotangent[tile, i, lane]
        for t in range(len(spans)):
            for i in range(spans[t, END_LINK] - 1, spans[t, FIRST_LINK] - 1, -1):
                add_multiple(own_bar, links[i, 1], links[i, 0], weights[i])
            nodes, width = shocks[spans[t, FIRST_NODE] : spans[t, END_NODE]], widths[t]
            shift = spans[t, FIRST_SLOT] * pack // WIDTH - spans[t, FIRST_VECTOR]
            _clear(by_node[: nodes.size * WIDTH])
            _clear(by_width)
            for vector in range(spans[t, FIRST_VECTOR], spans[t, END_VECTOR]):
                if not lanes.any_below(negligible, lanes.absolute(load(own_bar, vector + shift))):
                    continue
                for k in range(len(mix)):
                    rate = load(rates, tile * len(mix) + k)
                    for j in range(choices):
                        at = vector * choices + j
                        later = gather(own, following, at, pack)
                        store(ahead, j, later)
                        store(level, j, gather(own_utility, entry, at, pack) + rate * later)
                        store(size, j, gather(own_scale, entry, at, pack))
                    bar = mix[k] * load(own_bar, vector + shift)
                    pull_back_emax(level, size, nodes, width, closed[0] > 0, bar, scratch, bars)
                    for j in range(choices):
                        at, bar = vector * choices + j, load(level_bar, j)
                        scatter(to_utility, entry, at, pack, bar)
                        scatter(to_scale, entry, at, pack, load(size_bar, j))
                        scatter(own_bar, following, at, pack, rate * bar)
                        add_to(rates_bar, tile * len(mix) + k, bar * load(ahead, j))
            for j in range(choices):
                widths_bar[t, j] += lanes.total(load(by_width, j))
                for n in range(len(nodes)):
                    total = lanes.total(load(by_node, j * len(nodes) + n))
                    shocks_bar[spans[t, FIRST_NODE] + n, j] += total
    return utility_bar, scale_bar, rates_bar, shocks_bar, widths_bar
