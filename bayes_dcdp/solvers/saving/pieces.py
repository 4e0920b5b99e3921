"""Joining the nodes of an endogenous grid into pieces, eight at a time, and the adjoint of that."""

import math

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, store, where_negative
from bayes_dcdp.solvers.saving.layout import LOG_C, RISE, SLOPE, VALUE, WEALTH

_SERIES_BELOW = 0.05  # The closed forms cancel where (1 − ρ) log c is smaller.
_series = lanes.polynomial([1 / math.factorial(k + 1) for k in range(8)])
_series_slope = lanes.polynomial([(k + 1) / math.factorial(k + 2) for k in range(8)])
# A value cannot be linear in u(c) where c is level, so such a piece is tilted by this much in logs.
_LEAST_DROP = 1e-5


@inlined
def utilities(log_c: Lanes, risk_aversion: float) -> tuple[Lanes, Lanes, Lanes]:
    """`euler.utility` in lanes and from log c, with its derivatives in log c and in the risk_aversion."""
    inverse = 1 / (1 - risk_aversion)
    x = log_c * (1 - risk_aversion)
    near, power = x * x - _SERIES_BELOW**2, lanes.exp(x)
    level = where_negative(near, log_c * _series(x), (power - 1.0) * inverse)
    by_power = where_negative(
        near, log_c * log_c * _series_slope(x), (log_c * power - level) * inverse
    )
    return level, power, 0.0 - by_power


@inlined
def _steps(pieces: Floats2, row: int) -> tuple[Lanes, Lanes, Lanes]:
    """From a piece's right end to its left in log c, whether that was tilted, and its width."""
    drop = load(pieces[LOG_C], row) - load(pieces[LOG_C][1:], row)
    level = drop * drop - _LEAST_DROP**2
    width = load(pieces[WEALTH][1:], row) - load(pieces[WEALTH], row)
    # Pieces that run backwards are never used, but their numbers must stay finite.
    width = where_negative(0.0 - width, width, 1.0)
    return where_negative(level, -_LEAST_DROP, drop), level, width


@loop
def join(pieces: Floats2, risk_aversion: float) -> None:
    """Set each piece's SLOPE and RISE so that it passes through the node before its own."""
    for row in range(pieces.shape[1] // WIDTH):
        drop, _, width = _steps(pieces, row)
        fall = load(pieces[VALUE], row) - load(pieces[VALUE][1:], row)
        store(pieces[SLOPE][1:], row, (1.0 - lanes.exp(drop)) / width)
        store(pieces[RISE][1:], row, fall / utilities(drop, risk_aversion)[0])


@loop
def pull_back_join(pieces: Floats2, risk_aversion: float, bar: Floats2) -> float:
    """Pass the cotangents of SLOPE and RISE to the nodes. Returns the risk_aversion's."""
    risk_aversion_bar = lanes.splat(0.0)
    for row in range(pieces.shape[1] // WIDTH):
        drop, level, width = _steps(pieces, row)
        utility, by_log, by_risk_aversion = utilities(drop, risk_aversion)
        fall_bar = load(bar[RISE][1:], row) / utility
        utility_bar = 0.0 - fall_bar * load(pieces[RISE][1:], row)
        risk_aversion_bar += utility_bar * by_risk_aversion
        per_width = load(bar[SLOPE][1:], row) / width
        drop_bar = where_negative(level, 0.0, utility_bar * by_log - per_width * lanes.exp(drop))
        narrowing = per_width * load(pieces[SLOPE][1:], row)
        for part, left_bar in ((VALUE, fall_bar), (LOG_C, drop_bar), (WEALTH, narrowing)):
            add_to(bar[part], row, left_bar)
            add_to(bar[part][1:], row, 0.0 - left_bar)
    return lanes.total(risk_aversion_bar)
