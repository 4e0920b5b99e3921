"""From the choices' values v to their probabilities P and the state's value V, and the adjoint.

Nothing else in the solver knows the shocks to choices. With a plain logit of scale λ,

    V = λ log Σ exp(v / λ),   P = exp((v − V) / λ)

Otherwise V and P are averages over the menus that offers may leave her. From each she chooses by the
nested logit of `solvers.logit.menus`, or by `probit`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, store, where_negative
from bayes_dcdp.solvers.logit.menus import choose, pull_choice, sheet_in
from bayes_dcdp.solvers.saving import probit
from bayes_dcdp.solvers.saving.layout import (
    CHOICE_VALUE,
    CHOICE_VALUE_BAR,
    FIRST_MENU,
    LOG_PROBABILITY,
    LOG_PROBABILITY_BAR,
    PROBABILITY,
    SCALE,
    WORK_PARTS,
)

CLOSED = -1e300  # The value, and the log probability, of a choice that is not on offer.
_LEAST_SCALE = 1e-100  # Stands in for a scale of 0, at which the best choice is certain.
_NEVER = -200.0  # A log probability below which it is 0, sparing the processor subnormal numbers.


class Reader(NamedTuple):
    """What reading a solution needs, beside its pieces. `layout` explains the first three."""

    states: Floats2
    menus: Ints2
    rule: Floats2
    nests: Ints1  # The choices in each, as bit masks.
    choices: int
    work: Floats3  # [a state's cells, parts, points]
    room: Floats1  # For the working of one menu.
    parameters: Floats1  # A state's scales of the nests, or `factors`, in rows of eight.
    parameters_bar: Floats1


@helper
def new_reader(states: Floats2, menus: Ints2, nest_of: Ints1, rule: Floats2, points: int) -> Reader:
    choices, count = len(nest_of), states.shape[1] - FIRST_MENU - menus.shape[1]
    nests = np.zeros(choices + 1, np.int32)
    for choice in range(choices):
        nests[nest_of[choice]] |= 1 << choice
    work = lanes.rows(choices * WORK_PARTS * points // WIDTH).reshape((choices, WORK_PARTS, points))
    room, parameters, bar = lanes.rows(probit.ROOM_ROWS), lanes.rows(count), lanes.rows(count)
    return Reader(states, menus, rule, nests[:count], choices, work, room, parameters, bar)


@inlined
def _exp(log_probability: Lanes) -> Lanes:
    probability = lanes.exp(lanes.maximum(log_probability, _NEVER))
    return where_negative(log_probability - _NEVER, 0.0, probability)


@loop
def _logit(work: Floats3, scale: float, value: Floats1) -> None:
    for row in range(len(value) // WIDTH):
        best, total = load(work[0, CHOICE_VALUE], row), lanes.splat(0.0)
        for j in range(1, len(work)):
            best = lanes.maximum(best, load(work[j, CHOICE_VALUE], row))
        for j in range(len(work)):
            log_odds = (load(work[j, CHOICE_VALUE], row) - best) * (1 / scale)
            odds = _exp(log_odds)
            store(work[j, LOG_PROBABILITY], row, log_odds)
            store(work[j, PROBABILITY], row, odds)
            total += odds
        log_total, share = lanes.log(total), 1.0 / total
        store(value, row, best + scale * log_total)
        for j in range(len(work)):
            add_to(work[j, LOG_PROBABILITY], row, 0.0 - log_total)
            store(work[j, PROBABILITY], row, load(work[j, PROBABILITY], row) * share)


@loop
def _pull_back_logit(work: Floats3, scale: float, value_bar: Floats1) -> float:
    """Returns the scale's cotangent."""
    scale_bar = lanes.splat(0.0)
    for row in range(len(value_bar) // WIDTH):
        total_bar = lanes.splat(0.0)
        for j in range(len(work)):
            total_bar += load(work[j, LOG_PROBABILITY_BAR], row)
        for j in range(len(work)):
            probability = load(work[j, PROBABILITY], row)
            # Exactly 0 for a choice that is certain, or a small scale would magnify rounding.
            log_odds_bar = load(work[j, LOG_PROBABILITY_BAR], row) - probability * total_bar
            own_bar = probability * load(value_bar, row) + log_odds_bar * (1 / scale)
            add_to(work[j, CHOICE_VALUE_BAR], row, own_bar)
            scale_bar -= own_bar * load(work[j, LOG_PROBABILITY], row)
    return lanes.total(scale_bar)


@inlined
def _cell(menus: Ints1, choice: int) -> int:
    """A choice's place among the feasible ones, which are those of the first menu."""
    place = 0
    for earlier in range(choice):
        place += menus[0] >> earlier & 1
    return place


@loop
def _take_parameters(reader: Reader, state: int) -> None:
    parameters = reader.states[state, FIRST_MENU + reader.menus.shape[1] :]
    for i in range(len(parameters)):
        store(reader.parameters, i, lanes.splat(parameters[i]))
        store(reader.parameters_bar, i, lanes.splat(0.0))


@loop
def _choose(reader: Reader, menus: Ints1, menu: int, scale: float, row: int) -> tuple[Lanes, Lanes]:
    """Fills the sheet from (v − top) / λ. Returns the top value, and the E max of those."""
    sheet, top = sheet_in(reader.room), lanes.splat(CLOSED)
    for choice in range(reader.choices):
        value = lanes.splat(CLOSED)
        if menu >> choice & 1:
            value = load(reader.work[_cell(menus, choice), CHOICE_VALUE], row)
        store(sheet.value, choice, value)
        top = lanes.maximum(value, top)
    for choice in range(reader.choices):
        store(sheet.value, choice, (load(sheet.value, choice) - top) * (1 / scale))
    if len(reader.rule):
        return top, probit.choose(reader.room, menu, reader.parameters, reader.rule)
    return top, choose(reader.room, menu, reader.choices, reader.nests, reader.parameters)


@loop
def _mix(reader: Reader, state: int, work: Floats3, scale: float, value: Floats1) -> None:
    sheet, menus = sheet_in(reader.room), reader.menus[state]
    _take_parameters(reader, state)
    for row in range(len(value) // WIDTH):
        store(value, row, lanes.splat(0.0))
        for j in range(len(work)):
            store(work[j, LOG_PROBABILITY], row, lanes.splat(CLOSED))
        for m in range(len(menus)):
            menu, weight = np.int64(menus[m]), reader.states[state, FIRST_MENU + m]
            if weight == 0:
                continue
            top, best = _choose(reader, menus, menu, scale, row)
            add_to(value, row, weight * (top + scale * best))
            for choice in range(reader.choices):
                if menu >> choice & 1:
                    total = work[_cell(menus, choice), LOG_PROBABILITY]
                    old, new = load(total, row), load(sheet.log_share, choice) + math.log(weight)
                    smaller = _exp(0.0 - lanes.absolute(new - old))
                    store(total, row, lanes.maximum(new, old) + lanes.log(1.0 + smaller))
        for j in range(len(work)):
            store(work[j, PROBABILITY], row, _exp(load(work[j, LOG_PROBABILITY], row)))


@loop
def _pull_back_menu(
    reader: Reader, menus: Ints1, menu: int, weight: float, scale: float, row: int, value_bar: Lanes
) -> tuple[float, float]:
    """Returns the cotangents of the menu's probability and of the scale."""
    sheet, room, log_weight_bar = sheet_in(reader.room), reader.room, lanes.splat(0.0)
    top, best = _choose(reader, menus, menu, scale, row)
    for choice in range(reader.choices):
        store(sheet.value_bar, choice, lanes.splat(0.0))
        if menu >> choice & 1:
            own = reader.work[_cell(menus, choice)]
            joint = load(sheet.log_share, choice) + math.log(weight)
            given_choice = _exp(joint - load(own[LOG_PROBABILITY], row))
            store(sheet.log_share_bar, choice, given_choice * load(own[LOG_PROBABILITY_BAR], row))
            log_weight_bar += load(sheet.log_share_bar, choice)
    for choice in range(reader.choices):
        if menu >> choice & 1:  # The shares sum to 1, so this changes nothing but the rounding.
            add_to(sheet.log_share_bar, choice, 0.0 - log_weight_bar * load(sheet.share, choice))
    best_bar, parameters, bar = weight * scale * value_bar, reader.parameters, reader.parameters_bar
    if len(reader.rule):
        probit.pull_choice(room, menu, parameters, reader.rule, best_bar, bar)
    else:
        pull_choice(room, menu, reader.choices, reader.nests, parameters, best_bar, bar)
    scale_bar = weight * value_bar * best
    for choice in range(reader.choices):
        if menu >> choice & 1:
            own_bar = load(sheet.value_bar, choice) * (1 / scale)
            add_to(reader.work[_cell(menus, choice), CHOICE_VALUE_BAR], row, own_bar)
            scale_bar -= own_bar * load(sheet.value, choice)
    weight_bar = log_weight_bar / weight + value_bar * (top + scale * best)
    return lanes.total(weight_bar), lanes.total(scale_bar)


@loop
def _pull_back_mix(
    reader: Reader, state: int, scale: float, value_bar: Floats1, state_bar: Floats1
) -> None:
    menus = reader.menus[state]
    _take_parameters(reader, state)
    for m in range(len(menus)):
        menu, weight = np.int64(menus[m]), reader.states[state, FIRST_MENU + m]
        for row in range(len(value_bar) // WIDTH if weight else 0):
            weight_bar, scale_bar = _pull_back_menu(
                reader, menus, menu, weight, scale, row, load(value_bar, row)
            )
            state_bar[FIRST_MENU + m] += weight_bar
            state_bar[SCALE] += scale_bar
    for i in range(len(reader.parameters) // WIDTH):
        state_bar[FIRST_MENU + len(menus) + i] += lanes.total(load(reader.parameters_bar, i))


@inlined
def weigh_choices(reader: Reader, state: int, cells: int, value: Floats1) -> None:
    """From each cell's CHOICE_VALUE in the work, its PROBABILITY and the log of that, and V."""
    work, scale = reader.work[:cells], max(reader.states[state, SCALE], _LEAST_SCALE)
    if cells == 1:
        for row in range(len(value) // WIDTH):
            store(value, row, load(work[0, CHOICE_VALUE], row))
            store(work[0, PROBABILITY], row, lanes.splat(1.0))
            store(work[0, LOG_PROBABILITY], row, lanes.splat(0.0))
    elif reader.menus.shape[1]:
        _mix(reader, state, work, scale, value)
    else:
        _logit(work, scale, value)


@inlined
def pull_back_choices(
    reader: Reader, state: int, cells: int, value_bar: Floats1, state_bar: Floats1
) -> None:
    """From the cotangents of V and each LOG_PROBABILITY, add to those of v and the state."""
    scale = max(reader.states[state, SCALE], _LEAST_SCALE)
    if reader.menus.shape[1] and cells > 1:
        _pull_back_mix(reader, state, scale, value_bar, state_bar)
    else:
        state_bar[SCALE] += _pull_back_logit(reader.work[:cells], scale, value_bar)
