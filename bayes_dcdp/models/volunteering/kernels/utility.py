"""A year's utility (equations 1 to 12), and its gradient.

    U = effort_k max(C, 1)^λ / λ + [volunteers] glow + [at home] e_home + b e_child + family
    C = share^m (earnings + m × his wage − childcare − b × the cost of a birth)

`z` is a draw of the shocks, as rows in the order of `layout`.
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.life import State, decode
from bayes_dcdp.models.volunteering.kernels.vectors import (
    Rows,
    Vector,
    absolute,
    anywhere,
    equals,
    exp,
    exp2,
    log,
    log2,
    maximum,
    splat,
    where,
)
from bayes_dcdp.solvers.kernel import inlined, loop

# What `tally` sums for `credit`: the weights of all choices and of those with each flag, and the
# slopes by the two log wages.
ALL, VOLUNTEERS, PART, FULL, MARRIED, BIRTH, BY_PART_WAGE, BY_FULL_WAGE, SUMS = range(9)


class Floor(NamedTuple):
    """Below `top`, the utility of consumption falls to that of one dollar along a straight ramp.

    Marginal utility is all but infinite where children take the last dollar, and the few draws that
    land there would make most of the gradient's noise. The ramp keeps the area under the curve.
    The paper's model has none: `top` is 1.
    """

    top: Vector
    at_top: Vector  # The utility there.
    slope: Vector
    exponent: Vector
    inverse: Vector  # Of the exponent; it is also the utility of one dollar.


class Budget(NamedTuple):
    """What a state offers, before the shocks."""

    earnings: tuple[Vector, Vector, Vector]  # By paid status.
    care: Vector  # Children, with the older ones at their relative cost.
    glow: Vector
    floors: tuple[Floor, Floor]  # Without and with a birth.


class Pair(NamedTuple):
    """A paid status without and with volunteering. Money is her share of it."""

    status: int
    share: Vector
    earnings: Vector
    expense: Vector
    further_expense: Vector  # If she volunteers.
    efforts: tuple[Vector, Vector]
    glow: Vector
    floor: Floor


@inlined
def log_offers(c: Rows, x: State) -> tuple[Vector, Vector]:
    """Part-time and full-time, before their shocks."""
    part = c[at.PT_CONSTANT] + c[at.PT_XV] * x.xv + c[at.PT_XF] * x.xf
    part += (c[at.PT_XP] + c[at.PT_XP2] * x.xp) * x.xp
    full = c[at.FT_CONSTANT] + c[at.FT_XV] * x.xv + c[at.FT_XP] * x.xp
    full += (c[at.FT_XF] + c[at.FT_XF2] * x.xf) * x.xf
    return part, full


@inlined
def wage_shocks(c: Rows, z: Rows) -> tuple[Vector, Vector]:
    part = c[at.L31] * z[at.Z_HOME] + c[at.L32] * z[at.Z_GLOW] + c[at.L33] * z[at.Z_PART]
    return part, c[at.L43] * z[at.Z_PART] + c[at.L44] * z[at.Z_FULL]


@loop
def complete_draw(c: Rows, z: Rows) -> None:
    """Fill in what follows from its normals."""
    part, full = wage_shocks(c, z)
    z[at.FACTOR], z[at.FACTOR + 1], z[at.FACTOR + 2] = 1.0, exp(part), exp(full)
    z[at.PLAIN_TASTE] = c[at.L11] * z[at.Z_HOME]
    z[at.PLAIN_TASTE + 1], z[at.PLAIN_TASTE + 2] = 0.0, 0.0
    z[at.GIVING_TASTE] = c[at.L21] * z[at.Z_HOME] + c[at.L22] * z[at.Z_GLOW]


@inlined
def _floor(c: Rows, top: Vector) -> Floor:
    exponent, inverse = c[at.EXPONENT], 1.0 / c[at.EXPONENT]
    rise = (exp2(exponent * log2(top)) - 1.0) * inverse
    return Floor(top, inverse + rise, rise / (c[at.RAMP_LENGTH] * top), exponent, inverse)


@inlined
def budget_of(c: Rows, x: State) -> Budget:
    part, full = log_offers(c, x)
    glow = c[at.GLOW] + c[at.GLOW_AGE] * x.age + c[at.GLOW_YOUNG] * x.young + c[at.GLOW_OLD] * x.old
    top = 1.0 + c[at.RAMP_A_CHILD] * (x.young + x.old)
    floors = _floor(c, top), _floor(c, top + c[at.RAMP_A_BIRTH])
    earnings = c[at.BENEFIT], exp(part), exp(full)
    return Budget(earnings, x.young + c[at.OLDER] * x.old, glow, floors)


@inlined
def pair_of(c: Rows, budget: Budget, status: int, married: bool, birth: int) -> Pair:
    share = c[at.SHARE] if married else splat(c, 1.0)
    return Pair(
        status,
        share,
        share * budget.earnings[status],
        share * (c[at.CARE + status] * budget.care + birth * c[at.BIRTH_COST]),
        share * c[at.CARE + 3] * budget.care,
        (c[at.EFFORT + at.PLAIN[status]], c[at.EFFORT + at.GIVING[status]]),
        budget.glow,
        budget.floors[birth],
    )


@inlined
def _of_consumption(floor: Floor, consumption: Vector, capped: bool) -> Vector:
    above = maximum(consumption, floor.top)
    utility = floor.at_top if capped else exp2(floor.exponent * log2(above)) * floor.inverse
    return maximum(utility + floor.slope * (consumption - above), floor.inverse)


@inlined
def consumption_of(pair: Pair, z: Rows, his_wage: Vector) -> Vector:
    """If she does not volunteer. `his_wage` is 0 if she is single."""
    return pair.earnings * z[at.FACTOR + pair.status] + (pair.share * his_wage - pair.expense)


@inlined
def pair_utilities(pair: Pair, z: Rows, his_wage: Vector, capped: bool) -> tuple[Vector, Vector]:
    """Less the family's part and the shock to conceiving.

    If `capped`, consumption counts only up to the top of the ramp, which saves taking its power.
    """
    left = consumption_of(pair, z, his_wage)
    plain = pair.efforts[0] * _of_consumption(pair.floor, left, capped)
    giving = pair.efforts[1] * _of_consumption(pair.floor, left - pair.further_expense, capped)
    return plain + z[at.PLAIN_TASTE + pair.status], giving + (pair.glow + z[at.GIVING_TASTE])


@inlined
def of_children(c: Rows, x: State) -> Vector:
    return (c[at.CHILDREN] + c[at.CHILDREN + 1] * x.stock) * x.stock


@inlined
def of_marriage(c: Rows, x: State, years: Vector) -> Vector:
    return (c[at.CHILDREN + 2] + c[at.CHILDREN + 3] * x.stock) * x.stock + c[at.DURATION] * years


@inlined
def matters(c: Rows, weight: Vector) -> bool:
    return anywhere(absolute(weight) > c[at.NEGLIGIBLE])


@inlined
def credit_wage_shocks(z: Rows, by_part: Vector, by_full: Vector, sums: Rows, score: Rows) -> None:
    """Given the slopes by the two log wages at this draw."""
    sums[BY_PART_WAGE] += by_part
    sums[BY_FULL_WAGE] += by_full
    score[at.L31] += by_part * z[at.Z_HOME]
    score[at.L32] += by_part * z[at.Z_GLOW]
    score[at.L33] += by_part * z[at.Z_PART]
    score[at.L43] += by_full * z[at.Z_PART]
    score[at.L44] += by_full * z[at.Z_FULL]


@inlined
def _consumption_slopes(
    c: Rows, floor: Floor, consumption: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """Its utility, and that utility's slopes by consumption, the exponent and log(top − 1)."""
    above = maximum(consumption, floor.top)
    power = exp2(floor.exponent * log2(above))
    per_dollar = 1.0 / above
    steepness = per_dollar * (1.0 / c[at.RAMP_LENGTH])
    height = maximum(1.0 + (consumption - above) * steepness, 0.0)  # From 0 to 1 up the ramp.
    utility = (1.0 + (power - 1.0) * height) * floor.inverse
    on_ramp = where(height > 0.0, floor.slope, 0.0)
    marginal = where(consumption > floor.top, power * per_dollar, on_ramp)
    by_exponent = (power * log(above) * height - utility) * floor.inverse
    by_ramp = (1.0 - per_dollar) * (power * height - marginal * consumption)
    return utility, marginal, by_exponent, where(consumption > floor.top, 0.0, by_ramp)


@inlined
def tally(
    c: Rows, x: State, budget: Budget, z: Rows, his_wage: Vector, code: Vector, weight: Vector,
    sums: Rows, score: Rows,
) -> Vector:  # fmt: skip
    """Add `weight` times the gradient of a choice's utility, and return its slope by his log wage.

    The terms that are the same at every draw go to `sums`, for `credit` to finish.
    """
    k, married, birth, volunteers, part, full = decode(code)
    unpaid = 1.0 - part - full
    part_wage = where(part, budget.earnings[1] * z[at.FACTOR + 1], 0.0)
    full_wage = where(full, budget.earnings[2] * z[at.FACTOR + 2], 0.0)
    rate = where(part, c[at.CARE + 1], where(full, c[at.CARE + 2], c[at.CARE]))
    rate += volunteers * c[at.CARE + 3]
    income = unpaid * budget.earnings[0] + part_wage + full_wage + married * his_wage
    net = income - rate * budget.care - birth * c[at.BIRTH_COST]
    share = where(married, c[at.SHARE], 1.0)
    without, having = budget.floors
    top, slope = where(birth, having.top, without.top), where(birth, having.slope, without.slope)
    floor = Floor(top, without.at_top, slope, without.exponent, without.inverse)
    utility, marginal, by_exponent, by_ramp = _consumption_slopes(c, floor, share * net)

    effort = c[at.EFFORT]
    for state in range(1, 6):
        effort = where(equals(k, state), c[at.EFFORT + state], effort)
        score[at.EFFORT + state] += where(equals(k, state), weight * utility, 0.0)
    score[at.EXPONENT] += weight * effort * by_exponent
    score[at.SMOOTHING] += weight * effort * by_ramp
    by_consumption = weight * effort * marginal
    score[at.SHARE] += by_consumption * married * net
    by_dollar = by_consumption * share
    score[at.BENEFIT] += by_dollar * unpaid
    score[at.BIRTH_COST] -= by_dollar * birth
    score[at.OLDER] -= by_dollar * rate * x.old
    by_rate = by_dollar * budget.care
    score[at.CARE] -= by_rate * unpaid
    score[at.CARE + 1] -= by_rate * part
    score[at.CARE + 2] -= by_rate * full
    score[at.CARE + 3] -= by_rate * volunteers
    credit_wage_shocks(z, by_dollar * part_wage, by_dollar * full_wage, sums, score)
    score[at.L11] += where(equals(k, 0), weight, 0.0) * z[at.Z_HOME]
    score[at.L21] += weight * volunteers * z[at.Z_HOME]
    score[at.L22] += weight * volunteers * z[at.Z_GLOW]
    sums[ALL] += weight
    sums[VOLUNTEERS] += weight * volunteers
    sums[PART] += weight * part
    sums[FULL] += weight * full
    sums[MARRIED] += weight * married
    sums[BIRTH] += weight * birth
    return by_dollar * married * his_wage


@loop
def credit(x: State, years_married: Vector, sums: Rows, score: Rows) -> None:
    """Add the gradient that `sums` stands for, and clear them."""
    part, full = sums[BY_PART_WAGE], sums[BY_FULL_WAGE]
    score[at.PT_CONSTANT] += part
    score[at.PT_XV] += part * x.xv
    score[at.PT_XP] += part * x.xp
    score[at.PT_XP2] += part * x.xp * x.xp
    score[at.PT_XF] += part * x.xf
    score[at.FT_CONSTANT] += full
    score[at.FT_XV] += full * x.xv
    score[at.FT_XP] += full * x.xp
    score[at.FT_XF] += full * x.xf
    score[at.FT_XF2] += full * x.xf * x.xf
    score[at.GLOW] += sums[VOLUNTEERS]
    score[at.GLOW_AGE] += sums[VOLUNTEERS] * x.age
    score[at.GLOW_YOUNG] += sums[VOLUNTEERS] * x.young
    score[at.GLOW_OLD] += sums[VOLUNTEERS] * x.old
    score[at.DURATION] += sums[MARRIED] * years_married
    score[at.CHILDREN] += sums[ALL] * x.stock
    score[at.CHILDREN + 1] += sums[ALL] * x.stock * x.stock
    score[at.CHILDREN + 2] += sums[MARRIED] * x.stock
    score[at.CHILDREN + 3] += sums[MARRIED] * x.stock * x.stock
    for row in range(SUMS):
        sums[row] = 0.0
