"""A period's choices, given the marginal utility of wealth λ.

At home and at work, consumption solves M^−γ c^−φ = λ, and at work α l^−θ c^φ = w. She works with
probability logistic(log(gain / cost) / 0.15), the gain being in dollars. M is measured against its
value at a reference bundle, which keeps log λ near −φ log c.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.models.labour_supply.kernels.environment import (
    GAMMA,
    HOURS,
    LEAST_HOURS,
    LOG_WEIGHT,
    PHI,
    THETA,
)
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Kernel, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, load, rows, store, where_negative

SMOOTHING, USUAL_LEISURE, USUAL_CONSUMPTION = 0.15, 63.0, 1400.0
_MOST_LOG_CONSUMPTION, _TOLERANCE, _MOST_STEPS = 16.0, 1e-4, 40


class Situations(NamedTuple):
    """Rows of eight households."""

    log_lambda: Floats1
    log_wage: Floats1
    log_alpha: Floats1
    cost: Floats1
    bonus: Floats1  # What working adds to future earnings, in today's dollars.


class Choices(NamedTuple):
    at_home: Floats1  # Consumption.
    at_work: Floats1
    hours: Floats1
    works: Floats1
    spending: Floats1  # Consumption and costs less her earnings, on average over working.
    alpha: Floats1


class Tastes(NamedTuple):
    theta: float
    phi: float
    gamma: float
    c_power: float
    l_power: float
    usual: float  # M at the reference bundle.
    most_leisure: float  # In logs, for a worker.


@inlined
def _power(curvature: float) -> float:
    """Kept off zero, where the limit is a logarithm."""
    return 1 - curvature if abs(1 - curvature) > 1e-6 else 1e-6


@helper
def tastes_of(v: Floats1) -> Tastes:
    k, j = _power(v[PHI]), _power(v[THETA])
    usual = (USUAL_CONSUMPTION**k - 1) / k + np.exp(v[LOG_WEIGHT]) * (USUAL_LEISURE**j - 1) / j
    return Tastes(v[THETA], v[PHI], v[GAMMA], k, j, usual, np.log(HOURS - v[LEAST_HOURS]))


@helper
def make_room(count: int) -> tuple[Situations, Choices]:
    given = Situations(rows(count), rows(count), rows(count), rows(count), rows(count))
    given.bonus[:] = 0.0
    return given, Choices(
        rows(count), rows(count), rows(count), rows(count), rows(count), rows(count)
    )


@inlined
def _log_leisure(u: Tastes, given: Situations, row: int, log_c: Lanes) -> tuple[Lanes, Lanes]:
    """With its slope in log consumption."""
    free = (load(given.log_alpha, row) + u.phi * log_c - load(given.log_wage, row)) * (1 / u.theta)
    slope = where_negative(free * (u.most_leisure - free), 0.0, u.phi / u.theta)
    return lanes.maximum(lanes.minimum(free, u.most_leisure), 0.0), slope


@loop
def _solve(
    u: Tastes, given: Situations, alpha: Floats1, log_c: Floats1, count: int, working: bool
) -> None:
    """Newton's method. Each step runs over all rows, so that their arithmetic overlaps."""
    full = lanes.splat(HOURS**u.l_power)
    for _ in range(_MOST_STEPS):
        longest = lanes.splat(0.0)
        for row in range(count):
            z, leisure, slope = load(log_c, row), full, lanes.splat(0.0)
            if working:
                log_l, slope = _log_leisure(u, given, row, z)
                leisure = lanes.exp(u.l_power * log_l)
            goods, weight = lanes.exp(u.c_power * z), load(alpha, row)
            index = (goods - 1.0) * (1 / u.c_power) + weight * (leisure - 1.0) * (1 / u.l_power)
            gap = (
                u.gamma * lanes.log(index * (1 / u.usual)) + u.phi * z + load(given.log_lambda, row)
            )
            step = gap * index / (u.phi * index + u.gamma * (goods + weight * leisure * slope))
            new = lanes.minimum(lanes.maximum(z - step, 0.5 * z), _MOST_LOG_CONSUMPTION)
            new = lanes.maximum(new, 0.1)
            store(log_c, row, new)
            longest = lanes.maximum(longest, (new - z) * (new - z))
        if not lanes.any_below(_TOLERANCE**2 - longest, 0.0):
            return


@loop
def consume_at_home(u: Tastes, given: Situations, out: Choices, count: int) -> None:
    """It leaves log consumption in `at_home`."""
    for row in range(count):
        store(out.alpha, row, lanes.exp(load(given.log_alpha, row)))
        guess = load(given.log_lambda, row) * (-1 / u.phi)
        store(out.at_home, row, lanes.minimum(lanes.maximum(guess, 1.0), _MOST_LOG_CONSUMPTION))
    _solve(u, given, out.alpha, out.at_home, count, False)


@loop
def choose(u: Tastes, given: Situations, out: Choices, count: int) -> None:
    consume_at_home(u, given, out, count)
    for row in range(count):
        store(out.at_work, row, load(out.at_home, row))
    _solve(u, given, out.alpha, out.at_work, count, True)
    full, bend = HOURS**u.l_power, _power(u.gamma)
    for row in range(count):
        home, work, weight = (
            load(out.at_home, row),
            load(out.at_work, row),
            load(out.alpha, row) * (1 / u.l_power),
        )
        log_l, goods = _log_leisure(u, given, row, work)[0], lanes.exp(u.c_power * home)
        change = (lanes.exp(u.c_power * work) - goods) * (1 / u.c_power) + weight * (
            lanes.exp(u.l_power * log_l) - full
        )
        r = change / ((goods - 1.0) * (1 / u.c_power) + weight * (full - 1.0))
        # The change in utility over its first-order part; the series avoids cancellation.
        ratio = (lanes.exp(bend * lanes.log(1.0 + r)) - 1.0) / (bend * r)
        series = 1.0 - u.gamma * r * (0.5 - (u.gamma + 1) / 6 * r)
        store(out.works, row, change * where_negative(r * r - 1e-6, series, ratio) / goods)
        store(out.hours, row, log_l)
    for row in range(count):
        home, work = lanes.exp(load(out.at_home, row)), lanes.exp(load(out.at_work, row))
        hours, cost = HOURS - lanes.exp(load(out.hours, row)), load(given.cost, row)
        extra = work - home - hours * lanes.exp(load(given.log_wage, row))
        gain = lanes.maximum(load(out.works, row) * home - extra + load(given.bonus, row), 1e-9)
        works = 1.0 / (
            1.0 + lanes.exp(lanes.log(lanes.maximum(cost, 1e-6) / gain) * (1 / SMOOTHING))
        )
        store(out.at_home, row, home)
        store(out.at_work, row, work)
        store(out.hours, row, hours)
        store(out.works, row, works)
        store(out.spending, row, home + works * (extra + cost))


@Kernel
def decide(v: Floats1, situations: Floats2) -> tuple[Floats2]:
    """The first five fields of `Choices` from the five of `Situations`, for any number of households."""
    u, size, block = tastes_of(v), situations.shape[1], 32 * WIDTH
    (given, out), found = make_room(block // WIDTH), np.empty((5, size))
    for start in range(0, size, block):
        for field in range(5):
            for i in range(block):
                given[field][i] = situations[field, min(start + i, size - 1)]
        choose(u, given, out, block // WIDTH)
        for field in range(5):
            for i in range(min(block, size - start)):
                found[field, start + i] = out[field][i]
    return (found,)
