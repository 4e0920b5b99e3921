"""Lives from 21 until the survey begins, which all the women of one education share."""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import powers, utility
from bayes_dcdp.models.volunteering.kernels.utility import Match, State
from bayes_dcdp.models.volunteering.kernels.year import (
    Year,
    choose,
    credit_year,
    keep,
    new_solver,
    solve,
)
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats4, Kernel, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, load, rows, store


@inlined
def read_entrant(
    c: Floats1, entrant: Floats2, age: float, part_shift: Lanes, full_shift: Lanes
) -> tuple[State, Match]:
    young, old = load(entrant, at.E_YOUNG), load(entrant, at.E_OLD)
    x = State(
        age, load(entrant, at.E_XV), load(entrant, at.E_XP), load(entrant, at.E_XF), young, old,
        load(entrant, at.E_STOCK), part_shift, full_shift, powers.floor_for(c, young + old),
    )  # fmt: skip
    effect, drift = load(entrant, at.E_EFFECT), load(entrant, at.E_DRIFT)
    wage = lanes.exp(utility.log_husband(c, age, effect, drift))
    slope = load(entrant, at.E_DRIFT_SLOPE)
    return x, Match(load(entrant, at.E_DURATION), effect, drift, slope, wage)


@inlined
def _write_entrant(year: Year, so_far: Lanes, entrant: Floats2) -> None:
    x, he = year.x, year.he
    fields = (
        x.xv, x.xp, x.xf, x.young, x.old, x.stock, he.duration, he.effect, he.drift, he.drift_slope,
        year.wed, year.last, so_far,
    )  # fmt: skip
    for field, value in enumerate(fields):
        store(entrant, field, value)


@inlined
def _conceived(lives: Floats4, tile: int, a: int) -> Lanes:
    if a < 0:
        return lanes.splat(0.0)
    return utility.split(utility.split(load(lives[tile, a], at.E_CHOICE), 12.0)[1], 6.0)[0]


@loop
def _normalise(lives: Floats4, anchor: Floats4, scores: Floats4, a: int, weights: Floats1) -> None:
    """Importance weights that sum to one in a cell, and scores less their weighted mean."""
    top, mass = -np.inf, 0.0
    weights[:] = 0.0
    for tile in range(len(anchor)):
        now, then = lives[tile, a], anchor[tile, a]
        store(weights, tile, load(now, at.E_LOG_PROBABILITY) - load(then, at.E_LOG_PROBABILITY))
    for value in weights:
        top = max(top, value)
    for tile in range(len(lives)):
        mass += lanes.total(lanes.exp(load(weights, tile) - top))
    for tile in range(len(lives)):
        logged = load(weights, tile) - (top + np.log(mass))
        store(lives[tile, a], at.E_LOG_WEIGHT, logged)
        store(weights, tile, lanes.exp(logged))
    for i in range(at.COEFFICIENTS if len(scores) else 0):
        mean = 0.0
        for tile in range(len(scores)):
            mean += lanes.total(load(weights, tile) * load(scores[tile, a], i))
        for tile in range(len(scores)):
            store(scores[tile, a], i, load(scores[tile, a], i) - mean)


@Kernel
def early_years(
    coefficients: Floats2, normals: Floats2, shocks: Floats4, noise: Floats4, anchor: Floats4,
    settings: Floats1,
) -> tuple[Floats4, Floats4]:  # fmt: skip
    """Lives [tiles, ages, fields, 8] as they enter each age, and the gradients of their log weights.

    The four types' rows of `coefficients` share the tiles equally. `shocks` [sets, draws, 4, 8]
    are those that `noise` picks from. `anchor` holds lives whose choices are repeated and
    reweighted, or no tiles. `settings` is the temperature, and whether gradients are wanted.
    """
    tiles, ages, scored = noise.shape[0], noise.shape[1], settings[1] > 0
    each, zero, tabulated = (
        tiles // at.TYPES,
        lanes.splat(0.0),
        powers.tabulate(coefficients, settings[2]),
    )
    lives = np.zeros((tiles, ages, at.ENTRANT, WIDTH))
    scores = np.zeros((tiles if scored else 0, ages, at.COEFFICIENTS, WIDTH))
    solver = new_solver(normals, shocks.shape[1], settings[0], np.ones(3))
    counted, score, weights = rows(24), rows(at.SLOPES), rows(each)
    for tile in range(tiles):
        c = tabulated[tile // each]
        (x, he), wed, last, so_far = utility.at_first_age(c), zero, zero, zero
        score[:] = 0.0
        for a in range(ages):
            random, entrant = noise[tile, a], lives[tile, a]
            effect, innovation = load(random, at.N_EFFECT), load(random, at.N_INNOVATION)
            he = utility.next_match(c, x.age, he, wed, effect, innovation)
            turn_old, leave = _conceived(lives, tile, a - 6), _conceived(lives, tile, a - 18)
            drawn = shocks[int(random[at.N_SHOCKS, 0])]
            year = Year(x, he, wed, last, turn_old, leave, drawn, np.nan)
            _write_entrant(year, so_far, entrant)
            solve(c, year, solver)
            for j in range(24):
                store(entrant, at.E_CHANCES + j, load(solver.joint, j))
            code = choose(solver.joint, load(random, at.N_CHOICE))[0]
            if len(anchor):
                code = load(anchor[tile, a], at.E_CHOICE)
            store(entrant, at.E_CHOICE, code)
            so_far += keep(solver, code, counted)
            if scored and a + 1 < ages:
                credit_year(c, year, solver, counted, score)
                for i in range(at.COEFFICIENTS):
                    store(scores[tile, a + 1], i, load(score, i))
            wed, rest = utility.split(code, 12.0)
            birth, last = utility.split(rest, 6.0)
            x = utility.next_state(c, x, last, birth, turn_old, leave)
    for kind in range(at.TYPES):
        own = slice(kind * each, (kind + 1) * each)
        for a in range(ages):
            _normalise(lives[own], anchor[own], scores[own], a, weights)
    return lives, scores
