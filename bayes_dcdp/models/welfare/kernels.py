"""The mother's recursion, eight groups at a time, and its adjoint.

Choices are welfare (0), work (1) and home (2). With C[d] = δ E V', m[j] = payoff[j] + β̃ (C[j] − C[1])
for j = 0, 2, and a lognormal wage w,

    M = E max(m[0] + ε0, w, m[2] + ε2)
    V = C[1] + M + (1 − β̃) Σ_j P[j] (C[j] − C[1])

The wage is integrated by Gauss–Hermite quadrature and the two normal shocks in closed form. That
form is written through the densities f of the three ties (welfare–work, home–work, welfare–home):
M = w + Σ (m[j] − w) P[j] + Σ variance · f, each ∂P/∂m is a sum of them, and by Price's theorem
∂M/∂variance = f / 2. `shocks` holds those three variances and the s.d. of the log wage.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints2,
    Kernel,
    helper,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, rows, store
from bayes_dcdp.solvers.normal import arc_integral, arc_rule, cdf_and_density

# What `_integrate` leaves in its scratch rows. Derivatives are of M + Σ extra[j] P[j].
BEST, WELFARE, HOME, BY_WELFARE, BY_WAGE, BY_HOME, BY_SHOCKS = range(7)
RESULTS = BY_SHOCKS + 4


class Rule(NamedTuple):
    """What the shocks' distribution fixes for every state."""

    variances: tuple[float, float, float]  # Of ε0, ε2 and ε0 − ε2.
    inverse_sd: tuple[float, float, float]
    welfare_r: float  # The correlation of ε0 with ε0 − ε2.
    home_r: float  # That of ε2 with ε2 − ε0.
    wage: Floats2  # [nodes, 3]: normal node, weight, wage factor.
    work_arc: Floats2  # The bivariate normal's rule for P[work].
    home_arc: Floats2


@helper
def _rule(shocks: Floats1, hermite: Floats2, legendre: Floats2) -> Rule:
    welfare, home, between = shocks[0], shocks[1], shocks[2]
    s0, s2, sb = np.sqrt(welfare), np.sqrt(home), np.sqrt(between)
    covariance = (welfare + home - between) / 2
    welfare_r, home_r = (welfare - covariance) / (s0 * sb), (home - covariance) / (s2 * sb)
    wage = np.empty((len(hermite), 3))
    for q in range(len(hermite)):
        wage[q, 0], wage[q, 1] = hermite[q, 0], hermite[q, 1]
        wage[q, 2] = np.exp(shocks[3] * hermite[q, 0])
    return Rule(
        (welfare, home, between), (1 / s0, 1 / s2, 1 / sb), welfare_r, home_r, wage,
        arc_rule(covariance / (s0 * s2), legendre), arc_rule(home_r, legendre),
    )  # fmt: skip


@inlined
def _tie(
    at: Lanes,
    density: Lanes,
    other: Lanes,
    r: float,
    inverse_sd: float,
    at_move: Lanes,
    other_move: Lanes,
) -> tuple[Lanes, Lanes]:
    """The density of a tie that beats the third choice, and its change along a given move."""
    inverse_q = 1 / np.sqrt(1 - r * r)
    beats, corner = cdf_and_density((other - r * at) * inverse_q)
    tie = density * beats * inverse_sd
    at_corner = density * corner * (other_move - r * at_move) * (inverse_sd * inverse_q)
    return tie, at_corner - at * at_move * tie


@loop
def _integrate(
    rule: Rule,
    welfare: Lanes,
    log_wage: Lanes,
    home: Lanes,
    extra0: Lanes,
    extra2: Lanes,
    out: Floats1,
) -> None:
    """Fill the rows of `out`. Suffixes name the ties: 0 and 2 with work, b between those two."""
    i0, i2, ib = rule.inverse_sd
    for k in range(RESULTS):
        store(out, k, lanes.splat(0.0))
    median, b = lanes.exp(log_wage), (welfare - home) * ib
    home_beats, at_b = cdf_and_density(0.0 - b)
    move0, move2, move_b = extra0 * i0, extra2 * i2, (extra0 - extra2) * ib
    for q in range(len(rule.wage)):
        wage, weight = median * rule.wage[q, 2], rule.wage[q, 1]
        a0, a2 = (welfare - wage) * i0, (home - wage) * i2
        (loses0, at0), (loses2, at2) = cdf_and_density(0.0 - a0), cdf_and_density(0.0 - a2)
        p1 = loses0 * loses2 + arc_integral(a0, a2, rule.work_arc)
        p2 = (1.0 - loses2) * home_beats + arc_integral(a2, 0.0 - b, rule.home_arc)
        p0 = 1.0 - p1 - p2
        f0, d0 = _tie(a0, at0, b, rule.welfare_r, i0, move0, move_b)
        f2, d2 = _tie(a2, at2, 0.0 - b, rule.home_r, i2, move2, 0.0 - move_b)
        fb, db = _tie(b, at_b, a0, rule.welfare_r, ib, move_b, move0)
        spread = rule.variances[0] * f0 + rule.variances[1] * f2 + rule.variances[2] * fb
        add_to(out, BEST, weight * (wage * p1 + welfare * p0 + home * p2 + spread))
        add_to(out, WELFARE, weight * p0)
        add_to(out, HOME, weight * p2)
        across = (extra0 - extra2) * fb
        add_to(out, BY_WELFARE, weight * (p0 + extra0 * f0 + across))
        add_to(out, BY_HOME, weight * (p2 + extra2 * f2 - across))
        by_wage = weight * wage * (p1 - extra0 * f0 - extra2 * f2)
        add_to(out, BY_WAGE, by_wage)
        add_to(out, BY_SHOCKS, 0.5 * weight * (f0 + d0))
        add_to(out, BY_SHOCKS + 1, 0.5 * weight * (f2 + d2))
        add_to(out, BY_SHOCKS + 2, 0.5 * weight * (fb + db))
        add_to(out, BY_SHOCKS + 3, rule.wage[q, 0] * by_wage)


@Kernel
def choice_moments(
    welfare: Floats1,
    log_wage: Floats1,
    home: Floats1,
    shocks: Floats1,
    hermite: Floats2,
    legendre: Floats2,
) -> tuple[Floats2]:
    """M, P[welfare] and P[home] as [3, n], with n a multiple of eight."""
    rule, work, zero = _rule(shocks, hermite, legendre), rows(RESULTS), lanes.splat(0.0)
    out, vectors = np.empty((3, len(home))), len(home) // WIDTH
    for i in range(vectors):
        _integrate(rule, load(welfare, i), load(log_wage, i), load(home, i), zero, zero, work)
        for k in range(3):
            store(out, k * vectors + i, load(work, k))
    return (out,)


@inlined
def _expected(values: Floats1, here: int, targets: Ints2, draws: Floats2, decision: int) -> Lanes:
    total = lanes.splat(0.0)
    for k in range(targets.shape[1]):
        total += draws[decision, k] * load(values, here + targets[decision, k])
    return total


@Kernel
def solve_welfare(
    payoff: Floats2,
    draws: Floats2,
    rates: Floats1,
    shocks: Floats1,
    hermite: Floats2,
    legendre: Floats2,
    payoff_row: Ints2,
    targets: Ints2,
    cells: Ints2,
    anchors: Ints2,
    weights: Floats2,
) -> tuple[Floats2, Floats3, Floats1, Floats1]:
    """The gaps C[welfare] − C[work] and C[home] − C[work], at the cells and in every state.

    Args:
        payoff: [rows, groups]. Work's rows hold its mean log wage.
        draws: [3 × states, draws] the probability of each draw, after each choice.
        rates: δ and β̃.
        shocks, hermite, legendre: The shocks' distribution, and the rules of quadrature.
        payoff_row: [states, 3]. Past the horizon, a state's first row holds V.
        targets: Like `draws`, the next state; -1 past the horizon.
        cells: [cells, 2] a state, and a row of `anchors`.
        anchors, weights: [rows, k] the groups whose gaps are summed for a cell, and their weights.

    Returns:
        The gaps as [2, cells] and as [states, 2, groups]. Then, for the adjoint, V and the partial
        derivatives, which are kept only if there are cells.
    """
    count, tiles = len(payoff_row), payoff.shape[1] // WIDTH
    rule, discount, bias = _rule(shocks, hermite, legendre), rates[0], rates[1]
    stride = RESULTS if len(cells) else 0
    values, partials = rows(tiles * count), rows(tiles * count * stride + RESULTS)
    gaps = np.zeros((count, 2, tiles * WIDTH))
    for tile in range(tiles):
        here = tile * count
        for s in range(count - 1, -1, -1):
            if targets[3 * s, 0] < 0:
                store(values, here + s, load(payoff, payoff_row[s, 0] * tiles + tile))
                continue
            work = discount * _expected(values, here, targets, draws, 3 * s + 1)
            gap0 = discount * _expected(values, here, targets, draws, 3 * s) - work
            gap2 = discount * _expected(values, here, targets, draws, 3 * s + 2) - work
            store(gaps, 2 * s * tiles + tile, gap0)
            store(gaps, (2 * s + 1) * tiles + tile, gap2)
            at = (here + s) * stride * WIDTH
            out = partials[at : at + RESULTS * WIDTH]
            extra0, extra2 = (1 - bias) * gap0, (1 - bias) * gap2
            _integrate(
                rule,
                load(payoff, payoff_row[s, 0] * tiles + tile) + bias * gap0,
                load(payoff, payoff_row[s, 1] * tiles + tile),
                load(payoff, payoff_row[s, 2] * tiles + tile) + bias * gap2,
                extra0, extra2, out,
            )  # fmt: skip
            value = work + load(out, BEST) + extra0 * load(out, WELFARE) + extra2 * load(out, HOME)
            store(values, here + s, value)

    at_cells = np.zeros((2, len(cells)))
    for c in range(len(cells)):
        gap_welfare, gap_home, s, row = 0.0, 0.0, np.uint32(cells[c, 0]), np.uint32(cells[c, 1])
        for k in range(anchors.shape[1]):
            gap_welfare += weights[row, k] * gaps[s, 0, np.uint32(anchors[row, k])]
            gap_home += weights[row, k] * gaps[s, 1, np.uint32(anchors[row, k])]
        at_cells[0, c], at_cells[1, c] = gap_welfare, gap_home
    return at_cells, gaps, values, partials


@Kernel
def pull_back_welfare(
    payoff: Floats2,
    draws: Floats2,
    rates: Floats1,
    shocks: Floats1,
    hermite: Floats2,
    legendre: Floats2,
    payoff_row: Ints2,
    targets: Ints2,
    cells: Ints2,
    anchors: Ints2,
    weights: Floats2,
    at_cells: Floats2,
    gaps: Floats3,
    values: Floats1,
    partials: Floats1,
    cotangent: Floats2,
) -> tuple[Floats2, Floats2, Floats1, Floats1]:
    """The cotangents (`_bar`) of the first four arguments, by one sweep forwards in age."""
    count, tiles, discount, bias = len(payoff_row), payoff.shape[1] // WIDTH, rates[0], rates[1]
    gaps_bar = np.zeros(gaps.shape)
    for c in range(len(cells)):
        s, row = np.uint32(cells[c, 0]), np.uint32(cells[c, 1])
        for k in range(anchors.shape[1]):
            gaps_bar[s, 0, np.uint32(anchors[row, k])] += weights[row, k] * cotangent[0, c]
            gaps_bar[s, 1, np.uint32(anchors[row, k])] += weights[row, k] * cotangent[1, c]

    payoff_bar, draws_bar = np.zeros(payoff.shape), np.zeros(draws.shape)
    scalars, value_bar = np.zeros(6 * WIDTH), rows(count)  # The two rates, then the shocks.
    for tile in range(tiles if len(cells) else 0):
        here = tile * count
        value_bar[:] = 0.0
        for s in range(count):
            incoming, at = load(value_bar, s), (here + s) * RESULTS
            if targets[3 * s, 0] < 0:
                add_to(payoff_bar, payoff_row[s, 0] * tiles + tile, incoming)
                continue
            for d in range(3):
                share = incoming * load(partials, at + BY_WELFARE + d)
                add_to(payoff_bar, payoff_row[s, d] * tiles + tile, share)
            for k in range(4):
                add_to(scalars, 2 + k, incoming * load(partials, at + BY_SHOCKS + k))
            p0, p2 = load(partials, at + WELFARE), load(partials, at + HOME)
            # What a payoff adds to V by changing her future self's choice, beyond its probability.
            via0, via2 = load(partials, at + BY_WELFARE) - p0, load(partials, at + BY_HOME) - p2
            gap0_bar = load(gaps_bar, 2 * s * tiles + tile) + incoming * (p0 + bias * via0)
            gap2_bar = load(gaps_bar, (2 * s + 1) * tiles + tile) + incoming * (p2 + bias * via2)
            continuation_bar = (gap0_bar, incoming - gap0_bar - gap2_bar, gap2_bar)
            via_choice = (via0, 0.0 - via0 - via2, via2)
            for d in range(3):
                share, expected = discount * continuation_bar[d], lanes.splat(0.0)
                for k in range(targets.shape[1]):
                    target, probability = targets[3 * s + d, k], draws[3 * s + d, k]
                    ahead = load(values, here + target)
                    expected += probability * ahead
                    add_to(value_bar, target, probability * share)
                    draws_bar[3 * s + d, k] += lanes.total(share * ahead)
                add_to(scalars, 0, continuation_bar[d] * expected)
                add_to(scalars, 1, discount * incoming * via_choice[d] * expected)
    sums = np.empty(6)
    for k in range(6):
        sums[k] = lanes.total(load(scalars, k))
    return payoff_bar, draws_bar, sums[:2].copy(), sums[2:].copy()
