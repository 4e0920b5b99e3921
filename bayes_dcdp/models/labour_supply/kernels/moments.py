"""Table 5's nine moments, by pushing the distribution of households forward without random draws."""

import numpy as np

from bayes_dcdp.models.labour_supply.kernels import environment as env
from bayes_dcdp.models.labour_supply.kernels.environment import Grids
from bayes_dcdp.models.labour_supply.kernels.period import (
    Choices,
    Situations,
    choose,
    make_room,
    tastes_of,
)
from bayes_dcdp.models.labour_supply.kernels.saving import (
    BONUS,
    LOG_LAMBDA,
    describe_year,
    diffuse,
    solve_saving,
)
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats4, Ints1, Kernel, helper, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, rows, store

# Sums kept for each year; wages are in logs.
ALL, WORKERS, HOURS, WAGE, WAGE2, HIS, MOTHERS, WORKING_MOTHERS, STAYERS, GROWTH, GROWTH2, SUMS = (
    range(12)
)
MOMENTS = 9
_INCOME_BINS, _INCOME_RANGE = 240, 12.0  # Log points above a fiftieth of the unit of assets.


@loop
def _tally(
    g: Grids, year: int, mass: Floats1, out: Choices, unit: float, sums: Floats1, incomes: Floats1
) -> None:
    size, his, width = len(g.assets), g.earnings.shape[1], _INCOME_RANGE / _INCOME_BINS
    for node in range(len(g.initial)):
        wage, y = g.log_wage[year, node], g.earnings[year, node % his]
        pay, everyone, workers, hours = (
            np.exp(wage),
            lanes.splat(0.0),
            lanes.splat(0.0),
            lanes.splat(0.0),
        )
        for tile in range(size // WIDTH):
            row = node * size // WIDTH + tile
            working = load(mass, row) * load(out.works, row)
            everyone, workers, hours = (
                everyone + load(mass, row),
                workers + working,
                hours + working * load(out.hours, row),
            )
            store(
                out.alpha,
                row,
                lanes.log((y + pay * load(out.hours, row)) * (50 / unit)) * (1 / width),
            )
        count, employed = lanes.total(everyone), lanes.total(workers)
        for i, value in enumerate(
            (
                count,
                employed,
                lanes.total(hours),
                employed * wage,
                employed * wage**2,
                count * np.log(y / 40),
            )
        ):
            sums[i] += value
        _bin(incomes, np.log(y * 50 / unit) / width, count - employed)
        for i in range(node * size, (node + 1) * size):
            if mass[i] > 1e-14:
                _bin(incomes, out.alpha[i], mass[i] * out.works[i])


@loop
def _tally_wealth(mass: Floats1, wealth: Floats1) -> None:
    """Called at both ends of a year, for its average."""
    tiles = len(wealth) // WIDTH
    for row in range(len(mass) // WIDTH):
        lanes.add_to(wealth, row % tiles, 0.5 * load(mass, row))


@loop
def _bin(counts: Floats1, place: float, weight: float) -> None:
    place = min(place, len(counts) - 1.001) if place > 0 else 0.0
    counts[int(place)] += weight * (1 - place + int(place))
    counts[int(place) + 1] += weight * (place - int(place))


@loop
def _tally_growth(g: Grids, year: int, worked: Floats1, works: Floats1, sums: Floats1) -> None:
    """Among women who work in both years. `worked` is last year's workers, before their shocks."""
    tiles, his = len(g.assets) // WIDTH, g.earnings.shape[1]
    for node in range(len(g.initial)):
        for di in range(-1, 2):
            for dj in range(-1, 2):
                i, j = (
                    min(max(node // his + di, 0), len(g.initial) // his - 1),
                    min(max(node % his + dj, 0), his - 1),
                )
                both = lanes.splat(0.0)
                for tile in range(tiles):
                    both += load(worked, node * tiles + tile) * load(
                        works, (i * his + j) * tiles + tile
                    )
                chance = (g.moves[0] if di else 1 - 2 * g.moves[0]) * (
                    g.moves[1] if dj else 1 - 2 * g.moves[1]
                )
                weight, change = (
                    chance * lanes.total(both),
                    g.log_wage[year, i * his + j] - g.log_wage[year - 1, node],
                )
                sums[STAYERS] += weight
                sums[GROWTH] += weight * change
                sums[GROWTH2] += weight * change**2


@loop
def _save(
    v: Floats1, g: Grids, year: int, out: Choices, mass: Floats1, worked: Floats1, spare: Floats1
) -> None:
    """Move each household to the two asset nodes around its choice, and then draw its shocks."""
    size, his = len(g.assets), g.earnings.shape[1]
    worked[:], spare[:] = 0.0, 0.0
    for node in range(len(g.initial)):
        first, k, y = node * size, 0, g.earnings[year, node % his] - v[env.TAX]
        for i in range(first, first + size):
            if mass[i] > 1e-14:
                saved = (1 + v[env.INTEREST]) * (g.assets[i - first] + y - out.spending[i])
                while k < size - 2 and saved > g.assets[k + 1]:
                    k += 1
                while k > 0 and saved < g.assets[k]:
                    k -= 1
                upper = mass[i] * min(
                    max((saved - g.assets[k]) / (g.assets[k + 1] - g.assets[k]), 0.0), 1.0
                )
                spare[first + k] += mass[i] - upper
                spare[first + k + 1] += upper
                worked[first + k] += (mass[i] - upper) * out.works[i]
                worked[first + k + 1] += upper * out.works[i]
    for row in range(len(mass) // WIDTH):
        store(mass, row, load(spare, row))
    for row in range(his * size // WIDTH, len(mass) // WIDTH if g.moves[2] else 0):
        slipping = g.moves[2] * (load(spare, row) - load(worked, row))
        lanes.add_to(mass, row, 0.0 - slipping)
        lanes.add_to(mass, row - his * size // WIDTH, slipping)
    diffuse(g, mass, spare)


@helper
def _median(counts: Floats1) -> float:
    """As a position between nodes, each of which stands for its neighbourhood."""
    left = counts.sum() / 2
    for i in range(len(counts)):
        if counts[i] >= left:
            return i - 0.5 + left / counts[i]
        left -= counts[i]
    return np.nan


@helper
def _read_off(v: Floats1, g: Grids, sums: Floats2, wealth: Floats1, incomes: Floats1) -> Floats1:
    total, mean = sums.sum(axis=0), sums[:, WAGE] / sums[:, WORKERS]
    first, middle, last = env.FIRST_SEEN, env.MIDDLE, env.LAST_SEEN
    zero = np.argmin(np.abs(g.assets))
    assets = v[env.ASSET_UNIT] * np.sinh(
        (_median(wealth) - zero) * np.arcsinh(g.assets[zero + 1] / v[env.ASSET_UNIT])
    )
    income = v[env.ASSET_UNIT] / 50 * np.exp(_median(incomes) * _INCOME_RANGE / _INCOME_BINS)
    return np.array(
        [
            total[HOURS] / total[WORKERS],
            total[WORKERS] / total[ALL],
            total[WORKING_MOTHERS] / total[MOTHERS],
            np.exp(total[WAGE] / total[WORKERS] - total[HIS] / total[ALL]),
            total[GROWTH2] / total[STAYERS] - (total[GROWTH] / total[STAYERS]) ** 2,
            sums[first, WAGE2] / sums[first, WORKERS] - mean[first] ** 2,
            (mean[middle] - mean[first]) / (middle - first),
            (mean[last] - mean[middle]) / (last - middle),
            assets / income,
            (wealth[0] + wealth[-1]) / total[ALL],
        ]
    )


@helper
def _push_forward(
    v: Floats1, g: Grids, policy: Floats4, given: Situations, out: Choices
) -> Floats1:
    u, size, kinds = tastes_of(v), policy.shape[3], len(env.FIRST_BIRTH)
    mass, worked, spare = np.zeros((kinds, size)), np.zeros((kinds, size)), rows(size // WIDTH)
    sums, wealth, incomes = (
        np.zeros((env.LAST_SEEN + 1, SUMS)),
        np.zeros(len(g.assets)),
        np.zeros(_INCOME_BINS),
    )
    for kind in range(kinds):
        for node in range(len(g.initial)):
            mass[kind, node * len(g.assets) + np.argmin(np.abs(g.assets))] = (
                env.FAMILY_SHARES[kind] * g.initial[node]
            )
    for year in range(env.LAST_SEEN + 1):
        for kind in range(kinds - 1, -1, -1):
            if kind and year >= env.GROWN_UP[kind]:
                for i in range(size if year == env.GROWN_UP[kind] else 0):
                    mass[0, i] += mass[kind, i]
                    worked[0, i] += worked[kind, i]
                continue
            log_alpha, weight, cost, infant = env.family(v, kind, year)
            describe_year(g, year, log_alpha, cost, given)
            for i in range(size):
                given.log_lambda[i] = policy[kind, year, LOG_LAMBDA, i] - weight
            for i in range(size if policy.shape[2] > 1 else 0):
                given.bonus[i] = policy[kind, year, BONUS, i]
            choose(u, given, out, size // WIDTH)
            if year >= env.FIRST_SEEN:
                _tally_wealth(mass[kind], wealth)
                before = sums[year, ALL], sums[year, WORKERS]
                _tally(g, year, mass[kind], out, v[env.ASSET_UNIT], sums[year], incomes)
                sums[year, MOTHERS] += infant * (sums[year, ALL] - before[0])
                sums[year, WORKING_MOTHERS] += infant * (sums[year, WORKERS] - before[1])
            if year > env.FIRST_SEEN:
                _tally_growth(g, year, worked[kind], out.works, sums[year])
            _save(v, g, year, out, mass[kind], worked[kind], spare)
            if year >= env.FIRST_SEEN:
                _tally_wealth(mass[kind], wealth)
    return _read_off(v, g, sums, wealth, incomes)


@helper
def _solve(v: Floats1, shape: Ints1) -> tuple[Floats1, Floats4, Grids]:
    g = env.make_grids(v, shape)
    given, out = make_room(len(g.initial) * len(g.assets) // WIDTH)
    policy = solve_saving(tastes_of(v), v, g, given, out)
    found = _push_forward(v, g, policy, given, out)
    # Shocks too large for a three-point walk on these nodes.
    return (
        found if max(g.moves[0], g.moves[1], g.moves[2] / 2) <= 0.5 else found * np.nan,
        policy,
        g,
    )


@Kernel
def life_cycle(
    v: Floats1, steps: Floats1, shape: Ints1
) -> tuple[Floats1, Floats4, Floats1, Floats2, Floats2, Floats1, Floats1]:
    """The moments and the mass on the asset grid's ends; the policy; and the fields of `Grids`.

    `shape` counts her nodes, his, and the assets', which must be a multiple of eight.
    """
    found, policy, g = _solve(v, shape)
    return found, policy, g.assets, g.log_wage, g.earnings, g.initial, g.moves


@Kernel
def pull_back_life_cycle(
    v: Floats1, steps: Floats1, shape: Ints1, found: Floats1, policy: Floats4, assets: Floats1,
    log_wage: Floats2,
    earnings: Floats2, initial: Floats1, moves: Floats1, bar: Floats1,
) -> tuple[Floats1]:  # fmt: skip
    """The Jacobian by forward differences, one solve for each input whose step is not zero."""
    slopes = np.zeros(len(v))
    for i in np.flatnonzero(steps):
        moved = v.copy()
        moved[i] += steps[i]
        slopes[i] = ((_solve(moved, shape)[0] - found) * bar).sum() / steps[i]
    return (slopes,)
