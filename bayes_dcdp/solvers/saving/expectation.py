"""What a branch adds to the value of saving and to its derivative, and the adjoint of that.

W(A) = Σ probability × V(M'),   W'(A) = Σ probability × ∂M'/∂A × V'(M')

Without present bias V is the log-sum, and V' = Σ P(d) × weight × u'(c) by the envelope theorem.
"""

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints2, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store, where_negative
from bayes_dcdp.solvers.saving.layout import BRANCH_PROBABILITY, FLOOR, RISK, SCALE, WEIGHT
from bayes_dcdp.solvers.saving.nodes import EXPECTED, EXPECTED_SLOPE
from bayes_dcdp.solvers.saving.reading import (
    CHOICE_VALUE_BAR,
    LOG_CONSUMPTION,
    LOG_CONSUMPTION_BAR,
    LOG_PROBABILITY,
    MARGINAL,
    PROBABILITY,
    pull_back_cell,
    read_cell,
    usable_scale,
    weigh_choices,
)

# The rows of `ahead`: next period's wealth, its derivative in saving, the log-sum there and its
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
def look_ahead(
    state: Floats1, cells: Floats2, pieces: Floats3, located: Ints2, work: Floats3, ahead: Floats2
) -> None:
    """WORTH and MARGINAL_WORTH at the ARRIVAL, in a state with these cells and pieces."""
    for j in range(len(cells)):
        read_cell(pieces[j], located[j], ahead[ARRIVAL], state[RISK], work[j])
    weigh_choices(work[: len(cells)], state[SCALE], ahead[WORTH])
    for row in range(ahead.shape[1] // WIDTH):
        total = lanes.splat(0.0)
        for j in range(len(cells)):
            marginal = lanes.exp(load(work[j, LOG_CONSUMPTION], row) * -state[RISK])
            store(work[j, MARGINAL], row, marginal)
            total += load(work[j, PROBABILITY], row) * cells[j, WEIGHT] * marginal
        store(ahead[MARGINAL_WORTH], row, total)


@loop
def pull_back_look_ahead(
    state: Floats1,
    cells: Floats2,
    pieces: Floats3,
    located: Ints2,
    work: Floats3,
    ahead: Floats2,
    ahead_bar: Floats2,
    state_bar: Floats1,
    cells_bar: Floats2,
    pieces_bar: Floats3,
) -> None:
    """Follows `look_ahead`, and adds to the cotangent of the ARRIVAL."""
    risk_aversion, sharpness = state[RISK], 1 / usable_scale(state[SCALE])
    count = ahead.shape[1] // WIDTH
    for j in range(len(cells)):
        mine, weight = work[j], cells[j, WEIGHT]
        weight_bar, risk_aversion_bar, scale_bar = (
            lanes.splat(0.0),
            lanes.splat(0.0),
            lanes.splat(0.0),
        )
        for row in range(count):
            probability, marginal = load(mine[PROBABILITY], row), load(mine[MARGINAL], row)
            share_bar = probability * load(ahead_bar[MARGINAL_WORTH], row)
            # Exactly 0 for a choice that is certain, or a small scale would magnify rounding.
            excess = weight * marginal - load(ahead[MARGINAL_WORTH], row)
            excess = where_negative(probability - 1.0, excess, 0.0)
            value_bar = probability * load(ahead_bar[WORTH], row) + share_bar * excess * sharpness
            store(mine[CHOICE_VALUE_BAR], row, value_bar)
            scale_bar -= value_bar * load(mine[LOG_PROBABILITY], row)
            log_marginal_bar = share_bar * marginal
            weight_bar += log_marginal_bar
            risk_aversion_bar += log_marginal_bar * load(mine[LOG_CONSUMPTION], row)
            store(mine[LOG_CONSUMPTION_BAR], row, log_marginal_bar * (-weight * risk_aversion))
        cells_bar[j, WEIGHT] += lanes.total(weight_bar)
        state_bar[SCALE] += lanes.total(scale_bar)
        state_bar[RISK] -= weight * lanes.total(risk_aversion_bar)
        state_bar[RISK] += pull_back_cell(
            pieces[j],
            located[j],
            ahead[ARRIVAL],
            risk_aversion,
            mine,
            pieces_bar[j],
            ahead_bar[ARRIVAL],
        )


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
