"""Decisions at given states and wealth from a solved model, and their adjoint."""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, Kernel, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, store
from bayes_dcdp.solvers.saving.choices import CLOSED, Reader, new_reader
from bayes_dcdp.solvers.saving.layout import (
    CHOICE_VALUE,
    CHOICE_VALUE_BAR,
    LOG_CONSUMPTION,
    LOG_CONSUMPTION_BAR,
    LOG_PROBABILITY,
    LOG_PROBABILITY_BAR,
    LOWEST,
    PROBABILITY,
    SCALE,
)
from bayes_dcdp.solvers.saving.reading import find_pieces, pull_back_state, read_state

LONGEST_RUN = 256  # So that the scratch stays in the processor's first cache.
CHOSEN_LOG_PROBABILITY, CHOSEN_CONSUMPTION = range(2)
_WEALTH, _STATE_VALUE, _SPARE, _ZERO = range(4)  # The rows of scratch for a run.


class Points(NamedTuple):
    """Choices at given states and wealth. They come in *runs* of one state, sorted by wealth."""

    first_cell: Ints1  # [states + 1], of the cells that she acts on.
    run_state: Ints1  # [runs]
    first_point: Ints1  # [runs + 1]
    wealth: Floats1  # [points]
    pick: Ints1  # [points]: the choice, as a position among its state's cells.
    place: Ints1  # [points]: its column in the results.


@loop
def _read_run(
    reader: Reader,
    state: int,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    wealth: Floats1,
    located: Ints2,
    rows: Floats2,
) -> int:
    """Every choice of one state. The wealth is padded to whole lanes in `rows`; returns its size."""
    size = len(wealth) + -len(wealth) % WIDTH
    padded = rows[_WEALTH, :size]
    for i in range(size):
        padded[i] = wealth[min(i, len(wealth) - 1)]
    find_pieces(edges, owners, counts, padded, located)
    read_state(reader, state, pieces, located, padded, rows[_STATE_VALUE, :size])
    return size


@Kernel
def decide(
    states: Floats2,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    menus: Ints2,
    nest_of: Ints1,
    rule: Floats2,
    first_cell: Ints1,
    run_state: Ints1,
    first_point: Ints1,
    wealth: Floats1,
    pick: Ints1,
    place: Ints1,
    sound: Ints1,
) -> tuple[Floats2, Floats2]:
    """Each [2, points]: the choice's log probability and consumption; its value and the state's.

    Nothing is possible below the borrowing limit, or if the solution is not `sound`.
    """
    chosen, values = np.empty((2, len(wealth))), np.empty((2, len(wealth)))
    if not sound[0]:
        chosen[CHOSEN_LOG_PROBABILITY], chosen[CHOSEN_CONSUMPTION] = -np.inf, 1.0
        return chosen, values
    reader = new_reader(states, menus, nest_of, rule, LONGEST_RUN)
    located, rows = np.zeros((len(nest_of), LONGEST_RUN), np.int32), np.zeros((4, LONGEST_RUN))
    work, consumption = reader.work, rows[_SPARE]
    for run in range(len(run_state)):
        state, start, stop = np.int64(run_state[run]), first_point[run], first_point[run + 1]
        low, high = first_cell[state], first_cell[state + 1]
        size = _read_run(
            reader, state, pieces[low:high], edges[low:high], owners[low:high], counts[low:high],
            wealth[start:stop], located, rows,
        )  # fmt: skip
        for i in range(stop - start):
            consumption[i] = work[pick[start + i], LOG_CONSUMPTION, i]
        for row in range(size // WIDTH):
            store(consumption, row, lanes.exp(load(consumption, row)))
        for i in range(stop - start):
            j, column = pick[start + i], place[start + i]
            log_probability = work[j, LOG_PROBABILITY, i]
            never = states[state, SCALE] == 0 and work[j, PROBABILITY, i] == 0
            never |= wealth[start + i] < states[state, LOWEST] or log_probability == CLOSED
            chosen[CHOSEN_LOG_PROBABILITY, column] = -np.inf if never else log_probability
            chosen[CHOSEN_CONSUMPTION, column] = consumption[i]
            values[0, column], values[1, column] = work[j, CHOICE_VALUE, i], rows[_STATE_VALUE, i]
    return chosen, values


@Kernel
def decide_adjoint(
    states: Floats2,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    menus: Ints2,
    nest_of: Ints1,
    rule: Floats2,
    first_cell: Ints1,
    run_state: Ints1,
    first_point: Ints1,
    wealth: Floats1,
    pick: Ints1,
    place: Ints1,
    sound: Ints1,
    chosen: Floats2,
    values: Floats2,
    bar: Floats2,
) -> tuple[Floats2, Floats3]:
    states_bar, pieces_bar = np.zeros(states.shape), np.zeros(pieces.shape)
    if not sound[0]:
        return states_bar, pieces_bar
    reader = new_reader(states, menus, nest_of, rule, LONGEST_RUN)
    located, rows = np.zeros((len(nest_of), LONGEST_RUN), np.int32), np.zeros((4, LONGEST_RUN))
    for run in range(len(run_state)):
        state, start, stop = np.int64(run_state[run]), first_point[run], first_point[run + 1]
        low, high = first_cell[state], first_cell[state + 1]
        size = _read_run(
            reader, state, pieces[low:high], edges[low:high], owners[low:high], counts[low:high],
            wealth[start:stop], located, rows,
        )  # fmt: skip
        for j in range(high - low):
            for part in (LOG_CONSUMPTION_BAR, CHOICE_VALUE_BAR, LOG_PROBABILITY_BAR):
                for row in range(size // WIDTH):
                    store(reader.work[j, part], row, lanes.splat(0.0))
        for i in range(stop - start):
            j, column = pick[start + i], place[start + i]
            log_c_bar = bar[CHOSEN_CONSUMPTION, column] * chosen[CHOSEN_CONSUMPTION, column]
            reader.work[j, LOG_CONSUMPTION_BAR, i] = log_c_bar
            reader.work[j, LOG_PROBABILITY_BAR, i] = bar[CHOSEN_LOG_PROBABILITY, column]
        pull_back_state(
            reader, state, pieces[low:high], located, rows[_WEALTH, :size],
            rows[_ZERO, :size], states_bar[state], pieces_bar[low:high], rows[_SPARE],
        )  # fmt: skip
    return states_bar, pieces_bar
