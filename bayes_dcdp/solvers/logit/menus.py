"""The choice from one menu, eight groups at a time, and its adjoint.

With independent Gumbel shocks, E max v = log Σ_j exp v[j] and P = softmax(v). With nests, each
with a scale λ in (0, 1],

    I[nest] = λ log Σ_{j in nest} exp(v[j] / λ)        Q[j] = exp((v[j] − I[nest]) / λ)
    E max v = log Σ_nests exp I[nest]                  P[j] = Q[j] · exp(I[nest] − E max v)

A menu is a bit mask of choices, and `nests` holds one for each nest. Where `nests` is None, Numba
does not compile the code for them.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Ints1, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, Pointer, add_to, from_row, load, store


class Sheet(NamedTuple):
    """Room to work on one state: rows of eight by choice or, for the last two, by nest."""

    value: Pointer  # v
    value_bar: Pointer
    continuation: Pointer  # W
    continuation_bar: Pointer
    share: Pointer  # P
    log_share: Pointer
    log_share_bar: Pointer
    cell: Pointer  # The log probability over all menus.
    cell_bar: Pointer
    within: Pointer  # Q
    log_within: Pointer
    inclusive: Pointer  # I
    nest_share: Pointer


_MOST_CHOICES = 31
SHEET_ROWS = len(Sheet._fields) * _MOST_CHOICES


@inlined
def _field(room: Floats1, number: int) -> Pointer:
    return from_row(room, number * _MOST_CHOICES)


@inlined
def sheet_in(room: Floats1) -> Sheet:
    return Sheet(
        _field(room, 0), _field(room, 1), _field(room, 2), _field(room, 3), _field(room, 4),
        _field(room, 5), _field(room, 6), _field(room, 7), _field(room, 8), _field(room, 9),
        _field(room, 10), _field(room, 11), _field(room, 12),
    )  # fmt: skip


@inlined
def _sum_over(column: Pointer, menu: int, choices: int) -> Lanes:
    total = lanes.splat(0.0)
    for j in range(choices):
        if menu >> j & 1:
            total += load(column, j)
        lanes.barrier()
    return total


@inlined
def _softmax(
    value: Pointer, menu: int, choices: int, scale: Lanes, share: Pointer, log_share: Pointer
) -> Lanes:
    """Fill softmax(value / scale) and its log, and return scale · log Σ exp(value / scale)."""
    top, mass, inverse = lanes.splat(-np.inf), lanes.splat(0.0), 1.0 / scale
    for j in range(choices):
        if menu >> j & 1:
            top = lanes.maximum(top, load(value, j))
        lanes.barrier()
    for j in range(choices):
        if menu >> j & 1:
            excess = (load(value, j) - top) * inverse
            weight = lanes.exp(excess)
            store(log_share, j, excess)
            store(share, j, weight)
            mass += weight
        lanes.barrier()
    log_mass, unit = lanes.log(mass), 1.0 / mass
    for j in range(choices):
        if menu >> j & 1:
            store(log_share, j, load(log_share, j) - log_mass)
            store(share, j, load(share, j) * unit)
        lanes.barrier()
    return top + scale * log_mass


@loop
def _choose_nested(room: Floats1, menu: int, choices: int, nests: Ints1, scales: Floats1) -> Lanes:
    sheet, log_nest_share, open_nests = sheet_in(room), lanes.local_rows(), 0
    for n in range(len(nests)):
        members, scale = nests[n] & menu, load(scales, n)
        if members:
            inclusive = _softmax(
                sheet.value, members, choices, scale, sheet.within, sheet.log_within
            )
            store(sheet.inclusive, n, inclusive)
            open_nests |= 1 << n
    one = lanes.splat(1.0)
    best = _softmax(sheet.inclusive, open_nests, len(nests), one, sheet.nest_share, log_nest_share)
    for n in range(len(nests)):
        for j in range(choices):
            if (nests[n] & menu) >> j & 1:
                store(sheet.share, j, load(sheet.within, j) * load(sheet.nest_share, n))
                store(sheet.log_share, j, load(sheet.log_within, j) + load(log_nest_share, n))
            lanes.barrier()
    return best


@inlined
def choose(room: Floats1, menu: int, choices: int, nests: Ints1 | None, scales: Floats1) -> Lanes:
    """From the sheet's v, fill P and its log, and return E max v."""
    if nests is None:
        sheet = sheet_in(room)
        return _softmax(sheet.value, menu, choices, lanes.splat(1.0), sheet.share, sheet.log_share)
    return _choose_nested(room, menu, choices, nests, scales)


@loop
def _pull_nested(
    room: Floats1,
    menu: int,
    choices: int,
    nests: Ints1,
    scales: Floats1,
    best_bar: Lanes,
    scales_bar: Floats1,
) -> None:
    sheet = sheet_in(room)
    for n in range(len(nests)):
        members = nests[n] & menu
        if members == 0:
            continue
        inverse = 1.0 / load(scales, n)
        inclusive_bar = _sum_over(sheet.log_share_bar, members, choices) * (1.0 - inverse)
        inclusive_bar += best_bar * load(sheet.nest_share, n)
        for j in range(choices):
            if members >> j & 1:
                value_bar = load(sheet.log_share_bar, j) * inverse
                value_bar += inclusive_bar * load(sheet.within, j)
                add_to(sheet.value_bar, j, value_bar)
                add_to(scales_bar, n, 0.0 - value_bar * load(sheet.log_within, j))
            lanes.barrier()


@inlined
def pull_choice(
    room: Floats1,
    menu: int,
    choices: int,
    nests: Ints1 | None,
    scales: Floats1,
    best_bar: Lanes,
    scales_bar: Floats1,
) -> None:
    """The adjoint of `choose`: from the cotangents of E max v and log P to those of v and λ."""
    sheet = sheet_in(room)
    best_bar = best_bar - _sum_over(sheet.log_share_bar, menu, choices)
    if nests is not None:
        _pull_nested(room, menu, choices, nests, scales, best_bar, scales_bar)
        return
    for j in range(choices):
        if menu >> j & 1:
            value_bar = load(sheet.log_share_bar, j) + best_bar * load(sheet.share, j)
            add_to(sheet.value_bar, j, value_bar)
        lanes.barrier()
