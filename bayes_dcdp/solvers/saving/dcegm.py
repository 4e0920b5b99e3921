"""Backward induction by DC-EGM, and its adjoint. `layout` describes the arrays."""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, Ints3, Kernel, loop
from bayes_dcdp.solvers.saving.envelope import upper_envelope
from bayes_dcdp.solvers.saving.expectation import (
    AHEAD_PARTS,
    ARRIVAL,
    add_branch,
    apply_floor,
    count_floored,
    look_ahead,
    pull_back_branch,
    pull_back_floor,
    pull_back_look_ahead,
)
from bayes_dcdp.solvers.saving.layout import (
    CHANCE,
    DISCOUNT,
    FLOOR,
    LOWEST,
    PIECE_PARTS,
    RISK,
    VALUE,
)
from bayes_dcdp.solvers.saving.nodes import (
    EXPECTED,
    EXPECTED_SLOPE,
    NODE_PARTS,
    place_nodes,
    pull_back_least,
    pull_back_nodes,
    save_least,
)
from bayes_dcdp.solvers.saving.reading import find_pieces, scratch


@loop
def _most_choices(first_cell: Ints1) -> int:
    most = 0
    for state in range(len(first_cell) - 1):
        most = max(most, first_cell[state + 1] - first_cell[state])
    return most


@Kernel
def solve_saving(
    states: Floats2,
    cells: Floats2,
    branches: Floats2,
    grid: Floats1,
    budget: Floats2,
    returns: Floats2,
    first_cell: Ints1,
    first_branch: Ints1,
    target: Ints1,
) -> tuple[Floats3, Floats2, Ints2, Ints1, Floats3, Ints3]:
    """v(M) = max over A of taste + weight × u(M − A) + β E V(M'), for every cell.

    Returns the pieces, edges, owners and counts; then, for the adjoint, each cell's nodes and the
    pieces at which each branch arrived. A cell that overflows has a value of NaN.
    """
    size, choices = len(grid), _most_choices(first_cell)
    pieces = np.zeros((len(cells), PIECE_PARTS, size + 1))
    edges = np.zeros((len(cells), size + 2))
    owners = np.zeros((len(cells), size + 1), np.int32)
    counts = np.zeros(len(cells), np.int32)
    nodes = np.zeros((len(cells), NODE_PARTS, size))
    found = np.zeros((len(branches), choices, size), np.int32)
    work = scratch(choices, size)
    ahead = lanes.rows(AHEAD_PARTS * size // lanes.WIDTH).reshape((AHEAD_PARTS, size))
    for state in range(len(states) - 1, -1, -1):
        here = states[state]
        for cell in range(first_cell[state], first_cell[state + 1]):
            first, last = first_branch[cell], first_branch[cell + 1]
            kept, floored = count_floored(budget[first:last], branches[first:last])
            for branch in range(first, last):
                chance, floor = branches[branch, CHANCE], branches[branch, FLOOR]
                apply_floor(budget[branch], returns[branch], floor, kept, ahead)
                low, high = first_cell[target[branch]], first_cell[target[branch] + 1]
                for later in range(low, high):
                    stretches = edges[later, : counts[later] + 1]
                    find_pieces(
                        stretches, owners[later], ahead[ARRIVAL], found[branch, later - low]
                    )
                there = states[target[branch]]
                look_ahead(there, cells[low:high], pieces[low:high], found[branch], work, ahead)
                add_branch(ahead, chance, nodes[cell, EXPECTED], nodes[cell, EXPECTED_SLOPE])
            save_least(here, cells[cell], nodes[cell, EXPECTED, 0], pieces[cell])
            edges[cell, 0], counts[cell] = here[LOWEST], 1
            if first == last:
                continue
            if place_nodes(here, cells[cell], grid, nodes[cell], pieces[cell]):
                counts[cell] = upper_envelope(
                    pieces[cell], here[RISK], floored > 0, edges[cell], owners[cell]
                )
            else:
                pieces[cell, VALUE, 0] = np.nan
    return pieces, edges, owners, counts, nodes, found


@Kernel
def solve_saving_adjoint(
    states: Floats2,
    cells: Floats2,
    branches: Floats2,
    grid: Floats1,
    budget: Floats2,
    returns: Floats2,
    first_cell: Ints1,
    first_branch: Ints1,
    target: Ints1,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    nodes: Floats3,
    found: Ints3,
    cotangent: Floats3,
) -> tuple[Floats2, Floats2, Floats2, Floats1, Floats2, Floats2]:
    """Forwards in time, since a cell's cotangent is complete once all earlier states are done."""
    size = len(grid)
    pieces_bar, grid_bar = cotangent.copy(), np.zeros(size)
    states_bar, cells_bar = np.zeros(states.shape), np.zeros(cells.shape)
    branches_bar, nodes_bar = np.zeros(branches.shape), np.zeros((NODE_PARTS, size))
    budget_bar, returns_bar = np.empty(budget.shape), np.empty(budget.shape)
    work = scratch(found.shape[1], size)
    both = lanes.rows(2 * AHEAD_PARTS * size // lanes.WIDTH).reshape((2, AHEAD_PARTS, size))
    ahead, ahead_bar = both[0], both[1]
    for state in range(len(states)):
        here, here_bar = states[state], states_bar[state]
        for cell in range(first_cell[state], first_cell[state + 1]):
            pull_back_least(nodes[cell, EXPECTED, 0], pieces_bar[cell], here_bar, cells_bar[cell])
            first, last = first_branch[cell], first_branch[cell + 1]
            if first == last:
                continue
            least_bar = here[DISCOUNT] * pieces_bar[cell, VALUE, 0]
            pull_back_nodes(
                here, cells[cell], grid, nodes[cell], pieces[cell],
                pieces_bar[cell], here_bar, cells_bar[cell], grid_bar, nodes_bar,
            )  # fmt: skip
            nodes_bar[EXPECTED, 0] += least_bar
            kept, _ = count_floored(budget[first:last], branches[first:last])
            for branch in range(first, last):
                chance, floor = branches[branch, CHANCE], branches[branch, FLOOR]
                low, high = first_cell[target[branch]], first_cell[target[branch] + 1]
                there, there_bar = states[target[branch]], states_bar[target[branch]]
                apply_floor(budget[branch], returns[branch], floor, kept, ahead)
                look_ahead(there, cells[low:high], pieces[low:high], found[branch], work, ahead)
                branches_bar[branch, CHANCE] = pull_back_branch(
                    ahead, chance, nodes_bar[EXPECTED], nodes_bar[EXPECTED_SLOPE], ahead_bar
                )
                pull_back_look_ahead(
                    there, cells[low:high], pieces[low:high], found[branch], work, ahead,
                    ahead_bar, there_bar, cells_bar[low:high], pieces_bar[low:high],
                )  # fmt: skip
                branches_bar[branch, FLOOR] = pull_back_floor(
                    budget[branch], floor, kept, ahead_bar, budget_bar[branch], returns_bar[branch]
                )
    return states_bar, cells_bar, branches_bar, grid_bar, budget_bar, returns_bar
