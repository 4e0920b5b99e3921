"""Saving, by endogenous grids:  λ = βR E λ'  and  a' = R (a + his earnings − spending(λ)).

A policy is [channels, nodes × assets]: log λ and, with returns to experience, the bonus from
working and Q, the dollar value of a unit of log wage. Q = P w h + β E[λ'Q'] / λ by the envelope
theorem, and the bonus is what an idle year would cost at that price. That is a first-order
condition in a problem that need not be concave, and so an approximation.
"""

import numpy as np

from bayes_dcdp.models.labour_supply.kernels import environment as env
from bayes_dcdp.models.labour_supply.kernels.environment import Grids
from bayes_dcdp.models.labour_supply.kernels.period import (
    Choices,
    Situations,
    Tastes,
    choose,
    consume_at_home,
)
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats4, helper, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, rows, store

LOG_LAMBDA, BONUS, PRICE = range(3)
_FLOOR = 2.0  # Roughly the least consumption, where debts cannot be repaid.


@loop
def step_on_grid(
    values: Floats1, out: Floats1, stride: int, count: int, down: float, up: float
) -> None:
    """Average over one step along the axis whose `count` nodes are `stride` rows apart."""
    for block in range(0, len(values) // WIDTH, stride * count):
        for i in range(count):
            below, above = stride * (i > 0), stride * (i < count - 1)
            for row in range(block + i * stride, block + (i + 1) * stride):
                here = load(values, row)
                store(
                    out,
                    row,
                    here
                    + down * (load(values, row - below) - here)
                    + up * (load(values, row + above) - here),
                )


@loop
def diffuse(g: Grids, values: Floats1, spare: Floats1) -> None:
    """Both shocks. The steps are symmetric, so this serves expectations and distributions alike."""
    tiles, his = len(g.assets) // WIDTH, g.earnings.shape[1]
    step_on_grid(values, spare, tiles, his, g.moves[1], g.moves[1])
    step_on_grid(spare, values, tiles * his, len(g.initial) // his, g.moves[0], g.moves[0])


@loop
def describe_year(g: Grids, year: int, log_alpha: float, cost: float, given: Situations) -> None:
    tiles = len(g.assets) // WIDTH
    for node in range(len(g.initial)):
        for row in range(node * tiles, (node + 1) * tiles):
            store(given.log_wage, row, lanes.splat(g.log_wage[year, node]))
            store(given.log_alpha, row, lanes.splat(log_alpha))
            store(given.cost, row, lanes.splat(cost))


@loop
def _to_grid(
    assets: Floats1,
    interest: float,
    income: Floats1,
    spending: Floats1,
    found: Floats2,
    count: int,
    out: Floats2,
) -> None:
    """Interpolate from the assets that each choice of next year's implies, node by node."""
    size, shrink = len(assets), 1 / (1 + interest)
    for node in range(count):
        first, k, y = node * size, 0, income[node % len(income)]
        left = assets[0] * shrink + spending[first] - y
        right = max(assets[1] * shrink + spending[first + 1] - y, left + 1e-6)
        for i in range(size):
            while k < size - 2 and assets[i] > right:
                k += 1
                left, right = (
                    right,
                    max(assets[k + 1] * shrink + spending[first + k + 1] - y, right + 1e-6),
                )
            share = (assets[i] - left) / (right - left)
            for channel in range(len(out)):
                low = found[channel, first + k]
                out[channel, first + i] = low + share * (found[channel, first + k + 1] - low)
                share = min(max(share, 0.0), 1.0)


@loop
def _interpolate(
    u: Tastes, v: Floats1, g: Grids, income: Floats1, log_lambda: Floats1, spending: Floats1, weight: float,
    found: Floats2, nodes: int, policy: Floats2,
) -> None:  # fmt: skip
    """λ is interpolated as λ^(−1/φ), which is nearly consumption and so nearly linear."""
    count = nodes * len(g.assets) // WIDTH
    for row in range(count):
        store(found, row, lanes.exp(load(log_lambda, row) * (-1 / u.phi)))
    _to_grid(g.assets, v[env.INTEREST], income, spending, found, nodes, policy)
    for row in range(count):
        store(policy, row, weight - u.phi * lanes.log(lanes.maximum(load(policy, row), _FLOOR)))


@helper
def _retire(
    u: Tastes, v: Floats1, g: Grids, given: Situations, out: Choices, policy: Floats2
) -> None:
    """The policy at 62, with a pension that is a share of his last earnings."""
    pension, size = v[env.PENSION] * g.earnings[-1], len(g.assets)
    log_alpha, weight, _, _ = env.family(v, 0, env.WORKING)
    own, found = np.empty((1, len(pension) * size)), np.empty((1, len(pension) * size))
    for i in range(own.size):
        c = max(g.assets[i % size] + pension[i // size], _FLOOR)
        index = (c**u.c_power - 1) / u.c_power + np.exp(log_alpha) * (
            env.HOURS**u.l_power - 1
        ) / u.l_power
        own[0, i], given.log_alpha[i] = (
            weight - u.gamma * np.log(index / u.usual) - u.phi * np.log(c),
            log_alpha,
        )
    for _ in range(env.RETIRED - 1):
        for i in range(own.size):
            given.log_lambda[i] = (
                own[0, i] + np.log(v[env.DISCOUNT] * (1 + v[env.INTEREST])) - weight
            )
        consume_at_home(u, given, out, own.size // WIDTH)
        for row in range(own.size // WIDTH):
            store(out.spending, row, lanes.exp(load(out.at_home, row)))
        _interpolate(
            u, v, g, pension, given.log_lambda, out.spending, weight, found, len(pension), own
        )
    policy[:] = 0.0
    for i in range(policy.shape[1]):
        policy[LOG_LAMBDA, i] = own[0, i % own.size]


@loop
def _step_back(
    u: Tastes, v: Floats1, g: Grids, year: int, weight: float, income: Floats1, ahead: Floats2,
    given: Situations,
    out: Choices, work: tuple[Floats1, ...], found: Floats2, policy: Floats2,
) -> None:  # fmt: skip
    expected, price, idle, idle_price = work
    count, learns, beta = len(expected) // WIDTH, len(policy) > 1, v[env.DISCOUNT]
    for row in range(count):
        store(expected, row, lanes.exp(load(ahead, row)))
        if learns:
            store(price, row, load(expected, row) * load(ahead, PRICE * count + row))
        store(out.works, row, lanes.splat(1.0))
    if year < env.WORKING - 1:
        diffuse(g, expected, idle)
        if learns:
            diffuse(g, price, idle)
    if learns:
        hers = len(g.initial) // len(income)
        step_on_grid(expected, idle, count // hers, hers, g.moves[2], 0.0)
        step_on_grid(price, idle_price, count // hers, hers, g.moves[2], 0.0)
    for _ in range(3 if learns else 1):  # With experience, E λ' depends on whether she works.
        for row in range(count):
            future = load(expected, row)
            if learns:
                future += (1.0 - load(out.works, row)) * (load(idle, row) - future)
            marginal = beta * (1 + v[env.INTEREST]) * future
            store(given.log_lambda, row, lanes.log(marginal) - weight)
            if learns:
                lost = (
                    (v[env.RETURN] + v[env.DEPRECIATION])
                    * 0.5
                    * (load(price, row) + load(idle_price, row))
                )
                store(given.bonus, row, beta * lost / marginal)
        choose(u, given, out, count)
    for row in range(count if learns else 0):
        works, marginal = load(out.works, row), lanes.exp(load(given.log_lambda, row) + weight)
        later = works * load(price, row) + (1.0 - works) * load(idle_price, row)
        earned = works * load(out.hours, row) * lanes.exp(load(given.log_wage, row))
        store(found, BONUS * count + row, load(given.bonus, row))
        store(found, PRICE * count + row, earned + beta * later / marginal)
    _interpolate(
        u, v, g, income, given.log_lambda, out.spending, weight, found, len(g.initial), policy
    )


@helper
def solve_saving(u: Tastes, v: Floats1, g: Grids, given: Situations, out: Choices) -> Floats4:
    """[families, years, channels, nodes × assets]; past `GROWN_UP`, read the childless family's."""
    size, channels = len(g.initial) * len(g.assets), 3 if g.moves[2] != 0 else 1
    policy, found = (
        np.empty((len(env.FIRST_BIRTH), env.WORKING + 1, channels, size)),
        np.empty((channels, size)),
    )
    work = rows(size // WIDTH), rows(size // WIDTH), rows(size // WIDTH), rows(size // WIDTH)
    _retire(u, v, g, given, out, policy[0, env.WORKING])
    for kind in range(len(env.FIRST_BIRTH)):
        end = env.GROWN_UP[kind] if kind else env.WORKING
        for year in range(end - 1, -1, -1):
            log_alpha, weight, cost, _ = env.family(v, kind, year)
            describe_year(g, year, log_alpha, cost, given)
            ahead, income = (
                policy[kind if year + 1 < end else 0, year + 1],
                g.earnings[year] - v[env.TAX],
            )
            _step_back(
                u, v, g, year, weight, income, ahead, given, out, work, found, policy[kind, year]
            )
    return policy
