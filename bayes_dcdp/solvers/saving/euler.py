"""The endogenous-grid step (Carroll 2006) for u(c) = (c^(1−ρ) − 1) / (1 − ρ), with its derivatives.

At each amount saved, the Euler equation gives today's marginal utility, u'(c) = βR E u'(c').
`invert_marginal_utility` turns that into consumption, and `endogenous_grid` into the wealth at which
so much is saved. Everything is smooth through a curvature ρ of 1, where u is the logarithm.

Nothing here allocates or checks lengths. Arrays must be contiguous, and adjoints add to the
cotangents that they are given.
"""

import math

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, store


@inlined
def utility(consumption: float, curvature: float) -> float:
    log_c = math.log(consumption)
    x = (1 - curvature) * log_c
    return log_c if x == 0 else log_c * math.expm1(x) / x


@loop
def invert_marginal_utility(log_marginal: Floats1, curvature: float, consumption: Floats1) -> None:
    """consumption = exp(−log_marginal / ρ), for ρ above 0."""
    power, whole_rows = -1 / curvature, len(consumption) // WIDTH
    for row in range(whole_rows):
        store(consumption, row, lanes.exp(load(log_marginal, row) * power))
    for i in range(whole_rows * WIDTH, len(consumption)):
        consumption[i] = math.exp(log_marginal[i] * power)


@loop
def pull_back_inversion(
    log_marginal: Floats1,
    curvature: float,
    consumption: Floats1,
    consumption_bar: Floats1,
    log_marginal_bar: Floats1,
) -> float:
    """Returns the curvature's cotangent."""
    power, total = -1 / curvature, 0.0
    for i in range(len(consumption)):
        bar = consumption_bar[i] * consumption[i] * power
        log_marginal_bar[i] += bar
        total += bar * log_marginal[i]
    return total * power


@loop
def endogenous_grid(
    saved: Floats1, price: float, spending: Floats1, income: float, wealth: Floats1
) -> None:
    """wealth = price × saved + spending − income.

    The price is 1/R if `saved` includes its interest, and otherwise 1. Where the problem is not
    concave the result need not increase, and then calls for an upper envelope.
    """
    for i in range(len(saved)):
        wealth[i] = price * saved[i] + spending[i] - income


@loop
def pull_back_endogenous_grid(
    saved: Floats1, wealth_bar: Floats1, spending_bar: Floats1
) -> tuple[float, float]:
    """Returns the cotangents of the price and the income."""
    price_bar, income_bar = 0.0, 0.0
    for i in range(len(saved)):
        spending_bar[i] += wealth_bar[i]
        price_bar += wealth_bar[i] * saved[i]
        income_bar -= wealth_bar[i]
    return price_bar, income_bar
