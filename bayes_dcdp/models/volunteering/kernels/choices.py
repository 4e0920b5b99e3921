"""The probabilities of a year's 24 choices with the transitory shocks averaged out.

Both offers and the shock to conceiving are integrated exactly. The other four shocks are averaged
over a set of draws. At each, work and marriage are a logit in their values over the temperature,
which is built up from binary logits so that the four menus that the offers allow share its nodes:

    value = temperature × log(exp(left / temperature) + exp(right / temperature))
    P(conceives | menu) = Φ((the menu's value with a birth − its value without) / σ)

σ² is the variance of the shock to conceiving, 1, plus that which a logit adds at this temperature.

The temperature keeps pace with the exponent, in the gradient too. Were it held, a higher exponent
would scale utility up against it, and the data would favour that merely for smoothing less.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import life as lives
from bayes_dcdp.models.volunteering.kernels import look_ahead, utility
from bayes_dcdp.models.volunteering.kernels.life import State
from bayes_dcdp.models.volunteering.kernels.look_ahead import Ahead
from bayes_dcdp.models.volunteering.kernels.vectors import (
    Rows,
    Vector,
    absolute,
    exp,
    log,
    maximum,
    normal_tail,
    splat,
    where,
)
from bayes_dcdp.solvers.kernel import inlined, loop

# The tree, given conception. Its leaves are 0 to 11, at k + 6 m. Node 12 + i joins the i-th pair.
_LEAVES, _SIZE = 12, 24
_CHILDREN = np.array(
    [
        *[(0, 1), (2, 4), (3, 5), (6, 7), (8, 10), (9, 11)],  # Whether to volunteer.
        *[(12, 13), (15, 16)],  # Unpaid or part-time.
        *[(18, 14), (19, 17)],  # Those or full-time.
        *[(18, 19), (20, 21)],  # Single or married, without and with a full-time offer.
    ]
)
_ROOTS = np.array([18, 20, 22, 23])  # By menu: a full-time offer + 2 × marriage being open.
# A tree's rows: each node's probability, and its children's shares of it.
_LEFT, _RIGHT, _TREE = _SIZE - _LEAVES, _SIZE, _SIZE + 2 * _LEAVES
# A draw's rows go on with the density of her reported wage by paid status; by menu the probabilities
# of not conceiving and of conceiving, and their slopes by the gain from a birth and by the log of the
# shock's s.d., negated; the two trees; and the values of their leaves.
_FIT = at.DRAW
_CONCEIVES = _FIT + 3
_TREES = _CONCEIVES + 4 * 4
_VALUES = _TREES + 2 * _TREE
_EACH = _VALUES + 2 * _LEAVES


class Solver(NamedTuple):
    ahead: Ahead
    count: int  # Of this year's draws.
    joint: Rows  # By choice: its probability, times the density of her reported wage.
    menus: Rows  # Their probabilities.
    values: Rows  # Of both trees' nodes. In the gradient, their expected payoffs.
    slopes: Rows  # By the values of a tree's nodes.
    weights: Rows  # Slopes by the choices' values, summed over the draws.
    sums: Rows
    draws: Rows


@inlined
def rows_needed(count: int) -> int:
    return 24 + 4 + 3 * _SIZE + 24 + utility.SUMS + count * _EACH


@inlined
def new_solver(ahead: Ahead, count: int, space: Rows) -> Solver:
    menus = space + 24
    values = menus + 4
    slopes = values + 2 * _SIZE
    weights = slopes + _SIZE
    sums = weights + 24
    return Solver(ahead, count, space, menus, values, slopes, weights, sums, sums + utility.SUMS)


@inlined
def _suitor_draw(c: Rows, life: Rows, age: int) -> tuple[Vector, Vector]:
    """His level in s.d., and its density over that of the proposal from which it was drawn."""
    drawn, proposed_sd = life[at.HIS_DRAW], c[at.PROPOSAL + 3]
    shift = lives.mean_suitor(c + at.PROPOSAL, age) - lives.mean_suitor(c + at.H_CONSTANT, age)
    standard = (shift + proposed_sd * drawn) / c[at.H_EFFECT]
    ratio = exp(0.5 * (drawn * drawn - standard * standard)) * proposed_sd / c[at.H_EFFECT]
    return standard, ratio


@inlined
def _marriage_open(c: Rows, life: Rows, age: int) -> tuple[Vector, Vector]:
    """The weights of the menus without and with marriage."""
    married, ratio = life[at.WAS_MARRIED], _suitor_draw(c, life, age)[1]
    return where(married, 0.0, 1.0 - c[at.SUITOR]), where(married, 1.0, c[at.SUITOR] * ratio)


@inlined
def _climb(temperature: Vector, values: Rows, tree: Rows) -> None:
    """From the leaves' values, each node's value and its children's shares."""
    sharpness = 1.0 / temperature
    for node in range(_LEAVES, _SIZE):
        left, right = values[_CHILDREN[node - _LEAVES, 0]], values[_CHILDREN[node - _LEAVES, 1]]
        odds = exp(0.0 - absolute(right - left) * sharpness)
        most = 1.0 / (1.0 + odds)
        tree[_LEFT + node] = where(left < right, odds * most, most)
        tree[_RIGHT + node] = where(left < right, most, odds * most)
        values[node] = maximum(left, right) + temperature * log(1.0 + odds)


@inlined
def _descend(tree: Rows) -> None:
    """From the roots' probabilities, the leaves'."""
    for node in range(_SIZE - 1, _LEAVES - 1, -1):
        tree[_CHILDREN[node - _LEAVES, 0]] += tree[node] * tree[_LEFT + node]
        tree[_CHILDREN[node - _LEAVES, 1]] += tree[node] * tree[_RIGHT + node]


@inlined
def _conceive(temperature: Vector, values: Rows, fertile: bool, z: Rows) -> None:
    precision = exp(-0.5 * log(1.0 + np.pi**2 / 3 * temperature * temperature))  # 1 / σ.
    for menu in range(4):
        rows = z + (_CONCEIVES + 4 * menu)
        rows[0], rows[1], rows[2], rows[3] = 1.0, 0.0, 0.0, 0.0
        if fertile:
            gain = (values[_SIZE + _ROOTS[menu]] - values[_ROOTS[menu]]) * precision
            tail, density = normal_tail(gain)
            rows[2], rows[3] = density * precision, density * gain * precision * precision
            rows[0], rows[1] = (
                where(gain < 0.0, 1.0 - tail, tail),
                where(gain < 0.0, tail, 1.0 - tail),
            )


@inlined
def _wage_errors(c: Rows, x: State, z: Rows, wage: float) -> tuple[Vector, Vector]:
    """Of her reported log wage, in s.d., if she truly works part-time or full-time."""
    means, shocks = utility.log_offers(c, x), utility.wage_shocks(c, z)
    part = (wage - means[0] - shocks[0]) / c[at.WAGE_ERROR + 1]
    return part, (wage - means[1] - shocks[1]) / c[at.WAGE_ERROR + 2]


@loop
def solve(c: Rows, solver: Solver, life: Rows, x: State, shocks: Rows, wage: float) -> None:
    """Fill `solver.joint`. `shocks` has four normals a draw, and `wage` is a log or NaN."""
    look_ahead.look_ahead(c, solver.ahead, life, x)
    births = 2 if x.age <= at.LAST_CONCEPTION else 1
    budget, his_wage = (
        utility.budget_of(c, x),
        exp(lives.log_husband(c, x.age, lives.husband_of(life))),
    )
    job, marriage = lives.job_chance(c, life[at.LAST_WORK]), _marriage_open(c, life, x.age)
    temperature = c[at.TEMPERATURE] * c[at.PACE]
    for menu in range(4):
        solver.menus[menu] = (job if menu % 2 else 1.0 - job) * marriage[menu // 2]
    for j in range(24):
        solver.joint[j] = 0.0
    for d in range(solver.count):
        z = solver.draws + d * _EACH
        for row in range(4):
            z[row] = shocks[4 * d + row]
        utility.complete_draw(c, z)
        for status in range(3):
            z[_FIT + status] = 1 / solver.count
        if not np.isnan(wage):
            errors = _wage_errors(c, x, z, wage)
            for i in range(2):
                z[_FIT + 1 + i] *= exp(-0.5 * errors[i] * errors[i]) / c[at.WAGE_ERROR + 1 + i]
        for b in range(births):
            values = solver.values + b * _SIZE
            look_ahead.choice_values(c, solver.ahead, life, x, budget, z, his_wage, b, values)
            for leaf in range(_LEAVES):
                z[_VALUES + leaf + 12 * b] = values[leaf]
            _climb(temperature, values, z + (_TREES + b * _TREE))
        _conceive(temperature, solver.values, births == 2, z)
        for b in range(births):
            tree = z + (_TREES + b * _TREE)
            for node in range(_SIZE):
                tree[node] = 0.0
            for menu in range(4):
                tree[_ROOTS[menu]] = solver.menus[menu] * z[_CONCEIVES + 4 * menu + b]
            _descend(tree)
            for leaf in range(_LEAVES):
                solver.joint[leaf + 12 * b] += tree[leaf] * z[_FIT + at.STATUS[leaf % 6]]


@inlined
def _expect_payoffs(tree: Rows, payoffs: Rows) -> None:
    """From the leaves', each node's."""
    for node in range(_LEAVES, _SIZE):
        left, right = payoffs[_CHILDREN[node - _LEAVES, 0]], payoffs[_CHILDREN[node - _LEAVES, 1]]
        payoffs[node] = tree[_LEFT + node] * left + tree[_RIGHT + node] * right


@inlined
def _descend_slopes(temperature: Vector, tree: Rows, payoffs: Rows, slopes: Rows) -> None:
    """A child's value moves its parent's, and shifts probability between it and its sibling."""
    sharpness = 1.0 / temperature
    for node in range(_SIZE - 1, _LEAVES - 1, -1):
        left, right = _CHILDREN[node - _LEAVES, 0], _CHILDREN[node - _LEAVES, 1]
        shifted = tree[node] * tree[_LEFT + node] * tree[_RIGHT + node] * sharpness
        gain = shifted * (payoffs[right] - payoffs[left])
        slopes[left] += slopes[node] * tree[_LEFT + node] - gain
        slopes[right] += slopes[node] * tree[_RIGHT + node] + gain


@inlined
def _credit_menus(c: Rows, life: Rows, age: int, payoffs: Rows, score: Rows) -> None:
    """Given each menu's expected payoff."""
    job, (closed, opened) = lives.job_chance(c, life[at.LAST_WORK]), _marriage_open(c, life, age)
    by_job = closed * (payoffs[1] - payoffs[0]) + opened * (payoffs[3] - payoffs[2])
    lives.credit_job_chance(life[at.LAST_WORK], by_job, score)
    single, (standard, ratio) = 1.0 - life[at.WAS_MARRIED], _suitor_draw(c, life, age)
    without = single * ((1.0 - job) * payoffs[0] + job * payoffs[1])
    courted = single * ((1.0 - job) * payoffs[2] + job * payoffs[3])
    score[at.SUITOR] += ratio * courted - without
    by_density = opened * courted / c[at.H_EFFECT]
    lives.credit_mean_suitor(age, by_density * standard, score)
    score[at.H_EFFECT] += by_density * (standard * standard - 1.0)


@inlined
def _credit_wage_fit(
    c: Rows, x: State, z: Rows, wage: float, births: int, payoffs: Rows, sums: Rows, score: Rows
) -> None:
    part, full = splat(c, 0.0), splat(c, 0.0)
    for b in range(births):
        for leaf in range(_LEAVES):
            own = z[_TREES + b * _TREE + leaf] * payoffs[b * _SIZE + leaf]
            part += own * (at.STATUS[leaf % 6] == 1)
            full += own * (at.STATUS[leaf % 6] == 2)
    part, full = part / c[at.WAGE_ERROR + 1], full / c[at.WAGE_ERROR + 2]
    errors = _wage_errors(c, x, z, wage)
    utility.credit_wage_shocks(z, part * errors[0], full * errors[1], sums, score)
    score[at.WAGE_ERROR + 1] += part * (errors[0] * errors[0] - 1.0)
    score[at.WAGE_ERROR + 2] += full * (errors[1] * errors[1] - 1.0)


@loop
def credit_choices(
    c: Rows, solver: Solver, life: Rows, x: State, wage: float, by_joint: Rows, score: Rows
) -> None:
    """Add the gradient of Σ_j by_joint[j] · joint[j], after `solve`.

    Scaling the values, the shock to conceiving and the temperature alike changes nothing, so the
    slope by the temperature's log is minus the slope `by_scale` of the other two.
    """
    temperature, by_scale = c[at.TEMPERATURE] * c[at.PACE], splat(c, 0.0)
    births, he = 2 if x.age <= at.LAST_CONCEPTION else 1, lives.husband_of(life)
    budget, his_wage = utility.budget_of(c, x), exp(lives.log_husband(c, x.age, he))
    payoffs, slopes, by_menu, by_his = solver.values, solver.slopes, solver.joint, splat(c, 0.0)
    for j in range(24):
        solver.weights[j], by_menu[j] = 0.0, 0.0
    for d in range(solver.count):
        z = solver.draws + d * _EACH
        for b in range(births):
            for leaf in range(_LEAVES):
                payoffs[b * _SIZE + leaf] = by_joint[leaf + 12 * b] * z[_FIT + at.STATUS[leaf % 6]]
            _expect_payoffs(z + (_TREES + b * _TREE), payoffs + b * _SIZE)
        if not np.isnan(wage):
            _credit_wage_fit(c, x, z, wage, births, payoffs, solver.sums, score)
        for b in range(births):
            for node in range(_SIZE):
                slopes[node] = 0.0
            for menu in range(4):
                own, other = b * _SIZE + _ROOTS[menu], (births - 1 - b) * _SIZE + _ROOTS[menu]
                by_menu[menu] += z[_CONCEIVES + 4 * menu + b] * payoffs[own]
                shifted = solver.menus[menu] * z[_CONCEIVES + 4 * menu + 2]
                slopes[_ROOTS[menu]] = shifted * (payoffs[own] - payoffs[other])
                if b:
                    by_sd = solver.menus[menu] * z[_CONCEIVES + 4 * menu + 3]
                    by_scale -= by_sd * (payoffs[own] - payoffs[other])
            _descend_slopes(temperature, z + (_TREES + b * _TREE), payoffs + b * _SIZE, slopes)
            for leaf in range(_LEAVES):
                by_scale += slopes[leaf] * z[_VALUES + leaf + 12 * b]
                if utility.matters(c, slopes[leaf]):
                    solver.weights[leaf + 12 * b] += slopes[leaf]
                    code = splat(c, leaf + 12 * b)
                    by_his += utility.tally(
                        c, x, budget, z, his_wage, code, slopes[leaf], solver.sums, score
                    )
    score[at.PACE] -= by_scale / c[at.PACE]
    score[at.SMOOTHING] -= by_scale
    _credit_menus(c, life, x.age, by_menu, score)
    lives.credit_husband(c, x.age, he, by_his, score)
    utility.credit(x, he.years, solver.sums, score)
    look_ahead.credit_look_ahead(c, solver.ahead, life, x, solver.weights, solver.sums, score)
