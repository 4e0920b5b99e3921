"""The two-period look-ahead (equations 16 and 17).

For each of this year's choices j, with S draws of next year's shocks and offers integrated exactly,

    E[j] = mean_s Σ_offers P(offers) max_j' (U'[j'] + discount · γ · stocks two years on)
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import powers, utility
from bayes_dcdp.models.volunteering.kernels.utility import Draw, Match, State
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, rows, store, where_negative

# Rows kept for each draw: two wage factors, the suitor's and husband's wages, and the best
# unpaid choice, which this year's employment does not affect, for each of three households.
PART, FULL, SUITOR_WAGE, HUSBAND_WAGE, UNPAID, KEPT = 0, 1, 2, 3, 4, 10
# Rows of values: E by choice, and then its slopes in the chances of a job and of a suitor.
BY_JOB, BY_SUITOR, VALUES = 24, 48, 60
NEGLIGIBLE = 1e-10  # A weight, as a share of the probability that is being differentiated.


class Ahead(NamedTuple):
    """One year's look-ahead. `plans` are next year's best choices, which the gradient follows."""

    normals: Floats2
    kept: Floats1
    values: Floats1
    plans: Floats1


@helper
def new_ahead(normals: Floats2) -> Ahead:
    return Ahead(normals, rows(len(normals) * KEPT), rows(VALUES), rows(72 * len(normals)))


class Best(NamedTuple):
    value: Lanes
    code: Lanes


@inlined
def _better(a: Best, b: Best) -> Best:
    return Best(lanes.maximum(a.value, b.value), where_negative(a.value - b.value, b.code, a.code))


@inlined
def _option(c: Floats1, x: State, z: Draw, k: int, share: float, his: Lanes, reach: float) -> Best:
    """One employment state with the better conception choice, less what is common to all."""
    status, weight = utility.paid_status(k), c[powers.SCALE + k]
    extra = c[at.FUTURE] * utility.volunteers(k) + (c[at.FUTURE + status] if status else 0.0)
    taste = utility.taste_for(c, z, utility.glow_of(c, x, z), k) + reach * extra
    consumption = share * (utility.net_income(c, x, z, k) + his)
    raised = powers.floored_power(c, x.floor, consumption)
    best = Best(weight * raised + taste, lanes.splat(k))
    if x.age > at.LAST_CONCEPTION:
        return best
    gain, cost = z.child + reach * c[at.FUTURE + 4], share * c[at.BIRTH_COST]
    # By concavity a birth loses at least its cost times marginal utility, which mostly settles it.
    above = powers.above_ramp(x.floor, consumption)
    margin = lanes.minimum(above - x.floor.top, cost) * c[at.EFFORT + k] * raised - gain * above
    unsettled = where_negative(0.0 - powers.up_ramp(x.floor, consumption), margin, 0.0)
    after = lanes.splat(1.0)  # Right at the floor, and too low to be chosen above it.
    if cost < 0 or c[at.EXPONENT] > 1 or c[at.EFFORT + k] < 0 or lanes.any_below(unsettled, 0.0):
        after = powers.floored_power(c, x.floor, consumption - cost)
    return _better(best, Best(weight * after + taste + gain, best.code + 6.0))


@inlined
def _pair(
    c: Floats1, x: State, z: Draw, status: int, married: bool, his: Lanes, reach: float
) -> Best:
    """A paid status with and without volunteering."""
    share = c[at.SHARE] if married else 1.0
    plain, giving = (0, 1) if status == 0 else (1 + status, 3 + status)
    without = _option(c, x, z, plain, share, his, reach)
    return _better(without, _option(c, x, z, giving, share, his, reach))


@inlined
def _draw(normals: Floats2, s: int, part: Lanes, full: Lanes) -> Draw:
    splat = lanes.splat
    return Draw(
        splat(normals[s, 0]), splat(normals[s, 1]), splat(normals[s, 2]), splat(normals[s, 3]),
        splat(normals[s, 4]), part, full,
    )  # fmt: skip


@inlined
def _drawn_match(
    c: Floats1, normals: Floats2, s: int, he: Match, stays: bool, wage: Lanes
) -> Match:
    if stays:
        rho = c[at.H_PERSISTENCE]
        drift = rho * he.drift + normals[s, 6]
        return Match(he.duration + 1.0, he.effect, drift, he.drift + rho * he.drift_slope, wage)
    zero = lanes.splat(0.0)
    return Match(zero, lanes.splat(normals[s, 5]), lanes.splat(normals[s, 6]), zero, wage)


@inlined
def _household(
    c: Floats1,
    x: State,
    z: Draw,
    kept: Floats1,
    row: int,
    kind: int,
    bonus: Lanes,
    reach: float,
    fresh: bool,
) -> tuple[Best, Best]:
    """Single (0), with a suitor (1) or with her husband (2): without and with a full-time offer."""
    his = load(kept, row + SUITOR_WAGE + kind - 1) if kind else lanes.splat(0.0)
    slot = row + UNPAID + 2 * kind
    if fresh:
        unpaid = _pair(c, x, z, 0, kind > 0, his, reach)
        store(kept, slot, unpaid.value)
        store(kept, slot + 1, unpaid.code)
    unpaid = Best(load(kept, slot), load(kept, slot + 1))
    some = _better(unpaid, _pair(c, x, z, 1, kind > 0, his, reach))
    every = _better(some, _pair(c, x, z, 2, kind > 0, his, reach))
    wed = 12.0 * (kind > 0)
    return Best(some.value + bonus, some.code + wed), Best(every.value + bonus, every.code + wed)


@inlined
def _offer_slot(k: int) -> int:
    return at.OFFER_AT_HOME if k == 0 else at.OFFER_PART_TIME if k == 2 else -1


@inlined
def _following(c: Floats1, x: State, j: int, turn_old: Lanes, leave: Lanes) -> State:
    return utility.next_state(c, x, lanes.splat(j % 6), lanes.splat(j // 6), turn_old, leave)


@loop
def _after_choice(c: Floats1, ahead: Ahead, x: State, he: Match, j: int) -> None:
    """E for employment and conception j, which lead to x, in both marital states."""
    normals, kept, value, plans = ahead
    count, reach, fresh = len(normals), c[at.DISCOUNT] * (x.age < at.LAST_AGE), j % 6 == 0
    part, full = utility.log_offers(c, x)
    part, full = lanes.exp(part), lanes.exp(full)
    wed = utility.children_utility(c, x.stock, 1) + reach * c[at.FUTURE + 3]
    staying = wed + (c[at.DURATION] + reach * c[at.FUTURE + 3]) * (he.duration + 1.0)
    slot = _offer_slot(j % 6)
    offer, suitor = c[slot] if slot > 0 else 1.0, c[at.SUITOR]
    stocks = c[at.FUTURE] * x.xv + c[at.FUTURE + 1] * x.xp + c[at.FUTURE + 2] * x.xf
    common = utility.children_utility(c, x.stock, 0) + reach * (stocks + c[at.FUTURE + 4] * x.stock)
    store(value, j, common)
    store(value, j + 12, common)
    for s in range(count):
        row = s * KEPT
        z = _draw(normals, s, part * load(kept, row + PART), full * load(kept, row + FULL))
        alone = _household(c, x, z, kept, row, 0, lanes.splat(0.0), reach, fresh)
        courted = _household(c, x, z, kept, row, 1, wed, reach, fresh)
        married = _household(c, x, z, kept, row, 2, staying, reach, fresh)
        for offered in range(0 if slot > 0 else 1, 2):
            chance = (offer if offered else 1 - offer) / count
            single = alone[offered]
            best, stay = _better(single, courted[offered]), _better(single, married[offered])
            expected = single.value + suitor * (best.value - single.value)
            add_to(value, j, chance * expected)
            add_to(value, j + 12, chance * stay.value)
            add_to(value, BY_SUITOR + j, chance * (best.value - single.value))
            add_to(value, BY_JOB + j, (2 * offered - 1) / count * expected)
            add_to(value, BY_JOB + j + 12, (2 * offered - 1) / count * stay.value)
            plan = 6 * (j * count + s) + 3 * offered
            store(plans, plan, single.code)
            store(plans, plan + 1, best.code)
            store(plans, plan + 2, stay.code)


@loop
def look_ahead(
    c: Floats1, ahead: Ahead, x: State, he: Match, turn_old: Lanes, leave: Lanes
) -> None:
    normals, kept = ahead.normals, ahead.kept
    ahead.values[:] = 0.0
    if x.age == at.LAST_AGE:
        return
    for s in range(len(normals)):
        z = _draw(normals, s, x.xv, x.xv)
        part, full = utility.wage_shocks(c, z.home, z.glow, z.part, z.full)
        store(kept, s * KEPT + PART, lanes.exp(part))
        store(kept, s * KEPT + FULL, lanes.exp(full))
        for stays in range(2):
            him = _drawn_match(c, normals, s, he, stays > 0, he.wage)
            wage = lanes.exp(utility.log_husband(c, x.age + 1, him.effect, him.drift))
            store(kept, s * KEPT + SUITOR_WAGE + stays, wage)
    for j in range(12 if x.age <= at.LAST_CONCEPTION else 6):
        _after_choice(c, ahead, _following(c, x, j, turn_old, leave), he, j)


@loop
def _credit_choice(
    c: Floats1, ahead: Ahead, x: State, he: Match, j: int, weight: Lanes, out: Floats1, row: int
) -> None:
    normals, kept, value, plans = ahead
    count, stays, slot = len(normals), j >= 12, _offer_slot(j % 6)
    part, full = utility.log_offers(c, x)
    part, full = lanes.exp(part), lanes.exp(full)
    offer, suitor = c[slot] if slot > 0 else 1.0, c[at.SUITOR]
    if slot > 0:
        add_to(out, row + slot, weight * load(value, BY_JOB + j))
    if not stays:
        add_to(out, row + at.SUITOR, weight * load(value, BY_SUITOR + j))
    for s in range(count):
        own = s * KEPT
        z = _draw(normals, s, part * load(kept, own + PART), full * load(kept, own + FULL))
        him = _drawn_match(c, normals, s, he, stays, load(kept, own + SUITOR_WAGE + stays))
        for offered in range(0 if slot > 0 else 1, 2):
            chance = (offer if offered else 1 - offer) / count
            for branch in range(2 * stays, 2 + stays):
                code = load(plans, 6 * (j % 12 * count + s) + 3 * offered + branch)
                share = chance * (1.0 if stays else suitor if branch else 1 - suitor)
                utility.credit(c, out, row, x, z, him, code, share * weight, x.age < at.LAST_AGE)


@loop
def credit_look_ahead(
    c: Floats1, ahead: Ahead, x: State, he: Match, turn_old: Lanes, leave: Lanes, weights: Floats1,
    least: Lanes, out: Floats1, row: int,
) -> None:  # fmt: skip
    """Add the gradient of Σ_j weights[j] · discount · E[j], leaving out weights under `least`."""
    for j in range(24 if x.age < at.LAST_AGE else 0):
        weight = load(weights, j)
        if utility.matters(weight, least):
            add_to(out, row + at.DISCOUNT, weight * load(ahead.values, j))
            following = _following(c, x, j % 12, turn_old, leave)
            _credit_choice(c, ahead, following, he, j, c[at.DISCOUNT] * weight, out, row)
