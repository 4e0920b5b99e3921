"""A cell's pieces from the value of saving, by the Euler equation, and the adjoint of that.

weight × u'(c) = discount × W'(A),   M = A + c,   v = taste + weight × u(c) + discount × W(A)
"""

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, store, where_negative
from bayes_dcdp.solvers.saving import euler
from bayes_dcdp.solvers.saving.layout import (
    LOG_C,
    LOWEST,
    RISE,
    RISK,
    SLOPE,
    TASTE,
    VALUE,
    WEALTH,
    WEIGHT,
)
from bayes_dcdp.solvers.saving.pieces import join, pull_back_join, utilities

# The rows of `nodes`: W, W', log u'(c) and c.
EXPECTED, EXPECTED_SLOPE, LOG_MARGINAL, CONSUMPTION = range(4)
NODE_PARTS = 4

# Where more saving is worth nothing, the Euler equation asks for infinite consumption. Such a node
# is put at this multiple of the grid's top instead, beyond any wealth that is looked up.
_FAR = 10.0
_LEAST_MARGINAL = 1e-300


@loop
def save_least(
    state: Floats1, discount: float, cell: Floats1, expected: float, pieces: Floats2
) -> None:
    """Piece 0, anchored where she consumes 1."""
    pieces[WEALTH, 0], pieces[LOG_C, 0], pieces[SLOPE, 0] = state[LOWEST] + 1, 0.0, 1.0
    pieces[VALUE, 0], pieces[RISE, 0] = cell[TASTE] + discount * expected, cell[WEIGHT]


@loop
def place_nodes(
    state: Floats1,
    discount: float,
    cell: Floats1,
    grid: Floats1,
    expected: Floats2,
    nodes: Floats2,
    pieces: Floats2,
) -> bool:
    """All other pieces, from the first two rows of `expected`. Returns whether they are finite."""
    count, weight = len(grid) // WIDTH, cell[WEIGHT]
    for row in range(count):
        marginal = load(expected[EXPECTED_SLOPE], row) * (discount / weight)
        store(nodes[LOG_MARGINAL], row, lanes.log(lanes.maximum(marginal, _LEAST_MARGINAL)))
    euler.invert_marginal_utility(nodes[LOG_MARGINAL], state[RISK], nodes[CONSUMPTION])
    nan_or_zero = lanes.splat(0.0)
    for row in range(count):
        consumption = lanes.minimum(load(nodes[CONSUMPTION], row), _FAR * grid[-1])
        log_c = lanes.log(consumption)
        value = cell[TASTE] + weight * utilities(log_c, state[RISK])[0]
        value += discount * load(expected[EXPECTED], row)
        store(nodes[CONSUMPTION], row, consumption)
        store(pieces[LOG_C][1:], row, log_c)
        store(pieces[VALUE][1:], row, value)
        nan_or_zero += 0.0 * value
    euler.endogenous_grid(grid, 1.0, nodes[CONSUMPTION], -state[LOWEST], pieces[WEALTH][1:])
    join(pieces, state[RISK])
    return lanes.total(nan_or_zero) == 0


@loop
def pull_back_nodes(
    state: Floats1,
    discount: float,
    cell: Floats1,
    grid: Floats1,
    expected: Floats2,
    nodes: Floats2,
    pieces: Floats2,
    pieces_bar: Floats2,
    state_bar: Floats1,
    cell_bar: Floats1,
    grid_bar: Floats1,
    nodes_bar: Floats2,
) -> float:
    """Adds to the cotangents, and returns the discount factor's."""
    count, weight = len(grid) // WIDTH, cell[WEIGHT]
    state_bar[RISK] += pull_back_join(pieces, state[RISK], pieces_bar)
    zero = lanes.splat(0.0)
    taste_bar, weight_bar, discount_bar, risk_aversion_bar, far_bar = zero, zero, zero, zero, zero
    for row in range(count):
        utility, by_log, by_risk_aversion = utilities(load(pieces[LOG_C][1:], row), state[RISK])
        value_bar = load(pieces_bar[VALUE][1:], row)
        taste_bar += value_bar
        weight_bar += value_bar * utility
        risk_aversion_bar += value_bar * weight * by_risk_aversion
        discount_bar += value_bar * load(expected[EXPECTED], row)
        log_c_bar = load(pieces_bar[LOG_C][1:], row) + value_bar * weight * by_log
        add_to(nodes_bar[EXPECTED], row, discount * value_bar)
        store(nodes_bar[CONSUMPTION], row, log_c_bar / load(nodes[CONSUMPTION], row))
        store(nodes_bar[LOG_MARGINAL], row, zero)
        add_to(grid_bar, row, load(pieces_bar[WEALTH][1:], row))
    state_bar[LOWEST] -= euler.pull_back_endogenous_grid(
        grid, pieces_bar[WEALTH][1:], nodes_bar[CONSUMPTION]
    )[1]
    for row in range(count):
        within = load(nodes[CONSUMPTION], row) - _FAR * grid[-1]
        consumption_bar = load(nodes_bar[CONSUMPTION], row)
        far_bar += where_negative(within, 0.0, consumption_bar)
        store(nodes_bar[CONSUMPTION], row, where_negative(within, consumption_bar, 0.0))
    state_bar[RISK] += lanes.total(risk_aversion_bar) + euler.pull_back_inversion(
        nodes[LOG_MARGINAL],
        state[RISK],
        nodes[CONSUMPTION],
        nodes_bar[CONSUMPTION],
        nodes_bar[LOG_MARGINAL],
    )
    for row in range(count):
        slope = load(expected[EXPECTED_SLOPE], row)
        marginal = slope * (discount / weight)
        log_bar = load(nodes_bar[LOG_MARGINAL], row)
        product_bar = where_negative(marginal - _LEAST_MARGINAL, 0.0, log_bar / (marginal * weight))
        add_to(nodes_bar[EXPECTED_SLOPE], row, product_bar * discount)
        discount_bar += product_bar * slope
        weight_bar -= product_bar * marginal
    cell_bar[TASTE] += lanes.total(taste_bar)
    cell_bar[WEIGHT] += lanes.total(weight_bar)
    grid_bar[-1] += _FAR * lanes.total(far_bar)
    return lanes.total(discount_bar)


@loop
def pull_back_least(
    discount: float,
    expected: Floats2,
    pieces_bar: Floats2,
    state_bar: Floats1,
    cell_bar: Floats1,
    nodes_bar: Floats2,
) -> float:
    """Likewise for piece 0."""
    state_bar[LOWEST] += pieces_bar[WEALTH, 0]
    nodes_bar[EXPECTED, 0] += pieces_bar[VALUE, 0] * discount
    cell_bar[TASTE] += pieces_bar[VALUE, 0]
    cell_bar[WEIGHT] += pieces_bar[RISE, 0]
    return pieces_bar[VALUE, 0] * expected[EXPECTED, 0]
