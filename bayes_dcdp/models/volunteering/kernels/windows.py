"""Equation 24 by importance sampling: each woman's five years, simulated towards her reports.

A particle continues one of the shared lives. In each of four years it takes a choice in
proportion to its probability times the chance of her reports, and in the fifth it sums over them.
"""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import powers, utility
from bayes_dcdp.models.volunteering.kernels.early_years import read_entrant
from bayes_dcdp.models.volunteering.kernels.guide import OUTLOOK, forecast
from bayes_dcdp.models.volunteering.kernels.matches import answer, credit_match, match
from bayes_dcdp.models.volunteering.kernels.year import (
    Solver,
    Year,
    choose,
    credit_year,
    keep,
    new_solver,
    solve,
)
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Kernel,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, load, rows, store

# Rows after an entrant's own: her type's two wage shifts, and by year the children who turn seven
# and those who leave.
_SHIFT, _TURN_OLD, _LEAVE = at.ENTRANT, at.ENTRANT + 2, at.ENTRANT + 2 + at.WINDOW
_GATHERED = _LEAVE + at.WINDOW
_LEAST_LOG_WEIGHT = -300.0


@loop
def _gather(
    coefficients: Floats2, lives: Floats4, entry: int, picked: Floats1, out: Floats2
) -> None:
    for lane in range(WIDTH):
        tile, place = divmod(int(picked[lane]), WIDTH)
        for field in range(at.ENTRANT):
            out[field, lane] = lives[tile, entry, field, place]
        own = coefficients[tile * at.TYPES // len(lives)]
        out[_SHIFT, lane] = own[at.PT_CONSTANT] - coefficients[0, at.PT_CONSTANT]
        out[_SHIFT + 1, lane] = own[at.FT_CONSTANT] - coefficients[0, at.FT_CONSTANT]
        for t in range(at.WINDOW):
            for row, a in ((_TURN_OLD, entry + t - 6), (_LEAVE, entry + t - 18)):
                out[row + t, lane] = a >= 0 and lives[tile, a, at.E_CHOICE, place] % 12 >= 6


@loop
def _follow(
    c: Floats1, r: Floats1, chance: Floats1, woman: Floats1, entrant: Floats2, shocks: Floats4,
    noise: Floats3, choices: Floats3, steer: bool, solver: Solver, work: Floats1, score: Floats1,
) -> Lanes:  # fmt: skip
    """The log weight of five years; its gradient is added to `score` unless that is empty.

    `choices` [years, 2, 8] are each year's choice and the log of the chance that it was proposed.
    """
    counted, outlook = work[: 24 * WIDTH], work[24 * WIDTH :]
    shifts = load(entrant, _SHIFT), load(entrant, _SHIFT + 1)
    x, he = read_entrant(c, entrant, at.FIRST_AGE + woman[at.R_ENTRY], shifts[0], shifts[1])
    wed, last, total = load(entrant, at.E_WED), load(entrant, at.E_LAST), lanes.splat(0.0)
    if steer:
        forecast(c, r, chance, woman, x, entrant, outlook)
    for t in range(at.WINDOW):
        random = noise[t]
        if t:
            effect, innovation = load(random, at.N_EFFECT), load(random, at.N_INNOVATION)
            he = utility.next_match(c, x.age, he, wed, effect, innovation)
        year = Year(
            x, he, wed, last, load(entrant, _TURN_OLD + t), load(entrant, _LEAVE + t),
            shocks[int(random[at.N_SHOCKS, 0])], answer(woman, at.R_WAGE, t),
        )  # fmt: skip
        his = utility.log_husband(c, x.age, he.effect, he.drift)
        match(r, chance, woman, t, x, his, solver.matches)
        solve(c, year, solver)
        if steer:
            for j in range(24):
                store(counted, j, load(solver.joint, j) * load(outlook, 2 * t + j // 12))
            code, proposed = choose(counted, load(random, at.N_CHOICE))
            store(choices[t], 0, code if t < at.WINDOW - 1 else lanes.splat(-1.0))
            store(choices[t], 1, proposed if t < at.WINDOW - 1 else lanes.splat(0.0))
        code = load(choices[t], 0)
        total += keep(solver, code, counted) - load(choices[t], 1)
        if len(score):
            credit_year(c, year, solver, counted, score)
            for j in range(24):
                store(counted, j, load(counted, j) * load(solver.joint, j))
            credit_match(c, r, chance, woman, t, x, he, counted, score)
        wed, rest = utility.split(code, 12.0)
        birth, last = utility.split(rest, 6.0)
        x = utility.next_state(c, x, last, birth, year.turn_old, year.leave)
    return total


@Kernel
def follow_women(
    coefficients: Floats2, reporting: Floats1, lives: Floats4, scores: Floats4, normals: Floats2,
    shocks: Floats4, women: Floats2, first: Ints1, picked: Floats3, noise: Floats4, anchor: Floats4,
    settings: Floats1,
) -> tuple[Floats2, Floats2, Floats3, Floats4]:  # fmt: skip
    """The log-likelihood by [types, women], the particles' weights, and that log's gradient.

    `lives` and `scores` are what `early_years` made of `coefficients`, whose rows may differ only
    in the two wage constants. The last result is the choices. Given back as `anchor`, they are
    repeated, which makes the likelihood smooth.
    """
    steer, scored, chance = len(anchor) == 0, settings[1] > 0, np.exp(reporting)
    choices = np.zeros((len(noise), at.WINDOW, 2, WIDTH)) if steer else anchor.copy()
    mass, weights = np.full((at.TYPES, len(women)), 1e-150), np.zeros((len(noise), WIDTH))
    slopes = np.zeros((at.TYPES, len(women), at.SLOPES))
    c = powers.tabulate(coefficients, settings[2])[0]
    wage_error = chance[at.WAGE_ERROR : at.HUSBAND_ERROR]
    solver = new_solver(normals, shocks.shape[1], settings[0], wage_error)
    entrant, work = rows(_GATHERED).reshape(_GATHERED, WIDTH), rows(24 + OUTLOOK)
    score = rows(at.SLOPES * scored)
    for i, woman in enumerate(women):
        entry = int(woman[at.R_ENTRY])
        for tile in range(first[i], first[i + 1]):
            _gather(coefficients, lives, entry, picked[tile, 0], entrant)
            score[:] = 0.0
            logged = _follow(
                c, reporting, chance, woman, entrant, shocks, noise[tile], choices[tile],
                steer, solver, work, score,
            )  # fmt: skip
            logged += load(entrant, at.E_LOG_WEIGHT) - load(picked[tile], 1)
            store(weights, tile, lanes.exp(lanes.maximum(logged, _LEAST_LOG_WEIGHT)))
            for lane, weight in enumerate(weights[tile]):
                source, place = divmod(int(picked[tile, 0, lane]), WIDTH)
                kind = source * at.TYPES // len(lives)
                mass[kind, i] += weight
                for p in range(at.SLOPES * scored):
                    slopes[kind, i, p] += weight * score[p * WIDTH + lane]
                for p in range(at.COEFFICIENTS if len(scores) else 0):
                    slopes[kind, i, p] += weight * scores[source, entry, p, place]
    for kind in range(at.TYPES):
        for i in range(len(women)):
            for p in range(at.SLOPES):
                slopes[kind, i, p] /= mass[kind, i]
    return np.log(mass), weights, slopes, choices


@Kernel
def pull_back_women(
    coefficients: Floats2, reporting: Floats1, lives: Floats4, scores: Floats4, normals: Floats2,
    shocks: Floats4, women: Floats2, first: Ints1, picked: Floats3, noise: Floats4, anchor: Floats4,
    settings: Floats1, logs: Floats2, weights: Floats2, slopes: Floats3, choices: Floats4, bar: Floats2,
) -> tuple[Floats2, Floats1]:  # fmt: skip
    by_type, by_report = np.zeros(coefficients.shape), np.zeros(at.REPORTING)
    for kind in range(at.TYPES):
        for i in range(len(women)):
            for p in range(at.COEFFICIENTS):
                by_type[kind, p] += bar[kind, i] * slopes[kind, i, p]
            for p in range(at.REPORTING):
                by_report[p] += bar[kind, i] * slopes[kind, i, at.COEFFICIENTS + p]
    return by_type, by_report
