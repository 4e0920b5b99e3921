"""The distribution of households, pushed forward under a policy without random draws.

A row of tallies holds, for each node, households, workers and their hours; then last year's workers
who would work again after a low, middling and high shock; and then households by assets.
"""

import numpy as np

from bayes_dcdp.models.labour_supply.life_cycle.kernels import participation
from bayes_dcdp.models.labour_supply.life_cycle.kernels import period as p
from bayes_dcdp.models.labour_supply.life_cycle.kernels import world as w
from bayes_dcdp.models.labour_supply.life_cycle.kernels.participation import logistic
from bayes_dcdp.models.labour_supply.life_cycle.kernels.period import Period
from bayes_dcdp.models.labour_supply.life_cycle.kernels.spreading import (
    cubic_scales,
    pull_back_spread,
    spread,
)
from bayes_dcdp.models.labour_supply.life_cycle.kernels.stayers import (
    count_stayers,
    pull_back_stayers,
)
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import World, clear, table, unpack
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, Ints2, Kernel, helper, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store

BY_NODE, SHOCKS = 3, 3
# The idle and the working, as they are, the assets that they choose, and where that puts them.
_MASS, _SAVED, _MOVED = 0, 2, 4
_BEFORE_SHOCKS, _HALFWAY, _AFTER_SHOCKS, _FIELDS = range(6, 10)


@loop
def _choose(world: World, stage: int, year: int, policy: Floats2, period: Period) -> None:
    """A policy of one channel is pooled, and one of three is discrete."""
    discrete, log_weight = len(policy) > 1, world.traits[stage, w.LOG_WEIGHT]
    at_work = policy[1] if discrete else policy[0]
    for row in range(policy.shape[1] // WIDTH):
        store(period.home[p.LOG_LAMBDA], row, load(policy[0], row) - log_weight)
        store(period.work[p.LOG_LAMBDA], row, load(at_work, row) - log_weight)
    p.describe(world, stage, year, period.given)
    p.solve_options(world.scalars, period)
    if not discrete:
        participation.pool(period)
        return
    participation.separate(period)
    for row in range(policy.shape[1] // WIDTH):
        store(period.outcome[p.MERIT], row, load(policy[2], row))
        store(period.outcome[p.WORKS], row, logistic(load(policy[2], row)))


@loop
def _pull_back_choice(
    world: World,
    stage: int,
    year: int,
    period: Period,
    bar: Period,
    policy_bar: Floats2,
    world_bar: World,
) -> None:
    discrete, count = len(policy_bar) > 1, policy_bar.shape[1] // WIDTH
    if discrete:
        participation.pull_back_separate(bar)
        for row in range(count):
            works = load(period.outcome[p.WORKS], row)
            by_chance = load(bar.outcome[p.WORKS], row) * works * (1.0 - works)
            store(policy_bar[2], row, load(bar.outcome[p.MERIT], row) + by_chance)
    else:
        participation.pull_back_pool(period, bar)
    p.pull_back_options(world.scalars, period, bar, world_bar.scalars)
    p.pull_back_description(stage, year, bar.given, world_bar)
    at_work, total = policy_bar[1] if discrete else policy_bar[0], lanes.splat(0.0)
    for row in range(count):
        home_bar, work_bar = load(bar.home[p.LOG_LAMBDA], row), load(bar.work[p.LOG_LAMBDA], row)
        add_to(policy_bar[0], row, home_bar)
        add_to(at_work, row, work_bar)
        total += home_bar + work_bar
    world_bar.traits[stage, w.LOG_WEIGHT] -= lanes.total(total)


@loop
def _tally(shape: Ints1, mass: Floats1, period: Period, tallies: Floats1) -> None:
    nodes, tiles = shape[0] * shape[1], shape[2] // WIDTH
    by_assets = tallies[BY_NODE * nodes + SHOCKS :]
    for node in range(nodes):
        everyone = workers = hours = lanes.splat(0.0)
        for tile in range(tiles):
            row = node * tiles + tile
            working = load(mass, row) * load(period.outcome[p.WORKS], row)
            everyone += load(mass, row)
            workers += working
            hours += working * load(period.work[p.HOURS], row)
            add_to(by_assets, tile, load(mass, row))
        tallies[node] += lanes.total(everyone)
        tallies[nodes + node] += lanes.total(workers)
        tallies[2 * nodes + node] += lanes.total(hours)


@loop
def _pull_back_tally(
    shape: Ints1,
    mass: Floats1,
    period: Period,
    tallies_bar: Floats1,
    mass_bar: Floats1,
    bar: Period,
) -> None:
    nodes, tiles = shape[0] * shape[1], shape[2] // WIDTH
    by_assets = tallies_bar[BY_NODE * nodes + SHOCKS :]
    for node in range(nodes):
        workers_bar, hours_bar = tallies_bar[nodes + node], tallies_bar[2 * nodes + node]
        for tile in range(tiles):
            row = node * tiles + tile
            works = load(period.outcome[p.WORKS], row)
            working_bar = workers_bar + hours_bar * load(period.work[p.HOURS], row)
            add_to(mass_bar, row, tallies_bar[node] + load(by_assets, tile) + working_bar * works)
            add_to(bar.outcome[p.WORKS], row, working_bar * load(mass, row))
            add_to(bar.work[p.HOURS], row, hours_bar * works * load(mass, row))


@loop
def _move(
    world: World,
    assets: Floats1,
    scales: Floats2,
    shape: Ints1,
    year: int,
    mass: Floats1,
    outcome: Floats2,
    found: Floats2,
) -> None:
    """Saving, then the wages that the idle lose, and then the shocks."""
    tiles, gross = shape[2] // WIDTH, 1 + world.scalars[w.INTEREST]
    for node in range(shape[0] * shape[1]):
        income = world.earnings[year, node % shape[1]]
        for tile in range(tiles):
            row, cash = node * tiles + tile, load(assets, tile) + income
            working = load(mass, row) * load(outcome[p.WORKS], row)
            store(found[_MASS], row, load(mass, row) - working)
            store(found[_MASS + 1], row, working)
            for i in range(2):
                store(
                    found[_SAVED + i], row, gross * (cash - load(outcome[p.SPENT_IF_IDLE + i], row))
                )
    for i in range(2):
        clear(found[_MOVED + i])
        spread(assets, scales, found[_SAVED + i], found[_MASS + i], found[_MOVED + i])
    moves = world.moves[year]
    w.copy(found[_MOVED + 1], found[_BEFORE_SHOCKS])
    w.add_after_idling(shape, moves, found[_MOVED], found[_BEFORE_SHOCKS])
    w.diffuse(shape, moves, found[_BEFORE_SHOCKS], found[_HALFWAY], found[_AFTER_SHOCKS])


@loop
def _pull_back_move(
    world: World,
    assets: Floats1,
    scales: Floats2,
    shape: Ints1,
    year: int,
    mass: Floats1,
    outcome: Floats2,
    found: Floats2,
    bar: Floats2,
    mass_bar: Floats1,
    outcome_bar: Floats2,
    world_bar: World,
) -> None:
    """From the cotangents of `_AFTER_SHOCKS` and of the workers' `_MOVED`, which are in `bar`."""
    moves, moves_bar = world.moves[year], world_bar.moves[year]
    all_bar = bar[_AFTER_SHOCKS]
    w.pull_back_diffuse(
        shape, moves, found[_BEFORE_SHOCKS], found[_HALFWAY], all_bar, bar[_HALFWAY], moves_bar
    )
    w.pull_back_idling(shape, all_bar, found[_MOVED], moves_bar)
    w.expect_if_idle(shape, moves, all_bar, bar[_MOVED])
    w.add(all_bar, bar[_MOVED + 1])
    for i in range(2):
        pull_back_spread(
            assets, scales, found[_SAVED + i], found[_MASS + i],
            bar[_MOVED + i], bar[_SAVED + i], bar[_MASS + i],
        )  # fmt: skip
    tiles, gross = shape[2] // WIDTH, 1 + world.scalars[w.INTEREST]
    gross_bar = lanes.splat(0.0)
    for node in range(shape[0] * shape[1]):
        income_bar = lanes.splat(0.0)
        for row in range(node * tiles, (node + 1) * tiles):
            idle_bar = load(bar[_MASS], row)
            working_bar = load(bar[_MASS + 1], row) - idle_bar
            add_to(mass_bar, row, idle_bar + working_bar * load(outcome[p.WORKS], row))
            add_to(outcome_bar[p.WORKS], row, working_bar * load(mass, row))
            for i in range(2):
                saved_bar = load(bar[_SAVED + i], row)
                gross_bar += saved_bar * load(found[_SAVED + i], row)
                income_bar += saved_bar * gross
                add_to(outcome_bar[p.SPENT_IF_IDLE + i], row, saved_bar * -gross)
        world_bar.earnings[year, node % shape[1]] += lanes.total(income_bar)
    world_bar.scalars[w.INTEREST] += lanes.total(gross_bar) / gross


@helper
def _extent(assets: Floats1, schedule: Ints2) -> tuple[int, int]:
    """The position of zero assets, and how many stages are tallied."""
    zero = watched = 0
    while zero < len(assets) - 1 and assets[zero] < 0:
        zero += 1
    while schedule[watched, w.TALLY] >= 0:
        watched += 1
    return zero, watched


@Kernel
def push_forward(
    vector: Floats1, policy: Floats1, assets: Floats1, schedule: Ints2, shape: Ints1
) -> tuple[Floats1, Floats2, Floats2]:
    """The tallies; then, as [stages, states], everyone, and last year's workers before their shocks."""
    world = unpack(vector.copy(), schedule, shape)
    stages, nodes, states = len(schedule), world.log_wage.shape[1], world.last.shape[1]
    by_stage, scales = policy.reshape((stages, -1, states)), cubic_scales(assets)
    discrete, (zero, watched) = by_stage.shape[1] > 1, _extent(assets, schedule)
    tallies = np.zeros((schedule[watched - 1, w.TALLY] + 2, BY_NODE * nodes + SHOCKS + len(assets)))
    mass, worked = table(stages, states), table(stages, states)
    period, found = p.make_period(states), table(_FIELDS, states)
    for kind in range(w.KINDS):
        for node in range(nodes):
            mass[kind, node * len(assets) + zero] = world.initial[kind, node]
    for stage in range(watched):
        year, following = schedule[stage, w.YEAR], schedule[stage, w.NEXT]
        own, merit = tallies[schedule[stage, w.TALLY]], period.outcome[p.MERIT]
        _choose(world, stage, year, by_stage[stage], period)
        _tally(shape, mass[stage], period, own)
        for shock in range(SHOCKS):
            reach = (shock - 1) * world.scalars[w.SHOCK_REACH]
            own[BY_NODE * nodes + shock] += count_stayers(
                shape, reach, discrete, worked[stage], merit, found[_HALFWAY]
            )
        _move(world, assets, scales, shape, year, mass[stage], period.outcome, found)
        w.add(found[_AFTER_SHOCKS], mass[following])
        w.add(found[_MOVED + 1], worked[following])
    return tallies.reshape(-1), mass, worked


@Kernel
def pull_back_population(
    vector: Floats1,
    policy: Floats1,
    assets: Floats1,
    schedule: Ints2,
    shape: Ints1,
    tallies: Floats1,
    masses: Floats2,
    workers: Floats2,
    tallies_bars: Floats1,
) -> tuple[Floats1, Floats1]:
    world = unpack(vector.copy(), schedule, shape)
    stages, nodes, states = len(schedule), world.log_wage.shape[1], world.last.shape[1]
    by_stage, scales = policy.reshape((stages, -1, states)), cubic_scales(assets)
    discrete, (zero, watched) = by_stage.shape[1] > 1, _extent(assets, schedule)
    count, width = len(tallies_bars) // len(tallies), BY_NODE * nodes + SHOCKS + len(assets)
    period, found, chances = p.make_period(states), table(_FIELDS, states), table(SHOCKS, states)
    period_bar, bar = p.make_period_bar(states), table(_FIELDS, states)
    mass_bars, worked_bars = (
        table(count * w.LIVE_STAGES, states),
        table(count * w.LIVE_STAGES, states),
    )
    vector_bars = np.zeros((count, len(vector)))
    policy_bars = np.zeros((count * stages, by_stage.shape[1], states))
    mass, worked = np.empty(states), np.empty(states)
    for stage in range(watched - 1, -1, -1):
        year, following = schedule[stage, w.YEAR], schedule[stage, w.NEXT]
        outcome, merit = period.outcome, period.outcome[p.MERIT]
        w.copy(masses[stage], mass)
        w.copy(workers[stage], worked)
        _choose(world, stage, year, by_stage[stage], period)
        for shock in range(SHOCKS):
            reach = (shock - 1) * world.scalars[w.SHOCK_REACH]
            count_stayers(shape, reach, discrete, worked, merit, chances[shock])
        _move(world, assets, scales, shape, year, mass, outcome, found)
        for k in range(count):
            world_bar = unpack(vector_bars[k], schedule, shape)
            own_bar = tallies_bars[k * len(tallies) + schedule[stage, w.TALLY] * width :][:width]
            mass_bar, worked_bar = mass_bars[w.slot(k, stage)], worked_bars[w.slot(k, stage)]
            clear(mass_bar)
            clear(worked_bar)
            p.clear_period(period_bar)
            w.copy(mass_bars[w.slot(k, following)], bar[_AFTER_SHOCKS])
            w.copy(worked_bars[w.slot(k, following)], bar[_MOVED + 1])
            _pull_back_move(
                world, assets, scales, shape, year, mass, outcome, found,
                bar, mass_bar, period_bar.outcome, world_bar,
            )  # fmt: skip
            for shock in range(SHOCKS):
                reach_bar = pull_back_stayers(
                    shape, (shock - 1) * world.scalars[w.SHOCK_REACH], discrete, worked, merit,
                    chances[shock], own_bar[BY_NODE * nodes + shock], worked_bar,
                    period_bar.outcome[p.MERIT],
                )  # fmt: skip
                world_bar.scalars[w.SHOCK_REACH] += (shock - 1) * reach_bar
            _pull_back_tally(shape, mass, period, own_bar, mass_bar, period_bar)
            policy_bar = policy_bars[k * stages + stage]
            _pull_back_choice(world, stage, year, period, period_bar, policy_bar, world_bar)
            if stage < w.KINDS:
                for node in range(nodes):
                    world_bar.initial[stage, node] = mass_bar[node * len(assets) + zero]
    return vector_bars.reshape(-1), policy_bars.reshape(-1)
