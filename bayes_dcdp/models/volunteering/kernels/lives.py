"""Whole lives, with the probability of their choices and its gradient.

Given the year's shocks, a choice is a logit in its value over a temperature, within the choice set
that the offers allow. Its probability sums over the offers and averages D draws of the transitory
shocks, of which the first is the one she gets. That is exact for any D, and the more draws, the
less noisy the score.
"""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import powers, utility
from bayes_dcdp.models.volunteering.kernels.look_ahead import (
    NEGLIGIBLE,
    credit_look_ahead,
    look_ahead,
    new_ahead,
)
from bayes_dcdp.models.volunteering.kernels.utility import (
    Draw,
    Match,
    State,
    block_of,
    chance_of,
    is_open,
)
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats4, Kernel, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, rows, store, where_negative

# A year's random numbers: three uniforms, the suitor's two normals, then five normals a draw.
CHOICE, JOB, PROPOSAL, EFFECT, INNOVATION, TRANSITORY = range(6)
# Rows of scratch: each choice's value, its exponential within its block, each block's top and sum,
# each set of offers' multiplier for each block, and each block's pull.
_VALUE, _EXP, _TOP, _SUM, _SCALE, _PULL, _WORK = 0, 24, 48, 52, 56, 72, 76


@inlined
def _draws_in(noise: Floats2) -> int:
    return 2 * ((len(noise) - TRANSITORY) // 5)


@inlined
def _draw(c: Floats1, x: State, noise: Floats2, d: int) -> Draw:
    """Draws come in antithetic pairs."""
    row, sign = TRANSITORY + 5 * (d // 2), 1.0 - 2 * (d % 2)
    home, glow = sign * load(noise, row), sign * load(noise, row + 1)
    part, full = sign * load(noise, row + 2), sign * load(noise, row + 3)
    return utility.with_wages(c, x, home, glow, part, full, sign * load(noise, row + 4))


@loop
def _weigh(
    c: Floats1, x: State, z: Draw, he: Match, ahead: Floats1, sharp: float, work: Floats1
) -> None:
    for block in range(4):
        store(work, _TOP + block, lanes.splat(-1e300))
        store(work, _SUM + block, lanes.splat(0.0))
    for j in range(24):
        if is_open(x, j):
            value = utility.utility_of(c, x, z, he, j) + c[at.DISCOUNT] * load(ahead, j)
            store(work, _VALUE + j, value)
            store(work, _TOP + block_of(j), lanes.maximum(value, load(work, _TOP + block_of(j))))
    for j in range(24):
        gap = load(work, _VALUE + j) - load(work, _TOP + block_of(j))
        share = lanes.exp(lanes.maximum(sharp * gap, -200.0)) if is_open(x, j) else lanes.splat(0.0)
        store(work, _EXP + j, share)
        add_to(work, _SUM + block_of(j), share)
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


@loop
def _choose(work: Floats1, noise: Floats2, job: Lanes, proposal: Lanes) -> Lanes:
    job = where_negative(load(noise, JOB) - job, 1.0, 0.0)
    proposal = where_negative(load(noise, PROPOSAL) - proposal, 1.0, 0.0)
    left, code = load(noise, CHOICE), lanes.splat(0.0)
    for j in range(24):
        scale = lanes.splat(0.0)
        for offers in range(4):
            scale += chance_of(offers, job, proposal) * load(
                work, _SCALE + 4 * offers + block_of(j)
            )
        share = scale * load(work, _EXP + j)
        code = where_negative(lanes.minimum(left, share - 1e-30), code, j)
        left -= share
    return code


@loop
def _probability(
    c: Floats1, work: Floats1, code: Lanes, last: Lanes, wed: Lanes, sums: Floats1, row: int
) -> Lanes:
    """Of the choice. It adds the slopes in the offer rates, and leaves each block's pull."""
    total, (job, proposal) = lanes.splat(0.0), utility.offer_rates(c, last, wed)
    for block in range(4):
        store(work, _PULL + block, total)
    for offers in range(4):
        given = lanes.splat(0.0)
        for j in range(24):
            if block_of(j) & offers == block_of(j):
                scale = load(work, _SCALE + 4 * offers + block_of(j))
                given += utility.is_code(code, j) * load(work, _EXP + j) * scale
        joint = given * chance_of(offers, job, proposal)
        total += joint
        utility.credit_offers(c, sums, row, last, wed, offers, given)
        for block in range(4):
            add_to(work, _PULL + block, joint * load(work, _SCALE + 4 * offers + block))
    return total


@loop
def _score(
    c: Floats1, x: State, he: Match, noise: Floats2, d: int, code: Lanes, last: Lanes, wed: Lanes,
    sharp: float, ahead: Floats1, work: Floats1, sums: Floats1, row: int, weights: Floats1,
) -> None:  # fmt: skip
    """Add the choice's probability at one draw, its gradient, and its slopes in the values."""
    z = _draw(c, x, noise, d)
    _weigh(c, x, z, he, ahead, sharp, work)
    total = _probability(c, work, code, last, wed, sums, row)
    add_to(sums, row + at.COEFFICIENTS, total)
    for j in range(24):
        expected = load(work, _EXP + j) * load(work, _PULL + block_of(j))
        pull = utility.is_code(code, j) * total - expected
        if utility.matters(pull, NEGLIGIBLE * total):
            add_to(weights, j, sharp * pull)
            utility.credit(c, sums, row, x, z, he, lanes.splat(j), sharp * pull, False)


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
    coefficients: Floats2, normals: Floats2, noise: Floats4, settings: Floats1
) -> tuple[Floats4, Floats4]:
    """Paths [tiles, ages, fields, 8] and scores [tiles, ages, scores, 8].

    The rows of `coefficients` share the tiles equally. `normals` [S, 7] are the look-ahead's.
    `settings` is the temperature, and whether scores are wanted.
    """
    tiles, sharp, scored = len(noise), 1 / settings[0], settings[1] > 0
    path = np.zeros((tiles, at.AGES, at.FIELDS, WIDTH))
    scores = np.zeros((tiles if scored else 0, at.AGES, at.SCORES, WIDTH))
    ahead, work, sums, weights = new_ahead(normals), rows(_WORK), rows(2 * at.SCORE), rows(24)
    work[:], tabulated = 0.0, powers.tabulate(coefficients, 0.0)
    zero, start = lanes.splat(0.0), np.zeros((at.SCORES, WIDTH))
    for tile in range(tiles):
        c = tabulated[tile * len(coefficients) // tiles]
        (x, he), wed, last = utility.at_first_age(c), zero, zero
        for a in range(at.AGES):
            random, year = noise[tile, a], path[tile, a]
            he = utility.next_match(
                c, x.age, he, wed, load(random, EFFECT), load(random, INNOVATION)
            )
            turn_old = load(path[tile, a - 6], at.CONCEIVES) if a >= 6 else zero
            leave = load(path[tile, a - 18], at.CONCEIVES) if a >= 18 else zero
            look_ahead(c, ahead, x, he, turn_old, leave)

            z = _draw(c, x, random, 0)
            _weigh(c, x, z, he, ahead.values, sharp, work)
            code = _choose(work, random, *utility.offer_rates(c, last, wed))
            for j in range(24):
                add_to(year, at.VALUE, utility.is_code(code, j) * load(work, _VALUE + j))
            if scored:
                sums[:] = 0.0
                # Her own draw is summed apart from the rest.
                for row, begin, end in ((0, 0, 1), (at.SCORE, 1, _draws_in(random))):
                    weights[:] = 0.0
                    for d in range(begin, end):
                        _score(
                            c, x, he, random, d, code, last, wed, sharp, ahead.values, work, sums, row,
                            weights,
                        )  # fmt: skip
                    credit_look_ahead(c, ahead, x, he, turn_old, leave, weights, zero, sums, row)
                before = scores[tile, a - 1] if a else start
                _record_scores(sums, _draws_in(random), before, scores[tile, a])

            wed, rest = utility.split(code, 12.0)
            birth, last = utility.split(rest, 6.0)
            _, part, full = utility.parts_of(last)
            wage = part * lanes.log(z.part_wage) + full * lanes.log(z.full_wage)
            his = utility.log_husband(c, x.age, he.effect, he.drift)
            fields = last, wed, birth, x.young, x.old, x.stock, wage, wed * his
            for field, value in enumerate(fields):
                store(year, field, value)
            if scored:
                utility.credit_wage(scores[tile, a], at.EARNINGS, x, z, part, full)
                utility.credit_husband(c, scores[tile, a], at.EARNINGS, x.age, he, wed)
            x = utility.next_state(c, x, last, birth, turn_old, leave)
    return path, scores
