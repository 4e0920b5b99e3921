"""Whole lives, with the probability of their choices and its gradient.

Given the year's shocks, a choice is a logit in its value over a temperature, within the choice set
that the offers allow. Its probability sums over the offers and averages D draws of the transitory
shocks, of which the first is the one she gets. That is exact for any D, and the more draws, the
less noisy the score.
"""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import utility
from bayes_dcdp.models.volunteering.kernels.look_ahead import KEPT, look_ahead
from bayes_dcdp.models.volunteering.kernels.utility import Draw, Match, State
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats4, Kernel, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, rows, store, where_negative

# A year's random numbers: three uniforms, the suitor's two normals, then five normals a draw.
CHOICE, JOB, PROPOSAL, EFFECT, INNOVATION, TRANSITORY = range(6)
# Choices fall in four blocks, full-time + 2 × married, and the offers open four sets of blocks,
# numbered alike. Rows of scratch: each choice's value, its exponential within its block, each
# block's top and sum, each set's multiplier for each block, and each block's pull.
_VALUE, _EXP, _TOP, _SUM, _SCALE, _PULL, _WORK = 0, 24, 48, 52, 56, 72, 76


@inlined
def _block(j: int) -> int:
    return (utility.paid_status(j % 6) == 2) + 2 * (j // 12)


@inlined
def _open(x: State, j: int) -> bool:
    return x.age <= at.LAST_CONCEPTION or j % 12 < 6


@inlined
def _draws_in(noise: Floats2) -> int:
    return 2 * ((len(noise) - TRANSITORY) // 5)


@inlined
def _draw(c: Floats1, x: State, noise: Floats2, d: int) -> Draw:
    """Draws come in antithetic pairs."""
    row, sign = TRANSITORY + 5 * (d // 2), 1.0 - 2 * (d % 2)
    home, glow = sign * load(noise, row), sign * load(noise, row + 1)
    part, full = sign * load(noise, row + 2), sign * load(noise, row + 3)
    means, shocks = utility.log_offers(c, x), utility.wage_shocks(c, home, glow, part, full)
    part_wage, full_wage = lanes.exp(means[0] + shocks[0]), lanes.exp(means[1] + shocks[1])
    return Draw(home, glow, part, full, sign * load(noise, row + 4), part_wage, full_wage)


@loop
def _weigh(
    c: Floats1, x: State, z: Draw, he: Match, ahead: Floats1, sharp: float, work: Floats1
) -> None:
    glow, common = utility.glow_of(c, x, z), utility.children_utility(c, x.stock, 0)
    wed = utility.children_utility(c, x.stock, 1) + c[at.DURATION] * he.duration
    for block in range(4):
        store(work, _TOP + block, lanes.splat(-1e300))
        store(work, _SUM + block, lanes.splat(0.0))
    for j in range(24):
        if _open(x, j):
            k, b, m = j % 6, j // 6 % 2, j // 12
            net = utility.net_income(c, x, z, k) + m * he.wage - b * c[at.BIRTH_COST]
            consumption = net * (c[at.SHARE] if m else 1.0)
            value = c[at.EFFORT + k] / c[at.EXPONENT] * utility.power(c, consumption)
            value += utility.taste_for(c, z, glow, k) + common + m * wed + b * z.child
            value += c[at.DISCOUNT] * load(ahead, j)
            store(work, _VALUE + j, value)
            store(work, _TOP + _block(j), lanes.maximum(value, load(work, _TOP + _block(j))))
    for j in range(24):
        gap = load(work, _VALUE + j) - load(work, _TOP + _block(j))
        share = lanes.exp(lanes.maximum(sharp * gap, -200.0)) if _open(x, j) else lanes.splat(0.0)
        store(work, _EXP + j, share)
        add_to(work, _SUM + _block(j), share)
    for offers in range(4):
        top, mass = load(work, _TOP), lanes.splat(0.0)
        for block in range(1, 4):
            if block & offers == block:
                top = lanes.maximum(top, load(work, _TOP + block))
        for block in range(4):
            scale = lanes.splat(0.0)
            if block & offers == block:
                scale = lanes.exp(lanes.maximum(sharp * (load(work, _TOP + block) - top), -200.0))
            store(work, _SCALE + 4 * offers + block, scale)
            mass += scale * load(work, _SUM + block)
        for row in range(_SCALE + 4 * offers, _SCALE + 4 * offers + 4):
            store(work, row, load(work, row) / mass)


@inlined
def _chance(offers: int, job: Lanes, proposal: Lanes) -> Lanes:
    return (job if offers % 2 else 1.0 - job) * (proposal if offers // 2 else 1.0 - proposal)


@loop
def _choose(work: Floats1, noise: Floats2, job: Lanes, proposal: Lanes) -> Lanes:
    job = where_negative(load(noise, JOB) - job, 1.0, 0.0)
    proposal = where_negative(load(noise, PROPOSAL) - proposal, 1.0, 0.0)
    left, code = load(noise, CHOICE), lanes.splat(0.0)
    for j in range(24):
        scale = lanes.splat(0.0)
        for offers in range(4):
            scale += _chance(offers, job, proposal) * load(work, _SCALE + 4 * offers + _block(j))
        share = scale * load(work, _EXP + j)
        code = where_negative(lanes.minimum(left, share - 1e-30), code, j)
        left -= share
    return code


@loop
def _probability(
    work: Floats1, code: Lanes, job: Lanes, proposal: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Of the choice, with its slopes in the two offer rates. It leaves each block's pull."""
    zero = lanes.splat(0.0)
    total, by_job, by_proposal = zero, zero, zero
    for block in range(4):
        store(work, _PULL + block, zero)
    for offers in range(4):
        given = zero
        for j in range(24):
            if _block(j) & offers == _block(j):
                scale = load(work, _SCALE + 4 * offers + _block(j))
                given += utility.is_code(code, j) * load(work, _EXP + j) * scale
        joint = given * _chance(offers, job, proposal)
        total += joint
        by_job += given * (2 * (offers % 2) - 1) * (proposal if offers // 2 else 1.0 - proposal)
        by_proposal += given * (2 * (offers // 2) - 1) * (job if offers % 2 else 1.0 - job)
        for block in range(4):
            add_to(work, _PULL + block, joint * load(work, _SCALE + 4 * offers + block))
    return total, by_job, by_proposal


@loop
def _score(
    c: Floats1, x: State, he: Match, noise: Floats2, code: Lanes, last: Lanes, wed: Lanes, sharp: float,
    ahead: Floats1, slopes: Floats1, work: Floats1, sums: Floats1, weights: Floats1,
) -> None:  # fmt: skip
    """Sum the choice's probability and its gradient: over the first draw, then over the rest."""
    sums[:] = 0.0
    weights[:] = 0.0
    job, proposal = _offer_rates(c, last, wed)
    for d in range(_draws_in(noise)):
        z, half = _draw(c, x, noise, d), min(d, 1)
        _weigh(c, x, z, he, ahead, sharp, work)
        total, by_job, by_proposal = _probability(work, code, job, proposal)
        row = half * at.SCORE
        add_to(sums, row + at.COEFFICIENTS, total)
        if len(slopes) == 0:
            continue
        add_to(sums, row + at.OFFER_AT_HOME, by_job * utility.is_code(last, 0))
        add_to(sums, row + at.OFFER_PART_TIME, by_job * utility.is_code(last, 2))
        add_to(sums, row + at.SUITOR, by_proposal * (1.0 - wed))
        for j in range(24):
            expected = load(work, _EXP + j) * load(work, _PULL + _block(j))
            pull = utility.is_code(code, j) * total - expected
            if lanes.any_below(1e-13 * total - lanes.maximum(pull, 0.0 - pull), 0.0):
                add_to(weights, 24 * half + j, sharp * pull)
                utility.credit(c, sums, row, x, z, he, lanes.splat(j), sharp * pull, False)
    for half in range(2 if len(slopes) else 0):
        for j in range(24):
            weight = load(weights, 24 * half + j)
            add_to(sums, half * at.SCORE + at.DISCOUNT, weight * load(ahead, j))
            for i in range(at.COEFFICIENTS if _open(x, j) else 0):
                slope = load(slopes, j * at.COEFFICIENTS + i)
                add_to(sums, half * at.SCORE + i, c[at.DISCOUNT] * weight * slope)


@inlined
def _offer_rates(c: Floats1, last: Lanes, wed: Lanes) -> tuple[Lanes, Lanes]:
    job = 1.0 + utility.is_code(last, 0) * (c[at.OFFER_AT_HOME] - 1)
    job += utility.is_code(last, 2) * (c[at.OFFER_PART_TIME] - 1)
    return job, wed + (1.0 - wed) * c[at.SUITOR]


@loop
def _record_scores(sums: Floats1, draws: int, before: Floats2, out: Floats2) -> None:
    own = lanes.maximum(load(sums, at.COEFFICIENTS), 1e-300)
    both = own + load(sums, at.SCORE + at.COEFFICIENTS)
    for i in range(at.SCORE):
        if i < at.COEFFICIENTS:
            first, averaged = load(sums, i) / own, (load(sums, i) + load(sums, at.SCORE + i)) / both
        else:
            first, averaged = lanes.log(own), lanes.log(both / draws)
        store(out, at.SO_FAR + i, load(before, at.SO_FAR + i) + averaged)
        store(out, at.OWN + i, first - averaged)


@Kernel
def live(
    coefficients: Floats2, normals: Floats2, noise: Floats4, forced: Floats4, settings: Floats1
) -> tuple[Floats4, Floats4]:
    """Paths [tiles, ages, fields, 8] and scores [tiles, ages, scores, 8].

    The rows of `coefficients` share the tiles equally. `normals` [S, 7] are the look-ahead's.
    `forced` holds paths whose choices are repeated, or no tiles. `settings` is the temperature
    and the detail: 0 for no scores, 1 for log-probabilities alone, 2 for their gradients too.
    """
    tiles, sharp, detail = len(noise), 1 / settings[0], int(settings[1])
    path = np.zeros((tiles, at.AGES, at.FIELDS, WIDTH))
    scores = np.zeros((tiles if detail else 0, at.AGES, at.SCORES, WIDTH))
    kept, ahead, work = rows(len(normals) * KEPT), rows(24), rows(_WORK)
    slopes, sums, weights = rows(24 * at.COEFFICIENTS * (detail > 1)), rows(2 * at.SCORE), rows(48)
    work[:] = 0.0
    zero, start = lanes.splat(0.0), np.zeros((at.SCORES, WIDTH))
    for tile in range(tiles):
        c = coefficients[tile * len(coefficients) // tiles]
        x = State(float(at.FIRST_AGE), zero, zero, zero, zero, zero, zero)
        he, wed, last = Match(zero, zero, zero, zero, zero), zero, zero
        for a in range(at.AGES):
            random, year = noise[tile, a], path[tile, a]
            effect = wed * he.effect + (1.0 - wed) * load(random, EFFECT)
            drift = wed * c[at.H_PERSISTENCE] * he.drift + load(random, INNOVATION)
            slope = wed * (he.drift + c[at.H_PERSISTENCE] * he.drift_slope)
            his = utility.log_husband(c, x.age, effect, drift)
            he = Match(wed * (he.duration + 1.0), effect, drift, slope, lanes.exp(his))
            turn_old = load(path[tile, a - 6], at.CONCEIVES) if a >= 6 else zero
            leave = load(path[tile, a - 18], at.CONCEIVES) if a >= 18 else zero
            look_ahead(c, normals, x, he, turn_old, leave, kept, ahead, slopes)

            z = _draw(c, x, random, 0)
            _weigh(c, x, z, he, ahead, sharp, work)
            if len(forced):
                given = forced[tile, a]
                code = load(given, at.EMPLOYMENT) + 6.0 * load(given, at.CONCEIVES)
                code += 12.0 * load(given, at.MARRIED)
            else:
                code = _choose(work, random, *_offer_rates(c, last, wed))
            for j in range(24):
                add_to(year, at.VALUE, utility.is_code(code, j) * load(work, _VALUE + j))
            if detail:
                _score(c, x, he, random, code, last, wed, sharp, ahead, slopes, work, sums, weights)
                before = scores[tile, a - 1] if a else start
                _record_scores(sums, _draws_in(random), before, scores[tile, a])

            wed, rest = utility.split(code, 12.0)
            birth, last = utility.split(rest, 6.0)
            vol, part, full = utility.parts_of(last)
            wage = part * lanes.log(z.part_wage) + full * lanes.log(z.full_wage)
            fields = last, wed, birth, x.young, x.old, x.stock, wage, wed * his
            for field, value in enumerate(fields):
                store(year, field, value)
            if detail > 1:
                utility.credit_wage(scores[tile, a], at.EARNINGS, x, z, part, full)
                utility.credit_husband(c, scores[tile, a], at.EARNINGS, x.age, he, wed)
            young, old = x.young + birth - turn_old, x.old + turn_old - leave
            x = State(x.age + 1, x.xv + vol, x.xp + part, x.xf + full, young, old, x.stock + birth)
    return path, scores
