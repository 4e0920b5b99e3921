"""Equations 18 to 23: the probability of a year's answers given her choices, and its gradient.

Densities are of log wages and omit 2π. That of a paid wage is left to `choices`, since it depends
on the draw of her wage shock.
"""

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import life as lives
from bayes_dcdp.models.volunteering.kernels.life import Husband, State
from bayes_dcdp.models.volunteering.kernels.vectors import Rows, Vector, exp, splat
from bayes_dcdp.solvers.kernel import Floats1, inlined, loop


@inlined
def says(c: Rows, table: int, size: int, true: int, said: float) -> Vector:
    return splat(c, 1.0) if np.isnan(said) else c[table + size * true + int(said)]


@inlined
def density(said: float, mean: Vector, sd: Vector) -> Vector:
    if np.isnan(said):
        return splat(mean, 1.0)
    error = (said - mean) / sd
    return exp(-0.5 * error * error) / sd


@inlined
def _odds_at_home(c: Rows, answers: Floats1, x: State) -> Vector:
    """Of non-response, if she is single and does no work."""
    index = c[at.SILENCE_YOUNG] * x.young + c[at.SILENCE_OLD] * x.old
    return c[at.SILENCE] * exp(index + c[at.SILENCE_MINUTES] * answers[at.MINUTES])


@inlined
def _odds(c: Rows, at_home: Vector, k: int, m: int) -> Vector:
    odds = at_home * c[at.SILENCE + 1] if at.VOLUNTEERS[k] else at_home
    odds = odds * c[at.SILENCE + 1 + at.STATUS[k]] if at.STATUS[k] else odds
    return odds * c[at.SILENCE + 4] if m else odds


@inlined
def match(c: Rows, answers: Floats1, x: State, his_fit: Vector, out: Rows) -> None:
    """Fill the rows k + 6 m, for every answer but the birth. `his_fit` is his wage's density."""
    zero, responded = splat(c, 0.0), answers[at.RESPONDED]
    at_home = zero if np.isnan(responded) else _odds_at_home(c, answers, x)
    unpaid_fit = density(answers[at.WAGE], zero, c[at.WAGE_ERROR])
    for m in range(2):
        household = his_fit if m else density(answers[at.HUSBAND], zero, c[at.HUSBAND_ERROR])
        household *= says(c, at.SAYS_MARRIED, 2, m, answers[at.MARRIED])
        for k in range(6):
            chance = household * says(c, at.SAYS_WORK, 6, k, answers[at.EMPLOYMENT])
            if not np.isnan(responded):
                odds = _odds(c, at_home, k, m)
                chance *= 1.0 / (1.0 + odds) if responded else odds / (1.0 + odds)
            out[k + 6 * m] = chance if at.STATUS[k] else chance * unpaid_fit


@loop
def match_choices(c: Rows, answers: Floats1, x: State, he: Husband, out: Rows) -> None:
    """Fill a row for each of the 24 choices."""
    his = lives.log_husband(c, x.age, he)
    match(c, answers, x, density(answers[at.HUSBAND], his, c[at.HUSBAND_ERROR + 1]), out)
    for row in range(12):
        out[12 + row] = out[row] * says(c, at.SAYS_BIRTH, 2, 1, answers[at.BIRTH])
        out[row] *= says(c, at.SAYS_BIRTH, 2, 0, answers[at.BIRTH])


@inlined
def _credit_answer(
    c: Rows, table: int, size: int, true: int, said: float, weight: Vector, score: Rows
) -> None:
    if not np.isnan(said):
        row = table + size * true + int(said)
        score[row] += weight / c[row]


@inlined
def _credit_error(
    c: Rows, row: int, said: float, mean: Vector, weight: Vector, score: Rows
) -> Vector:
    """Add the gradient by the error's s.d., and return the slope by the mean."""
    if np.isnan(said):
        return splat(c, 0.0)
    error = (said - mean) / c[row]
    score[row] += weight * (error * error - 1.0) / c[row]
    return weight * error / c[row]


@inlined
def _credit_silence(
    c: Rows, answers: Floats1, x: State, k: int, m: int, weight: Vector, score: Rows
) -> None:
    odds = _odds(c, _odds_at_home(c, answers, x), k, m)
    surprise = weight * (1 - answers[at.RESPONDED] - odds / (1.0 + odds))
    flags = True, at.VOLUNTEERS[k] == 1, at.STATUS[k] == 1, at.STATUS[k] == 2, m == 1
    for i in range(5):
        score[at.SILENCE + i] += surprise * flags[i] / c[at.SILENCE + i]
    score[at.SILENCE_YOUNG] += surprise * x.young
    score[at.SILENCE_OLD] += surprise * x.old
    score[at.SILENCE_MINUTES] += surprise * answers[at.MINUTES]


@loop
def credit_answers(
    c: Rows, answers: Floats1, x: State, he: Husband, weights: Rows, score: Rows
) -> None:
    """Add the gradient of each choice's log match, times its weight."""
    zero = splat(c, 0.0)
    for m in range(2):
        household = zero
        for k in range(6):
            either = weights[k + 6 * m] + weights[k + 6 * m + 12]
            household += either
            for b in range(2):
                weight = weights[k + 6 * m + 12 * b]
                _credit_answer(c, at.SAYS_BIRTH, 2, b, answers[at.BIRTH], weight, score)
            _credit_answer(c, at.SAYS_WORK, 6, k, answers[at.EMPLOYMENT], either, score)
            if not np.isnan(answers[at.RESPONDED]):
                _credit_silence(c, answers, x, k, m, either, score)
            if at.STATUS[k] == 0:
                _credit_error(c, at.WAGE_ERROR, answers[at.WAGE], zero, either, score)
        _credit_answer(c, at.SAYS_MARRIED, 2, m, answers[at.MARRIED], household, score)
        his = m * lives.log_husband(c, x.age, he)
        by_his = _credit_error(c, at.HUSBAND_ERROR + m, answers[at.HUSBAND], his, household, score)
        lives.credit_husband(c, x.age, he, m * by_his, score)
