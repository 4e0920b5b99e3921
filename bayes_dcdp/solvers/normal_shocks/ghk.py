"""The probability that a choice is best, by sequential truncation (GHK), with its partials.

Choice k is worth level_k + e_k, or level_k + exp(log_wage_k + e_k) if it pays. With the chosen one
first, e = L z. The first z is normal with a cell's `centre` and its batch's `spread`, which is how
a wage that was seen enters. It fixes the chosen value, and so an upper bound b_i on each later z_i:

    P = Σ_n weight_n Π_i Φ(b_i),     z_i = Φ⁻¹(u_ni Φ(b_i))

If there are `curves`, choice k is instead worth level_k + g_k(e_k), and each e has a variance of 1.
A z_i is drawn only if a later shock is correlated with it. The result is log(P + `FLOOR`).

    level, log_wage   [choices, points]; `point` gives each cell's
    curves            [choices, control points, points]; there may be no control points
    factors           [choices, choices, choices]: L for each chosen one, in the order of `orders`
    linked            The same shape: where L can be other than zero
    batches           [batches, 6]: cells, in rows of eight, that share a choice and a rule
    rule              [nodes, choices]: weight, z and the u. A batch has several variants in a row,
                      used in turn so that the cells' errors cancel
"""

import math

import numpy as np
from scipy.special import ndtri_exp

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Ints3,
    Kernel,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, rows, store
from bayes_dcdp.solvers.normal import cdf_and_density
from bayes_dcdp.solvers.normal_shocks.curves import FARTHEST, basis, inverse, weighted
from bayes_dcdp.solvers.normal_shocks.packs import gather_single, scatter_single

CHOICE, FIRST_VECTOR, END_VECTOR, FIRST_NODE, NODES, VARIANTS = range(6)
FLOOR = 1e-150
CHUNK = 16  # Nodes worked on together; every rule has a multiple of it.
# Scratch has a chunk of rows for each of these and each choice. The first choice keeps its value
# in BOUND, the product in HAZARD, and in SLOPE the derivative of its value in its shock.
# PLACE is where a curve was read.
_Z, _BOUND, _HAZARD, _SLOPE, _DRAW_SLOPE, _Z_BAR, _PLACE = range(7)
_LOWEST, _HIGHEST, _LEAST_ROOM, _LEAST_TAIL = -30.0, 9.0, 1e-100, 1e-20

_ENDS = math.log(math.log(2)), math.log(-math.log(_LEAST_TAIL))
_MIDDLE, _HALF = (_ENDS[0] + _ENDS[1]) / 2, (_ENDS[1] - _ENDS[0]) / 2
_lower_quantile = lanes.polynomial(
    np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(
            lambda y: ndtri_exp(-np.exp(_MIDDLE + _HALF * y)), 13
        )
    ).tolist()
)


@inlined
def quantile(p: Lanes) -> Lanes:
    """Φ⁻¹(p), for p from 1e-20 to below 1, by a polynomial in log(−log) of the smaller tail."""
    tail = lanes.minimum(p, 1.0 - p)
    lower = _lower_quantile((lanes.log(0.0 - lanes.log(tail)) - _MIDDLE) * (1 / _HALF))
    return lanes.where_negative(p - 0.5, lower, 0.0 - lower)


@inlined
def _row(part: int, i: int) -> int:
    return (7 * i + part) * CHUNK


@inlined
def _partial_of_factor(choices: int, i: int, k: int) -> int:
    """A cell's partials are in the levels, the log wages, centre, spread, L by rows, and curves."""
    return 2 * choices + 2 + i * (i + 1) // 2 + k


@loop
def _read_own_curve(cell: Floats1, curves: Floats1, count: int, sd: float, work: Floats1) -> None:
    """Replace the chosen one's value, and its derivative, by those on its curve."""
    for at in range(CHUNK * WIDTH):
        lane, shock = at % WIDTH, sd * work[_row(_Z, 0) * WIDTH + at]
        first, weights, derivatives = basis(shock, count)
        work[_row(_PLACE, 0) * WIDTH + at] = shock
        work[_row(_BOUND, 0) * WIDTH + at] = cell[lane] + weighted(curves, first, lane, weights)
        work[_row(_SLOPE, 0) * WIDTH + at] = weighted(curves, first, lane, derivatives)


@loop
def _invert_curve(i: int, curves: Floats1, count: int, work: Floats1) -> None:
    """Turn the bound on a rival's utility into the bound on its shock."""
    for at in range(CHUNK * WIDTH):
        lane, bound = at % WIDTH, _row(_BOUND, i) * WIDTH + at
        shock, slope = inverse(curves, i * count, count, lane, work[bound]), 0.0
        if abs(shock) < FARTHEST:
            first, _, derivatives = basis(shock, count)
            slope = 1 / max(weighted(curves, i * count + first, lane, derivatives), _LEAST_ROOM)
        work[bound] = work[_row(_PLACE, i) * WIDTH + at] = shock
        work[_row(_SLOPE, i) * WIDTH + at] = slope


@loop
def _differentiate_curves(choices: int, count: int, work: Floats1, partials: Floats1) -> None:
    """Add the partials in the control points, from the bars that `_differentiate` has left."""
    for i in range(choices):
        curve = _partial_of_factor(choices, choices, 0) + i * count
        for at in range(CHUNK * WIDTH):
            bar = work[_row(_DRAW_SLOPE, 0) * WIDTH + at]
            if i:
                bar = -work[_row(_Z_BAR, i) * WIDTH + at] * work[_row(_SLOPE, i) * WIDTH + at]
            first, weights, _ = basis(work[_row(_PLACE, i) * WIDTH + at], count)
            for m in range(3):
                partials[(curve + first + m) * WIDTH + at % WIDTH] += bar * weights[m]


@loop
def _truncate(
    cell: Floats1,
    curves: Floats1,
    factor: Floats2,
    linked: Ints2,
    pays: Ints1,
    rule: Floats2,
    work: Floats1,
) -> Lanes:
    """A chunk's share of P. `cell` and `curves` hold rows in the order of the partials."""
    choices, column = len(pays), 2
    count = len(curves) // (choices * WIDTH)
    own, product = _row(_BOUND, 0), _row(_HAZARD, 0)
    for n in range(CHUNK):
        z = load(cell, 2 * choices) + load(cell, 2 * choices + 1) * rule[n, 1]
        gain, slope = factor[0, 0] * z, lanes.splat(1.0)
        if pays[0]:
            gain = slope = lanes.exp(load(cell, choices) + gain)
        store(work, _row(_Z, 0) + n, z)
        store(work, own + n, load(cell, 0) + gain)
        store(work, _row(_SLOPE, 0) + n, slope)
        store(work, product + n, lanes.splat(rule[n, 0]))
    if count:
        _read_own_curve(cell, curves, count, factor[0, 0], work)
    for i in range(1, choices):
        bound, hazard, slopes = _row(_BOUND, i), _row(_HAZARD, i), _row(_SLOPE, i)
        for n in range(CHUNK):
            room, slope = load(work, own + n) - load(cell, i), lanes.splat(1.0)
            if pays[i]:
                slope = lanes.where_negative(room - _LEAST_ROOM, 0.0, 1.0 / room)
                room = lanes.log(lanes.maximum(room, _LEAST_ROOM)) - load(cell, choices + i)
            store(work, bound + n, room)
            store(work, slopes + n, slope)
        if count:
            _invert_curve(i, curves, count, work)
        drawn, per_sd = False, 1 / factor[i, i]
        for k in range(choices):
            drawn |= k > i and linked[k, i] > 0
            if k < i and linked[i, k]:
                for n in range(CHUNK):
                    add_to(work, bound + n, -factor[i, k] * load(work, _row(_Z, k) + n))
        for n in range(CHUNK):
            b = lanes.minimum(lanes.maximum(load(work, bound + n) * per_sd, _LOWEST), _HIGHEST)
            below, density = cdf_and_density(b)
            store(work, bound + n, b)
            store(work, hazard + n, density / below)
            store(work, product + n, load(work, product + n) * below)
            store(work, _row(_Z, i) + n, below)
            store(work, _row(_DRAW_SLOPE, i) + n, density)
        if drawn:
            for n in range(CHUNK):
                at = _row(_Z, i) + n
                store(work, at, quantile(rule[n, column] * load(work, at) + _LEAST_TAIL))
            for n in range(CHUNK):
                z, at = load(work, _row(_Z, i) + n), _row(_DRAW_SLOPE, i) + n
                over_density = math.sqrt(2 * math.pi) * lanes.exp(0.5 * z * z)
                store(work, at, rule[n, column] * load(work, at) * over_density)
            column += 1
    total = lanes.splat(0.0)
    for n in range(CHUNK):
        total += load(work, product + n)
    return total


@loop
def _differentiate(
    factor: Floats2, linked: Ints2, pays: Ints1, rule: Floats2, work: Floats1, partials: Floats1
) -> None:
    """Add the partials of what `_truncate` has just returned."""
    choices, zero = len(pays), lanes.splat(0.0)
    own_bar, product = _row(_DRAW_SLOPE, 0), _row(_HAZARD, 0)
    for n in range(CHUNK):
        store(work, own_bar + n, zero)
        for i in range(choices):
            store(work, _row(_Z_BAR, i) + n, zero)
    for i in range(choices - 1, 0, -1):
        z_bar, per_sd = _row(_Z_BAR, i), 1 / factor[i, i]
        to_bound = to_room = to_diagonal = zero
        for n in range(CHUNK):
            direct = load(work, product + n) * load(work, _row(_HAZARD, i) + n)
            bar = (direct + load(work, z_bar + n) * load(work, _row(_DRAW_SLOPE, i) + n)) * per_sd
            room_bar = bar * load(work, _row(_SLOPE, i) + n)
            store(work, z_bar + n, bar)
            add_to(work, own_bar + n, room_bar)
            to_bound -= bar
            to_room -= room_bar
            to_diagonal -= bar * load(work, _row(_BOUND, i) + n)
        add_to(partials, i, to_room)
        add_to(partials, choices + i, to_bound * pays[i])
        add_to(partials, _partial_of_factor(choices, i, i), to_diagonal)
        for k in range(i):
            if linked[i, k]:
                to_factor = zero
                for n in range(CHUNK):
                    bar = load(work, z_bar + n)
                    to_factor -= bar * load(work, _row(_Z, k) + n)
                    add_to(work, _row(_Z_BAR, k) + n, -factor[i, k] * bar)
                add_to(partials, _partial_of_factor(choices, i, k), to_factor)
    for n in range(CHUNK):
        shock_bar = load(work, own_bar + n) * load(work, _row(_SLOPE, 0) + n)
        bar = load(work, _row(_Z_BAR, 0) + n) + shock_bar * factor[0, 0]
        add_to(partials, 0, load(work, own_bar + n))
        add_to(partials, choices, shock_bar * pays[0])
        add_to(partials, 2 * choices, bar)
        add_to(partials, 2 * choices + 1, bar * rule[n, 1])
        add_to(partials, _partial_of_factor(choices, 0, 0), shock_bar * load(work, _row(_Z, 0) + n))


@Kernel
def log_probabilities(
    level: Floats2,
    log_wage: Floats2,
    curves: Floats3,
    centre: Floats1,
    spread: Floats1,
    factors: Floats3,
    orders: Ints2,
    linked: Ints3,
    pays: Ints2,
    batches: Ints2,
    point: Ints1,
    rule: Floats2,
) -> tuple[Floats1, Floats2]:
    """By cell; `pays` is in the order of `orders`. Then each row of cells' partials."""
    choices, count, points = curves.shape
    size = _partial_of_factor(choices, choices, 0) + choices * count
    logs, partials = np.empty(len(point)), np.zeros((len(point) // WIDTH, size * WIDTH))
    cell, own_curves, work = rows(2 * choices + 2), rows(choices * count), rows(_row(0, choices))
    for batch in range(len(batches)):
        j, nodes = batches[batch, CHOICE], batches[batch, NODES]
        factor, pattern, paying = factors[j], linked[j], pays[j]
        store(cell, 2 * choices + 1, lanes.splat(spread[batch]))
        for vector in range(batches[batch, FIRST_VECTOR], batches[batch, END_VECTOR]):
            for i in range(choices):
                offset = orders[j, i] * points
                store(cell, i, gather_single(level, offset, point, vector))
                store(cell, choices + i, gather_single(log_wage, offset, point, vector))
                for k in range(count):
                    control = gather_single(curves, offset * count + k * points, point, vector)
                    store(own_curves, i * count + k, control)
            store(cell, 2 * choices, load(centre, vector))
            total, own = lanes.splat(FLOOR), partials[vector]
            first = batches[batch, FIRST_NODE] + vector % batches[batch, VARIANTS] * nodes
            for n in range(first, first + nodes, CHUNK):
                chunk = rule[n : n + CHUNK]
                total += _truncate(cell, own_curves, factor, pattern, paying, chunk, work)
                _differentiate(factor, pattern, paying, chunk, work, own)
                if count:
                    _differentiate_curves(choices, count, work, own)
            store(logs, vector, lanes.log(total))
            per_total = 1.0 / total
            for i in range(size):
                store(own, i, load(own, i) * per_total)
    return logs, partials


@Kernel
def pull_back_probabilities(
    level: Floats2,
    log_wage: Floats2,
    curves: Floats3,
    centre: Floats1,
    spread: Floats1,
    factors: Floats3,
    orders: Ints2,
    linked: Ints3,
    pays: Ints2,
    batches: Ints2,
    point: Ints1,
    rule: Floats2,
    logs: Floats1,
    partials: Floats2,
    cotangent: Floats1,
) -> tuple[Floats2, Floats2, Floats3, Floats1, Floats1, Floats3]:
    (choices, count, points), size = curves.shape, partials.shape[1] // WIDTH
    level_bar, log_wage_bar = np.zeros(level.shape), np.zeros(level.shape)
    centre_bar, spread_bar = np.empty(len(centre)), np.zeros(len(spread))
    curves_bar, factors_bar = np.zeros(curves.shape), np.zeros(factors.shape)
    for batch in range(len(batches)):
        j = batches[batch, CHOICE]
        for vector in range(batches[batch, FIRST_VECTOR], batches[batch, END_VECTOR]):
            bar, first = load(cotangent, vector), vector * size
            store(centre_bar, vector, bar * load(partials, first + 2 * choices))
            spread_bar[batch] += lanes.total(bar * load(partials, first + 2 * choices + 1))
            for i in range(choices):
                offset = orders[j, i] * points
                scatter_single(level_bar, offset, point, vector, bar * load(partials, first + i))
                to_wage = bar * load(partials, first + choices + i)
                scatter_single(log_wage_bar, offset, point, vector, to_wage)
                for k in range(i + 1):
                    partial = load(partials, first + _partial_of_factor(choices, i, k))
                    factors_bar[j, i, k] += lanes.total(bar * partial)
                curve = first + _partial_of_factor(choices, choices, 0) + i * count
                for k in range(count):
                    to_curve = bar * load(partials, curve + k)
                    scatter_single(curves_bar, offset * count + k * points, point, vector, to_curve)
    return level_bar, log_wage_bar, curves_bar, centre_bar, spread_bar, factors_bar
