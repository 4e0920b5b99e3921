"""Decisions at given states and wealth from a solved model, and their adjoint.

wealth, pick, place [points]   wealth; the choice, as a position among its state's cells; and
                               the column of the result that is the point's
run_state [runs], first_point [runs + 1]   points come in runs of one state, sorted by wealth
most_choices, sound [1]        the most cells of a state, and whether the solution can be used
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, Kernel, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, store
from bayes_dcdp.solvers.saving.layout import LOWEST, RISK, SCALE
from bayes_dcdp.solvers.saving.reading import (
    CHOICE_VALUE,
    CHOICE_VALUE_BAR,
    LOG_CONSUMPTION,
    LOG_CONSUMPTION_BAR,
    LOG_PROBABILITY,
    PROBABILITY,
    find_pieces,
    pull_back_cell,
    read_cell,
    scratch,
    usable_scale,
    weigh_choices,
)

LONGEST_RUN = 256  # So that the scratch stays in the processor's first cache.
CHOSEN_LOG_PROBABILITY, CHOSEN_CONSUMPTION, CHOSEN_VALUE = range(3)


@loop
def _read_run(
    state: Floats1,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    wealth: Floats1,
    located: Ints2,
    work: Floats3,
    spare: Floats2,
) -> int:
    """Every choice of one state. The wealth is padded to whole lanes in `spare[0]`; returns its size."""
    size = len(wealth) + -len(wealth) % WIDTH
    padded = spare[0, :size]
    for i in range(size):
        padded[i] = wealth[min(i, len(wealth) - 1)]
    for j in range(len(pieces)):
        find_pieces(edges[j, : counts[j] + 1], owners[j], padded, located[j])
        read_cell(pieces[j], located[j], padded, state[RISK], work[j])
    weigh_choices(work[: len(pieces)], state[SCALE], spare[1, :size])
    return size


@Kernel
def decide(
    states: Floats2,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    first_cell: Ints1,
    run_state: Ints1,
    first_point: Ints1,
    wealth: Floats1,
    pick: Ints1,
    place: Ints1,
    most_choices: Ints1,
    sound: Ints1,
) -> tuple[Floats2]:
    """[3, points]: the picked choice's log probability, consumption and value.

    Nothing is possible below the borrowing limit, or if the solution is not sound.
    """
    chosen = np.empty((3, len(wealth)))
    if not sound[0]:
        chosen[:] = 1.0
        chosen[CHOSEN_LOG_PROBABILITY] = -np.inf
        return (chosen,)
    work, spare = scratch(np.int64(most_choices[0]), LONGEST_RUN), np.zeros((2, LONGEST_RUN))
    located = np.zeros((len(work), LONGEST_RUN), np.int32)
    for run in range(len(run_state)):
        state, start, stop = states[run_state[run]], first_point[run], first_point[run + 1]
        low, high = first_cell[run_state[run]], first_cell[run_state[run] + 1]
        size = _read_run(
            state, pieces[low:high], edges[low:high], owners[low:high], counts[low:high],
            wealth[start:stop], located, work, spare,
        )  # fmt: skip
        for i in range(stop - start):
            spare[1, i] = work[pick[start + i], LOG_CONSUMPTION, i]
        for row in range(size // WIDTH):
            store(spare[1], row, lanes.exp(load(spare[1], row)))
        for i in range(stop - start):
            j, column = pick[start + i], place[start + i]
            impossible = state[SCALE] == 0 and work[j, PROBABILITY, i] == 0
            impossible |= wealth[start + i] < state[LOWEST]
            log_probability = -np.inf if impossible else work[j, LOG_PROBABILITY, i]
            chosen[CHOSEN_LOG_PROBABILITY, column] = log_probability
            chosen[CHOSEN_CONSUMPTION, column] = spare[1, i]
            chosen[CHOSEN_VALUE, column] = work[j, CHOICE_VALUE, i]
    return (chosen,)


@Kernel
def decide_adjoint(
    states: Floats2,
    pieces: Floats3,
    edges: Floats2,
    owners: Ints2,
    counts: Ints1,
    first_cell: Ints1,
    run_state: Ints1,
    first_point: Ints1,
    wealth: Floats1,
    pick: Ints1,
    place: Ints1,
    most_choices: Ints1,
    sound: Ints1,
    chosen: Floats2,
    bar: Floats2,
) -> tuple[Floats2, Floats3]:
    states_bar, pieces_bar = np.zeros(states.shape), np.zeros(pieces.shape)
    if not sound[0]:
        return states_bar, pieces_bar
    work, spare = scratch(np.int64(most_choices[0]), LONGEST_RUN), np.zeros((2, LONGEST_RUN))
    located = np.zeros((len(work), LONGEST_RUN), np.int32)
    for run in range(len(run_state)):
        state, start, stop = states[run_state[run]], first_point[run], first_point[run + 1]
        low, high = first_cell[run_state[run]], first_cell[run_state[run] + 1]
        size = _read_run(
            state, pieces[low:high], edges[low:high], owners[low:high], counts[low:high],
            wealth[start:stop], located, work, spare,
        )  # fmt: skip
        sharpness, scale_bar = 1 / usable_scale(state[SCALE]), 0.0
        for j in range(high - low):
            mine = work[j]
            for i in range(stop - start):
                point = place[start + i]
                picked = 1.0 if pick[start + i] == j else 0.0
                odds_bar = bar[CHOSEN_LOG_PROBABILITY, point] * (picked - mine[PROBABILITY, i])
                scale_bar -= odds_bar * mine[LOG_PROBABILITY, i]
                mine[CHOICE_VALUE_BAR, i] = odds_bar * sharpness + picked * bar[CHOSEN_VALUE, point]
                spent_bar = bar[CHOSEN_CONSUMPTION, point] * chosen[CHOSEN_CONSUMPTION, point]
                mine[LOG_CONSUMPTION_BAR, i] = picked * spent_bar
            for i in range(stop - start, size):
                mine[CHOICE_VALUE_BAR, i], mine[LOG_CONSUMPTION_BAR, i] = 0.0, 0.0
            states_bar[run_state[run], RISK] += pull_back_cell(
                pieces[low + j], located[j], spare[0, :size], state[RISK], mine,
                pieces_bar[low + j], spare[1],
            )  # fmt: skip
        states_bar[run_state[run], SCALE] += scale_bar * sharpness
    return states_bar, pieces_bar
