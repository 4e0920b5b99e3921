"""What the life cycle's kernels are given, and the random walks of wages.

A stage is one kind of family in one year. A node is her own wage component × his, with his varying
fastest, and a state is a node × assets, with assets varying fastest. `shape` counts her nodes, his
and the assets', which must be a multiple of eight. All that has a derivative comes in one vector.

Each adjoint takes any number of cotangents, one after another, and returns as many. They share its
recomputation of the forward pass, so that a Jacobian costs far less than a gradient for each row.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, Ints2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load, rows, store

KINDS = 9
THETA, PHI, GAMMA, LOG_USUAL, MOST_LEISURE, DISCOUNT, INTEREST, SHOCK_REACH, SCALARS = range(9)
LOG_ALPHA, LOG_WEIGHT, COST, TASTE_SCALE, TRAITS = range(5)
HER_STEP, HIS_STEP, IDLE_DOWN, IDLE_UP, MOVES = range(5)
# The schedule's columns. Stages are in order of year, and `TALLY` is −1 once nobody is watching.
YEAR, NEXT, TALLY = range(3)
LIVE_STAGES = 2 * KINDS  # A stage and its successor are fewer than this many apart.
Axis = tuple[Any, Any]


class World(NamedTuple):
    scalars: Floats1
    traits: Floats2  # [stages, TRAITS]
    log_wage: Floats2  # [years, nodes]
    earnings: Floats2  # [years, his nodes]
    moves: Floats2  # [years, MOVES]: the chances of a shock each way, and the idle's further step.
    initial: Floats2  # [kinds, nodes]
    last: Floats2  # [2, states]: log marginal utility and value in the last year of life.


@helper
def unpack(vector: Floats1, schedule: Ints2, shape: Ints1) -> World:
    """Views of the inputs, or of their cotangents."""
    stages, years, nodes = len(schedule), schedule[-1, YEAR] + 1, shape[0] * shape[1]
    wages = SCALARS + stages * TRAITS
    earnings = wages + years * nodes
    moves = earnings + years * shape[1]
    initial = moves + years * MOVES
    last = initial + KINDS * nodes
    return World(
        vector[:SCALARS],
        vector[SCALARS:wages].reshape((stages, -1)),
        vector[wages:earnings].reshape((years, -1)),
        vector[earnings:moves].reshape((years, -1)),
        vector[moves:initial].reshape((years, -1)),
        vector[initial:last].reshape((KINDS, -1)),
        vector[last:].reshape((2, -1)),
    )


@helper
def table(fields: int, states: int) -> Floats2:
    """Zeros, with each row of eight in one cache line."""
    found = rows(fields * states // WIDTH)
    clear(found)
    return found.reshape((fields, states))


@loop
def clear(values: Floats1) -> None:
    for row in range(values.size // WIDTH):
        store(values, row, lanes.splat(0.0))


@loop
def copy(values: Floats1, out: Floats1) -> None:
    for row in range(values.size // WIDTH):
        store(out, row, load(values, row))


@inlined
def slot(cotangent: int, stage: int) -> int:
    """Where an adjoint keeps what it carries from one year to the next."""
    return cotangent * LIVE_STAGES + stage % LIVE_STAGES


@loop
def add(values: Floats1, out: Floats1) -> None:
    for row in range(values.size // WIDTH):
        add_to(out, row, load(values, row))


@inlined
def her_axis(shape: Ints1) -> Axis:
    """How many rows of eight lie between neighbouring nodes, and how many nodes there are."""
    return shape[1] * shape[2] // WIDTH, np.int64(shape[0])


@inlined
def _his_axis(shape: Ints1) -> Axis:
    return shape[2] // WIDTH, np.int64(shape[1])


@inlined
def neighbours(axis: Axis, block: int) -> tuple[int, int]:
    """The offsets in rows to the nodes below and above a block of rows; 0 at the axis's ends."""
    stride, count = axis
    below = -stride if block % count > 0 else 0
    above = stride if block % count < count - 1 else 0
    return below, above


@loop
def step(axis: Axis, down: float, up: float, values: Floats1, out: Floats1) -> None:
    """The expectation of `values` after one step along the axis."""
    stride = axis[0]
    for block in range(len(values) // WIDTH // stride):
        below, above = neighbours(axis, block)
        for row in range(block * stride, (block + 1) * stride):
            here = load(values, row)
            fall, rise = load(values, row + below) - here, load(values, row + above) - here
            store(out, row, here + down * fall + up * rise)


@loop
def add_stepped(axis: Axis, down: float, up: float, mass: Floats1, out: Floats1) -> None:
    """Add the distribution after one step along the axis, which transposes `step`."""
    stride = axis[0]
    for block in range(len(mass) // WIDTH // stride):
        below, above = neighbours(axis, block)
        for row in range(block * stride, (block + 1) * stride):
            add_to(out, row, (1 - down - up) * load(mass, row))
            add_to(out, row + below, down * load(mass, row))
            add_to(out, row + above, up * load(mass, row))


@loop
def step_slopes(axis: Axis, values: Floats1, out_bar: Floats1) -> tuple[float, float]:
    """The cotangents of `step`'s two chances."""
    stride, down, up = axis[0], lanes.splat(0.0), lanes.splat(0.0)
    for block in range(len(values) // WIDTH // stride):
        below, above = neighbours(axis, block)
        for row in range(block * stride, (block + 1) * stride):
            here = load(values, row)
            down += load(out_bar, row) * (load(values, row + below) - here)
            up += load(out_bar, row) * (load(values, row + above) - here)
    return lanes.total(down), lanes.total(up)


@loop
def expect_if_idle(shape: Ints1, moves: Floats1, values: Floats1, out: Floats1) -> None:
    step(her_axis(shape), moves[IDLE_DOWN], moves[IDLE_UP], values, out)


@loop
def add_after_idling(shape: Ints1, moves: Floats1, mass: Floats1, out: Floats1) -> None:
    add_stepped(her_axis(shape), moves[IDLE_DOWN], moves[IDLE_UP], mass, out)


@loop
def pull_back_idling(shape: Ints1, values: Floats1, mass: Floats1, moves_bar: Floats1) -> None:
    """To the moves, from the sum of `mass` times the expectation of `values`."""
    down, up = step_slopes(her_axis(shape), values, mass)
    moves_bar[IDLE_DOWN] += down
    moves_bar[IDLE_UP] += up


@loop
def diffuse(shape: Ints1, moves: Floats1, values: Floats1, halfway: Floats1, out: Floats1) -> None:
    """Both shocks. The steps are symmetric, so this serves expectations and distributions alike."""
    step(_his_axis(shape), moves[HIS_STEP], moves[HIS_STEP], values, halfway)
    step(her_axis(shape), moves[HER_STEP], moves[HER_STEP], halfway, out)


@loop
def pull_back_diffuse(
    shape: Ints1,
    moves: Floats1,
    values: Floats1,
    halfway: Floats1,
    bar: Floats1,
    spare: Floats1,
    moves_bar: Floats1,
) -> None:
    """`bar` comes in as the result's cotangent, and leaves as that of `values`."""
    down, up = step_slopes(her_axis(shape), halfway, bar)
    moves_bar[HER_STEP] += down + up
    step(her_axis(shape), moves[HER_STEP], moves[HER_STEP], bar, spare)
    down, up = step_slopes(_his_axis(shape), values, spare)
    moves_bar[HIS_STEP] += down + up
    step(_his_axis(shape), moves[HIS_STEP], moves[HIS_STEP], spare, bar)
