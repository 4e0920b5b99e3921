"""Backward induction by DC-EGM, and its adjoint. `layout` describes the arrays.

    v(M, d) = max over A of taste + weight × u(M − A) + discount × W(A),   W(A) = E V(M'(A))

V is the E max of next period's v, plus the excess of `foresight` if she foresees a present bias.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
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
from bayes_dcdp.solvers.saving import expectation, foresight
from bayes_dcdp.solvers.saving.choices import Reader, new_reader
from bayes_dcdp.solvers.saving.envelope import upper_envelope
from bayes_dcdp.solvers.saving.expectation import (
    AHEAD_PARTS,
    ARRIVAL,
    LONG_RUN,
    MARGINAL_WORTH,
    RETURN,
    WORTH,
)
from bayes_dcdp.solvers.saving.layout import (
    BRANCH_PROBABILITY,
    DISCOUNT,
    FLOOR,
    LOWEST,
    PIECE_PARTS,
    RISK,
    VALUE,
    Links,
    Solved,
    Tables,
)
from bayes_dcdp.solvers.saving.nodes import (
    EXPECTED,
    NODE_PARTS,
    place_nodes,
    pull_back_least,
    pull_back_nodes,
    save_least,
)
from bayes_dcdp.solvers.saving.reading import find_pieces, pull_back_state, read_state


@helper
def _rows_ahead(size: int) -> Floats2:
    return lanes.rows(AHEAD_PARTS * size // lanes.WIDTH).reshape((AHEAD_PARTS, size))


@loop
def _has_excess(tables: Tables, links: Links, state: int) -> bool:
    """Whether she foresees a bias, and this state has a future for it to act on."""
    low, high = links.first_cell[state], links.first_cell[state + 1]
    return len(tables.foresight) > 0 and links.first_branch[low] < links.first_branch[high]


@loop
def _locate(links: Links, solved: Solved, state: int, wealth: Floats1, located: Ints2) -> None:
    low, high = links.first_cell[state], links.first_cell[state + 1]
    edges, owners, counts = solved.edges[low:high], solved.owners[low:high], solved.counts[low:high]
    find_pieces(edges, owners, counts, wealth, located)


@loop
def _read(
    tables: Tables,
    links: Links,
    solved: Solved,
    state: int,
    located: Ints2,
    reader: Reader,
    ahead: Floats2,
) -> None:
    low, high = links.first_cell[state], links.first_cell[state + 1]
    read_state(reader, state, solved.pieces[low:high], located, ahead[ARRIVAL], ahead[WORTH])
    expectation.marginal_value(
        tables.states[state, RISK], tables.cells[low:high], reader.work, ahead[MARGINAL_WORTH]
    )


@loop
def _value_on_arrival(
    tables: Tables, links: Links, solved: Solved, arrival: int, reader: Reader, ahead: Floats2
) -> int:
    """Works out V and V' at the wealth in `ahead`. Returns the first of their two rows."""
    state = np.int64(links.target[arrival])
    _read(tables, links, solved, state, solved.located[arrival], reader, ahead)
    if not _has_excess(tables, links, state):
        return WORTH
    foresight.add_excess(solved.excess[state], ahead[WORTH:], ahead[LONG_RUN:])
    return LONG_RUN


@loop
def _read_on_grid(
    tables: Tables,
    links: Links,
    solved: Solved,
    state: int,
    located: Ints2,
    reader: Reader,
    ahead: Floats2,
) -> None:
    """At the grid's nodes as wealth, but for the first, at which nothing is left to consume."""
    for i in range(len(tables.grid)):
        ahead[ARRIVAL, i] = tables.states[state, LOWEST] + tables.grid[i]
    ahead[ARRIVAL, 0] += tables.grid[1] / 2
    _locate(links, solved, state, ahead[ARRIVAL], located)
    _read(tables, links, solved, state, located, reader, ahead)


@loop
def _expect(
    tables: Tables, links: Links, solved: Solved, cell: int, reader: Reader, ahead: Floats2
) -> bool:
    """W and W' at the cell's nodes. Returns whether a floor binds at any."""
    first, last = links.first_branch[cell], links.first_branch[cell + 1]
    branches, nodes = tables.branches, solved.nodes[cell]
    kept, floored = expectation.count_floored(tables.budget[first:last], branches[first:last])
    for branch in range(np.int64(first), last):
        expectation.apply_floor(
            tables.budget[branch], tables.returns[branch], branches[branch, FLOOR], kept, ahead
        )
        for arrival in range(
            np.int64(links.first_arrival[branch]), links.first_arrival[branch + 1]
        ):
            target = np.int64(links.target[arrival])
            _locate(links, solved, target, ahead[ARRIVAL], solved.located[arrival])
            value = ahead[_value_on_arrival(tables, links, solved, arrival, reader, ahead) :]
            probability = branches[branch, BRANCH_PROBABILITY] * tables.transition[arrival]
            expectation.add_arrival(probability, ahead[RETURN], value, nodes)
    return floored > 0


@loop
def _pull_back_expect(
    tables: Tables,
    links: Links,
    solved: Solved,
    cell: int,
    reader: Reader,
    ahead: Floats2,
    ahead_bar: Floats2,
    nodes_bar: Floats2,
    bar: Tables,
    pieces_bar: Floats3,
    excess_bar: Floats3,
) -> None:
    first, last = links.first_branch[cell], links.first_branch[cell + 1]
    branches = tables.branches
    kept, _ = expectation.count_floored(tables.budget[first:last], branches[first:last])
    for branch in range(np.int64(first), last):
        budget, floor = tables.budget[branch], branches[branch, FLOOR]
        expectation.apply_floor(budget, tables.returns[branch], floor, kept, ahead)
        for row in range(len(budget) // lanes.WIDTH):
            lanes.store(ahead_bar[ARRIVAL], row, lanes.splat(0.0))
            lanes.store(ahead_bar[RETURN], row, lanes.splat(0.0))
        for arrival in range(
            np.int64(links.first_arrival[branch]), links.first_arrival[branch + 1]
        ):
            drawn, moved = branches[branch, BRANCH_PROBABILITY], tables.transition[arrival]
            target = np.int64(links.target[arrival])
            value = _value_on_arrival(tables, links, solved, arrival, reader, ahead)
            probability_bar = expectation.pull_back_arrival(
                drawn * moved, ahead[RETURN], ahead[value:],
                nodes_bar, ahead_bar[RETURN], ahead_bar[value:],
            )  # fmt: skip
            bar.branches[branch, BRANCH_PROBABILITY] += probability_bar * moved
            bar.transition[arrival] = probability_bar * drawn
            if value == LONG_RUN:
                foresight.pull_back_added_excess(
                    solved.excess[target], ahead[WORTH:],
                    ahead_bar[LONG_RUN:], excess_bar[target], ahead_bar[WORTH:],
                )  # fmt: skip
            low, high = links.first_cell[target], links.first_cell[target + 1]
            bar.states[target, RISK] += expectation.pull_back_marginal_value(
                tables.states[target, RISK], tables.cells[low:high], reader.work,
                ahead_bar[MARGINAL_WORTH], bar.cells[low:high],
            )  # fmt: skip
            pull_back_state(
                reader, target, solved.pieces[low:high], solved.located[arrival], ahead[ARRIVAL],
                ahead_bar[WORTH], bar.states[target], pieces_bar[low:high], ahead_bar[ARRIVAL],
            )  # fmt: skip
        bar.branches[branch, FLOOR] = expectation.pull_back_floor(
            budget, floor, kept, ahead_bar, bar.budget[branch], bar.returns[branch]
        )


@Kernel
def solve_saving(
    states: Floats2,
    cells: Floats2,
    branches: Floats2,
    transition: Floats1,
    grid: Floats1,
    budget: Floats2,
    returns: Floats2,
    acting_discount: Floats1,
    foreseen: Floats2,
    first_cell: Ints1,
    first_branch: Ints1,
    first_arrival: Ints1,
    target: Ints1,
    menus: Ints2,
    nest_of: Ints1,
    rule: Floats2,
) -> tuple[Floats3, Floats2, Ints2, Ints1, Floats3, Ints3, Floats3]:
    """From `Tables` and `Links` to `Solved`. A cell that overflows has a value of NaN."""
    tables = Tables(
        states, cells, branches, transition, grid, budget, returns, acting_discount, foreseen
    )
    links = Links(first_cell, first_branch, first_arrival, target, menus, nest_of, rule)
    size, choices = len(grid), len(nest_of)
    count = len(cells) * (2 if len(acting_discount) else 1)
    solved = Solved(
        pieces=np.zeros((count, PIECE_PARTS, size + 1)),
        edges=np.zeros((count, size + 2)),
        owners=np.zeros((count, size + 1), np.int32),
        counts=np.zeros(count, np.int32),
        nodes=np.zeros((count, NODE_PARTS, size)),
        located=np.zeros((len(target), choices, size), np.int32),
        excess=np.zeros((len(foreseen), foresight.EXCESS_PARTS, size)),
    )
    pieces, edges, owners, counts, nodes, located, excess = solved
    reader, ahead = new_reader(states, menus, nest_of, rule, size), _rows_ahead(size)
    on_grid = np.zeros((choices, size), np.int32)
    for state in range(len(states) - 1, -1, -1):
        here, low, high = states[state], np.int64(first_cell[state]), first_cell[state + 1]
        for cell in range(low, high):
            floored = _expect(tables, links, solved, cell, reader, ahead)
            for copy in range(cell, count, len(cells)):
                discount = here[DISCOUNT] if copy == cell else acting_discount[state]
                save_least(here, discount, cells[cell], nodes[cell, EXPECTED, 0], pieces[copy])
                edges[copy, 0], counts[copy] = here[LOWEST], 1
                if first_branch[cell] == first_branch[cell + 1]:
                    continue
                if place_nodes(
                    here, discount, cells[cell], grid, nodes[cell], nodes[copy], pieces[copy]
                ):
                    counts[copy] = upper_envelope(
                        pieces[copy], here[RISK], floored, edges[copy], owners[copy]
                    )
                else:
                    pieces[copy, VALUE, 0] = np.nan
        if _has_excess(tables, links, state):
            _read_on_grid(tables, links, solved, state, on_grid, reader, ahead)
            foresight.tabulate_excess(
                here[RISK], foreseen[state], cells[low:high], grid,
                reader.work, ahead[WORTH], excess[state],
            )  # fmt: skip
    return pieces, edges, owners, counts, nodes, located, excess


@Kernel
def solve_saving_adjoint(
    states: Floats2,
    cells: Floats2,
    branches: Floats2,
    transition: Floats1,
    grid: Floats1,
    budget: Floats2,
    returns: Floats2,
    acting_discount: Floats1,
    foreseen: Floats2,
    first_cell: Ints1,
    first_branch: Ints1,
    first_arrival: Ints1,
    target: Ints1,
    menus: Ints2,
    nest_of: Ints1,
    rule: Floats2,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    nodes: Floats3,
    located: Ints3,
    excess: Floats3,
    cotangent: Floats3,
) -> tuple[Floats2, Floats2, Floats2, Floats1, Floats1, Floats2, Floats2, Floats1, Floats2]:
    """Forwards in time, since a cell's cotangent is complete once all earlier states are done."""
    tables = Tables(
        states, cells, branches, transition, grid, budget, returns, acting_discount, foreseen
    )
    links = Links(first_cell, first_branch, first_arrival, target, menus, nest_of, rule)
    solved = Solved(pieces, edges, owners, counts, nodes, located, excess)
    bar = Tables(
        states=np.zeros(states.shape),
        cells=np.zeros(cells.shape),
        branches=np.zeros(branches.shape),
        transition=np.zeros(transition.shape),
        grid=np.zeros(grid.shape),
        budget=np.empty(budget.shape),
        returns=np.empty(budget.shape),
        acting_discount=np.zeros(acting_discount.shape),
        foresight=np.zeros(foreseen.shape),
    )
    size, choices = len(grid), located.shape[1]
    pieces_bar, excess_bar = cotangent.copy(), np.zeros(excess.shape)
    reader, ahead, ahead_bar = (
        new_reader(states, menus, nest_of, rule, size),
        _rows_ahead(size),
        _rows_ahead(size),
    )
    on_grid = np.zeros((choices, size), np.int32)
    for state in range(len(states)):
        here, here_bar = states[state], bar.states[state]
        low, high = np.int64(first_cell[state]), first_cell[state + 1]
        if _has_excess(tables, links, state):
            _read_on_grid(tables, links, solved, state, on_grid, reader, ahead)
            table, table_bar, wealth_bar = excess[state], excess_bar[state], np.zeros(size)
            foresight.pull_back_window(
                foreseen[state], ahead[WORTH], table, table_bar, bar.foresight[state]
            )
            here_bar[RISK] += foresight.pull_back_excess(
                here[RISK], cells[low:high], reader.work, table_bar, bar.cells[low:high]
            )
            pull_back_state(
                reader, state, pieces[low:high], on_grid, ahead[ARRIVAL],
                table_bar[foresight.EMAX], here_bar, pieces_bar[low:high], wealth_bar,
            )  # fmt: skip
            bar.grid[1] += wealth_bar[0] / 2
            for i in range(size):
                bar.grid[i] += wealth_bar[i]
                here_bar[LOWEST] += wealth_bar[i]
        for cell in range(low, high):
            nodes_bar = np.zeros((NODE_PARTS, size))
            for copy in range(cell, len(pieces), len(cells)):
                discount = here[DISCOUNT] if copy == cell else acting_discount[state]
                discount_bar = pull_back_least(
                    discount, nodes[cell], pieces_bar[copy], here_bar, bar.cells[cell], nodes_bar
                )
                if first_branch[cell] < first_branch[cell + 1]:
                    discount_bar += pull_back_nodes(
                        here, discount, cells[cell], grid, nodes[cell], nodes[copy], pieces[copy],
                        pieces_bar[copy], here_bar, bar.cells[cell], bar.grid, nodes_bar,
                    )  # fmt: skip
                if copy == cell:
                    here_bar[DISCOUNT] += discount_bar
                else:
                    bar.acting_discount[state] += discount_bar
            _pull_back_expect(
                tables, links, solved, cell, reader, ahead,
                ahead_bar, nodes_bar, bar, pieces_bar, excess_bar,
            )  # fmt: skip
    return bar[:]
