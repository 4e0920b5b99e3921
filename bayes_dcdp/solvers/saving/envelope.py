"""The upper envelope: which piece is best at each level of wealth.

Where the value of saving is not concave, the endogenous grid folds and pieces overlap. With concave
utility the best saving never falls as wealth rises, so a piece that saves more overtakes one that
saves less at most once. The pieces can then be taken in order, against a stack of the best so far.
The envelope only selects pieces, and so has no adjoint.
"""

import math

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, loop
from bayes_dcdp.solvers.saving.euler import utility
from bayes_dcdp.solvers.saving.layout import LEAST_RATIO, RISE, SLOPE, VALUE, WEALTH

_HALVINGS = 48


@loop
def _beats(pieces: Floats2, risk_aversion: float, one: int, other: int, wealth: float) -> bool:
    gain = 0.0
    for piece, sign in ((one, 1.0), (other, -1.0)):
        ratio = 1 + pieces[SLOPE, piece] * (wealth - pieces[WEALTH, piece])
        rise = pieces[RISE, piece] * utility(max(ratio, LEAST_RATIO), risk_aversion)
        gain += sign * (pieces[VALUE, piece] + rise)
    return gain > 0


@loop
def _overtakes_at(
    pieces: Floats2, risk_aversion: float, one: int, other: int, low: float, high: float
) -> float:
    """The ends are never tried: pieces that share a node tie there, and rounding would decide."""
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        if _beats(pieces, risk_aversion, one, other, middle):
            high = middle
        else:
            low = middle
    return high


@loop
def upper_envelope(
    pieces: Floats2, risk_aversion: float, floored: bool, edges: Floats1, owners: Ints1
) -> int:
    """Fill `edges` and `owners` after the first stretch, which saves the least; returns their count.

    Saving the least is a candidate up to the first node's wealth or, if a floor makes the first
    amounts saved worthless, at any wealth.
    """
    wealth, top = pieces[WEALTH], 0
    end = math.inf if floored else wealth[1]
    for piece in range(2, len(wealth)):
        left, right = wealth[piece - 1], wealth[piece]
        if not right > left:
            continue
        start = end
        if left < end:
            high, under = min(right, end), top
            while under > 0 and edges[under] >= high:
                under -= 1
            if _beats(pieces, risk_aversion, piece, np.int64(owners[under]), high):
                while under > 0 and edges[under] > left:
                    if not _beats(
                        pieces, risk_aversion, piece, np.int64(owners[under]), edges[under]
                    ):
                        break
                    high = edges[under]
                    under -= 1
                low, top = max(left, edges[under]), under
                start = _overtakes_at(
                    pieces, risk_aversion, piece, np.int64(owners[under]), low, high
                )
            elif right <= end:
                continue
        top += 1
        edges[top], owners[top], end = start, piece, right
    return top + 1
