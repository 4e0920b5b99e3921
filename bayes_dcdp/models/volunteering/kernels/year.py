"""The probabilities of a year's 24 choices with the transitory shocks averaged out.

The offers and the shock to conceiving are integrated exactly. The other four shocks are averaged
over a set of draws, at each of which employment and marriage are a logit in their values over a
temperature. Each choice is multiplied by the chance of what the woman reported, given that choice.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import utility
from bayes_dcdp.models.volunteering.kernels.look_ahead import (
    NEGLIGIBLE,
    Ahead,
    credit_look_ahead,
    look_ahead,
    new_ahead,
)
from bayes_dcdp.models.volunteering.kernels.utility import Draw, Match, State, is_open, paid_status
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, helper, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, rows, store, where_negative
from bayes_dcdp.solvers.normal import cdf_and_density

# Rows kept for each draw: each choice's share of its block; each block's share of its set of
# offers, given conception; the chance of conceiving and its density in each set; each block's
# probability; the density of her reported wage in each paid status; and the two offers.
_SHARE, _WITHIN, _CONCEIVES, _DENSITY, _BLOCK, _FIT, _OFFER, _EACH = 0, 24, 56, 60, 64, 72, 75, 77
_LEAST_EXPONENT = -200.0


class Year(NamedTuple):
    """Her circumstances, the year's shocks [draws, 4, 8], and her reported log wage or NaN."""

    x: State
    he: Match
    wed: Lanes
    last: Lanes
    turn_old: Lanes
    leave: Lanes
    shocks: Floats3
    wage: float


class Solver(NamedTuple):
    """`matches` holds the chance of the year's reports by choice, less a paid wage's density.

    `solve` fills `joint` with each choice's probability times all of that chance.
    """

    ahead: Ahead
    sharp: float
    wage_error: Floats1  # The s.d. for the unpaid, part-time and full-time.
    matches: Floats1
    joint: Floats1
    draws: Floats1
    blocks: Floats1
    weights: Floats1


@helper
def new_solver(normals: Floats2, draws: int, temperature: float, wage_error: Floats1) -> Solver:
    solver = Solver(
        new_ahead(normals), 1 / temperature, wage_error, rows(24), rows(24), rows(draws * _EACH),
        rows(16), rows(24),
    )  # fmt: skip
    solver.matches[:] = 1.0
    solver.draws[:] = 0.0
    return solver


@inlined
def _block(j: int) -> int:
    return utility.block_of(j) + 4 * (j // 6 % 2)


@inlined
def _exp(x: Lanes) -> Lanes:
    return lanes.exp(lanes.maximum(x, _LEAST_EXPONENT))


@inlined
def _draw(c: Floats1, year: Year, d: int) -> Draw:
    z = year.shocks[d]
    home, glow, part, full = load(z, 0), load(z, 1), load(z, 2), load(z, 3)
    return utility.with_wages(c, year.x, home, glow, part, full, lanes.splat(0.0))


@inlined
def _wage_error(c: Floats1, year: Year, z: Draw, status: int, sd: float) -> Lanes:
    """In standard deviations."""
    means = utility.log_offers(c, year.x)
    shocks = utility.wage_shocks(c, z.home, z.glow, z.part, z.full)
    return (year.wage - means[status - 1] - shocks[status - 1]) * (1 / sd)


@loop
def _share_blocks(c: Floats1, year: Year, z: Draw, solver: Solver, row: int) -> None:
    """Each choice's share of its block. It leaves the blocks' log-sums in `blocks`."""
    draws, blocks = solver.draws, solver.blocks
    for block in range(8):
        store(blocks, block, lanes.splat(-1e300))
        store(blocks, 8 + block, lanes.splat(0.0))
    for j in range(24):
        if is_open(year.x, j):
            value = utility.utility_of(c, year.x, z, year.he, j)
            value = solver.sharp * (value + c[at.DISCOUNT] * load(solver.ahead.values, j))
            store(draws, row + _SHARE + j, value)
            store(blocks, _block(j), lanes.maximum(value, load(blocks, _block(j))))
    for j in range(24):
        if is_open(year.x, j):
            share = _exp(load(draws, row + _SHARE + j) - load(blocks, _block(j)))
            store(draws, row + _SHARE + j, share)
            add_to(blocks, 8 + _block(j), share)
    for block in range(8 if year.x.age <= at.LAST_CONCEPTION else 4):
        add_to(blocks, block, lanes.log(load(blocks, 8 + block)))
        store(blocks, 8 + block, 1.0 / load(blocks, 8 + block))
    for j in range(24):
        share = load(draws, row + _SHARE + j) * load(blocks, 8 + _block(j))
        store(draws, row + _SHARE + j, share if is_open(year.x, j) else lanes.splat(0.0))


@inlined
def _share_set(blocks: Floats1, offers: int, b: int, draws: Floats1, row: int) -> Lanes:
    """Each open block's share given conception b, and their log-sum."""
    top, mass = load(blocks, 4 * b), lanes.splat(0.0)
    row += _WITHIN + 8 * offers + 4 * b
    if offers == 0:
        store(draws, row, lanes.splat(1.0))
        return top
    for block in range(1, 4):
        if block & offers == block:
            top = lanes.maximum(top, load(blocks, 4 * b + block))
    for block in range(4):
        if block & offers == block:
            store(draws, row + block, _exp(load(blocks, 4 * b + block) - top))
            mass += load(draws, row + block)
    inverse = 1.0 / mass
    for block in range(4):
        store(draws, row + block, load(draws, row + block) * inverse)
    return top + lanes.log(mass)


@inlined
def _given_offers(draws: Floats1, row: int, offers: int, block: int) -> Lanes:
    conceives = load(draws, row + _CONCEIVES + offers)
    share = load(draws, row + _WITHIN + 8 * offers + block)
    return share * (conceives if block >= 4 else 1.0 - conceives)


@loop
def _weigh_blocks(c: Floats1, year: Year, solver: Solver, row: int) -> None:
    draws, (job, proposal) = solver.draws, utility.offer_rates(c, year.last, year.wed)
    for block in range(8):
        store(draws, row + _BLOCK + block, lanes.splat(0.0))
    for offers in range(4):
        without = _share_set(solver.blocks, offers, 0, draws, row)
        conceives, density = lanes.splat(0.0), lanes.splat(0.0)
        if year.x.age <= at.LAST_CONCEPTION:
            gain = (_share_set(solver.blocks, offers, 1, draws, row) - without) * (1 / solver.sharp)
            conceives, density = cdf_and_density(lanes.maximum(lanes.minimum(gain, 20.0), -20.0))
        store(draws, row + _CONCEIVES + offers, conceives)
        store(draws, row + _DENSITY + offers, density)
        chance = utility.chance_of(offers, job, proposal)
        for block in range(8):
            add_to(draws, row + _BLOCK + block, chance * _given_offers(draws, row, offers, block))


@loop
def solve(c: Floats1, year: Year, solver: Solver) -> None:
    look_ahead(c, solver.ahead, year.x, year.he, year.turn_old, year.leave)
    draws, joint, count = solver.draws, solver.joint, len(year.shocks)
    joint[:] = 0.0
    for d in range(count):
        z, row = _draw(c, year, d), d * _EACH
        store(draws, row + _OFFER, z.part_wage)
        store(draws, row + _OFFER + 1, z.full_wage)
        _share_blocks(c, year, z, solver, row)
        _weigh_blocks(c, year, solver, row)
        for status in range(3):
            fit, sd = lanes.splat(1 / count), solver.wage_error[status]
            if status and not np.isnan(year.wage):
                error = _wage_error(c, year, z, status, sd)
                fit = _exp(-0.5 * error * error) * (1 / (sd * count))
            store(draws, row + _FIT + status, fit)
        for j in range(24):
            chance = load(draws, row + _SHARE + j) * load(draws, row + _BLOCK + _block(j))
            add_to(joint, j, chance * load(draws, row + _FIT + paid_status(j % 6)))
    for j in range(24):
        store(joint, j, load(joint, j) * load(solver.matches, j))


@loop
def choose(chances: Floats1, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """A choice in proportion to 24 rows, and the log of its probability."""
    total, code, chosen = lanes.splat(0.0), lanes.splat(0.0), lanes.splat(0.0)
    for j in range(24):
        total += load(chances, j)
    left = uniform * total
    for j in range(24):
        here = lanes.minimum(left, load(chances, j) - 1e-30 * total)
        code, chosen = where_negative(here, code, j), where_negative(here, chosen, load(chances, j))
        left -= load(chances, j)
    return code, lanes.log(lanes.maximum(chosen, 1e-300) / lanes.maximum(total, 1e-300))


@loop
def keep(solver: Solver, code: Lanes, counted: Floats1) -> Lanes:
    """The log of the joint probability of choice `code`, or of any choice where it is negative.

    It sets `counted` to one over that probability for the choices that it includes.
    """
    total = lanes.splat(1e-300)
    for j in range(24):
        store(counted, j, where_negative(code, 1.0, utility.is_code(code, j)))
        total += load(counted, j) * load(solver.joint, j)
    inverse = 1.0 / total
    for j in range(24):
        store(counted, j, load(counted, j) * inverse)
    return lanes.log(total)


@inlined
def _payoff(solver: Solver, counted: Floats1, row: int, j: int) -> Lanes:
    fit = load(solver.draws, row + _FIT + paid_status(j % 6))
    return load(counted, j) * load(solver.matches, j) * fit


@loop
def _pull_blocks(
    c: Floats1, year: Year, solver: Solver, counted: Floats1, row: int, out: Floats1
) -> None:
    """Leave in `blocks` what a rise in each block's value does through the other choices."""
    draws, blocks = solver.draws, solver.blocks
    job, proposal = utility.offer_rates(c, year.last, year.wed)
    blocks[:] = 0.0
    for j in range(24):
        payoff = _payoff(solver, counted, row, j)
        add_to(blocks, 8 + _block(j), load(draws, row + _SHARE + j) * payoff)
    for offers in range(4):
        within = row + _WITHIN + 8 * offers
        without, having = lanes.splat(0.0), lanes.splat(0.0)
        for block in range(4):
            without += load(draws, within + block) * load(blocks, 8 + block)
            having += load(draws, within + 4 + block) * load(blocks, 12 + block)
        conceives = load(draws, row + _CONCEIVES + offers)
        switch = load(draws, row + _DENSITY + offers) * (having - without)
        without, having = (1.0 - conceives) * without, conceives * having
        utility.credit_offers(c, out, 0, year.last, year.wed, offers, without + having)
        chance = utility.chance_of(offers, job, proposal)
        pulls = 0.0 - switch - solver.sharp * without, switch - solver.sharp * having
        for block in range(8):
            add_to(blocks, block, chance * load(draws, within + block) * pulls[block // 4])


@loop
def credit_year(c: Floats1, year: Year, solver: Solver, counted: Floats1, out: Floats1) -> None:
    """Add the gradient of what `keep` returned, holding `matches` fixed."""
    draws, weights, least = solver.draws, solver.weights, lanes.splat(NEGLIGIBLE)
    weights[:] = 0.0
    for d in range(len(year.shocks)):
        row, shocks = d * _EACH, year.shocks[d]
        z = Draw(
            load(shocks, 0), load(shocks, 1), load(shocks, 2), load(shocks, 3), lanes.splat(0.0),
            load(draws, row + _OFFER), load(draws, row + _OFFER + 1),
        )  # fmt: skip
        _pull_blocks(c, year, solver, counted, row, out)
        part, full = lanes.splat(0.0), lanes.splat(0.0)
        for j in range(24):
            share = load(draws, row + _SHARE + j)
            own = share * load(draws, row + _BLOCK + _block(j)) * _payoff(solver, counted, row, j)
            part += own * int(paid_status(j % 6) == 1)
            full += own * int(paid_status(j % 6) == 2)
            weight = solver.sharp * own + share * load(solver.blocks, _block(j))
            if utility.matters(weight, least):
                add_to(weights, j, weight)
                utility.credit(c, out, 0, year.x, z, year.he, lanes.splat(j), weight, False)
        if not np.isnan(year.wage):
            sd = solver.wage_error
            errors = _wage_error(c, year, z, 1, sd[1]), _wage_error(c, year, z, 2, sd[2])
            pulls = part * errors[0] * (1 / sd[1]), full * errors[1] * (1 / sd[2])
            utility.credit_wage(out, 0, year.x, z, pulls[0], pulls[1])
            slot = at.COEFFICIENTS + at.WAGE_ERROR
            add_to(out, slot + 1, part * (errors[0] * errors[0] - 1.0))
            add_to(out, slot + 2, full * (errors[1] * errors[1] - 1.0))
    x, he = year.x, year.he
    credit_look_ahead(c, solver.ahead, x, he, year.turn_old, year.leave, weights, least, out, 0)
