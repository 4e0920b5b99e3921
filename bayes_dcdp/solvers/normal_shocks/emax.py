"""Emax: the mean over nodes n of the largest of level_j + scale_j · shocks[n, j].

The last column of `shocks` holds the nodes' weights.

The choices join a running maximum M one at a time. A plain maximum would have a kink at every
node, so each step is

    M ← max(M, v_j) + h_j r(|v_j − M| / h_j),     h_j = widths[j] · scale_j.

If `closed`, the last shock's own noise is left out of the nodes, h is its s.d. and
r(a) = φ(a) − a Φ(−a), which integrates it exactly. At the other steps r rounds the corner by a
fourth-order kernel. It vanishes beyond a = 1 and has no area, so its bias is of order h⁴.
"""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import ndtr

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, store

_KERNEL = 105 / 64 * Polynomial([1, 0, -3]) * Polynomial([1, 0, -1]) ** 2
_even_part_of_ramp = lanes.polynomial(_KERNEL.integ(2, lbnd=-1).coef[::2].tolist())
_odd_part_of_step = lanes.polynomial(_KERNEL.integ(lbnd=-1).coef[1::2].tolist())
_FAR = 6.0  # Standard deviations.


def _half_mean_size(scaled: np.ndarray) -> np.ndarray:
    """E|u + z| / 2 for a standard normal z, where `scaled` maps u² onto [−1, 1]."""
    u = _FAR * np.sqrt((scaled + 1) / 2)
    return u * (ndtr(u) - 0.5) + np.exp(-0.5 * u**2) / np.sqrt(2 * np.pi)


# Within 1e-8, and a third of the work of Φ and φ. The second is the first's exact derivative.
_SERIES = Chebyshev.interpolate(_half_mean_size, 17).convert(kind=Polynomial)
_even_part_of_mean = lanes.polynomial(_SERIES.coef.tolist())
_odd_part_of_cdf = lanes.polynomial((_SERIES.deriv() * (4 / _FAR**2)).coef.tolist())


@inlined
def _rounded(gap: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """r, and the step's derivatives in v and in h, where `gap` is (v − M) / h."""
    near = lanes.minimum(lanes.maximum(gap, -1.0), 1.0)
    square = near * near
    even, odd = _even_part_of_ramp(square), _odd_part_of_step(square)
    return even - 0.5 * lanes.maximum(near, 0.0 - near), 0.5 + near * odd, even - square * odd


@inlined
def _integrated(gap: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    near = lanes.minimum(lanes.maximum(gap, -_FAR), _FAR)
    square = near * near
    scaled = square * (2 / _FAR**2) - 1.0
    even, odd = _even_part_of_mean(scaled), _odd_part_of_cdf(scaled)
    return even - 0.5 * lanes.maximum(near, 0.0 - near), 0.5 + near * odd, even - square * odd


@inlined
def _join(
    j: int,
    level: Floats1,
    scale: Floats1,
    shocks: Floats2,
    widths: Floats1,
    best: Floats1,
    slopes: Floats1,
    exactly: bool,
    keep: bool,
) -> None:
    """The two flags are constants wherever this is pasted, so the loop has no branches."""
    base, size, nodes = load(level, j), load(scale, j), len(shocks)
    width = widths[j] * size
    inverse = 1.0 / width
    for n in range(nodes):
        value, so_far = base + size * shocks[n, j], load(best, n)
        gap = (value - so_far) * inverse
        extra, share, stretch = _integrated(gap) if exactly else _rounded(gap)
        store(best, n, lanes.maximum(value, so_far) + width * extra)
        if keep:
            store(slopes, 2 * (j * nodes + n), share)
            store(slopes, 2 * (j * nodes + n) + 1, stretch)


@inlined
def _join_all(
    level: Floats1,
    scale: Floats1,
    shocks: Floats2,
    widths: Floats1,
    closed: bool,
    best: Floats1,
    slopes: Floats1,
    keep: bool,
) -> None:
    last = len(widths) - 1
    for n in range(len(shocks)):
        store(best, n, load(level, 0) + load(scale, 0) * shocks[n, 0])
    for j in range(1, last if closed else last + 1):
        _join(j, level, scale, shocks, widths, best, slopes, False, keep)
    if closed:
        _join(last, level, scale, shocks, widths, best, slopes, True, keep)


@loop
def emax(
    level: Floats1, scale: Floats1, shocks: Floats2, widths: Floats1, closed: bool, best: Floats1
) -> Lanes:
    """`level` and `scale` have a row for each choice; `best` is scratch, with one for each node."""
    _join_all(level, scale, shocks, widths, closed, best, best, False)
    total = lanes.splat(0.0)
    for n in range(len(shocks)):
        total += load(best, n) * shocks[n, len(widths)]
    return total


@loop
def pull_back_emax(
    level: Floats1,
    scale: Floats1,
    shocks: Floats2,
    widths: Floats1,
    closed: bool,
    cotangent: Lanes,
    scratch: tuple[Floats1, Floats1],
    bars: tuple[Floats1, Floats1, Floats1, Floats1],
) -> None:
    """Sets the bars of level and scale, and adds to those of shocks, as [j, n], and widths."""
    (left, slopes), (level_bar, scale_bar, shocks_bar, widths_bar) = scratch, bars
    nodes = len(shocks)
    _join_all(level, scale, shocks, widths, closed, left, slopes, True)
    for n in range(nodes):
        store(left, n, cotangent * shocks[n, len(widths)])
        store(slopes, 2 * n, lanes.splat(1.0))  # The first choice takes all that is left.
        store(slopes, 2 * n + 1, lanes.splat(0.0))
    for j in range(len(widths) - 1, -1, -1):
        size = load(scale, j)
        to_level = to_scale = to_width = lanes.splat(0.0)
        for n in range(nodes):
            at, reaching = j * nodes + n, load(left, n)
            taken = reaching * load(slopes, 2 * at)
            store(left, n, reaching - taken)
            add_to(shocks_bar, at, taken * size)
            to_level += taken
            to_scale += taken * shocks[n, j]
            to_width += reaching * load(slopes, 2 * at + 1)
        store(level_bar, j, to_level)
        store(scale_bar, j, to_scale + to_width * widths[j])
        add_to(widths_bar, j, to_width * size)
