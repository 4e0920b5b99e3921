"""The kernels: backward induction or a fixed point, and the adjoint, which runs forward in time.

The arguments are the fields of `Tables`, `Space` and `Processes`, and then

    nests    [nests] bit masks of choices
    anchors  [states] as in `stationary`, or empty if there is a horizon
    spans    [tiles, periods] the fields of `Span`
    cells    [cells] a state, lane and choice each, in order of tile, period and state

Only V is kept for the adjoint: recomputing the rest is cheaper than moving it through memory.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, Ints3, Kernel, loop
from bayes_dcdp.solvers.lanes import from_row, rows
from bayes_dcdp.solvers.logit import arrays, bellman, bellman_adjoint, choices, stationary
from bayes_dcdp.solvers.logit.arrays import (
    NODES,
    STATES,
    Space,
    Tables,
    Tile,
    clear,
    largest,
    span_of,
)
from bayes_dcdp.solvers.logit.cells import pull_read_cells, read_cells
from bayes_dcdp.solvers.logit.menus import SHEET_ROWS
from bayes_dcdp.solvers.logit.processes import Processes, expect, pull_expectation


def _kernels(name: str, nested: bool, endless: bool) -> tuple[Kernel, Kernel]:
    """Numba takes the flags for constants, so a model waits only for the code that it runs.

    Each kernel allocates, and leaves the work to a `loop`. Counting references to all those arrays
    in every period would take longer than solving a small model.
    """
    readable = not (nested or endless)  # Whether V is the log of the probabilities' denominator.

    @loop
    def solve_tile(
        space: Space, processes: Processes, tile: Tile, work: bellman.Scratch, room: Floats1,
        nests: Ints1 | None, anchors: Ints1, spans: Ints3, number: int, cells: Ints2,
        log_probability: Floats1, values: Floats1,
    ) -> None:  # fmt: skip
        reads = readable and not arrays.is_biased(tile)
        bellman.tabulate_groups(tile, work)
        ahead = from_row(values, 0)  # The last period has no edges, and never reads it.
        for period in range(spans.shape[1] - 1, -1, -1):
            span = span_of(spans, number, period)
            here = from_row(values, span.first_row)
            if endless:
                if not stationary.solve_fixed_point(
                    space, processes, tile, work, room, nests, anchors, span, here
                ):
                    for s in range(span.states):
                        lanes.store(here, s, lanes.splat(np.nan))
                ahead = expect(processes, tile.moves, span, here)
            elif nested:
                choices.step_back(space, tile, room, nests, span, ahead, here)
            else:
                bellman.step_back(space, tile, work, span, ahead, here)
            left = span.end_cell > span.first_cell
            if readable and reads:
                left = read_cells(space, tile, span, ahead, here, cells, log_probability)
            if left:
                choices.fill_cells(
                    space, tile, room, nests, span, ahead, cells, reads, log_probability
                )
            if period:
                ahead = expect(processes, tile.moves, span, here)

    def solve(
        group_utility: Floats3, state_utility: Floats2, transition: Floats2, arrival: Floats2,
        moves: Floats1, rates: Floats2, scales: Floats2,
        states: Ints2, menus: Ints2, nodes: Ints1, edges: Ints2,
        sizes: Ints1, origins: Ints1, destinations: Ints1,
        nest_masks: Ints1, anchors: Ints1, spans: Ints3, cells: Ints2,
    ) -> tuple[Floats1, Floats1]:  # fmt: skip
        """The cells' log probabilities, and V or h [rows, 8], which is NaN if there is none."""
        tables = Tables(group_utility, state_utility, transition, arrival, moves, rates, scales)
        space, most_states = Space(states, menus, nodes, edges), largest(spans, np.int64(STATES))
        processes = Processes(sizes, origins, destinations, rows(len(sizes) * most_states))
        tile, room = arrays.new_tile(tables), rows(np.int64(SHEET_ROWS))
        work = bellman.new_scratch(tile, most_states, largest(spans, np.int64(NODES)))
        nests = nest_masks if nested else None
        last = span_of(spans, len(spans) - 1, spans.shape[1] - 1)
        values, log_probability = rows(last.first_row + last.states), np.empty(len(cells))
        for number in range(len(spans)):
            arrays.enter_tile(tables, number, tile)
            solve_tile(
                space, processes, tile, work, room, nests, anchors, spans, number, cells,
                log_probability, values,
            )  # fmt: skip
        return log_probability, values

    @loop
    def pull_back_tile(
        space: Space, processes: Processes, tile: Tile, work: bellman.Scratch, room: Floats1,
        nests: Ints1 | None, anchors: Ints1, spans: Ints3, number: int, cells: Ints2,
        log_probability: Floats1, values: Floats1, cotangent: Floats1,
        here_bar: Floats1, ahead_bar: Floats1, bar: Tile,
    ) -> None:  # fmt: skip
        reads, moves, periods = readable and not arrays.is_biased(tile), tile.moves, spans.shape[1]
        bellman.tabulate_groups(tile, work)
        clear(here_bar, span_of(spans, number, 0).states)
        for period in range(periods):
            span = span_of(spans, number, period)
            # The last period stands in for a next one, to which only an endless one leads.
            following = span_of(spans, number, min(period + 1, periods - 1))
            next_values = from_row(values, following.first_row)
            ahead = expect(processes, moves, following, next_values)
            clear(ahead_bar, following.states)
            left = span.end_cell > span.first_cell
            if readable and reads:
                left = pull_read_cells(
                    space, tile, span, ahead, cells, cotangent, here_bar, ahead_bar, bar
                )
            if left:
                choices.pull_cells(
                    space, tile, room, nests, span, ahead,
                    cells, reads, log_probability, cotangent, ahead_bar, bar,
                )  # fmt: skip
            if endless:
                pull_expectation(processes, moves, span, next_values, ahead_bar, bar.moves)
                stationary.pull_fixed_point(
                    space, processes, tile, work, room, nests, anchors, span,
                    next_values, ahead_bar, here_bar,
                )  # fmt: skip
                ahead = expect(processes, moves, span, next_values)
                clear(ahead_bar, span.states)
            if nested:
                choices.pull_back(space, tile, room, nests, span, ahead, here_bar, ahead_bar, bar)
            else:
                bellman_adjoint.pull_back(space, tile, work, span, ahead, here_bar, ahead_bar, bar)
            pull_expectation(processes, moves, following, next_values, ahead_bar, bar.moves)
            here_bar, ahead_bar = ahead_bar, here_bar

    def pull_back(
        group_utility: Floats3, state_utility: Floats2, transition: Floats2, arrival: Floats2,
        moves: Floats1, rates: Floats2, scales: Floats2,
        states: Ints2, menus: Ints2, nodes: Ints1, edges: Ints2,
        sizes: Ints1, origins: Ints1, destinations: Ints1,
        nest_masks: Ints1, anchors: Ints1, spans: Ints3, cells: Ints2,
        log_probability: Floats1, values: Floats1, cotangent: Floats1,
    ) -> tuple[Floats3, Floats2, Floats2, Floats2, Floats1, Floats2, Floats2]:  # fmt: skip
        """The cotangents of the tables."""
        tables = Tables(group_utility, state_utility, transition, arrival, moves, rates, scales)
        space, most_states = Space(states, menus, nodes, edges), largest(spans, np.int64(STATES))
        processes = Processes(sizes, origins, destinations, rows(len(sizes) * most_states))
        tile, room = arrays.new_tile(tables), rows(np.int64(SHEET_ROWS))
        work = bellman.new_scratch(tile, most_states, largest(spans, np.int64(NODES)))
        nests = nest_masks if nested else None
        bar = arrays.new_cotangents(tile)
        total = arrays.zero_tables(tables, bar.state_utility)
        here_bar, ahead_bar = rows(most_states), rows(most_states)
        for number in range(len(spans)):
            arrays.enter_tile(tables, number, tile)
            pull_back_tile(
                space, processes, tile, work, room, nests, anchors, spans, number, cells,
                log_probability, values, cotangent, here_bar, ahead_bar, bar,
            )  # fmt: skip
            arrays.leave_tile(total, number, bar)
        for move in range(len(moves)):
            total.moves[move] = lanes.total(lanes.load(bar.moves, move))
        return total[:]

    solve.__name__, pull_back.__name__ = f"solve_{name}", f"pull_back_{name}"
    return Kernel(solve), Kernel(pull_back)


solve_finite, pull_back_finite = _kernels("finite", nested=False, endless=False)
solve_endless, pull_back_endless = _kernels("endless", nested=False, endless=True)
solve_nested, pull_back_nested = _kernels("nested", nested=True, endless=False)
solve_nested_endless, pull_back_nested_endless = _kernels(
    "nested_endless", nested=True, endless=True
)
