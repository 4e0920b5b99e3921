"""Saving with returns to experience, where working changes future wages and nothing is concave.

Working and staying at home each have their own budget, Euler equation and endogenous grid. Where a
grid folds back, several amounts of saving satisfy the Euler equation, and an upper envelope keeps the
best (Iskhakov, Jørgensen, Rust and Schjerning 2017). A logistic taste for work smooths the choice.

The policy is [stages, CHANNELS, states]: log λ at home and at work, and the log odds of working.
"""

import numpy as np

from bayes_dcdp.models.labour_supply.life_cycle.kernels import participation, pooled
from bayes_dcdp.models.labour_supply.life_cycle.kernels import period as p
from bayes_dcdp.models.labour_supply.life_cycle.kernels import world as w
from bayes_dcdp.models.labour_supply.life_cycle.kernels.envelope import (
    BEST,
    FIELDS,
    LEVEL,
    LOG_LAMBDA,
    MARGINAL,
    ON_GRID,
    SEGMENT,
    SLOPE,
    VALUE,
    WEALTH,
    WORTH,
    pull_back_envelope,
    upper_envelope,
)
from bayes_dcdp.models.labour_supply.life_cycle.kernels.participation import logistic
from bayes_dcdp.models.labour_supply.life_cycle.kernels.period import Period
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import World, clear, table, unpack
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Kernel,
    helper,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store
from bayes_dcdp.solvers.saving import euler

HOME, WORK, LOG_ODDS, CHANNELS = range(4)


@loop
def _step_back(
    world: World,
    assets: Floats1,
    shape: Ints1,
    stage: int,
    year: int,
    ahead: Floats2,
    halfway: Floats2,
    period: Period,
    options: Floats3,
) -> None:
    """From next year's λ and value to each option's on the grid of assets."""
    moves, scalars, traits = world.moves[year], world.scalars, world.traits[stage]
    for field in range(2):
        w.diffuse(shape, moves, ahead[field], halfway[field], options[WORK, field])
        w.expect_if_idle(shape, moves, options[WORK, field], options[HOME, field])
    pooled.apply_euler(world, stage, options[HOME, MARGINAL], period.home[p.LOG_LAMBDA])
    pooled.apply_euler(world, stage, options[WORK, MARGINAL], period.work[p.LOG_LAMBDA])
    p.describe(world, stage, year, period.given)
    p.solve_options(scalars, period)
    participation.separate(period)
    discount, weight = scalars[w.DISCOUNT], np.exp(traits[w.LOG_WEIGHT])
    for working in range(2):
        option, choice = options[working], period.work if working else period.home
        for row in range(option.shape[1] // WIDTH):
            slope = discount * (1 + scalars[w.INTEREST]) * load(option[MARGINAL], row)
            worth = weight * load(choice[p.UTILITY], row) + discount * load(option[VALUE], row)
            store(option[SLOPE], row, slope)
            store(option[WORTH], row, worth)
        euler.invert_marginal_utility(choice[p.LOG_LAMBDA], scalars[w.PHI], option[LEVEL])
        spent = period.outcome[p.SPENT_IF_IDLE + working]
        pooled.find_wealth(world, assets, year, spent, option[WEALTH])
        for first in range(0, option.shape[1], len(assets)):
            upper_envelope(assets, first, option)
        pooled.to_log_lambda(
            scalars[w.PHI], traits[w.LOG_WEIGHT], option[ON_GRID], option[LOG_LAMBDA]
        )


@loop
def _choose(scale: float, options: Floats3, policy: Floats2, today: Floats2) -> None:
    """The policy, and λ and the value before the taste for work is known."""
    home, work = options[HOME], options[WORK]
    for row in range(policy.shape[1] // WIDTH):
        log_odds = (load(work[BEST], row) - load(home[BEST], row)) * (1 / scale)
        at_home, at_work = load(home[LOG_LAMBDA], row), load(work[LOG_LAMBDA], row)
        works, size = logistic(log_odds), lanes.maximum(log_odds, 0.0 - log_odds)
        best = lanes.maximum(load(home[BEST], row), load(work[BEST], row))
        store(policy[HOME], row, at_home)
        store(policy[WORK], row, at_work)
        store(policy[LOG_ODDS], row, log_odds)
        store(today[MARGINAL], row, works * lanes.exp(at_work) + (1.0 - works) * lanes.exp(at_home))
        store(today[VALUE], row, best - scale * lanes.log(logistic(size)))


@loop
def _pull_back_choice(
    scale: float, options: Floats3, policy_bar: Floats2, today_bar: Floats2, bars: Floats3
) -> float:
    """Leaves the cotangent of log λ in `ON_GRID`, and returns the scale's."""
    home, work, scale_bar = options[HOME], options[WORK], lanes.splat(0.0)
    for row in range(policy_bar.shape[1] // WIDTH):
        log_odds = (load(work[BEST], row) - load(home[BEST], row)) * (1 / scale)
        at_home = lanes.exp(load(home[LOG_LAMBDA], row))
        at_work = lanes.exp(load(work[LOG_LAMBDA], row))
        works, size = logistic(log_odds), lanes.maximum(log_odds, 0.0 - log_odds)
        marginal_bar, value_bar = load(today_bar[MARGINAL], row), load(today_bar[VALUE], row)
        odds_bar = load(policy_bar[LOG_ODDS], row)
        odds_bar += marginal_bar * (at_work - at_home) * works * (1.0 - works)
        likelier = logistic(size)
        entropy = size * (1.0 - likelier) - lanes.log(likelier)
        scale_bar += value_bar * entropy - odds_bar * log_odds * (1 / scale)
        store(bars[WORK, BEST], row, value_bar * works + odds_bar * (1 / scale))
        store(bars[HOME, BEST], row, value_bar * (1.0 - works) - odds_bar * (1 / scale))
        work_bar = load(policy_bar[WORK], row) + marginal_bar * works * at_work
        home_bar = load(policy_bar[HOME], row) + marginal_bar * (1.0 - works) * at_home
        store(bars[WORK, ON_GRID], row, work_bar)
        store(bars[HOME, ON_GRID], row, home_bar)
    return lanes.total(scale_bar)


@loop
def _pull_back_worth(
    world: World,
    stage: int,
    option: Floats2,
    utility: Floats1,
    bar: Floats2,
    utility_bar: Floats1,
    world_bar: World,
) -> None:
    discount, gross = world.scalars[w.DISCOUNT], 1 + world.scalars[w.INTEREST]
    weight = np.exp(world.traits[stage, w.LOG_WEIGHT])
    by_slope = by_value = by_utility = lanes.splat(0.0)
    for row in range(len(utility) // WIDTH):
        slope_bar, worth_bar = load(bar[SLOPE], row), load(bar[WORTH], row)
        by_slope += slope_bar * load(option[MARGINAL], row)
        by_value += worth_bar * load(option[VALUE], row)
        by_utility += worth_bar * load(utility, row)
        add_to(bar[MARGINAL], row, slope_bar * (discount * gross))
        add_to(bar[VALUE], row, worth_bar * discount)
        add_to(utility_bar, row, worth_bar * weight)
    world_bar.scalars[w.DISCOUNT] += lanes.total(by_slope * gross + by_value)
    world_bar.scalars[w.INTEREST] += lanes.total(by_slope) * discount
    world_bar.traits[stage, w.LOG_WEIGHT] += lanes.total(by_utility) * weight


@loop
def _pull_back_step(
    world: World,
    assets: Floats1,
    shape: Ints1,
    stage: int,
    year: int,
    ahead: Floats2,
    halfway: Floats2,
    period: Period,
    options: Floats3,
    period_bar: Period,
    bars: Floats3,
    world_bar: World,
) -> None:
    """From what `_pull_back_choice` left to the cotangent of `ahead`, in `bars[WORK, :2]`."""
    p.clear_period(period_bar)
    for working in range(2):
        option, bar = options[working], bars[working]
        choice = period.work if working else period.home
        choice_bar = period_bar.work if working else period_bar.home
        for field in range(SEGMENT):
            clear(bar[field])
        pooled.pull_back_log_lambda(world, stage, option[ON_GRID], bar[ON_GRID], world_bar)
        pull_back_envelope(assets, option, bar)
        spent_bar = period_bar.outcome[p.SPENT_IF_IDLE + working]
        pooled.pull_back_wealth(world, assets, year, bar[WEALTH], spent_bar, world_bar)
        world_bar.scalars[w.PHI] += euler.pull_back_inversion(
            choice[p.LOG_LAMBDA], world.scalars[w.PHI], option[LEVEL],
            bar[LEVEL], choice_bar[p.LOG_LAMBDA],
        )  # fmt: skip
        utility, utility_bar = choice[p.UTILITY], choice_bar[p.UTILITY]
        _pull_back_worth(world, stage, option, utility, bar, utility_bar, world_bar)
    participation.pull_back_separate(period_bar)
    p.pull_back_options(world.scalars, period, period_bar, world_bar.scalars)
    p.pull_back_description(stage, year, period_bar.given, world_bar)
    for working in range(2):
        choice_bar = period_bar.work if working else period_bar.home
        expected, expected_bar = options[working, MARGINAL], bars[working, MARGINAL]
        pooled.pull_back_euler(
            world, stage, expected, choice_bar[p.LOG_LAMBDA], expected_bar, world_bar
        )
    moves, moves_bar = world.moves[year], world_bar.moves[year]
    for field in range(2):
        home_bar, work_bar = bars[HOME, field], bars[WORK, field]
        w.pull_back_idling(shape, options[WORK, field], home_bar, moves_bar)
        w.add_after_idling(shape, moves, home_bar, work_bar)
        w.pull_back_diffuse(
            shape, moves, ahead[field], halfway[field], work_bar, home_bar, moves_bar
        )


@helper
def _make_options(states: int) -> Floats3:
    return table(2 * FIELDS, states).reshape((2, FIELDS, states))


@Kernel
def solve_discrete(
    vector: Floats1, assets: Floats1, schedule: Ints2, shape: Ints1
) -> tuple[Floats1, Floats3]:
    """The policy, and then λ and the value as [stages + 1, 2, states]."""
    world = unpack(vector.copy(), schedule, shape)
    stages, states = len(schedule), world.last.shape[1]
    policy, values = np.empty((stages, CHANNELS, states)), np.empty((stages + 1, 2, states))
    period, options, halfway = p.make_period(states), _make_options(states), table(2, states)
    for row in range(states // WIDTH):
        store(values[stages, MARGINAL], row, lanes.exp(load(world.last[MARGINAL], row)))
        store(values[stages, VALUE], row, load(world.last[VALUE], row))
    for stage in range(stages - 1, -1, -1):
        year, ahead = schedule[stage, w.YEAR], values[schedule[stage, w.NEXT]]
        _step_back(world, assets, shape, stage, year, ahead, halfway, period, options)
        _choose(world.traits[stage, w.TASTE_SCALE], options, policy[stage], values[stage])
    return policy.reshape(-1), values


@Kernel
def pull_back_discrete(
    vector: Floats1,
    assets: Floats1,
    schedule: Ints2,
    shape: Ints1,
    policy: Floats1,
    values: Floats3,
    policy_bars: Floats1,
) -> tuple[Floats1]:
    world = unpack(vector.copy(), schedule, shape)
    stages, states, count = len(schedule), world.last.shape[1], len(policy_bars) // len(policy)
    period, options, halfway = p.make_period(states), _make_options(states), table(2, states)
    period_bar, bars, ahead = p.make_period_bar(states), _make_options(states), table(2, states)
    vector_bars, carried = (
        np.zeros((count, len(vector))),
        np.zeros((count * w.LIVE_STAGES, 2, states)),
    )
    by_stage = policy_bars.reshape((count * stages, CHANNELS, states))
    for stage in range(stages):
        year, following = schedule[stage, w.YEAR], schedule[stage, w.NEXT]
        for field in range(2):
            w.copy(values[following, field], ahead[field])
        _step_back(world, assets, shape, stage, year, ahead, halfway, period, options)
        for k in range(count):
            world_bar, today_bar = (
                unpack(vector_bars[k], schedule, shape),
                carried[w.slot(k, stage)],
            )
            scale, policy_bar = world.traits[stage, w.TASTE_SCALE], by_stage[k * stages + stage]
            scale_bar = _pull_back_choice(scale, options, policy_bar, today_bar, bars)
            world_bar.traits[stage, w.TASTE_SCALE] += scale_bar
            _pull_back_step(
                world, assets, shape, stage, year, ahead, halfway,
                period, options, period_bar, bars, world_bar,
            )  # fmt: skip
            ahead_bar = carried[w.slot(k, following)] if following < stages else world_bar.last
            for field in range(2):
                clear(today_bar[field])
                w.add(bars[WORK, field], ahead_bar[field])
            if following == stages:  # That year's λ was given in logs.
                for i in range(states):
                    ahead_bar[MARGINAL, i] *= ahead[MARGINAL, i]
    return (vector_bars.reshape(-1),)
