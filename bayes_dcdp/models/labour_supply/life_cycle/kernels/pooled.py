"""Saving where the budget holds on average over working, which makes the problem convex.

By endogenous grids:  λ = βR E λ'  and  a' = R (a + his earnings − spending(λ)). The policy is log λ,
as [stages, states]. It is interpolated as λ^(−1/φ), which is nearly consumption and so nearly linear.
"""

import numpy as np

from bayes_dcdp.models.labour_supply.life_cycle.kernels import participation
from bayes_dcdp.models.labour_supply.life_cycle.kernels import period as p
from bayes_dcdp.models.labour_supply.life_cycle.kernels import world as w
from bayes_dcdp.models.labour_supply.life_cycle.kernels.period import Period
from bayes_dcdp.models.labour_supply.life_cycle.kernels.world import World, clear, table, unpack
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, Ints2, Kernel, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store, where_negative
from bayes_dcdp.solvers.saving import euler
from bayes_dcdp.solvers.saving.interpolation import interpolate, pull_back_interpolate

FLOOR = 2.0  # Roughly the least consumption, where debts cannot be repaid.
_AHEAD, _HALFWAY, _EXPECTED, _LEVEL, _WEALTH, _ON_GRID, _FIELDS = range(7)


@loop
def to_log_lambda(phi: float, log_weight: float, level: Floats1, out: Floats1) -> None:
    for row in range(len(level) // WIDTH):
        store(out, row, log_weight - phi * lanes.log(lanes.maximum(load(level, row), FLOOR)))


@loop
def pull_back_log_lambda(
    world: World, stage: int, level: Floats1, bar: Floats1, world_bar: World
) -> None:
    """`bar` comes in as the cotangent of log λ, and leaves as that of `level`."""
    phi_bar = weight_bar = lanes.splat(0.0)
    for row in range(len(level) // WIDTH):
        here, out_bar = load(level, row), load(bar, row)
        weight_bar += out_bar
        phi_bar -= out_bar * lanes.log(lanes.maximum(here, FLOOR))
        slope = -world.scalars[w.PHI] / here
        store(bar, row, where_negative(FLOOR - here, out_bar * slope, 0.0))
    world_bar.scalars[w.PHI] += lanes.total(phi_bar)
    world_bar.traits[stage, w.LOG_WEIGHT] += lanes.total(weight_bar)


@loop
def apply_euler(world: World, stage: int, expected: Floats1, log_lambda: Floats1) -> None:
    """Today's log λ, net of the family's weight on utility, from E λ'."""
    patience = world.scalars[w.DISCOUNT] * (1 + world.scalars[w.INTEREST])
    shift = np.log(patience) - world.traits[stage, w.LOG_WEIGHT]
    for row in range(len(expected) // WIDTH):
        store(log_lambda, row, lanes.log(load(expected, row)) + shift)


@loop
def pull_back_euler(
    world: World, stage: int, expected: Floats1, bar: Floats1, out: Floats1, world_bar: World
) -> None:
    """Adds the cotangent of E λ' to `out`."""
    sums = lanes.splat(0.0)
    for row in range(len(expected) // WIDTH):
        sums += load(bar, row)
        add_to(out, row, load(bar, row) / load(expected, row))
    total = lanes.total(sums)
    world_bar.scalars[w.DISCOUNT] += total / world.scalars[w.DISCOUNT]
    world_bar.scalars[w.INTEREST] += total / (1 + world.scalars[w.INTEREST])
    world_bar.traits[stage, w.LOG_WEIGHT] -= total


@loop
def find_wealth(world: World, assets: Floats1, year: int, spent: Floats1, out: Floats1) -> None:
    """The endogenous grid of every node."""
    size, price = len(assets), 1 / (1 + world.scalars[w.INTEREST])
    for node in range(len(spent) // size):
        own = slice(node * size, (node + 1) * size)
        income = world.earnings[year, node % world.earnings.shape[1]]
        euler.endogenous_grid(assets, price, spent[own], income, out[own])


@loop
def pull_back_wealth(
    world: World, assets: Floats1, year: int, bar: Floats1, spent_bar: Floats1, world_bar: World
) -> None:
    size, price = len(assets), 1 / (1 + world.scalars[w.INTEREST])
    for node in range(len(bar) // size):
        own = slice(node * size, (node + 1) * size)
        price_bar, income_bar = euler.pull_back_endogenous_grid(assets, bar[own], spent_bar[own])
        world_bar.scalars[w.INTEREST] -= price_bar * price**2
        world_bar.earnings[year, node % world.earnings.shape[1]] += income_bar


@loop
def _step_back(
    world: World,
    assets: Floats1,
    shape: Ints1,
    stage: int,
    year: int,
    period: Period,
    found: Floats2,
) -> None:
    """From next year's log λ in `found[_AHEAD]`, which becomes λ, to `found[_ON_GRID]`."""
    for row in range(found.shape[1] // WIDTH):
        store(found[_AHEAD], row, lanes.exp(load(found[_AHEAD], row)))
    w.diffuse(shape, world.moves[year], found[_AHEAD], found[_HALFWAY], found[_EXPECTED])
    log_lambda = period.home[p.LOG_LAMBDA]
    apply_euler(world, stage, found[_EXPECTED], log_lambda)
    w.copy(log_lambda, period.work[p.LOG_LAMBDA])
    p.describe(world, stage, year, period.given)
    p.solve_options(world.scalars, period)
    participation.pool(period)
    euler.invert_marginal_utility(log_lambda, world.scalars[w.PHI], found[_LEVEL])
    find_wealth(world, assets, year, period.outcome[p.SPENT_IF_IDLE], found[_WEALTH])
    for first in range(0, found.shape[1], len(assets)):
        own = slice(first, first + len(assets))
        interpolate(found[_WEALTH][own], found[_LEVEL][own], assets, True, found[_ON_GRID][own])


@loop
def _pull_back_step(
    world: World,
    assets: Floats1,
    shape: Ints1,
    stage: int,
    year: int,
    period: Period,
    found: Floats2,
    period_bar: Period,
    bar: Floats2,
    world_bar: World,
) -> None:
    """From the cotangent of log λ in `bar[_ON_GRID]` to next year's, in `bar[_EXPECTED]`."""
    p.clear_period(period_bar)
    for field in range(_EXPECTED, _ON_GRID):
        clear(bar[field])
    spare = bar[_HALFWAY]
    pull_back_log_lambda(world, stage, found[_ON_GRID], bar[_ON_GRID], world_bar)
    for first in range(0, found.shape[1], len(assets)):
        own = slice(first, first + len(assets))
        pull_back_interpolate(
            found[_WEALTH][own], found[_LEVEL][own], assets, True,
            bar[_ON_GRID][own], bar[_WEALTH][own], bar[_LEVEL][own], spare[own],
        )  # fmt: skip
    spent_bar, log_lambda_bar = period_bar.outcome[p.SPENT_IF_IDLE], period_bar.home[p.LOG_LAMBDA]
    pull_back_wealth(world, assets, year, bar[_WEALTH], spent_bar, world_bar)
    world_bar.scalars[w.PHI] += euler.pull_back_inversion(
        period.home[p.LOG_LAMBDA], world.scalars[w.PHI], found[_LEVEL], bar[_LEVEL], log_lambda_bar
    )
    participation.pull_back_pool(period, period_bar)
    p.pull_back_options(world.scalars, period, period_bar, world_bar.scalars)
    p.pull_back_description(stage, year, period_bar.given, world_bar)
    w.add(period_bar.work[p.LOG_LAMBDA], log_lambda_bar)
    ahead_bar = bar[_EXPECTED]
    pull_back_euler(world, stage, found[_EXPECTED], log_lambda_bar, ahead_bar, world_bar)
    moves, moves_bar = world.moves[year], world_bar.moves[year]
    w.pull_back_diffuse(shape, moves, found[_AHEAD], found[_HALFWAY], ahead_bar, spare, moves_bar)
    for row in range(len(ahead_bar) // WIDTH):
        store(ahead_bar, row, load(ahead_bar, row) * load(found[_AHEAD], row))


@Kernel
def solve_pooled(vector: Floats1, assets: Floats1, schedule: Ints2, shape: Ints1) -> tuple[Floats1]:
    world = unpack(vector.copy(), schedule, shape)
    stages, states = len(schedule), world.last.shape[1]
    policy, period, found = (
        np.empty((stages, states)),
        p.make_period(states),
        table(_FIELDS, states),
    )
    for stage in range(stages - 1, -1, -1):
        year, following = schedule[stage, w.YEAR], schedule[stage, w.NEXT]
        w.copy(policy[following] if following < stages else world.last[0], found[_AHEAD])
        _step_back(world, assets, shape, stage, year, period, found)
        log_weight = world.traits[stage, w.LOG_WEIGHT]
        to_log_lambda(world.scalars[w.PHI], log_weight, found[_ON_GRID], policy[stage])
    return (policy.reshape(-1),)


@Kernel
def pull_back_pooled(
    vector: Floats1,
    assets: Floats1,
    schedule: Ints2,
    shape: Ints1,
    policy: Floats1,
    policy_bars: Floats1,
) -> tuple[Floats1]:
    world = unpack(vector.copy(), schedule, shape)
    stages, states, count = len(schedule), world.last.shape[1], len(policy_bars) // len(policy)
    period, found = p.make_period(states), table(_FIELDS, states)
    period_bar, bar = p.make_period_bar(states), table(_FIELDS, states)
    vector_bars, carried = np.zeros((count, len(vector))), table(count * w.LIVE_STAGES, states)
    for stage in range(stages):
        year, following = schedule[stage, w.YEAR], schedule[stage, w.NEXT]
        if following < stages:
            w.copy(policy[following * states : (following + 1) * states], found[_AHEAD])
        else:
            w.copy(world.last[0], found[_AHEAD])
        _step_back(world, assets, shape, stage, year, period, found)
        for k in range(count):
            world_bar = unpack(vector_bars[k], schedule, shape)
            first, inherited = (k * stages + stage) * states, carried[w.slot(k, stage)]
            w.copy(policy_bars[first : first + states], bar[_ON_GRID])
            w.add(inherited, bar[_ON_GRID])
            clear(inherited)
            _pull_back_step(
                world, assets, shape, stage, year, period, found, period_bar, bar, world_bar
            )
            ahead_bar = carried[w.slot(k, following)] if following < stages else world_bar.last[0]
            w.add(bar[_EXPECTED], ahead_bar)
    return (vector_bars.reshape(-1),)
