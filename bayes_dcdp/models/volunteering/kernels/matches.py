"""Equations 18 to 23: the chance of a year's reports given each choice, and its gradient.

`r` is the reporting process and `chance` its exponential. Wage densities are of logs and omit 2π.
"""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import utility
from bayes_dcdp.models.volunteering.kernels.utility import Match, State, paid_status, volunteers
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, store


@inlined
def answer(woman: Floats1, column: int, t: int) -> float:
    """To a question that only interviews ask."""
    return np.nan if t % 2 else woman[column + t // 2]


@inlined
def _says(chance: Floats1, table: int, size: int, true: int, said: float) -> float:
    return 1.0 if np.isnan(said) else chance[table + size * true + int(said)]


@inlined
def _odds_at_home(r: Floats1, woman: Floats1, t: int, x: State) -> Lanes:
    """Of non-response, if she is single and does no work."""
    index = r[at.SILENCE] + r[at.SILENCE_MINUTES] * answer(woman, at.R_MINUTES, t)
    index = index + r[at.SILENCE + 5] * x.young + r[at.SILENCE + 6] * x.old
    return lanes.exp(lanes.minimum(index, 200.0))


@inlined
def _odds_factor(chance: Floats1, k: int, m: int) -> float:
    factor = chance[at.SILENCE + 1] if volunteers(k) else 1.0
    factor *= chance[at.SILENCE + 1 + paid_status(k)] if paid_status(k) else 1.0
    return factor * (chance[at.SILENCE + 4] if m else 1.0)


@inlined
def density(said: float, mean: Lanes, sd: float) -> Lanes:
    if np.isnan(said):
        return lanes.splat(1.0)
    error = (said - mean) * (1 / sd)
    return lanes.exp(lanes.maximum(-0.5 * error * error, -200.0)) * (1 / sd)


@loop
def match(
    r: Floats1, chance: Floats1, woman: Floats1, t: int, x: State, his: Lanes, out: Floats1
) -> None:
    """Fill 24 rows for year t, given his log wage. A paid wage's density is left to the solver."""
    zero, said = lanes.splat(0.0), answer(woman, at.R_EMPLOYMENT, t)
    odds = zero if t % 2 else _odds_at_home(r, woman, t, x)
    unpaid = density(answer(woman, at.R_WAGE, t), zero, chance[at.WAGE_ERROR])
    for m in range(2):
        household = density(answer(woman, at.R_HUSBAND, t), m * his, chance[at.HUSBAND_ERROR + m])
        household *= _says(chance, at.SAYS_MARRIED, 2, m, woman[at.R_MARRIED + t])
        for k in range(6):
            found = household * _says(chance, at.SAYS_WORK, 6, k, said)
            if t % 2 == 0:
                silence = odds * _odds_factor(chance, k, m)
                found /= 1.0 + silence
                if answer(woman, at.R_RESPONDED, t) == 0:
                    found *= silence
            if paid_status(k) == 0:
                found *= unpaid
            for b in range(2):
                birth = _says(chance, at.SAYS_BIRTH, 2, b, woman[at.R_BIRTH + t])
                store(out, k + 6 * b + 12 * m, found * birth)


@inlined
def _credit_answer(
    out: Floats1, table: int, size: int, true: int, said: float, weight: Lanes
) -> None:
    if not np.isnan(said):
        add_to(out, at.COEFFICIENTS + table + size * true + int(said), weight)


@inlined
def _credit_silence(
    woman: Floats1, t: int, x: State, k: int, m: int, odds: Lanes, weight: Lanes, out: Floats1
) -> None:
    surprise = weight * (1 - answer(woman, at.R_RESPONDED, t) - odds / (1.0 + odds))
    row, status = at.COEFFICIENTS + at.SILENCE, paid_status(k)
    for i, flag in enumerate((True, volunteers(k), status == 1, status == 2, m == 1)):
        add_to(out, row + i, surprise * int(flag))
    add_to(out, row + 5, surprise * x.young)
    add_to(out, row + 6, surprise * x.old)
    add_to(out, row + 7, surprise * answer(woman, at.R_MINUTES, t))


@loop
def credit_match(
    c: Floats1, r: Floats1, chance: Floats1, woman: Floats1, t: int, x: State, he: Match,
    weights: Floats1, out: Floats1,
) -> None:  # fmt: skip
    """Add the gradient of each choice's log match, times its weight."""
    odds = lanes.splat(0.0) if t % 2 else _odds_at_home(r, woman, t, x)
    wage, his_wage = answer(woman, at.R_WAGE, t), answer(woman, at.R_HUSBAND, t)
    for m in range(2):
        household = lanes.splat(0.0)
        for k in range(6):
            either = load(weights, k + 12 * m) + load(weights, k + 6 + 12 * m)
            household += either
            for b in range(2):
                weight = load(weights, k + 6 * b + 12 * m)
                _credit_answer(out, at.SAYS_BIRTH, 2, b, woman[at.R_BIRTH + t], weight)
            _credit_answer(out, at.SAYS_WORK, 6, k, answer(woman, at.R_EMPLOYMENT, t), either)
            if t % 2 == 0:
                _credit_silence(woman, t, x, k, m, odds * _odds_factor(chance, k, m), either, out)
            if paid_status(k) == 0 and not np.isnan(wage):
                surprise = (wage / chance[at.WAGE_ERROR]) ** 2 - 1
                add_to(out, at.COEFFICIENTS + at.WAGE_ERROR, either * surprise)
        _credit_answer(out, at.SAYS_MARRIED, 2, m, woman[at.R_MARRIED + t], household)
        if not np.isnan(his_wage):
            inverse = 1 / chance[at.HUSBAND_ERROR + m]
            error = (his_wage - m * utility.log_husband(c, x.age, he.effect, he.drift)) * inverse
            add_to(out, at.COEFFICIENTS + at.HUSBAND_ERROR + m, household * (error * error - 1.0))
            utility.credit_husband(c, out, 0, x.age, he, household * error * (m * inverse))
