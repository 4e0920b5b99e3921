"""The two-period look-ahead (equations 16 and 17), and its gradient.

For each of this year's choices j, with S draws of next year's shocks and offers integrated exactly,

    E[j] = mean_s Σ_offers P(offers) max_j' (U'[j'] + discount · γ · stocks two years on)

Next year she may be in one of three households: alone, with a suitor, or with this year's husband.
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import life as lives
from bayes_dcdp.models.volunteering.kernels import utility
from bayes_dcdp.models.volunteering.kernels.life import State
from bayes_dcdp.models.volunteering.kernels.utility import Budget
from bayes_dcdp.models.volunteering.kernels.vectors import (
    Rows,
    Vector,
    anywhere,
    exp,
    log,
    maximum,
    minimum,
    splat,
    where,
)
from bayes_dcdp.solvers.kernel import Floats2, inlined, loop

ALONE, COURTED, STAYING = range(3)
# A draw's rows go on with his wage and `_least_for_birth` in each household; the best value and its
# code for each household and paid status; and the codes of her plans. She has a plan for each of this year's
# choices of work and conception, without and with a full-time offer, for each household on offer.
_HIS_WAGE = at.DRAW
_RICH = _HIS_WAGE + 3
_BEST = _RICH + 3
_PLANS = _BEST + 2 * 3 * 3
_EACH = _PLANS + 12 * 2 * 3
# The rows of `values`: E by choice, and then its slopes by the probabilities of the two offers.
_BY_JOB, _BY_SUITOR, _VALUES = 24, 48, 72


class Ahead(NamedTuple):
    count: int
    values: Rows
    draws: Rows


class Best(NamedTuple):
    value: Vector
    code: Vector


@inlined
def rows_needed(count: int) -> int:
    return _VALUES + count * _EACH


@inlined
def _least_for_birth(c: Rows, z: Rows, share: Vector) -> Vector:
    """The consumption below which a birth next year pays only if it leaves her on the ramp or floor.

    Utility is concave, so a birth loses at least its cost times marginal utility.
    """
    effort = c[at.EFFORT]
    for k in range(1, 6):
        effort = minimum(effort, c[at.EFFORT + k])
    gain = maximum(z[at.Z_CHILD] + c[at.DISCOUNT] * c[at.FUTURE + 4], 1e-6)
    cost, curvature = share * c[at.BIRTH_COST], 1.0 - c[at.EXPONENT]
    is_concave = (effort > 0.0) * (cost > 0.0) * (curvature > 0.0) * (c[at.CARE + 3] > -1e-9)
    return where(is_concave, exp(log(effort * cost / gain) / curvature), -1e30)


@loop
def new_ahead(c: Rows, normals: Floats2, space: Rows) -> Ahead:
    """It holds for every cell, since all have the same shocks."""
    ahead = Ahead(len(normals), space, space + _VALUES)
    for s in range(len(normals)):
        z = ahead.draws + s * _EACH
        for row in range(at.NORMALS):
            z[row] = normals[s, row]
        z[_HIS_WAGE + ALONE] = 0.0
        for household in range(3):
            share = splat(c, 1.0) if household == ALONE else c[at.SHARE]
            z[_RICH + household] = _least_for_birth(c, z, share)
        utility.complete_draw(c, z)
    return ahead


@inlined
def _better(a: Best, b: Best) -> Best:
    return Best(maximum(a.value, b.value), where(a.value < b.value, b.code, a.code))


@inlined
def _reach(c: Rows, x: State) -> Vector:
    """What multiplies γ in the year of this state."""
    return c[at.DISCOUNT] * (x.age < at.LAST_AGE)


@inlined
def _find_best(
    c: Rows, ahead: Ahead, x: State, budget: Budget, household: int, status: int
) -> None:
    """At each draw, of the four choices with this paid status."""
    married, reach = household != ALONE, _reach(c, x)
    without = utility.pair_of(c, budget, status, married, 0)
    having = utility.pair_of(c, budget, status, married, 1)
    for_volunteering, for_birth = reach * c[at.FUTURE], reach * c[at.FUTURE + 4]
    for_status = reach * c[at.FUTURE + status] * (status > 0)
    plain_code = splat(c, at.PLAIN[status] + 6 * married)
    giving_code = splat(c, at.GIVING[status] + 6 * married)
    for s in range(ahead.count):
        z = ahead.draws + s * _EACH
        his_wage = z[_HIS_WAGE + household]
        plain, giving = utility.pair_utilities(without, z, his_wage, False)
        best = _better(Best(plain, plain_code), Best(giving + for_volunteering, giving_code))
        if x.age <= at.LAST_CONCEPTION:
            if anywhere(utility.consumption_of(without, z, his_wage) > z[_RICH + household]):
                plain, giving = utility.pair_utilities(having, z, his_wage, False)
            else:
                plain, giving = utility.pair_utilities(having, z, his_wage, True)
            birth = _better(Best(plain, plain_code), Best(giving + for_volunteering, giving_code))
            best = _better(best, Best(birth.value + (z[at.Z_CHILD] + for_birth), birth.code + 12.0))
        row = _BEST + 6 * household + 2 * status
        z[row], z[row + 1] = best.value + for_status, best.code


@inlined
def _best_in(z: Rows, household: int, offered: int, bonus: Vector) -> Best:
    kept = z + (_BEST + 6 * household)
    best = _better(Best(kept[0], kept[1]), Best(kept[2], kept[3]))
    if offered:
        best = _better(best, Best(kept[4], kept[5]))
    return Best(best.value + bonus, best.code)


@inlined
def _first_offer(k: int) -> int:
    """0 if she may go without a full-time offer after this employment, and otherwise 1."""
    return 0 if k == 0 or k == 2 else 1


@inlined
def _plans_row(k: int, birth: int, offered: int) -> int:
    return _PLANS + 3 * (2 * (k + 6 * birth) + offered)


@loop
def _expect(c: Rows, ahead: Ahead, x: State, years_married: Vector, k: int, birth: int) -> None:
    """E for the employment and conception that lead to x, in both marital states."""
    budget, reach, zero = utility.budget_of(c, x), _reach(c, x), splat(c, 0.0)
    for household in range(3):
        for status in range(1 if k else 0, 3):  # This year's work leaves the unpaid best as it was.
            _find_best(c, ahead, x, budget, household, status)
    courted = utility.of_marriage(c, x, zero) + reach * c[at.FUTURE + 3]
    staying = courted + (c[at.DURATION] + reach * c[at.FUTURE + 3]) * (years_married + 1.0)
    stocks = c[at.FUTURE] * x.xv + c[at.FUTURE + 1] * x.xp + c[at.FUTURE + 2] * x.xf
    common = utility.of_children(c, x) + reach * (stocks + c[at.FUTURE + 4] * x.stock)
    job, values = lives.job_chance(c, splat(c, k)), ahead.values + (k + 12 * birth)
    values[0], values[6] = common, common
    for offered in range(_first_offer(k), 2):
        single, gain, married = zero, zero, zero
        for s in range(ahead.count):
            z = ahead.draws + s * _EACH
            alone = _best_in(z, ALONE, offered, zero)
            with_suitor = _better(alone, _best_in(z, COURTED, offered, courted))
            with_husband = _better(alone, _best_in(z, STAYING, offered, staying))
            single += alone.value
            gain += with_suitor.value - alone.value
            married += with_husband.value
            plans = z + _plans_row(k, birth, offered)
            plans[ALONE] = alone.code
            plans[COURTED] = with_suitor.code
            plans[STAYING] = with_husband.code
        single += c[at.SUITOR] * gain
        weight, slope = (
            (job if offered else 1.0 - job) / ahead.count,
            (2 * offered - 1) / ahead.count,
        )
        values[0] += weight * single
        values[6] += weight * married
        values[_BY_JOB] += slope * single
        values[_BY_JOB + 6] += slope * married
        values[_BY_SUITOR] += weight * gain


@loop
def look_ahead(c: Rows, ahead: Ahead, life: Rows, x: State) -> None:
    """Fill the first 24 rows of `ahead.values` with E."""
    for row in range(_VALUES):
        ahead.values[row] = 0.0
    if x.age == at.LAST_AGE:
        return
    he, mean_suitor = lives.husband_of(life), lives.mean_suitor(c + at.H_CONSTANT, x.age + 1)
    for s in range(ahead.count):
        z = ahead.draws + s * _EACH
        shock = c[at.H_EFFECT] * z[at.Z_EFFECT] + c[at.H_INNOVATION] * z[at.Z_INNOVATION]
        z[_HIS_WAGE + COURTED] = exp(mean_suitor + shock)
        later = lives.a_year_on(c, he, z[at.Z_INNOVATION])
        z[_HIS_WAGE + STAYING] = exp(lives.log_husband(c, x.age + 1, later))
    for birth in range(2 if x.age <= at.LAST_CONCEPTION else 1):
        for k in range(6):
            _expect(c, ahead, lives.state_after(life, x, k, birth), he.years, k, birth)


@inlined
def _credit_stocks(c: Rows, x: State, years_married: Vector, sums: Rows, score: Rows) -> None:
    """The gradient of equation 17."""
    total = sums[utility.ALL]
    stocks = (
        total * x.xv + sums[utility.VOLUNTEERS],
        total * x.xp + sums[utility.PART],
        total * x.xf + sums[utility.FULL],
        sums[utility.MARRIED] * (years_married + 1.0),
        total * x.stock + sums[utility.BIRTH],
    )
    for i in range(5):
        score[at.FUTURE + i] += c[at.DISCOUNT] * stocks[i]
        score[at.DISCOUNT] += c[at.FUTURE + i] * stocks[i]


@loop
def _credit_plans(
    c: Rows, ahead: Ahead, life: Rows, now: State, j: int, weight: Vector, sums: Rows, score: Rows
) -> None:
    """Add `weight` times the gradient of E[j], at the plans that attain it."""
    k, stays, birth = j % 6, j // 6 % 2, j // 12
    x, zero = lives.state_after(life, now, k, birth), splat(c, 0.0)
    budget, job = utility.budget_of(c, x), lives.job_chance(c, splat(c, k))
    by_his, by_effect, by_innovation = zero, zero, zero
    for offered in range(_first_offer(k), 2):
        for household in range(STAYING if stays else ALONE, 3 if stays else STAYING):
            share = weight * (job if offered else 1.0 - job) / ahead.count
            if not stays:
                share *= c[at.SUITOR] if household == COURTED else 1.0 - c[at.SUITOR]
            for s in range(ahead.count):
                z = ahead.draws + s * _EACH
                his_wage, code = (
                    z[_HIS_WAGE + household],
                    z[_plans_row(k, birth, offered) + household],
                )
                slope = utility.tally(c, x, budget, z, his_wage, code, share, sums, score)
                by_his += slope
                by_effect += slope * z[at.Z_EFFECT]
                by_innovation += slope * z[at.Z_INNOVATION]
    score[at.H_INNOVATION] += by_innovation
    he = lives.a_year_on(c, lives.husband_of(life), zero)
    if stays:
        lives.credit_husband(c, x.age, he, by_his, score)
    else:
        lives.credit_mean_suitor(x.age, by_his, score)
        score[at.H_EFFECT] += by_effect
        score[at.SUITOR] += weight * ahead.values[_BY_SUITOR + j]
    lives.credit_job_chance(splat(c, k), weight * ahead.values[_BY_JOB + j], score)
    if x.age < at.LAST_AGE:
        _credit_stocks(c, x, he.years * stays, sums, score)
    utility.credit(x, he.years * stays, sums, score)


@loop
def credit_look_ahead(
    c: Rows, ahead: Ahead, life: Rows, x: State, weights: Rows, sums: Rows, score: Rows
) -> None:
    """Add the gradient of Σ_j weights[j] · discount · E[j]."""
    for j in range(24 if x.age < at.LAST_AGE else 0):
        if utility.matters(c, weights[j]):
            score[at.DISCOUNT] += weights[j] * ahead.values[j]
            _credit_plans(c, ahead, life, x, j, c[at.DISCOUNT] * weights[j], sums, score)


@loop
def choice_values(
    c: Rows, ahead: Ahead, life: Rows, x: State, budget: Budget, z: Rows, his_wage: Vector,
    birth: int, out: Rows,
) -> None:  # fmt: skip
    """U + discount · E at k + 6 m, less the utility of her children and the shock to conceiving."""
    for m in range(2):
        family = m * utility.of_marriage(c, x, life[at.YEARS_MARRIED])
        for status in range(3):
            pair = utility.pair_of(c, budget, status, m == 1, birth)
            utilities = utility.pair_utilities(pair, z, m * his_wage, False)
            for giving in range(2):
                row = (at.GIVING[status] if giving else at.PLAIN[status]) + 6 * m
                future = c[at.DISCOUNT] * ahead.values[row + 12 * birth]
                out[row] = utilities[giving] + family + future
