"""A year's utility (equations 1 to 12) and its gradient.

Whatever is a `Lanes` differs across histories, including, in `credit`, the choice itself.
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import powers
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
    part_shift: Lanes  # What her type adds to the coefficients' constants, where lanes mix types.
    full_shift: Lanes
    floor: powers.Floor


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
        part + (c[at.PT_XP] + c[at.PT_XP2] * x.xp) * x.xp + x.part_shift,
        full + (c[at.FT_XF] + c[at.FT_XF2] * x.xf) * x.xf + x.full_shift,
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
    consumption, height = (
        powers.above_ramp(x.floor, share * net),
        powers.up_ramp(x.floor, share * net),
    )
    logged, inverse = powers.log(c, consumption), c[powers.INVERSE]
    top, effort = weight * powers.power(c, consumption), lanes.splat(0.0)
    raised = weight + (top - weight) * height
    for state in range(6):
        chosen = is_code(k, state)
        effort += chosen * c[at.EFFORT + state]
        add_to(out, row + at.EFFORT + state, chosen * raised * inverse)
    add_to(out, row + at.EXPONENT, effort * inverse * (top * height * logged - raised * inverse))
    on_ramp = where_negative(0.0 - height, (top - weight) * inverse * x.floor.steepness, 0.0)
    marginal = effort * where_negative(height - 1.0, on_ramp, top / consumption)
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


@inlined
def block_of(j: int) -> int:
    """Full-time + 2 × married. The offers open four sets of these blocks, numbered alike."""
    return (paid_status(j % 6) == 2) + 2 * (j // 12)


@inlined
def is_open(x: State, j: int) -> bool:
    return x.age <= at.LAST_CONCEPTION or j % 12 < 6


@inlined
def offer_rates(c: Floats1, last: Lanes, wed: Lanes) -> tuple[Lanes, Lanes]:
    """The chances that full-time work and marriage are open to her."""
    job = 1.0 + is_code(last, 0) * (c[at.OFFER_AT_HOME] - 1)
    job += is_code(last, 2) * (c[at.OFFER_PART_TIME] - 1)
    return job, wed + (1.0 - wed) * c[at.SUITOR]


@inlined
def chance_of(offers: int, job: Lanes, proposal: Lanes) -> Lanes:
    return (job if offers % 2 else 1.0 - job) * (proposal if offers // 2 else 1.0 - proposal)


@inlined
def credit_offers(
    c: Floats1, out: Floats1, row: int, last: Lanes, wed: Lanes, offers: int, weight: Lanes
) -> None:
    """Add `weight` times the gradient of the chance of one set of offers."""
    job, proposal = offer_rates(c, last, wed)
    by_job = weight * (2 * (offers % 2) - 1) * (proposal if offers // 2 else 1.0 - proposal)
    by_proposal = weight * (2 * (offers // 2) - 1) * (job if offers % 2 else 1.0 - job)
    add_to(out, row + at.OFFER_AT_HOME, by_job * is_code(last, 0))
    add_to(out, row + at.OFFER_PART_TIME, by_job * is_code(last, 2))
    add_to(out, row + at.SUITOR, by_proposal * (1.0 - wed))


@inlined
def with_wages(
    c: Floats1, x: State, home: Lanes, glow: Lanes, part: Lanes, full: Lanes, child: Lanes
) -> Draw:
    means, shocks = log_offers(c, x), wage_shocks(c, home, glow, part, full)
    part_wage, full_wage = lanes.exp(means[0] + shocks[0]), lanes.exp(means[1] + shocks[1])
    return Draw(home, glow, part, full, child, part_wage, full_wage)


@inlined
def utility_of(c: Floats1, x: State, z: Draw, he: Match, j: int) -> Lanes:
    k, b, m = j % 6, j // 6 % 2, j // 12
    net = net_income(c, x, z, k) + m * he.wage - b * c[at.BIRTH_COST]
    consumption = net * (c[at.SHARE] if m else 1.0)
    value = c[powers.SCALE + k] * powers.floored_power(c, x.floor, consumption)
    wed = children_utility(c, x.stock, 1) + c[at.DURATION] * he.duration
    value += taste_for(c, z, glow_of(c, x, z), k) + children_utility(c, x.stock, 0)
    return value + m * wed + b * z.child


@inlined
def next_match(
    c: Floats1, age: float, he: Match, wed: Lanes, effect: Lanes, innovation: Lanes
) -> Match:
    """Her husband a year on or, if she is single, a new suitor."""
    effect = wed * he.effect + (1.0 - wed) * effect
    drift = wed * c[at.H_PERSISTENCE] * he.drift + innovation
    slope = wed * (he.drift + c[at.H_PERSISTENCE] * he.drift_slope)
    wage = lanes.exp(log_husband(c, age, effect, drift))
    return Match(wed * (he.duration + 1.0), effect, drift, slope, wage)


@inlined
def next_state(
    c: Floats1, x: State, k: Lanes, birth: Lanes, turn_old: Lanes, leave: Lanes
) -> State:
    vol, part, full = parts_of(k)
    young, old = x.young + birth - turn_old, x.old + turn_old - leave
    return State(
        x.age + 1, x.xv + vol, x.xp + part, x.xf + full, young, old, x.stock + birth, x.part_shift,
        x.full_shift, powers.floor_for(c, young + old),
    )  # fmt: skip


@inlined
def at_first_age(c: Floats1) -> tuple[State, Match]:
    zero = lanes.splat(0.0)
    floor = powers.floor_for(c, zero)
    x = State(float(at.FIRST_AGE), zero, zero, zero, zero, zero, zero, zero, zero, floor)
    return x, Match(zero, zero, zero, zero, zero)


@inlined
def matters(weight: Lanes, least: Lanes) -> bool:
    return lanes.any_below(least - lanes.maximum(weight, 0.0 - weight), 0.0)
