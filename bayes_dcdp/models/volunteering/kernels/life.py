"""A woman's state and her husband's wage (equations 7 and 9 to 11), and how a year moves them.

`c` is a cell's coefficients and `life` is a life, both as rows in the order of `layout`.
"""

from typing import NamedTuple

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.vectors import Rows, Vector, equals, splat, where
from bayes_dcdp.solvers.kernel import inlined


class State(NamedTuple):
    age: int
    xv: Vector  # Years of volunteering, part-time and full-time work.
    xp: Vector
    xf: Vector
    young: Vector  # Children of up to 6, of 7 to 18, and in all.
    old: Vector
    stock: Vector


class Husband(NamedTuple):
    """Or a suitor, to whom she has been married for no years."""

    years: Vector
    level: Vector
    drift: Vector
    drift_slope: Vector


class Choice(NamedTuple):
    """Employment, and flags."""

    k: Vector
    married: Vector
    birth: Vector
    volunteers: Vector
    part: Vector
    full: Vector


@inlined
def decode(code: Vector) -> Choice:
    birth = code > 11.5
    married = code - 12.0 * birth > 5.5
    k = code - 12.0 * birth - 6.0 * married
    both = k > 3.5
    paid = where(both, k - 2.0, k)
    return Choice(k, married, birth, both + equals(k, 1), equals(paid, 2), equals(paid, 3))


@inlined
def state_of(life: Rows, age: int) -> State:
    young, old = splat(life, 0.0), splat(life, 0.0)
    for ago in range(at.YOUNG_YEARS):
        young += life[at.CONCEIVED + ago]
    for ago in range(at.YOUNG_YEARS, at.CHILD_YEARS):
        old += life[at.CONCEIVED + ago]
    return State(age, life[at.XV], life[at.XP], life[at.XF], young, old, life[at.STOCK])


@inlined
def husband_of(life: Rows) -> Husband:
    return Husband(life[at.YEARS_MARRIED], life[at.HIS_LEVEL], life[at.DRIFT], life[at.DRIFT_SLOPE])


@inlined
def state_after(life: Rows, x: State, k: int, birth: int) -> State:
    turn_seven = life[at.CONCEIVED + at.YOUNG_YEARS - 1]
    leave = life[at.CONCEIVED + at.CHILD_YEARS - 1]
    return State(
        x.age + 1,
        x.xv + at.VOLUNTEERS[k],
        x.xp + (at.STATUS[k] == 1),
        x.xf + (at.STATUS[k] == 2),
        x.young + birth - turn_seven,
        x.old + turn_seven - leave,
        x.stock + birth,
    )


@inlined
def advance(life: Rows, choice: Choice) -> None:
    life[at.XV] += choice.volunteers
    life[at.XP] += choice.part
    life[at.XF] += choice.full
    life[at.STOCK] += choice.birth
    life[at.WAS_MARRIED] = choice.married
    life[at.LAST_WORK] = choice.k
    for ago in range(at.CHILD_YEARS - 1, 0, -1):
        life[at.CONCEIVED + ago] = life[at.CONCEIVED + ago - 1]
    life[at.CONCEIVED] = choice.birth


@inlined
def mean_suitor(wage_equation: Rows, age: int) -> Vector:
    """Of his log wage, from the constant and the slopes by her age and its square."""
    return wage_equation[0] + (wage_equation[1] + wage_equation[2] * age) * age


@inlined
def a_year_on(c: Rows, he: Husband, innovation: Vector) -> Husband:
    persistence = c[at.H_PERSISTENCE]
    drift = persistence * he.drift + innovation
    return Husband(he.years + 1.0, he.level, drift, he.drift + persistence * he.drift_slope)


@inlined
def meet(c: Rows, life: Rows, age: int, effect: Vector, innovation: Vector) -> None:
    """Begin a year with her husband a year on or, if she is single, with a new suitor."""
    married, he = life[at.WAS_MARRIED], a_year_on(c, husband_of(life), innovation)
    level = mean_suitor(c + at.PROPOSAL, age) + c[at.PROPOSAL + 3] * effect
    life[at.YEARS_MARRIED] = married * he.years
    life[at.HIS_LEVEL] = where(married, he.level, level)
    life[at.HIS_DRAW] = effect
    life[at.DRIFT] = where(married, he.drift, innovation)
    life[at.DRIFT_SLOPE] = married * he.drift_slope


@inlined
def log_husband(c: Rows, age: int, he: Husband) -> Vector:
    growth = he.years * (c[at.H_AGE] + c[at.H_AGE2] * (2 * age - he.years))
    return he.level + growth + c[at.H_INNOVATION] * he.drift


@inlined
def credit_husband(c: Rows, age: int, he: Husband, weight: Vector, score: Rows) -> None:
    """Add `weight` times the gradient of his log wage, with his level held.

    The level's parameters then enter the score through its density, once for each suitor, and not
    through every later choice. That removes most of their simulation noise.
    """
    score[at.H_AGE] += weight * he.years
    score[at.H_AGE2] += weight * he.years * (2 * age - he.years)
    score[at.H_INNOVATION] += weight * he.drift
    score[at.H_PERSISTENCE] += weight * c[at.H_INNOVATION] * he.drift_slope


@inlined
def credit_mean_suitor(age: int, weight: Vector, score: Rows) -> None:
    score[at.H_CONSTANT] += weight
    score[at.H_AGE] += weight * age
    score[at.H_AGE2] += weight * (age * age)


@inlined
def job_chance(c: Rows, last_work: Vector) -> Vector:
    """The probability that full-time work is open to her."""
    otherwise = where(equals(last_work, 2), c[at.OFFER_PART_TIME], 1.0)
    return where(equals(last_work, 0), c[at.OFFER_AT_HOME], otherwise)


@inlined
def credit_job_chance(last_work: Vector, weight: Vector, score: Rows) -> None:
    score[at.OFFER_AT_HOME] += weight * equals(last_work, 0)
    score[at.OFFER_PART_TIME] += weight * equals(last_work, 2)
