"""Equation 24 by importance sampling, for women of one education.

They share simulated lives of each type from 21 until the survey. A particle continues one of them
through a woman's five years. In each of the first four it takes a choice in proportion to its
probability times that of her answers, and in the fifth it sums over the choices:

    P(answers | type) = Σ_particles (life's weight / times it is picked, on average)
                        × Π_years P(choice, answers | state) / P(choice is proposed)

Given the `Record` of an earlier run, it repeats those picks and choices, which makes the result a
smooth function of the coefficients. The gradient is of that function.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_dcdp.models.volunteering.kernels import choices, guide, look_ahead, reports
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import life as lives
from bayes_dcdp.models.volunteering.kernels.choices import Solver
from bayes_dcdp.models.volunteering.kernels.vectors import (
    FLUSH_TO_ZERO,
    WIDTH,
    Rows,
    aligned,
    equals,
    log,
    rows_of,
    splat,
    swap_float_mode,
    where,
)
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Kernel,
    helper,
    inlined,
    loop,
)

# A year's random numbers: a uniform for the choice, his two normals, and which set of shocks is used.
CHOICE, EFFECT, INNOVATION, SHOCK_SET, NOISE = range(5)
_ENTRANT, _LIFE = at.SCORE + at.BEHAVIOUR, at.SCORE + at.COEFFICIENTS  # Rows kept, and rows in all.
_UNSTEERED = 0.03  # The share of a woman's lives that are picked with equal probabilities.
_LEAST = 1e-34  # Added to a year's probability, so that it has a log.


class Workshop(NamedTuple):
    """What a tile of sixteen lives is worked on with."""

    c: Rows
    life: Rows
    matches: Rows
    counted: Rows
    outlook: Rows
    solver: Solver
    repeats: bool  # Whether the choices are those on record.
    scored: bool


_OWN_ROWS = at.WITH_SETTINGS + _LIFE + 24 + 24 + guide.OUTLOOK


@loop
def _workshop(
    space: np.ndarray, normals: Floats2, draws: int, repeats: bool, scored: bool
) -> Workshop:
    c = rows_of(space)
    life = c + at.WITH_SETTINGS
    matches = life + _LIFE
    ahead = look_ahead.new_ahead(c, normals, c + _OWN_ROWS)
    solver = choices.new_solver(
        ahead, draws, c + (_OWN_ROWS + look_ahead.rows_needed(len(normals)))
    )
    return Workshop(c, life, matches, matches + 24, matches + 48, solver, repeats, scored)


@loop
def _propose(shop: Workshop, outlook: Rows, uniform: Any, record: Rows) -> None:
    """Record a choice in proportion to its promise, and the log of its probability."""
    promise, total = shop.counted, splat(shop.c, _LEAST)
    for j in range(24):
        promise[j] = shop.solver.joint[j] * shop.matches[j]
        promise[j] *= outlook[j // 6 % 2] / (outlook[0] + outlook[1])
        total += promise[j]
    left, code, chosen = uniform * total, splat(total, 0.0), total
    for j in range(24):
        reached = (left > 0.0) * (promise[j] > _LEAST)
        code, chosen = where(reached, j, code), where(reached, promise[j], chosen)
        left -= promise[j]
    record[0], record[1] = code, log(chosen) - log(total)


@loop
def _choose(
    shop: Workshop,
    age: int,
    answers: Floats1,
    outlook: Rows,
    noise: Rows,
    record: Rows,
    last: bool,
    scored: bool,
) -> None:
    """After `solve`: take a choice or, in the `last` year, all of them, and weigh the life by it."""
    c, life, matches, counted = shop.c, shop.life, shop.matches, shop.counted
    x, he, joint = lives.state_of(life, age), lives.husband_of(life), shop.solver.joint
    reports.match_choices(c, answers, x, he, matches)
    if not (shop.repeats or last):
        _propose(shop, outlook, noise[CHOICE], record)
    total = splat(c, _LEAST)
    for j in range(24):
        if not last:
            matches[j] *= equals(record[0], j)
        total += matches[j] * joint[j]
    life[at.LOG_WEIGHT] += log(total) - record[1]
    if scored:
        for j in range(24):
            matches[j] /= total
            counted[j] = matches[j] * joint[j]
        reports.credit_answers(c, answers, x, he, counted, life + at.SCORE)
        choices.credit_choices(c, shop.solver, life, x, answers[at.WAGE], matches, life + at.SCORE)
    lives.advance(life, lives.decode(record[0]))


@inlined
def _solve(shop: Workshop, age: int, shocks: np.ndarray, noise: np.ndarray, wage: float) -> None:
    own = rows_of(shocks[int(noise[SHOCK_SET, 0]) % len(shocks)])
    choices.solve(shop.c, shop.solver, shop.life, lives.state_of(shop.life, age), own, wage)


@inlined
def _set_type(c: Rows, coefficients: Floats1) -> None:
    for row in range(at.WITH_SETTINGS):
        c[row] = coefficients[row]


@loop
def _early_years(
    shop: Workshop, shocks: np.ndarray, noise: np.ndarray, unasked: Floats1, record: np.ndarray,
    entrants: np.ndarray,
) -> None:  # fmt: skip
    """Keep a tile of lives in `entrants` [ages, rows, lanes] as they enter each age."""
    life = shop.life
    for row in range(_LIFE):
        life[row] = 0.0
    shop.outlook[0], shop.outlook[1] = 1.0, 1.0
    for year in range(len(noise)):
        age, random = at.FIRST_AGE + year, rows_of(noise[year])
        lives.meet(shop.c, life, age, random[EFFECT], random[INNOVATION])
        _solve(shop, age, shocks, noise[year], np.nan)
        guide.remember_chances(shop.solver.joint, life)
        kept = rows_of(entrants[year])
        for row in range(_ENTRANT):
            kept[row] = life[row]
        wanted = shop.scored and year < len(noise) - at.WINDOW  # Later years only inform the guide.
        _choose(shop, age, unasked, shop.outlook, random, rows_of(record[year]), False, wanted)


@helper
def _normalise(entrants: np.ndarray, weights: np.ndarray) -> None:
    """Within a type and age, make the weights sum to one and the scores' weighted mean zero.

    That mean is zero in expectation, and its error would be shared by all the women.
    """
    tiles = len(entrants)
    top, mass = entrants[:, at.LOG_WEIGHT].max(), 0.0
    for tile in range(tiles):
        for lane in range(WIDTH):
            weights[tile, lane] = np.exp(entrants[tile, at.LOG_WEIGHT, lane] - top)
            mass += weights[tile, lane]
    for row in range(at.LOG_WEIGHT, _ENTRANT):
        mean = 0.0
        for tile in range(tiles):
            for lane in range(WIDTH):
                mean += weights[tile, lane] * entrants[tile, row, lane]
        shift = top + np.log(mass) if row == at.LOG_WEIGHT else mean / mass
        for tile in range(tiles):
            for lane in range(WIDTH):
                entrants[tile, row, lane] -= shift


@loop
def _pick(
    shop: Workshop, coefficients: Floats2, entrants: np.ndarray, age: int, answers: Floats2,
    shares: Floats1, uniform: float, promise: np.ndarray, picks: Floats2,
) -> None:  # fmt: skip
    """Give each of her particles a life, and the log of how often that is picked on average."""
    each = len(entrants) // at.TYPES
    for tile in range(len(entrants)):
        if tile % each == 0:
            _set_type(shop.c, coefficients[tile // each])
        chance = guide.forecast(shop.c, rows_of(entrants[tile]), age, answers, shop.outlook)
        rows_of(promise)[tile] = chance
    total, count = 1e-300, len(entrants) * WIDTH
    for life in range(count):
        total += shares[life // WIDTH // each] * promise[life // WIDTH, life % WIDTH]
    particle, reached = 0, -uniform  # Systematic sampling.
    for life in range(count):
        steered = shares[life // WIDTH // each] * promise[life // WIDTH, life % WIDTH] / total
        rate = len(picks) * ((1 - _UNSTEERED) * steered + _UNSTEERED / count)
        reached += rate
        while particle < len(picks) and (particle < reached or life == count - 1):
            picks[particle, 0], picks[particle, 1] = life, np.log(rate)
            particle += 1


@loop
def _gather(coefficients: Floats2, entrants: np.ndarray, picks: Floats2, space: np.ndarray) -> None:
    """Put a tile of particles' lives and coefficients in the workshop."""
    for lane in range(WIDTH):
        tile, place = divmod(int(picks[lane, 0]), WIDTH)
        for row in range(at.BEHAVIOUR):
            space[row, lane] = coefficients[tile * at.TYPES // len(entrants), row]
        for row in range(_LIFE):
            space[at.WITH_SETTINGS + row, lane] = (
                entrants[tile, row, place] if row < _ENTRANT else 0
            )


@loop
def _window(
    shop: Workshop, entry: int, answers: Floats2, shocks: np.ndarray, noise: np.ndarray,
    record: np.ndarray,
) -> None:  # fmt: skip
    if not shop.repeats:
        guide.forecast(shop.c, shop.life, entry, answers, shop.outlook)
    for t in range(at.WINDOW):
        random, outlook, last = rows_of(noise[t]), shop.outlook + 2 * t, t == at.WINDOW - 1
        if t:
            lives.meet(shop.c, shop.life, entry + t, random[EFFECT], random[INNOVATION])
        _solve(shop, entry + t, shocks, noise[t], answers[t, at.WAGE])
        _choose(shop, entry + t, answers[t], outlook, random, rows_of(record[t]), last, shop.scored)


@helper
def _simulate(
    coefficients: Floats2, normals: Floats2, shocks: np.ndarray, early_noise: np.ndarray,
    noise: np.ndarray, answers: Floats3, entry: Ints1, shares: Floats2, first: Ints1,
    early_record: np.ndarray, picks: Floats2, record: np.ndarray, repeats: bool, scored: bool,
    space: np.ndarray,
) -> tuple[Floats2, Floats1, Floats3]:  # fmt: skip
    tiles, ages = len(early_noise), early_noise.shape[1] - (at.WINDOW - 1)
    each, women = tiles // at.TYPES, len(answers)
    _set_type(rows_of(space), coefficients[0])
    shop = _workshop(space, normals, shocks.shape[1], repeats, scored)
    entrants = aligned(ages * tiles * _ENTRANT, noise).reshape(ages, tiles, _ENTRANT, WIDTH)
    one_tile = aligned(at.AGES * _ENTRANT, noise).reshape(at.AGES, _ENTRANT, WIDTH)
    unasked, scratch = np.full(at.ANSWERS, np.nan), aligned(tiles, noise)
    for tile in range(tiles):
        _set_type(shop.c, coefficients[tile // each])
        _early_years(shop, shocks, early_noise[tile], unasked, early_record[tile], one_tile)
        for year in range(ages):
            kept, own = rows_of(entrants[year, tile]), rows_of(one_tile[year])
            for row in range(_ENTRANT):
                kept[row] = own[row]
            guide.average_chances(kept, own, _ENTRANT)
    for year in range(ages):
        for kind in range(at.TYPES):
            _normalise(entrants[year, kind * each : (kind + 1) * each], scratch)

    mass, squares = np.full((at.TYPES, women), 1e-250), np.zeros(women)
    gradient = np.zeros((at.TYPES, women, at.COEFFICIENTS))
    life = space[at.WITH_SETTINGS :]
    for i in range(women):
        own, age = entrants[entry[i]], at.FIRST_AGE + entry[i]
        if not repeats:
            hers, uniform = (
                picks[first[i] * WIDTH : first[i + 1] * WIDTH],
                noise[first[i], -1, CHOICE, 0],
            )
            _pick(shop, coefficients, own, age, answers[i], shares[i], uniform, scratch, hers)
        for tile in range(first[i], first[i + 1]):
            _gather(coefficients, own, picks[tile * WIDTH :], space)
            _window(shop, age, answers[i], shocks, noise[tile], record[tile])
            for lane in range(WIDTH):
                picked, log_rate = picks[tile * WIDTH + lane, 0], picks[tile * WIDTH + lane, 1]
                kind = int(picked) // WIDTH // each
                weight = np.exp(life[at.LOG_WEIGHT, lane] - log_rate)
                mass[kind, i] += weight
                squares[i] += (shares[i, kind] * weight) ** 2
                for row in range(at.COEFFICIENTS):
                    gradient[kind, i, row] += weight * life[at.SCORE + row, lane]
    return mass, squares, gradient


def _in_precision(dtype: str) -> Kernel:
    Reals4 = Annotated[NDArray[Any], dtype, 4]

    def equation_24(
        coefficients: Floats2, normals: Floats2, shocks: Reals4, early_noise: Reals4, noise: Reals4,
        answers: Floats3, entry: Ints1, shares: Floats2, first: Ints1, early_record: Reals4,
        picks: Floats2, record: Reals4, flags: Ints1,
    ) -> tuple[Floats2, Floats1, Floats3, Reals4, Floats2, Reals4]:  # fmt: skip
        """The fields of `particles.Simulated`, and then those of `particles.Record`.

        The arguments are the four types' coefficients, the fields of `particles.Draws` and of a
        `Record`, and whether that record is to be repeated and whether gradients are wanted.
        """
        early, picked, later = early_record.copy(), picks.copy(), record.copy()
        needed = look_ahead.rows_needed(len(normals)) + choices.rows_needed(shocks.shape[1])
        space, mode = aligned(_OWN_ROWS + needed, noise), swap_float_mode(FLUSH_TO_ZERO)
        mass, squares, gradient = _simulate(
            coefficients, normals, shocks, early_noise, noise, answers, entry, shares, first,
            early, picked, later, flags[0] > 0, flags[1] > 0, space,
        )  # fmt: skip
        swap_float_mode(mode)
        return mass, squares, gradient, early, picked, later

    equation_24.__name__ = f"in_{dtype}"
    return Kernel(equation_24)


in_float32, in_float64 = _in_precision("float32"), _in_precision("float64")
