"""A period's choices, given the marginal utility of wealth λ.

At home and at work, consumption solves M^−γ c^−φ = λ, and at work α l^−θ c^φ = w. M is measured
against its value at a usual bundle, which keeps log λ near −φ log c. Tables are [fields, states].
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.models.labour_supply.life_cycle.kernels import world as w
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import World, clear, table
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, store, where_negative

WEEKLY_HOURS = 100.0
_LEAST_LOG_C, _MOST_LOG_C = 0.1, 16.0
_TOLERANCE, _MOST_STEPS = 1e-4, 40  # The error after Newton's last step is about its square.

# The fields of each table. Only those before the `..._BARS` have cotangents.
LOG_WAGE, LOG_ALPHA, COST, WAGE, ALPHA, GIVEN = range(6)
GIVEN_BARS = COST + 1
LOG_LAMBDA, SPENDING, HOURS, UTILITY = range(4)
LOG_C, LOG_L, GOODS, LEISURE, LOG_INDEX, INDEX, CONSUMPTION, OPTION = range(4, 12)
OPTION_BARS = UTILITY + 1
WORKS, MERIT, SPENT_IF_IDLE, SPENT_IF_WORKING, PRICE, OUTCOME = range(6)
OUTCOME_BARS = SPENT_IF_WORKING + 1


class Period(NamedTuple):
    """An option's `SPENDING` is consumption less her earnings, before the cost of working."""

    given: Floats2
    home: Floats2
    work: Floats2
    outcome: Floats2


@helper
def make_period(states: int) -> Period:
    return Period(
        table(GIVEN, states), table(OPTION, states), table(OPTION, states), table(OUTCOME, states)
    )


@helper
def make_period_bar(states: int) -> Period:
    return Period(
        table(GIVEN_BARS, states),
        table(OPTION_BARS, states),
        table(OPTION_BARS, states),
        table(OUTCOME_BARS, states),
    )


@loop
def clear_period(bar: Period) -> None:
    for part in bar:
        for field in range(len(part)):
            clear(part[field])


@loop
def describe(world: World, stage: int, year: int, given: Floats2) -> None:
    nodes, traits = world.log_wage.shape[1], world.traits[stage]
    tiles, alpha = given.shape[1] // nodes // WIDTH, np.exp(traits[w.LOG_ALPHA])
    for node in range(nodes):
        log_wage = lanes.splat(world.log_wage[year, node])
        wage = lanes.exp(log_wage)
        for row in range(node * tiles, (node + 1) * tiles):
            store(given[LOG_WAGE], row, log_wage)
            store(given[WAGE], row, wage)
            store(given[LOG_ALPHA], row, lanes.splat(traits[w.LOG_ALPHA]))
            store(given[ALPHA], row, lanes.splat(alpha))
            store(given[COST], row, lanes.splat(traits[w.COST]))


@loop
def pull_back_description(stage: int, year: int, given_bar: Floats2, world_bar: World) -> None:
    nodes = world_bar.log_wage.shape[1]
    tiles = given_bar.shape[1] // nodes // WIDTH
    log_alpha, cost = lanes.splat(0.0), lanes.splat(0.0)
    for node in range(nodes):
        log_wage = lanes.splat(0.0)
        for row in range(node * tiles, (node + 1) * tiles):
            log_wage += load(given_bar[LOG_WAGE], row)
            log_alpha += load(given_bar[LOG_ALPHA], row)
            cost += load(given_bar[COST], row)
        world_bar.log_wage[year, node] += lanes.total(log_wage)
    world_bar.traits[stage, w.LOG_ALPHA] += lanes.total(log_alpha)
    world_bar.traits[stage, w.COST] += lanes.total(cost)


@inlined
def _box_cox(log: Lanes, power: float) -> Lanes:
    """(x^power − 1) / power from log x; a series takes over near a power of zero."""
    x = power * log
    series = log * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    return where_negative(x * x - 1e-6, series, (lanes.exp(x) - 1.0) * (1 / power))


@inlined
def _box_cox_by_power(log: Lanes, power: float, value: Lanes) -> Lanes:
    x = power * log
    series = log * log * (1 / 2 + x * (1 / 3 + x * (1 / 8)))
    return where_negative(x * x - 1e-6, series, log * value + (log - value) * (1 / power))


@inlined
def _leisure_freedom(scalars: Floats1, log_l: Lanes) -> Lanes:
    """The slope of log leisure in log α, which is zero at either limit."""
    return where_negative(log_l * (log_l - scalars[w.MOST_LEISURE]), 1 / scalars[w.THETA], 0.0)


@loop
def _update_index(
    scalars: Floats1, given: Floats2, working: bool, unsettled: Floats1, option: Floats2
) -> None:
    """Leisure and M at the consumption in hand, for rows with a negative mark in `unsettled`."""
    theta, phi = scalars[w.THETA], scalars[w.PHI]
    log_full = lanes.splat(np.log(WEEKLY_HOURS))
    full = _box_cox(log_full, 1 - theta)
    for row in range(option.shape[1] // WIDTH):
        if not lanes.any_below(load(unsettled, row), 0.0):
            continue
        log_c, log_l, leisure = load(option[LOG_C], row), log_full, full
        if working:
            wanted = load(given[LOG_ALPHA], row) + phi * log_c - load(given[LOG_WAGE], row)
            log_l = lanes.maximum(lanes.minimum(wanted * (1 / theta), scalars[w.MOST_LEISURE]), 0.0)
            leisure = _box_cox(log_l, 1 - theta)
        goods = _box_cox(log_c, 1 - phi)
        store(option[LOG_L], row, log_l)
        store(option[GOODS], row, goods)
        store(option[LEISURE], row, leisure)
        store(option[INDEX], row, goods + load(given[ALPHA], row) * leisure)
    for row in range(option.shape[1] // WIDTH):  # A loop of its own keeps more rows in flight.
        if lanes.any_below(load(unsettled, row), 0.0):
            log_index = lanes.log(load(option[INDEX], row)) - scalars[w.LOG_USUAL]
            store(option[LOG_INDEX], row, log_index)


@loop
def _newton_step(
    scalars: Floats1, given: Floats2, working: bool, unsettled: Floats1, option: Floats2
) -> bool:
    """Returns whether any row is still unsettled."""
    theta, phi, gamma = scalars[w.THETA], scalars[w.PHI], scalars[w.GAMMA]
    worst = lanes.splat(0.0)
    for row in range(option.shape[1] // WIDTH):
        if not lanes.any_below(load(unsettled, row), 0.0):
            continue
        log_c, index = load(option[LOG_C], row), load(option[INDEX], row)
        slope = 1.0 + (1 - phi) * load(option[GOODS], row)
        if working:
            by_leisure = load(given[ALPHA], row) * (1.0 + (1 - theta) * load(option[LEISURE], row))
            slope += by_leisure * phi * _leisure_freedom(scalars, load(option[LOG_L], row))
        gap = gamma * load(option[LOG_INDEX], row) + phi * log_c + load(option[LOG_LAMBDA], row)
        new = lanes.maximum(log_c - gap * index / (phi * index + gamma * slope), 0.5 * log_c)
        new = lanes.maximum(lanes.minimum(new, _MOST_LOG_C), _LEAST_LOG_C)
        mark = _TOLERANCE**2 - (new - log_c) * (new - log_c)
        store(option[LOG_C], row, new)
        store(unsettled, row, mark)
        worst = lanes.minimum(worst, mark)
    return lanes.any_below(worst, 0.0)


@loop
def solve_option(scalars: Floats1, given: Floats2, working: bool, option: Floats2) -> None:
    """Every field from `LOG_LAMBDA`, by Newton's method."""
    count, unsettled = option.shape[1] // WIDTH, option[SPENDING]  # That field is filled last.
    for row in range(count):
        guess = load(option[LOG_LAMBDA], row) * (-1 / scalars[w.PHI])
        store(option[LOG_C], row, lanes.minimum(lanes.maximum(guess, 1.0), _MOST_LOG_C))
        store(unsettled, row, lanes.splat(-1.0))
    for _ in range(_MOST_STEPS):
        _update_index(scalars, given, working, unsettled, option)
        if not _newton_step(scalars, given, working, unsettled, option):
            break
    for row in range(count):
        store(unsettled, row, lanes.splat(-1.0))
    _update_index(scalars, given, working, unsettled, option)
    usual = np.exp(scalars[w.LOG_USUAL])
    for row in range(count):
        consumption, hours = lanes.exp(load(option[LOG_C], row)), lanes.splat(0.0)
        if working:
            hours = WEEKLY_HOURS - lanes.exp(load(option[LOG_L], row))
        utility = usual * _box_cox(load(option[LOG_INDEX], row), 1 - scalars[w.GAMMA])
        store(option[CONSUMPTION], row, consumption)
        store(option[HOURS], row, hours)
        store(option[SPENDING], row, consumption - hours * load(given[WAGE], row))
        store(option[UTILITY], row, utility)


@loop
def pull_back_option(
    scalars: Floats1,
    given: Floats2,
    working: bool,
    option: Floats2,
    option_bar: Floats2,
    given_bar: Floats2,
    scalars_bar: Floats1,
) -> None:
    """By the implicit function theorem, on  γ log M + φ log c + log λ = 0."""
    theta, phi, gamma = scalars[w.THETA], scalars[w.PHI], scalars[w.GAMMA]
    usual = np.exp(scalars[w.LOG_USUAL])
    theta_bar = phi_bar = gamma_bar = usual_bar = lanes.splat(0.0)
    for row in range(option.shape[1] // WIDTH):
        log_c, log_l = load(option[LOG_C], row), load(option[LOG_L], row)
        goods, leisure = load(option[GOODS], row), load(option[LEISURE], row)
        log_index, utility = load(option[LOG_INDEX], row), load(option[UTILITY], row)
        alpha, wage, hours = (
            load(given[ALPHA], row),
            load(given[WAGE], row),
            load(option[HOURS], row),
        )
        spending_bar, utility_bar = load(option_bar[SPENDING], row), load(option_bar[UTILITY], row)

        per_index = 1.0 / load(option[INDEX], row)
        freedom = _leisure_freedom(scalars, log_l) if working else lanes.splat(0.0)
        by_leisure = alpha * (1.0 + (1 - theta) * leisure) * per_index
        by_consumption = (1.0 + (1 - phi) * goods) * per_index + by_leisure * freedom * phi

        log_index_bar = utility_bar * (usual + (1 - gamma) * utility)
        log_l_bar = (spending_bar * wage - load(option_bar[HOURS], row)) * (WEEKLY_HOURS - hours)
        log_c_bar = spending_bar * load(option[CONSUMPTION], row)
        log_c_bar += log_l_bar * freedom * phi + log_index_bar * by_consumption
        inside = (log_c - _LEAST_LOG_C) * (log_c - _MOST_LOG_C)
        gap_bar = where_negative(inside, log_c_bar / (0.0 - phi - gamma * by_consumption), 0.0)
        log_index_bar += gap_bar * gamma
        index_bar = log_index_bar * per_index
        wanted_bar = (log_l_bar + log_index_bar * by_leisure) * freedom

        add_to(option_bar[LOG_LAMBDA], row, gap_bar)
        add_to(given_bar[LOG_ALPHA], row, wanted_bar + index_bar * alpha * leisure)
        add_to(given_bar[LOG_WAGE], row, 0.0 - wanted_bar - spending_bar * wage * hours)
        theta_bar -= wanted_bar * log_l
        theta_bar -= index_bar * alpha * _box_cox_by_power(log_l, 1 - theta, leisure)
        phi_bar += (gap_bar + wanted_bar) * log_c
        phi_bar -= index_bar * _box_cox_by_power(log_c, 1 - phi, goods)
        by_power = _box_cox_by_power(log_index, 1 - gamma, utility * (1 / usual))
        gamma_bar += gap_bar * log_index - utility_bar * usual * by_power
        usual_bar += utility_bar * utility - log_index_bar
    scalars_bar[w.THETA] += lanes.total(theta_bar)
    scalars_bar[w.PHI] += lanes.total(phi_bar)
    scalars_bar[w.GAMMA] += lanes.total(gamma_bar)
    scalars_bar[w.LOG_USUAL] += lanes.total(usual_bar)


@loop
def solve_options(scalars: Floats1, period: Period) -> None:
    for working in range(2):
        solve_option(scalars, period.given, working > 0, period.work if working else period.home)


@loop
def pull_back_options(scalars: Floats1, period: Period, bar: Period, scalars_bar: Floats1) -> None:
    for working in range(2):
        option, option_bar = (period.work, bar.work) if working else (period.home, bar.home)
        pull_back_option(
            scalars, period.given, working > 0, option, option_bar, bar.given, scalars_bar
        )
