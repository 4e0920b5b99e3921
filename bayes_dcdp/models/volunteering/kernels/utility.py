"""A year's utility (equations 1 to 12) and its gradient.

Whatever is a `Lanes` differs across histories, including, in `credit`, the choice itself.
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, inlined
from bayes_dcdp.solvers.lanes import Lanes, add_to, where_negative


class State(NamedTuple):
    age: float
    xv: Lanes
    xp: Lanes
    xf: Lanes
    young: Lanes
    old: Lanes
    stock: Lanes


class Match(NamedTuple):
    """A husband or suitor. His effect and AR(1) term are in standard deviations."""

    duration: Lanes
    effect: Lanes
    drift: Lanes
    drift_slope: Lanes  # By the persistence.
    wage: Lanes


class Draw(NamedTuple):
    """Standard normals, and the two wage offers that they give."""

    home: Lanes
    glow: Lanes
    part: Lanes
    full: Lanes
    child: Lanes
    part_wage: Lanes
    full_wage: Lanes


@inlined
def log_offers(c: Floats1, x: State) -> tuple[Lanes, Lanes]:
    """Before their shocks."""
    part = c[at.PT_CONSTANT] + c[at.PT_XV] * x.xv + c[at.PT_XF] * x.xf
    full = c[at.FT_CONSTANT] + c[at.FT_XV] * x.xv + c[at.FT_XP] * x.xp
    return (
        part + (c[at.PT_XP] + c[at.PT_XP2] * x.xp) * x.xp,
        full + (c[at.FT_XF] + c[at.FT_XF2] * x.xf) * x.xf,
    )


@inlined
def wage_shocks(
    c: Floats1, home: Lanes, glow: Lanes, part: Lanes, full: Lanes
) -> tuple[Lanes, Lanes]:
    part_time = c[at.L31] * home + c[at.L32] * glow + c[at.L33] * part
    return part_time, c[at.L43] * part + c[at.L44] * full


@inlined
def log_husband(c: Floats1, age: float, effect: Lanes, drift: Lanes) -> Lanes:
    level = c[at.H_CONSTANT] + (c[at.H_AGE] + c[at.H_AGE2] * age) * age
    return level + c[at.H_EFFECT] * effect + c[at.H_INNOVATION] * drift


@inlined
def glow_of(c: Floats1, x: State, z: Draw) -> Lanes:
    level = c[at.GLOW] + c[at.GLOW_AGE] * x.age + c[at.GLOW_YOUNG] * x.young
    level += c[at.GLOW_OLD] * x.old
    return level + c[at.L21] * z.home + c[at.L22] * z.glow


@inlined
def children_utility(c: Floats1, stock: Lanes, married: int) -> Lanes:
    """Everyone's part, or what marriage adds."""
    return (c[at.CHILDREN + 2 * married] + c[at.CHILDREN + 2 * married + 1] * stock) * stock


@inlined
def power(c: Floats1, consumption: Lanes) -> Lanes:
    """With the floor of one dollar."""
    return lanes.exp(c[at.EXPONENT] * lanes.log(lanes.maximum(consumption, 1.0)))


@inlined
def split(code: Lanes, size: float) -> tuple[Lanes, Lanes]:
    """Whether the code is at least `size`, and what is left of it."""
    flag = where_negative(code - (size - 0.5), 0.0, 1.0)
    return flag, code - size * flag


@inlined
def is_code(code: Lanes, value: float) -> Lanes:
    return where_negative((code - value) * (code - value) - 0.25, 1.0, 0.0)


@inlined
def parts_of(k: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Volunteers, part-time and full-time, as 0 or 1."""
    both, single = split(k, 4.0)
    paid, rest = split(single + 2.0 * both, 2.0)
    return both + (1.0 - paid) * rest, paid * (1.0 - rest), paid * rest


@inlined
def credit_wage(out: Floats1, row: int, x: State, z: Draw, part: Lanes, full: Lanes) -> None:
    """Add the gradients of the two log offers, times their weights."""
    add_to(out, row + at.PT_CONSTANT, part)
    add_to(out, row + at.PT_XV, part * x.xv)
    add_to(out, row + at.PT_XP, part * x.xp)
    add_to(out, row + at.PT_XP2, part * x.xp * x.xp)
    add_to(out, row + at.PT_XF, part * x.xf)
    add_to(out, row + at.FT_CONSTANT, full)
    add_to(out, row + at.FT_XV, full * x.xv)
    add_to(out, row + at.FT_XP, full * x.xp)
    add_to(out, row + at.FT_XF, full * x.xf)
    add_to(out, row + at.FT_XF2, full * x.xf * x.xf)
    add_to(out, row + at.L31, part * z.home)
    add_to(out, row + at.L32, part * z.glow)
    add_to(out, row + at.L33, part * z.part)
    add_to(out, row + at.L43, full * z.part)
    add_to(out, row + at.L44, full * z.full)


@inlined
def credit_husband(
    c: Floats1, out: Floats1, row: int, age: float, he: Match, weight: Lanes
) -> None:
    add_to(out, row + at.H_CONSTANT, weight)
    add_to(out, row + at.H_AGE, weight * age)
    add_to(out, row + at.H_AGE2, weight * (age * age))
    add_to(out, row + at.H_EFFECT, weight * he.effect)
    add_to(out, row + at.H_INNOVATION, weight * he.drift)
    add_to(out, row + at.H_PERSISTENCE, weight * c[at.H_INNOVATION] * he.drift_slope)


@inlined
def credit(
    c: Floats1,
    out: Floats1,
    row: int,
    x: State,
    z: Draw,
    he: Match,
    code: Lanes,
    weight: Lanes,
    future: bool,
) -> None:
    """Add `weight` times the gradient of a choice's utility and, if `future`, of equation 17."""
    married, rest = split(code, 12.0)
    birth, k = split(rest, 6.0)
    vol, part, full = parts_of(k)
    unpaid, care = 1.0 - part - full, x.young + c[at.OLDER] * x.old
    rate = (
        unpaid * c[at.CARE] + part * c[at.CARE + 1] + full * c[at.CARE + 2] + vol * c[at.CARE + 3]
    )
    income = unpaid * c[at.BENEFIT] + part * z.part_wage + full * z.full_wage + married * he.wage
    net = income - rate * care - birth * c[at.BIRTH_COST]
    share = 1.0 + married * (c[at.SHARE] - 1.0)
    consumption = lanes.maximum(share * net, 1.0)
    logged, inverse = lanes.log(consumption), 1 / c[at.EXPONENT]
    raised, effort = weight * lanes.exp(c[at.EXPONENT] * logged), lanes.splat(0.0)
    for state in range(6):
        chosen = is_code(k, state)
        effort += chosen * c[at.EFFORT + state]
        add_to(out, row + at.EFFORT + state, chosen * raised * inverse)
    add_to(out, row + at.EXPONENT, effort * raised * inverse * (logged - inverse))
    marginal = where_negative(share * net - 1.0, 0.0, effort * raised / consumption)
    add_to(out, row + at.SHARE, marginal * married * net)
    dollar = marginal * share
    add_to(out, row + at.BENEFIT, dollar * unpaid)
    credit_wage(out, row, x, z, dollar * part * z.part_wage, dollar * full * z.full_wage)
    credit_husband(c, out, row, x.age, he, dollar * married * he.wage)
    spent = 0.0 - dollar
    add_to(out, row + at.BIRTH_COST, spent * birth)
    add_to(out, row + at.CARE, spent * care * unpaid)
    add_to(out, row + at.CARE + 1, spent * care * part)
    add_to(out, row + at.CARE + 2, spent * care * full)
    add_to(out, row + at.CARE + 3, spent * care * vol)
    add_to(out, row + at.OLDER, spent * rate * x.old)
    giving, wed = weight * vol, weight * married
    add_to(out, row + at.L11, (weight * unpaid - giving * unpaid) * z.home)
    add_to(out, row + at.L21, giving * z.home)
    add_to(out, row + at.L22, giving * z.glow)
    add_to(out, row + at.GLOW, giving)
    add_to(out, row + at.GLOW_AGE, giving * x.age)
    add_to(out, row + at.GLOW_YOUNG, giving * x.young)
    add_to(out, row + at.GLOW_OLD, giving * x.old)
    add_to(out, row + at.DURATION, wed * he.duration)
    add_to(out, row + at.CHILDREN, weight * x.stock)
    add_to(out, row + at.CHILDREN + 1, weight * x.stock * x.stock)
    add_to(out, row + at.CHILDREN + 2, wed * x.stock)
    add_to(out, row + at.CHILDREN + 3, wed * x.stock * x.stock)
    if future:
        duration = married * (he.duration + 1.0)
        stocks = x.xv + vol, x.xp + part, x.xf + full, duration, x.stock + birth
        for i in range(5):
            add_to(out, row + at.FUTURE + i, weight * c[at.DISCOUNT] * stocks[i])
            add_to(out, row + at.DISCOUNT, weight * c[at.FUTURE + i] * stocks[i])


@inlined
def paid_status(k: int) -> int:
    """0 unpaid, 1 part-time, 2 full-time."""
    return 0 if k < 2 else 1 + k % 2


@inlined
def volunteers(k: int) -> bool:
    return k == 1 or k > 3


@inlined
def net_income(c: Floats1, x: State, z: Draw, k: int) -> Lanes:
    """Her own, less childcare."""
    status = paid_status(k)
    own = lanes.splat(c[at.BENEFIT]) if status == 0 else z.part_wage if status == 1 else z.full_wage
    rate = c[at.CARE + status] + c[at.CARE + 3] * volunteers(k)
    return own - rate * (x.young + c[at.OLDER] * x.old)


@inlined
def taste_for(c: Floats1, z: Draw, glow: Lanes, k: int) -> Lanes:
    return c[at.L11] * z.home if k == 0 else glow if volunteers(k) else lanes.splat(0.0)
