"""The long-run value of a state to someone who foresees her present bias, and the adjoint of that.

She expects each later self to maximise v = u + β̃δW, whose E max is U(M). She herself counts that
self's future at δ and not β̃δ, so the state is worth more to her, by an *excess*

    V = U + G,   G(M) = GAP × Σ P(d) (v(M, d) − u(c, d)),   GAP = 1/β̃ − 1

The envelope theorem gives U' = Σ P(d) u'(c), but does not apply to G. So V' = U' × (1 + dG/dU). With
one choice dG/dU = GAP × (1 − dc/dM), which makes the generalised Euler equation of Harris and
Laibson (2001). With several it also holds the effect of wealth on the probabilities, and where
consumption jumps, so does G.

Taking dc/dM from the pieces would miss those jumps, and would be unstable: a ripple in c of wave
number k is |1 + iak| times as large one period earlier, where a = (1 − β̃) c / ρ. So G is tabulated
against U, and dG/dU is a central difference over wealth ± WINDOW × c. The window is a fraction of a
that shrinks with the grid's step. Where consumption is linear, G is linear in U and this is exact.
One slope then serves the whole table, or over a long life rounding would grow like any other ripple.
"""

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, loop
from bayes_dcdp.solvers.lanes import WIDTH, load, store
from bayes_dcdp.solvers.saving.interpolation import interpolate, pull_back_interpolate
from bayes_dcdp.solvers.saving.layout import (
    CHOICE_VALUE,
    CHOICE_VALUE_BAR,
    GAP,
    LOG_CONSUMPTION,
    LOG_CONSUMPTION_BAR,
    LOG_PROBABILITY_BAR,
    PROBABILITY,
    TASTE,
    WEIGHT,
    WINDOW,
)
from bayes_dcdp.solvers.saving.pieces import utilities

# The rows of a state's table: U, G and dG/dU; then G / GAP, c U', and U and G at the window's ends.
EMAX, EXCESS, RATIO, FUTURE, SPAN, LOW, HIGH, LOW_EXCESS, HIGH_EXCESS = range(9)
EXCESS_PARTS = 9

# As shares of U, so that rounding is not taken for a slope where utility is nearly flat.
_LEAST_STEP, _ROUNDING, _LEAST_WINDOW = 1e-14, 1e-11, 1e-9
# G is linear if every window's slope is this near to the overall one, but for those at a negligible
# share of a large wealth, which `LEAST_RATIO` bends.
_SAME_SLOPE, _NEGLIGIBLE = 1e-4, 1e-3


@loop
def tabulate_excess(
    risk_aversion: float,
    foresight: Floats1,
    cells: Floats2,
    grid: Floats1,
    work: Floats3,
    emax: Floats1,
    table: Floats2,
) -> None:
    """From a state's choices, read into `work` at the grid's nodes."""
    size = len(emax)
    for row in range(size // WIDTH):
        future, span = lanes.splat(0.0), lanes.splat(0.0)
        for j in range(len(cells)):
            utility, power, _ = utilities(load(work[j, LOG_CONSUMPTION], row), risk_aversion)
            flow = cells[j, TASTE] + cells[j, WEIGHT] * utility
            probability = load(work[j, PROBABILITY], row)
            future += probability * (load(work[j, CHOICE_VALUE], row) - flow)
            span += probability * cells[j, WEIGHT] * power
        store(table[FUTURE], row, future)
        store(table[SPAN], row, span)
        store(table[EXCESS], row, foresight[GAP] * future)
    rising = table[EMAX]
    rising[0] = emax[0]
    for i in range(1, size):
        rising[i] = max(emax[i], rising[i - 1] + _LEAST_STEP * abs(rising[i - 1]))
    for i in range(size):
        half_width = foresight[WINDOW] * table[SPAN, i] + _LEAST_WINDOW * abs(rising[i])
        table[LOW, i] = max(rising[i] - half_width, rising[0])
        table[HIGH, i] = min(rising[i] + half_width, rising[-1])
    interpolate(rising, table[EXCESS], table[LOW], True, table[LOW_EXCESS])
    interpolate(rising, table[EXCESS], table[HIGH], True, table[HIGH_EXCESS])
    low, high = size // 4, 3 * size // 4
    overall = (table[EXCESS, high] - table[EXCESS, low]) / (rising[high] - rising[low])
    linear = True
    for i in range(size):
        rise, width = table[HIGH_EXCESS, i] - table[LOW_EXCESS, i], table[HIGH, i] - table[LOW, i]
        table[RATIO, i] = rise / width
        if grid[i] > _NEGLIGIBLE * grid[high]:
            linear &= abs(rise - overall * width) < _SAME_SLOPE * width + _ROUNDING * abs(rising[i])
    if linear:
        table[RATIO] = overall


@loop
def pull_back_window(
    foresight: Floats1, emax: Floats1, table: Floats2, bar: Floats2, foresight_bar: Floats1
) -> None:
    """Passes the table's cotangents to those of EMAX, FUTURE and SPAN."""
    size, rising, rising_bar = len(emax), table[EMAX], bar[EMAX]
    low, high = size // 4, 3 * size // 4
    middle = rising[high] - rising[low]
    overall = (table[EXCESS, high] - table[EXCESS, low]) / middle
    for i in range(size):
        if table[RATIO, i] == overall:
            for node, rise_bar in ((high, bar[RATIO, i] / middle), (low, -bar[RATIO, i] / middle)):
                bar[EXCESS, node] += rise_bar
                rising_bar[node] -= rise_bar * overall
        else:
            rise_bar = bar[RATIO, i] / (table[HIGH, i] - table[LOW, i])
            bar[HIGH_EXCESS, i], bar[LOW_EXCESS, i] = rise_bar, -rise_bar
            bar[HIGH, i], bar[LOW, i] = -rise_bar * table[RATIO, i], rise_bar * table[RATIO, i]
    for end, excess, side, last in ((LOW, LOW_EXCESS, -1, 0), (HIGH, HIGH_EXCESS, 1, size - 1)):
        pull_back_interpolate(
            rising, table[EXCESS], table[end], True, bar[excess], rising_bar, bar[EXCESS], bar[end]
        )
        for i in range(size):
            if table[end, i] == rising[last]:
                rising_bar[last] += bar[end, i]
            else:
                rising_bar[i] += bar[end, i]
                bar[SPAN, i] += side * bar[end, i] * foresight[WINDOW]
                foresight_bar[WINDOW] += side * bar[end, i] * table[SPAN, i]
    for i in range(size - 1, -1, -1):
        bar[FUTURE, i] = bar[EXCESS, i] * foresight[GAP]
        foresight_bar[GAP] += bar[EXCESS, i] * table[FUTURE, i]
        if i > 0 and rising[i] > emax[i]:
            rising_bar[i - 1] += rising_bar[i]
            rising_bar[i] = 0.0


@loop
def pull_back_excess(
    risk_aversion: float, cells: Floats2, work: Floats3, bar: Floats2, cells_bar: Floats2
) -> float:
    """Follows `pull_back_window`. Sets the cotangents in `work`, and returns the risk aversion's."""
    risk_aversion_bar = lanes.splat(0.0)
    for j in range(len(cells)):
        own, weight = work[j], cells[j, WEIGHT]
        taste_bar, weight_bar = lanes.splat(0.0), lanes.splat(0.0)
        for row in range(bar.shape[1] // WIDTH):
            log_c, probability = load(own[LOG_CONSUMPTION], row), load(own[PROBABILITY], row)
            utility, power, by_risk_aversion = utilities(log_c, risk_aversion)
            future = load(own[CHOICE_VALUE], row) - cells[j, TASTE] - weight * utility
            future_bar = probability * load(bar[FUTURE], row)
            span_bar = probability * load(bar[SPAN], row)
            taste_bar -= future_bar
            weight_bar += span_bar * power - future_bar * utility
            risk_aversion_bar -= weight * (future_bar * by_risk_aversion + span_bar * power * log_c)
            log_c_bar = weight * power * (span_bar * (1 - risk_aversion) - future_bar)
            store(own[LOG_PROBABILITY_BAR], row, future_bar * future + span_bar * weight * power)
            store(own[LOG_CONSUMPTION_BAR], row, log_c_bar)
            store(own[CHOICE_VALUE_BAR], row, future_bar)
        cells_bar[j, TASTE] += lanes.total(taste_bar)
        cells_bar[j, WEIGHT] += lanes.total(weight_bar)
    return lanes.total(risk_aversion_bar)


@loop
def add_excess(table: Floats2, short_run: Floats2, long_run: Floats2) -> None:
    """From the rows U and U' to the rows V and V'."""
    interpolate(table[EMAX], table[EXCESS], short_run[0], True, long_run[0])
    interpolate(table[EMAX], table[RATIO], short_run[0], False, long_run[1])
    for i in range(short_run.shape[1]):
        long_run[0, i] += short_run[0, i]
        long_run[1, i] = short_run[1, i] * (1 + long_run[1, i])


@loop
def pull_back_added_excess(
    table: Floats2, short_run: Floats2, long_run_bar: Floats2, bar: Floats2, short_run_bar: Floats2
) -> None:
    """Sets `short_run_bar`, adds to the table's `bar`, and overwrites `long_run_bar`."""
    emax, ratio = short_run[0], short_run_bar[1]
    interpolate(table[EMAX], table[RATIO], emax, False, ratio)
    for i in range(len(emax)):
        short_run_bar[0, i] = long_run_bar[0, i]
        short_run_bar[1, i] = long_run_bar[1, i] * (1 + ratio[i])
        long_run_bar[1, i] *= short_run[1, i]
    for row, part, extend in ((0, EXCESS, True), (1, RATIO, False)):
        pull_back_interpolate(
            table[EMAX], table[part], emax, extend,
            long_run_bar[row], bar[EMAX], bar[part], short_run_bar[0],
        )  # fmt: skip
