"""Reading a state's solution at given levels of wealth, and the adjoint of that.

    V = λ log Σ exp(v / λ),   P = exp((v − V) / λ)

The same steps serve the expectation inside the solver and the rows of the data. They work in a
scratch array of [choices, parts, points], eight points at a time. Indices are unsigned, which
spares Numba's test for negative ones.
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    helper,
    inlined,
    loop,
)
from bayes_dcdp.solvers.lanes import WIDTH, load, store, where_negative
from bayes_dcdp.solvers.saving.interpolation import locate
from bayes_dcdp.solvers.saving.layout import LEAST_RATIO, LOG_C, RISE, SLOPE, VALUE, WEALTH
from bayes_dcdp.solvers.saving.pieces import utilities

# What is read for each choice, then cotangents, then what only these steps use.
LOG_CONSUMPTION, CHOICE_VALUE, PROBABILITY, LOG_PROBABILITY, MARGINAL = range(5)
LOG_CONSUMPTION_BAR, CHOICE_VALUE_BAR = range(5, 7)
_RATIO, _LOG_RATIO, _RISE = range(7, 10)
_PARTS = 10

_LEAST_SCALE = 1e-100  # Stands in for a scale of 0, at which the best choice is certain.
_NEVER = -200.0  # A log probability below which it is 0, sparing the processor subnormal numbers.


@helper
def scratch(choices: int, points: int) -> Floats3:
    return lanes.rows(choices * _PARTS * points // WIDTH).reshape((choices, _PARTS, points))


@inlined
def usable_scale(scale: float) -> float:
    return max(scale, _LEAST_SCALE)


@loop
def find_pieces(edges: Floats1, owners: Ints1, wealth: Floats1, located: Ints1) -> None:
    """The last stretch of the envelope goes on for ever."""
    stretch = 0
    for i in range(len(wealth)):
        stretch, _ = locate(edges, wealth[i], stretch)
        located[i] = owners[np.uint64(stretch)]


@loop
def read_cell(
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
def pull_back_cell(
    pieces: Floats2,
    located: Ints1,
    wealth: Floats1,
    risk_aversion: float,
    work: Floats2,
    pieces_bar: Floats2,
    wealth_bar: Floats1,
) -> float:
    """Follows `read_cell`, and overwrites its working. Returns the risk_aversion's cotangent."""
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
def weigh_choices(work: Floats3, scale: float, value: Floats1) -> None:
    """Each choice's probability and its logarithm, and the state's value."""
    scale = usable_scale(scale)
    for row in range(len(value) // WIDTH):
        best, total = load(work[0, CHOICE_VALUE], row), lanes.splat(0.0)
        for j in range(1, len(work)):
            best = lanes.maximum(best, load(work[j, CHOICE_VALUE], row))
        for j in range(len(work)):
            log_odds = (load(work[j, CHOICE_VALUE], row) - best) * (1 / scale)
            odds = lanes.exp(lanes.maximum(log_odds, _NEVER))
            odds = where_negative(log_odds - _NEVER, 0.0, odds)
            store(work[j, LOG_PROBABILITY], row, log_odds)
            store(work[j, PROBABILITY], row, odds)
            total += odds
        log_total, share = lanes.log(total), 1.0 / total
        store(value, row, best + scale * log_total)
        for j in range(len(work)):
            lanes.add_to(work[j, LOG_PROBABILITY], row, 0.0 - log_total)
            store(work[j, PROBABILITY], row, load(work[j, PROBABILITY], row) * share)
