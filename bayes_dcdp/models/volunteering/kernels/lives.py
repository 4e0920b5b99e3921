"""Whole lives by the paper's hard maximum, in single precision."""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import life as lives
from bayes_dcdp.models.volunteering.kernels import look_ahead, utility
from bayes_dcdp.models.volunteering.kernels.layout import Singles4
from bayes_dcdp.models.volunteering.kernels.look_ahead import Ahead
from bayes_dcdp.models.volunteering.kernels.vectors import (
    WIDTH,
    Rows,
    aligned,
    exp,
    rows_of,
    splat,
    where,
)
from bayes_dcdp.solvers.kernel import Floats2, Ints2, Kernel, loop

# A year's random numbers are the seven normals of a draw, and then a uniform for each offer.
JOB, PROPOSAL, NOISE = at.NORMALS, at.NORMALS + 1, at.NORMALS + 2


@loop
def _live_year(
    c: Rows, ahead: Ahead, life: Rows, age: int, noise: Rows, work: Rows, out: Rows
) -> None:
    z, values = work, work + at.DRAW
    for row in range(at.NORMALS):
        z[row] = noise[row]
    utility.complete_draw(c, z)
    lives.meet(c, life, age, z[at.Z_EFFECT], z[at.Z_INNOVATION])
    x, his = lives.state_of(life, age), lives.log_husband(c, age, lives.husband_of(life))
    budget = utility.budget_of(c, x)
    look_ahead.look_ahead(c, ahead, life, x)

    job = noise[JOB] < lives.job_chance(c, life[at.LAST_WORK])
    suitor = where(life[at.WAS_MARRIED], 1.0, noise[PROPOSAL] < c[at.SUITOR])
    best, code = splat(c, -np.inf), splat(c, 0.0)
    for birth in range(2 if age <= at.LAST_CONCEPTION else 1):
        look_ahead.choice_values(c, ahead, life, x, budget, z, exp(his), birth, values)
        for row in range(12):
            value = values[row] + birth * z[at.Z_CHILD]
            better = value > best
            if at.STATUS[row % 6] == 2:
                better *= job
            if row >= 6:
                better *= suitor
            best, code = where(better, value, best), where(better, row + 12 * birth, code)

    choice = lives.decode(code)
    means, shocks = utility.log_offers(c, x), utility.wage_shocks(c, z)
    out[at.EMPLOYMENT], out[at.MARRIED], out[at.BIRTH] = choice.k, choice.married, choice.birth
    out[at.WAGE] = choice.part * (means[0] + shocks[0]) + choice.full * (means[1] + shocks[1])
    out[at.HUSBAND] = choice.married * his
    out[at.YOUNG], out[at.OLD], out[at.CHILDREN_BORN] = x.young, x.old, x.stock
    out[at.VALUE] = best + utility.of_children(c, x)
    lives.advance(life, choice)


@loop
def _live_tile(
    coefficients: Floats2, cells: np.ndarray, normals: Floats2, noise: np.ndarray,
    space: np.ndarray, path: np.ndarray,
) -> None:  # fmt: skip
    for row in range(at.WITH_SETTINGS):
        for lane in range(WIDTH):
            space[row, lane] = coefficients[cells[lane], row]
    c = rows_of(space)
    life = c + at.WITH_SETTINGS
    work = life + at.SCORE
    ahead = look_ahead.new_ahead(c, normals, work + (at.DRAW + 12))
    for row in range(at.SCORE):
        life[row] = 0.0
    for year in range(len(path)):
        _live_year(
            c, ahead, life, at.FIRST_AGE + year, rows_of(noise[year]), work, rows_of(path[year])
        )


@Kernel
def live(coefficients: Floats2, cells: Ints2, normals: Floats2, noise: Singles4) -> tuple[Singles4]:
    """Paths [tiles, years, fields, lanes] from age 21, given noise [tiles, years, NOISE, lanes].

    `cells` [tiles, lanes] picks each life's row of `coefficients`, and `normals` [S, 7] are the
    look-ahead's.
    """
    path = np.zeros((len(noise), noise.shape[1], at.FIELDS, WIDTH), np.float32)
    needed = at.WITH_SETTINGS + at.SCORE + at.DRAW + 12 + look_ahead.rows_needed(len(normals))
    space = aligned(needed, noise)
    for tile in range(len(noise)):
        _live_tile(coefficients, cells[tile], normals, noise[tile], space, path[tile])
    return (path,)
