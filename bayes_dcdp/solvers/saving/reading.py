"""Reading a state's solution at given levels of wealth, and the adjoint of that.

The same steps serve the expectation inside the solver and the rows of the data. They fill a reader's
`work`, eight points at a time. Indices are unsigned, which spares Numba's test for negative ones.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, store, where_negative
from bayes_dcdp.solvers.saving.choices import Reader, pull_back_choices, weigh_choices
from bayes_dcdp.solvers.saving.interpolation import locate
from bayes_dcdp.solvers.saving.layout import (
    CHOICE_VALUE,
    CHOICE_VALUE_BAR,
    LEAST_RATIO,
    LOG_C,
    LOG_CONSUMPTION,
    LOG_CONSUMPTION_BAR,
    RISE,
    RISK,
    SLOPE,
    VALUE,
    WEALTH,
    WORK_PARTS,
)
from bayes_dcdp.solvers.saving.pieces import utilities

_RATIO, _LOG_RATIO, _RISE = range(WORK_PARTS - 3, WORK_PARTS)


@loop
def find_pieces(
    edges: Floats2, owners: Ints2, counts: Ints1, wealth: Floats1, located: Ints2
) -> None:
    """For each of a state's cells. The last stretch of an envelope goes on for ever."""
    for j in range(len(counts)):
        stretch, starts, owner, piece = 0, edges[j, : counts[j] + 1], owners[j], located[j]
        for i in range(len(wealth)):
            stretch, _ = locate(starts, wealth[i], stretch)
            piece[i] = owner[np.uint64(stretch)]


@loop
def _read_cell(
    pieces: Floats2, located: Ints1, wealth: Floats1, risk_aversion: float, work: Floats2
) -> None:
    """One choice's log consumption and value."""
    for i in range(len(wealth)):
        piece = np.uint32(located[i])
        work[_RATIO, i] = 1 + pieces[SLOPE, piece] * (wealth[i] - pieces[WEALTH, piece])
        work[LOG_CONSUMPTION, i] = pieces[LOG_C, piece]
        work[CHOICE_VALUE, i] = pieces[VALUE, piece]
        work[_RISE, i] = pieces[RISE, piece]
    for row in range(len(wealth) // WIDTH):
        log_ratio = lanes.log(lanes.maximum(load(work[_RATIO], row), LEAST_RATIO))
        store(work[_LOG_RATIO], row, log_ratio)
        lanes.add_to(work[LOG_CONSUMPTION], row, log_ratio)
    for row in range(len(wealth) // WIDTH):
        utility = utilities(load(work[_LOG_RATIO], row), risk_aversion)[0]
        lanes.add_to(work[CHOICE_VALUE], row, load(work[_RISE], row) * utility)


@loop
def _pull_back_cell(
    pieces: Floats2,
    located: Ints1,
    wealth: Floats1,
    risk_aversion: float,
    work: Floats2,
    pieces_bar: Floats2,
    wealth_bar: Floats1,
) -> float:
    """Follows `_read_cell`, and overwrites its working. Returns the risk aversion's cotangent."""
    risk_aversion_bar = lanes.splat(0.0)
    for row in range(len(wealth) // WIDTH):
        utility, by_log, by_risk_aversion = utilities(load(work[_LOG_RATIO], row), risk_aversion)
        value_bar, ratio = load(work[CHOICE_VALUE_BAR], row), load(work[_RATIO], row)
        utility_bar = value_bar * load(work[_RISE], row)
        risk_aversion_bar += utility_bar * by_risk_aversion
        ratio_bar = (load(work[LOG_CONSUMPTION_BAR], row) + utility_bar * by_log) / ratio
        store(work[_RATIO], row, where_negative(ratio - LEAST_RATIO, 0.0, ratio_bar))
        store(work[_RISE], row, value_bar * utility)
    for i in range(len(wealth)):
        piece = np.uint32(located[i])
        along = work[_RATIO, i] * pieces[SLOPE, piece]
        wealth_bar[i] += along
        pieces_bar[WEALTH, piece] -= along
        pieces_bar[SLOPE, piece] += work[_RATIO, i] * (wealth[i] - pieces[WEALTH, piece])
        pieces_bar[LOG_C, piece] += work[LOG_CONSUMPTION_BAR, i]
        pieces_bar[VALUE, piece] += work[CHOICE_VALUE_BAR, i]
        pieces_bar[RISE, piece] += work[_RISE, i]
    return lanes.total(risk_aversion_bar)


@loop
def read_state(
    reader: Reader, state: int, pieces: Floats3, located: Ints2, wealth: Floats1, value: Floats1
) -> None:
    """Each cell's consumption, value and probability, and the state's `value`."""
    for j in range(len(pieces)):
        _read_cell(pieces[j], located[j], wealth, reader.states[state, RISK], reader.work[j])
    weigh_choices(reader, state, len(pieces), value)


@loop
def pull_back_state(
    reader: Reader,
    state: int,
    pieces: Floats3,
    located: Ints2,
    wealth: Floats1,
    value_bar: Floats1,
    state_bar: Floats1,
    pieces_bar: Floats3,
    wealth_bar: Floats1,
) -> None:
    """Follows `read_state`, given the three cotangents in the work. Adds to the last three."""
    pull_back_choices(reader, state, len(pieces), value_bar, state_bar)
    risk_aversion = reader.states[state, RISK]
    for j in range(len(pieces)):
        state_bar[RISK] += _pull_back_cell(
            pieces[j], located[j], wealth, risk_aversion, reader.work[j], pieces_bar[j], wealth_bar
        )
