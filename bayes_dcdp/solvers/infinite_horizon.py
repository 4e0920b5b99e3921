"""The stationary dynamic logit: Newton's method forward, implicit differentiation back.

The arguments are those of `finite_horizon`, with one period that leads to itself. Choices depend
on V only up to a constant, so we solve h + g = T(h) for relative values h, with h[0] = 0, and a
scalar g. Unlike V, these stay of the order of the utilities as the discount factor nears one.
"""

import numpy as np

from bayes_dcdp.solvers import bellman, elimination, lanes
from bayes_dcdp.solvers.bellman import (
    END_MENU,
    FIRST_MENU,
    FIRST_NODE,
    GAP,
    PERCEIVED,
    Scratch,
    Space,
    Span,
    Tables,
)
from bayes_dcdp.solvers.bellman_adjoint import pull_back
from bayes_dcdp.solvers.choices import cell_scratch, log_probabilities, pull_back_cells
from bayes_dcdp.solvers.elimination import System
from bayes_dcdp.solvers.finite_horizon import END_CELL, FIRST_CELL, GROUPS, HERE, STATES, span_of
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Ints3,
    Kernel,
    helper,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH

TOLERANCE = 1e-13
NEWTON_STEPS = 100
# With present bias T is no contraction and may have several fixed points. Plain sweeps first
# steer Newton's method towards the one that is the limit of long finite horizons.
BIASED_SWEEPS = 60


@loop
def _slopes(space: Space, work: Scratch, span: Span, values: Floats1, out: Floats3) -> None:
    """out[state, choice, lane] = ∂T[state] / ∂W[node(choice)]."""
    shift = bellman.look_ahead(space, work, span, values, True)
    choices, zero = out.shape[1], lanes.splat(0.0)
    rate = lanes.load(work.rates, PERCEIVED)
    gap = lanes.load(work.rates, GAP) if bellman.is_biased(work) else zero
    for s in range(span.states):
        state = np.uint64(span.first_state + s)
        for j in range(choices):
            lanes.store(out, s * choices + j, zero)
        for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
            mask = space.menus[menu, 0]
            _, mass = bellman.weigh(space, work, span, values, state, mask, shift)
            mean = bellman.mean_continuation(space, work, span, state, mask, mass)
            scale = lanes.load(work.chance, space.menus[menu, 1]) / mass
            for j in range(choices):
                if mask >> j & 1:
                    node = space.states[state, FIRST_NODE + j] - span.first_node
                    excess = lanes.load(work.continuation, node) - mean
                    slope = rate * (1.0 + gap * excess) + gap
                    lanes.add_to(out, s * choices + j, scale * lanes.load(work.weight, j) * slope)


@loop
def _factorise_jacobian(
    tables: Tables, space: Space, first: int, slopes: Floats3, group: int, system: System
) -> None:
    """I − ∂T/∂h, with the column of h[0] replaced by that of g."""
    elimination.set_identity(system)
    for s in range(len(slopes)):
        for j in range(slopes.shape[1]):
            node = space.states[np.uint64(first + s), FIRST_NODE + j]
            if node >= 0:
                for e in range(space.nodes[node], space.nodes[node + 1]):
                    slope = slopes[s, j, group % WIDTH] * tables.chance[space.edges[e, 1], group]
                    elimination.add_entry(system, s, space.edges[e, 0], -slope)
        system.matrix[s, 0] = 0.0
        elimination.add_entry(system, s, 0, 1.0)
    elimination.factorise(system)


@loop
def doubled(span: Span) -> Span:
    """The span over an array `both`, whose first half is h and whose second is T(h)."""
    return Span(span.first_state, span.states, span.first_node, span.nodes, span.states, 0)


@loop
def most_iterations(tables: Tables) -> int:
    return (BIASED_SWEEPS if len(tables.rates) > 1 else 1) + NEWTON_STEPS


@loop
def swept(tables: Tables, both: Floats1, iteration: int) -> bool:
    """Replace h by T(h), if this iteration is a plain sweep."""
    step, image = iteration + NEWTON_STEPS - most_iterations(tables), len(both) // 2
    # Past twenty Newton steps we are cycling, which alternate sweeps break.
    if step >= 0 and (step <= 20 or iteration % 4 == 0):
        return False
    for i in range(image):
        both[i] = both[image + i] - both[image + i % WIDTH]
    return True


@helper
def newton_step(
    tables: Tables, space: Space, spans: Ints3, tile: int, slopes: Floats3, both: Floats1
) -> bool:
    """Improve h in each lane that needs it, and say whether none did."""
    count, image, converged = len(slopes), len(both) // 2, True
    system, step = elimination.empty_system(count), np.empty(count)
    for lane in range(spans[tile, 0, GROUPS]):
        error, size = 0.0, 1.0 + abs(both[image + lane])
        for s in range(count):
            i = s * WIDTH + lane
            step[s] = both[image + i] - both[i] - both[image + lane]
            error, size = error + abs(step[s]) / count, max(size, abs(both[i]))
        if not error <= TOLERANCE * size:
            converged = False
            _factorise_jacobian(
                tables, space, spans[tile, 0, 0], slopes, tile * WIDTH + lane, system
            )
            elimination.solve(system, step)
            for s in range(1, count):
                both[s * WIDTH + lane] += step[s]
    return converged


@loop
def keep(spans: Ints3, tile: int, both: Floats1, converged: bool, values: Floats1) -> None:
    """Store a tile's h, or NaN if Newton's method did not converge."""
    for i in range(len(both) // 2):
        values[spans[tile, 0, HERE] * WIDTH + i] = both[i] if converged else np.nan


@helper
def pull_fixed_point(
    tables: Tables, space: Space, spans: Ints3, tile: int, slopes: Floats3, value_bar: Floats1
) -> None:
    """Turn the cotangent of h into that of T(h), by one transposed linear solve per group."""
    count = len(slopes)
    system, vector = elimination.empty_system(count), np.empty(count)
    for lane in range(spans[tile, 0, GROUPS]):
        _factorise_jacobian(tables, space, spans[tile, 0, 0], slopes, tile * WIDTH + lane, system)
        for s in range(count):
            vector[s] = value_bar[s * WIDTH + lane] if s else 0.0
        elimination.solve_transposed(system, vector)
        for s in range(count):
            value_bar[s * WIDTH + lane] = vector[s]


@helper
def _fixed_point(
    tables: Tables, space: Space, work: Scratch, spans: Ints3, tile: int, values: Floats1
) -> None:
    span = doubled(span_of(spans, tile, 0))
    both, converged = np.zeros(2 * span.states * WIDTH), False
    slopes = np.empty((span.states, tables.state_utility.shape[1], WIDTH))
    for iteration in range(most_iterations(tables)):
        bellman.step_back(space, work, span, both)
        if not swept(tables, both, iteration):
            _slopes(space, work, span, both, slopes)
            converged = newton_step(tables, space, spans, tile, slopes, both)
            if converged:
                break
    keep(spans, tile, both, converged, values)


@Kernel
def solve_infinite(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    spans: Ints3,
    cells: Ints2,
) -> tuple[Floats1, Floats1]:
    """Log choice probabilities [cells] and h [states × 8, tile after tile]."""
    tables = Tables(group_utility, state_utility, chance, rates)
    space = Space(states, menus, nodes, edges)
    work = bellman.make_scratch(tables, len(states), len(nodes) - 1)
    values = np.empty((spans[-1, 0, HERE] + spans[-1, 0, STATES]) * WIDTH)
    for tile in range(len(spans)):
        bellman.enter_tile(tables, work, tile)
        _fixed_point(tables, space, work, spans, tile, values)
    return log_probabilities(tables, space, values, cells), values


@Kernel
def pull_back_infinite(
    group_utility: Floats3,
    state_utility: Floats2,
    chance: Floats2,
    rates: Floats2,
    states: Ints2,
    menus: Ints2,
    nodes: Ints1,
    edges: Ints2,
    spans: Ints3,
    cells: Ints2,
    log_probability: Floats1,
    values: Floats1,
    cotangent: Floats1,
) -> tuple[Floats3, Floats2, Floats2, Floats2]:
    """The cotangents of the first four arrays."""
    tables = Tables(group_utility, state_utility, chance, rates)
    space = Space(states, menus, nodes, edges)
    work = bellman.make_scratch(tables, len(states), len(nodes) - 1)
    cell_work, bar = cell_scratch(tables), bellman.zero_tables(tables)
    for tile in range(len(spans)):
        bellman.enter_tile(tables, work, tile)
        span = span_of(spans, tile, 0)
        value_bar, unused = np.zeros(span.states * WIDTH), np.zeros(span.states * WIDTH)
        start, stop = spans[tile, 0, FIRST_CELL], spans[tile, 0, END_CELL]
        pull_back_cells(
            tables, space, values, cells, start, stop,
            log_probability, cotangent, cell_work, value_bar, bar,
        )  # fmt: skip
        slopes = np.empty((span.states, state_utility.shape[1], WIDTH))
        _slopes(space, work, span, values, slopes)
        pull_fixed_point(tables, space, spans, tile, slopes, value_bar)
        pull_back(space, work, span, values, value_bar, unused, bar.state_utility)
        bellman.leave_tile(bar, work, tile)
    return bar.group_utility, bar.state_utility, bar.chance, bar.rates
