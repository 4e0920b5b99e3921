"""One state of a dynamic nested logit, eight groups at a time, and its adjoint.

With v, W, menus and rates as in `bellman`, and a scale λ in (0, 1] for each nest,

    I[nest] = λ log Σ_{j in nest} exp(v[j] / λ)        Q[j] = exp((v[j] − I[nest]) / λ)
    best    = log Σ_nests exp I[nest]                  P[j] = Q[j] · exp(I[nest] − best)
    V       = Σ_menus chance · (best + gap · Σ_j P[j] · W[j])

Dividing by λ undoes the products of tabulated factors that make `bellman` quick, so this is a
solver of its own, which reads the same arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.solvers import choices, lanes
from bayes_dcdp.solvers.bellman import END_MENU, FIRST_MENU, GAP, PERCEIVED, Space, Tables
from bayes_dcdp.solvers.choices import (
    AHEAD,
    CHOICE,
    CONTINUATION,
    CONTINUATION_BAR,
    COTANGENT,
    GROUP,
    LEVEL,
    STATE,
    VALUE,
    VALUE_BAR,
    WEIGHT,
    choice_values,
    get,
    in_row,
    pull_values,
    put,
    run_end,
)
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load

# Further parts of the scratch array of `choices`: by choice, and the last two by nest.
WITHIN, LOG_WITHIN, LOG_SHARE, LOG_SHARE_BAR, INCLUSIVE, NEST_SHARE, PARTS = range(
    choices.PARTS, choices.PARTS + 7
)


Place = tuple[Any, Any, Any]  # A state, a tile and the row at which the next V starts.


class Nests(NamedTuple):
    scale: Floats2  # [nests, G]
    masks: Ints1  # [nests]: bit mask of choices


@loop
def _weigh(nests: Nests, tile: int, mask: int, work: Floats3) -> Lanes:
    """Fill P as WEIGHT, Q and their logs for one menu, and return `best`."""
    top, total = lanes.splat(-np.inf), lanes.splat(0.0)
    for n in range(len(nests.masks)):
        members = nests.masks[n] & mask
        if members == 0:
            continue
        scale = load(nests.scale, in_row(nests.scale, n, tile))
        most, mass = lanes.splat(-np.inf), lanes.splat(0.0)
        for j in range(work.shape[1]):
            if members >> j & 1:
                most = lanes.maximum(most, get(work, VALUE, j))
            lanes.barrier()
        for j in range(work.shape[1]):
            if members >> j & 1:
                put(work, LOG_WITHIN, j, (get(work, VALUE, j) - most) / scale)
                put(work, WITHIN, j, lanes.exp(get(work, LOG_WITHIN, j)))
                mass += get(work, WITHIN, j)
            lanes.barrier()
        log_mass = lanes.log(mass)
        for j in range(work.shape[1]):
            if members >> j & 1:
                put(work, LOG_WITHIN, j, get(work, LOG_WITHIN, j) - log_mass)
                put(work, WITHIN, j, get(work, WITHIN, j) / mass)
            lanes.barrier()
        put(work, INCLUSIVE, n, most + scale * log_mass)
        top = lanes.maximum(top, get(work, INCLUSIVE, n))
    for n in range(len(nests.masks)):
        if nests.masks[n] & mask:
            put(work, NEST_SHARE, n, lanes.exp(get(work, INCLUSIVE, n) - top))
            total += get(work, NEST_SHARE, n)
        lanes.barrier()
    best = top + lanes.log(total)
    for n in range(len(nests.masks)):
        put(work, NEST_SHARE, n, get(work, NEST_SHARE, n) / total)
        for j in range(work.shape[1]):
            if (nests.masks[n] & mask) >> j & 1:
                put(work, WEIGHT, j, get(work, WITHIN, j) * get(work, NEST_SHARE, n))
                put(work, LOG_SHARE, j, get(work, LOG_WITHIN, j) + get(work, INCLUSIVE, n) - best)
            lanes.barrier()
    return best


@loop
def _sum_over(work: Floats3, part: int, mask: int) -> Lanes:
    total = lanes.splat(0.0)
    for j in range(work.shape[1]):
        if mask >> j & 1:
            total += get(work, part, j)
        lanes.barrier()
    return total


@loop
def _pull_weights(
    nests: Nests, tile: int, mask: int, work: Floats3, best_bar: Lanes, scale_bar: Floats2
) -> None:
    """The adjoint of `_weigh`: from the cotangents of `best` and log P to those of v and λ."""
    best_bar = best_bar - _sum_over(work, np.int64(LOG_SHARE_BAR), mask)
    for n in range(len(nests.masks)):
        members = np.int64(nests.masks[n] & mask)
        if members == 0:
            continue
        at = in_row(nests.scale, n, tile)
        inverse = 1.0 / load(nests.scale, at)
        inclusive_bar = _sum_over(work, np.int64(LOG_SHARE_BAR), members) * (1.0 - inverse)
        inclusive_bar += best_bar * get(work, NEST_SHARE, n)
        for j in range(work.shape[1]):
            if members >> j & 1:
                share = get(work, LOG_SHARE_BAR, j) * inverse + inclusive_bar * get(work, WITHIN, j)
                put(work, VALUE_BAR, j, get(work, VALUE_BAR, j) + share)
                add_to(scale_bar, at, 0.0 - share * get(work, LOG_WITHIN, j))
            lanes.barrier()


@loop
def _mean_continuation(work: Floats3, mask: int) -> Lanes:
    mean = lanes.splat(0.0)
    for j in range(work.shape[1]):
        if mask >> j & 1:
            mean += get(work, WEIGHT, j) * get(work, CONTINUATION, j)
        lanes.barrier()
    return mean


@loop
def _gap(tables: Tables, tile: int) -> Lanes:
    if len(tables.rates) == 1:
        return lanes.splat(0.0)
    return load(tables.rates, in_row(tables.rates, GAP, tile))


@loop
def _enter(
    tables: Tables,
    space: Space,
    values: Floats1,
    place: Place,
    rate: int,
    work: Floats3,
) -> None:
    """Fill v and W at a place, and clear their cotangents."""
    choice_values(tables, space, values, place[0], place[1], place[2], rate, work)
    for j in range(work.shape[1]):
        put(work, VALUE_BAR, j, lanes.splat(0.0))
        put(work, CONTINUATION_BAR, j, lanes.splat(0.0))
        lanes.barrier()


@loop
def leave(
    tables: Tables,
    space: Space,
    values: Floats1,
    place: Place,
    rate: int,
    work: Floats3,
    ahead_bar: Floats1,
    bar: Tables,
) -> None:
    """Hand the cotangents of v and W on to the tables and the next V."""
    pull_values(tables, space, values, place[0], place[1], place[2], rate, work, ahead_bar, bar)


@loop
def state_value(
    tables: Tables,
    space: Space,
    nests: Nests,
    values: Floats1,
    place: Place,
    work: Floats3,
) -> Lanes:
    state, tile, _ = place
    _enter(tables, space, values, place, np.int64(PERCEIVED), work)
    value = lanes.splat(0.0)
    for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
        mask = np.int64(space.menus[menu, 0])
        best = _weigh(nests, tile, mask, work)
        chance = load(tables.chance, in_row(tables.chance, space.menus[menu, 1], tile))
        value += chance * (best + _gap(tables, tile) * _mean_continuation(work, mask))
    return value


@loop
def pull_state(
    tables: Tables,
    space: Space,
    nests: Nests,
    values: Floats1,
    place: Place,
    work: Floats3,
    value_bar: Lanes,
    bar: Tables,
    scale_bar: Floats2,
) -> None:
    """The adjoint of `state_value`, as far as v and W; `leave` does the rest."""
    state, tile, _ = place
    _enter(tables, space, values, place, np.int64(PERCEIVED), work)
    gap = _gap(tables, tile)
    for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
        mask, at = np.int64(space.menus[menu, 0]), in_row(tables.chance, space.menus[menu, 1], tile)
        best = _weigh(nests, tile, mask, work)
        mean, incoming = _mean_continuation(work, mask), value_bar * load(tables.chance, at)
        add_to(bar.chance, at, value_bar * (best + gap * mean))
        if len(tables.rates) > 1:
            add_to(bar.rates, in_row(bar.rates, GAP, tile), incoming * mean)
        for j in range(work.shape[1]):
            if mask >> j & 1:
                share = incoming * gap * get(work, WEIGHT, j)
                put(work, CONTINUATION_BAR, j, get(work, CONTINUATION_BAR, j) + share)
                put(work, LOG_SHARE_BAR, j, share * get(work, CONTINUATION, j))
            lanes.barrier()
        _pull_weights(nests, tile, mask, work, incoming, scale_bar)


@loop
def _place_of(cells: Ints2, cell: int) -> Place:
    tile = np.int64(cells[cell, GROUP] // WIDTH)
    return np.int64(cells[cell, STATE]), tile, np.int64(cells[cell, AHEAD])


@loop
def fill_cells(
    tables: Tables,
    space: Space,
    nests: Nests,
    values: Floats1,
    cells: Ints2,
    work: Floats3,
    out: Floats1,
) -> None:
    """Log choice probabilities, as in `choices`."""
    first = np.int64(0)
    while first < len(cells):
        end, place = run_end(cells, first, len(cells)), _place_of(cells, first)
        _enter(tables, space, values, place, len(tables.rates) - 1, work)
        for cell in range(first, end):
            out[cell] = -np.inf
        for menu in range(space.states[place[0], FIRST_MENU], space.states[place[0], END_MENU]):
            mask = np.int64(space.menus[menu, 0])
            _weigh(nests, place[1], mask, work)
            for cell in range(first, end):
                group, choice = cells[cell, GROUP], cells[cell, CHOICE]
                chance = tables.chance[space.menus[menu, 1], group]
                if mask >> choice & 1 and chance != 0.0:
                    term = work[LOG_SHARE, choice, group % WIDTH]
                    term = term if chance == 1.0 else term + np.log(chance)
                    out[cell] = term if out[cell] == -np.inf else np.logaddexp(out[cell], term)
        first = end


@loop
def pull_back_cells(
    tables: Tables,
    space: Space,
    nests: Nests,
    values: Floats1,
    cells: Ints2,
    log_probability: Floats1,
    cotangent: Floats1,
    work: Floats3,
    ahead_bar: Floats1,
    bar: Tables,
    scale_bar: Floats2,
) -> None:
    """The adjoint of `fill_cells`, for cells that share a tile and period."""
    first, actual, zero = np.int64(0), len(tables.rates) - 1, lanes.splat(0.0)
    while first < len(cells):
        end, place = run_end(cells, first, len(cells)), _place_of(cells, first)
        _enter(tables, space, values, place, actual, work)
        choices.gather_cotangents(cells, first, end, log_probability, cotangent, work)
        for menu in range(space.states[place[0], FIRST_MENU], space.states[place[0], END_MENU]):
            mask = np.int64(space.menus[menu, 0])
            at = in_row(tables.chance, space.menus[menu, 1], place[1])
            _weigh(nests, place[1], mask, work)
            for j in range(work.shape[1]):
                if mask >> j & 1:
                    ratio = lanes.exp(get(work, LOG_SHARE, j) - get(work, LEVEL, j))
                    share = get(work, COTANGENT, j) * ratio
                    add_to(bar.chance, at, share)
                    put(work, LOG_SHARE_BAR, j, share * load(tables.chance, at))
                lanes.barrier()
            _pull_weights(nests, place[1], mask, work, zero, scale_bar)
        leave(tables, space, values, place, actual, work, ahead_bar, bar)
        first = end
