"""The two-period look-ahead (equations 16 and 17).

For each of this year's choices j, with S draws of next year's shocks and offers integrated exactly,

    E[j] = mean_s Σ_offers P(offers) max_j' (U'[j'] + discount · γ · stocks two years on)
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import utility
from bayes_dcdp.models.volunteering.kernels.utility import Draw, Match, State
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, store, where_negative

# Rows kept for each draw: two wage factors, the suitor's and husband's wages, and the best
# unpaid choice, which this year's employment does not affect, for each of three households.
PART, FULL, SUITOR_WAGE, HUSBAND_WAGE, UNPAID, KEPT = 0, 1, 2, 3, 4, 10


class Best(NamedTuple):
    value: Lanes
    code: Lanes


@inlined
def _better(a: Best, b: Best) -> Best:
    return Best(lanes.maximum(a.value, b.value), where_negative(a.value - b.value, b.code, a.code))


@inlined
def _option(c: Floats1, x: State, z: Draw, k: int, share: float, his: Lanes, reach: float) -> Best:
    """One employment state with the better conception choice, less what is common to all."""
    status, weight = utility.paid_status(k), c[at.EFFORT + k] / c[at.EXPONENT]
    extra = c[at.FUTURE] * utility.volunteers(k) + (c[at.FUTURE + status] if status else 0.0)
    taste = utility.taste_for(c, z, utility.glow_of(c, x, z), k) + reach * extra
    consumption = lanes.maximum(share * (utility.net_income(c, x, z, k) + his), 1.0)
    raised = utility.power(c, consumption)
    best = Best(weight * raised + taste, lanes.splat(k))
    if x.age > at.LAST_CONCEPTION:
        return best
    gain, cost = z.child + reach * c[at.FUTURE + 4], share * c[at.BIRTH_COST]
    # By concavity a birth loses at least its cost times marginal utility, which mostly settles it.
    margin = lanes.minimum(consumption - 1.0, cost) * c[at.EFFORT + k] * raised - gain * consumption
    if cost < 0 or c[at.EXPONENT] > 1 or weight * c[at.EXPONENT] < 0:
        after = utility.power(c, share * (utility.net_income(c, x, z, k) + his) - cost)
    elif lanes.any_below(where_negative(1.0 - consumption, margin, 0.0), 0.0):
        after = utility.power(c, consumption - cost)
    else:
        after = lanes.splat(1.0)  # Right at the floor, and too low to be chosen above it.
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
def _next_match(c: Floats1, normals: Floats2, s: int, he: Match, stays: bool, wage: Lanes) -> Match:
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


@loop
def _after_choice(
    c: Floats1, normals: Floats2, x: State, he: Match, k: int, j: int, kept: Floats1, value: Floats1,
    slopes: Floats1,
) -> None:  # fmt: skip
    """E and its gradient for employment k and next year's state x, in both marital states."""
    count, future = len(normals), x.age < at.LAST_AGE
    reach = c[at.DISCOUNT] * future
    part, full = utility.log_offers(c, x)
    part, full = lanes.exp(part), lanes.exp(full)
    wed = utility.children_utility(c, x.stock, 1) + reach * c[at.FUTURE + 3]
    staying = wed + (c[at.DURATION] + reach * c[at.FUTURE + 3]) * (he.duration + 1.0)
    slot = at.OFFER_AT_HOME if k == 0 else at.OFFER_PART_TIME if k == 2 else -1
    offer, suitor = c[slot] if slot > 0 else 1.0, c[at.SUITOR]
    stocks = c[at.FUTURE] * x.xv + c[at.FUTURE + 1] * x.xp + c[at.FUTURE + 2] * x.xf
    common = utility.children_utility(c, x.stock, 0) + reach * (stocks + c[at.FUTURE + 4] * x.stock)
    store(value, j, common)
    store(value, j + 12, common)
    for s in range(count):
        row = s * KEPT
        z = _draw(normals, s, part * load(kept, row + PART), full * load(kept, row + FULL))
        alone = _household(c, x, z, kept, row, 0, lanes.splat(0.0), reach, k == 0)
        courted = _household(c, x, z, kept, row, 1, wed, reach, k == 0)
        married = _household(c, x, z, kept, row, 2, staying, reach, k == 0)
        for offered in range(0 if slot > 0 else 1, 2):
            chance = (offer if offered else 1 - offer) / count
            single = alone[offered]
            best, stay = _better(single, courted[offered]), _better(single, married[offered])
            expected = single.value + suitor * (best.value - single.value)
            add_to(value, j, chance * expected)
            add_to(value, j + 12, chance * stay.value)
            if len(slopes) == 0:
                continue
            here, there = j * at.COEFFICIENTS, (j + 12) * at.COEFFICIENTS
            add_to(slopes, here + at.SUITOR, chance * (best.value - single.value))
            if slot > 0:
                add_to(slopes, here + slot, (2 * offered - 1) / count * expected)
                add_to(slopes, there + slot, (2 * offered - 1) / count * stay.value)
            for branch in range(3):
                stays = branch == 2
                him = _next_match(c, normals, s, he, stays, load(kept, row + SUITOR_WAGE + stays))
                code = stay.code if stays else best.code if branch else single.code
                weight = lanes.splat(chance * (1.0 if stays else suitor if branch else 1 - suitor))
                utility.credit(c, slopes, there if stays else here, x, z, him, code, weight, future)


@loop
def look_ahead(
    c: Floats1, normals: Floats2, x: State, he: Match, turn_old: Lanes, leave: Lanes, kept: Floats1,
    value: Floats1, slopes: Floats1,
) -> None:  # fmt: skip
    """Fill `value` [24] and, unless it is empty, `slopes` [24, coefficients]."""
    value[:] = 0.0
    slopes[:] = 0.0
    if x.age == at.LAST_AGE:
        return
    for s in range(len(normals)):
        z = _draw(normals, s, x.xv, x.xv)
        part, full = utility.wage_shocks(c, z.home, z.glow, z.part, z.full)
        store(kept, s * KEPT + PART, lanes.exp(part))
        store(kept, s * KEPT + FULL, lanes.exp(full))
        for stays in range(2):
            him = _next_match(c, normals, s, he, stays > 0, he.wage)
            wage = lanes.exp(utility.log_husband(c, x.age + 1, him.effect, him.drift))
            store(kept, s * KEPT + SUITOR_WAGE + stays, wage)
    for b in range(1 + (x.age <= at.LAST_CONCEPTION)):
        for k in range(6):
            status = utility.paid_status(k)
            ahead = State(
                x.age + 1, x.xv + 1.0 * utility.volunteers(k), x.xp + 1.0 * (status == 1),
                x.xf + 1.0 * (status == 2), x.young + b - turn_old, x.old + turn_old - leave, x.stock + b,
            )  # fmt: skip
            _after_choice(c, normals, ahead, he, k, k + 6 * b, kept, value, slopes)
