"""What a branch adds to the value of saving and to its derivative, and the adjoint of that.

W(A) = Σ probability × V(M'),   W'(A) = Σ probability × ∂M'/∂A × V'(M')

Without present bias V' = Σ P(d) × weight × u'(c) by the envelope theorem, whatever the shocks to choices.
"""

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store, where_negative
from bayes_dcdp.solvers.saving.layout import (
    BRANCH_PROBABILITY,
    CHOICE_VALUE_BAR,
    FLOOR,
    LOG_CONSUMPTION,
    LOG_CONSUMPTION_BAR,
    LOG_PROBABILITY_BAR,
    MARGINAL,
    PROBABILITY,
    WEIGHT,
)
from bayes_dcdp.solvers.saving.nodes import EXPECTED, EXPECTED_SLOPE

# The rows of `ahead`: next period's wealth, its derivative in saving, the E max there and its
# derivative in wealth, and two more for the same with the excess of `foresight`.
ARRIVAL, RETURN, WORTH, MARGINAL_WORTH, LONG_RUN = range(5)
AHEAD_PARTS = 6


@loop
def count_floored(budget: Floats2, branches: Floats2) -> tuple[int, int]:
    """How many of a cell's first nodes fall below the floor on every branch, and on some branch."""
    every, some = budget.shape[1], 0
    for branch in range(len(budget)):
        if branches[branch, BRANCH_PROBABILITY] == 0:
            continue
        below = 0
        while below < budget.shape[1] and budget[branch, below] < branches[branch, FLOOR]:
            below += 1
        every, some = min(every, below), max(some, below)
    return every, some


@loop
def apply_floor(budget: Floats1, returns: Floats1, floor: float, kept: int, ahead: Floats2) -> None:
    """Saving earns nothing below the floor, except at the first `kept` nodes and always the first.

    Where it earns nothing on any branch, no saving is optimal and the envelope rejects the pieces
    whatever their consumption. Keeping the return gives them a finite one, so that a floor that is
    there only to keep utility finite leaves no gap in the grid.
    """
    for row in range(len(budget) // WIDTH):
        above = load(budget, row) - floor
        store(ahead[ARRIVAL], row, lanes.maximum(load(budget, row), floor))
        store(ahead[RETURN], row, where_negative(above, 0.0, load(returns, row)))
    for i in range(max(kept, 1)):
        ahead[RETURN, i] = returns[i]


@loop
def pull_back_floor(
    budget: Floats1,
    floor: float,
    kept: int,
    ahead_bar: Floats2,
    budget_bar: Floats1,
    returns_bar: Floats1,
) -> float:
    """Sets the two cotangents and returns the floor's."""
    floor_bar = lanes.splat(0.0)
    for row in range(len(budget) // WIDTH):
        above, arrival_bar = load(budget, row) - floor, load(ahead_bar[ARRIVAL], row)
        floor_bar += where_negative(above, arrival_bar, 0.0)
        store(budget_bar, row, where_negative(above, 0.0, arrival_bar))
        store(returns_bar, row, where_negative(above, 0.0, load(ahead_bar[RETURN], row)))
    for i in range(max(kept, 1)):
        returns_bar[i] = ahead_bar[RETURN, i]
    return lanes.total(floor_bar)


@loop
def marginal_value(risk_aversion: float, cells: Floats2, work: Floats3, total: Floats1) -> None:
    """V', from a state's cells as they were read into `work`."""
    for row in range(len(total) // WIDTH):
        expected = lanes.splat(0.0)
        for j in range(len(cells)):
            marginal = lanes.exp(load(work[j, LOG_CONSUMPTION], row) * -risk_aversion)
            store(work[j, MARGINAL], row, marginal)
            expected += load(work[j, PROBABILITY], row) * cells[j, WEIGHT] * marginal
        store(total, row, expected)


@loop
def pull_back_marginal_value(
    risk_aversion: float, cells: Floats2, work: Floats3, total_bar: Floats1, cells_bar: Floats2
) -> float:
    """Sets the cotangents in `work`, and returns the risk aversion's."""
    risk_aversion_bar = lanes.splat(0.0)
    for j in range(len(cells)):
        own, weight, weight_bar = work[j], cells[j, WEIGHT], lanes.splat(0.0)
        for row in range(len(total_bar) // WIDTH):
            term_bar = load(total_bar, row) * load(own[PROBABILITY], row) * load(own[MARGINAL], row)
            weight_bar += term_bar
            risk_aversion_bar -= weight * term_bar * load(own[LOG_CONSUMPTION], row)
            store(own[LOG_PROBABILITY_BAR], row, weight * term_bar)
            store(own[LOG_CONSUMPTION_BAR], row, weight * term_bar * -risk_aversion)
            store(own[CHOICE_VALUE_BAR], row, lanes.splat(0.0))
        cells_bar[j, WEIGHT] += lanes.total(weight_bar)
    return lanes.total(risk_aversion_bar)


@loop
def add_arrival(probability: float, returns: Floats1, value: Floats2, nodes: Floats2) -> None:
    """`value` has the rows V and V'."""
    for row in range(len(returns) // WIDTH):
        add_to(nodes[EXPECTED], row, probability * load(value[0], row))
        gain = load(returns, row) * load(value[1], row)
        add_to(nodes[EXPECTED_SLOPE], row, probability * gain)


@loop
def pull_back_arrival(
    probability: float,
    returns: Floats1,
    value: Floats2,
    nodes_bar: Floats2,
    returns_bar: Floats1,
    value_bar: Floats2,
) -> float:
    """Adds to `returns_bar`, sets `value_bar`, and returns the probability's."""
    probability_bar = lanes.splat(0.0)
    for row in range(len(returns) // WIDTH):
        gross, marginal = load(returns, row), load(value[1], row)
        level_bar, gain_bar = load(nodes_bar[EXPECTED], row), load(nodes_bar[EXPECTED_SLOPE], row)
        probability_bar += level_bar * load(value[0], row) + gain_bar * gross * marginal
        store(value_bar[0], row, probability * level_bar)
        add_to(returns_bar, row, probability * gain_bar * marginal)
        store(value_bar[1], row, probability * gain_bar * gross)
    return lanes.total(probability_bar)
