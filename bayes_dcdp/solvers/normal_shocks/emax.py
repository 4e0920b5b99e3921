"""Emax: the mean over nodes n of the largest of level_j + scale_j · shocks[n, j].

The last column of `shocks` holds the nodes' weights. If it has a third axis, of eight, each lane has
shocks of its own.

The choices join a running maximum M one at a time. A plain maximum would have a kink at every
node, so each step is

    M ← max(M, v_j) + h_j r(|v_j − M| / h_j),     h_j = widths[j] · scale_j.

If `closed`, the last shock's own noise is left out of the nodes, h is its s.d. and
r(a) = φ(a) − a Φ(−a), which integrates it exactly. At the other steps r rounds the corner by a
fourth-order kernel. It vanishes beyond a = 1 and has no area, so its bias is of order h⁴.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtr

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, store

CHUNK = 32  # Nodes that are worked on together, so that their scratch stays in the nearest cache.
_FAR = 6.0  # Standard deviations.

_KERNEL = 105 / 64 * Polynomial([1, 0, -3]) * Polynomial([1, 0, -1]) ** 2
_even_part_of_ramp = lanes.polynomial(_KERNEL.integ(2, lbnd=-1).coef[::2].tolist())
# In s = 1 − a², where its constant term makes a saturated share exactly 0 or 1.
_odd_part_of_step = lanes.polynomial([1 / 2, 1 / 4, 3 / 16, 45 / 64])


def _eighth_root_of_loss() -> Polynomial:
    """P, such that P⁸ is within 3e-8 of φ(a) − a Φ(−a), and has its value and slope at 0."""
    a = np.linspace(0, _FAR, 2001)
    root = (np.exp(-0.5 * a**2) / np.sqrt(2 * np.pi) - a * ndtr(-a)) ** (1 / 8)
    line = Polynomial([root[0], -0.5 / (8 * root[0] ** 7)])
    terms = a[:, None] ** np.arange(2, 8) * root[:, None] ** 7
    return Polynomial([*line.coef, *np.linalg.lstsq(terms, (root - line(a)) * root**7)[0]])


# A quarter of the work of Φ and φ.
_root = lanes.polynomial(_eighth_root_of_loss().coef.tolist())
_root_derivative = lanes.polynomial((8 * _eighth_root_of_loss().deriv()).coef.tolist())


@inlined
def _shock(shocks: Floats2, n: int, j: int) -> Lanes:
    if shocks.ndim == 2:  # Settled when compiling.
        return lanes.splat(shocks[n, j])
    return load(shocks, n * shocks.shape[1] + j)


@inlined
def _excess(gap: Lanes, exactly: bool) -> Lanes:
    """r, where `gap` is (v − M) / h."""
    size = lanes.minimum(lanes.absolute(gap), _FAR if exactly else 1.0)
    if not exactly:
        return _even_part_of_ramp(size * size) - 0.5 * size
    square = _root(size) * _root(size)
    return (square * square) * (square * square)


@inlined
def _partials(gap: Lanes, exactly: bool) -> tuple[Lanes, Lanes]:
    """A step's derivatives in v and in h."""
    if not exactly:
        near = lanes.minimum(lanes.maximum(gap, -1.0), 1.0)
        s = 1.0 - near * near
        return 0.5 + near * _odd_part_of_step(s), (s * s) * s * (315 / 512 * s - 35 / 64)
    size = lanes.minimum(lanes.absolute(gap), _FAR)
    root = _root(size)
    square = root * root
    seventh = (square * square) * (square * root)
    slope = _root_derivative(size) * seventh
    inside = lanes.where_negative(size - _FAR, slope, 0.0)
    return lanes.where_negative(gap, 0.0 - inside, 1.0 + inside), root * seventh - size * inside


@inlined
def _choice(j: int, level: Floats1, scale: Floats1, widths: Floats1) -> tuple[Lanes, ...]:
    """Its level, scale, h and 1 / h."""
    width = widths[j] * load(scale, j)
    return load(level, j), load(scale, j), width, 1.0 / width


@inlined
def _start(level: Floats1, scale: Floats1, shocks: Floats2, best: Floats1) -> None:
    base, size = load(level, 0), load(scale, 0)
    for n in range(len(shocks)):
        store(best, n, base + size * _shock(shocks, n, 0))


@inlined
def _join(
    j: int, level: Floats1, scale: Floats1, shocks: Floats2, widths: Floats1, best: Floats1
) -> None:
    base, size, width, inverse = _choice(j, level, scale, widths)
    for n in range(len(shocks)):
        value, so_far = base + size * _shock(shocks, n, j), load(best, n)
        excess = _excess((value - so_far) * inverse, False)
        store(best, n, lanes.maximum(value, so_far) + width * excess)


@inlined
def _mean_of_last_step(
    level: Floats1, scale: Floats1, shocks: Floats2, widths: Floats1, best: Floats1, exactly: bool
) -> Lanes:
    """`exactly` is a constant wherever this is pasted, so the loop has no branches."""
    j, total = len(widths) - 1, lanes.splat(0.0)
    base, size, width, inverse = _choice(j, level, scale, widths)
    for n in range(len(shocks)):
        value, so_far = base + size * _shock(shocks, n, j), load(best, n)
        excess = _excess((value - so_far) * inverse, exactly)
        total += (lanes.maximum(value, so_far) + width * excess) * _shock(shocks, n, j + 1)
    return total


@loop
def emax(
    level: Floats1, scale: Floats1, shocks: Floats2, widths: Floats1, closed: bool, best: Floats1
) -> Lanes:
    """`level` and `scale` have a row for each choice; `best` is scratch, with `CHUNK` rows."""
    total = lanes.splat(0.0)
    for first in range(0, len(shocks), CHUNK):
        chunk = shocks[first : first + CHUNK]
        _start(level, scale, chunk, best)
        for j in range(1, len(widths) - 1):
            _join(j, level, scale, chunk, widths, best)
        if closed:
            total += _mean_of_last_step(level, scale, chunk, widths, best, True)
        else:
            total += _mean_of_last_step(level, scale, chunk, widths, best, False)
    return total


@inlined
def _join_with_partials(
    j: int,
    level: Floats1,
    scale: Floats1,
    shocks: Floats2,
    widths: Floats1,
    best: Floats1,
    partials: Floats1,
    exactly: bool,
) -> None:
    base, size, width, inverse = _choice(j, level, scale, widths)
    for n in range(len(shocks)):
        value, so_far = base + size * _shock(shocks, n, j), load(best, n)
        share, stretch = _partials((value - so_far) * inverse, exactly)
        store(partials, 2 * (j * CHUNK + n), share)
        store(partials, 2 * (j * CHUNK + n) + 1, stretch)
        if not exactly:  # A step is homogeneous, so its partials give its value.
            store(best, n, share * value + (1.0 - share) * so_far + stretch * width)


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
    (left, partials), (level_bar, scale_bar, shocks_bar, widths_bar) = scratch, bars
    nodes, last, zero = len(shocks), len(widths) - 1, lanes.splat(0.0)
    for j in range(last + 1):
        store(level_bar, j, zero)
        store(scale_bar, j, zero)
    for first in range(0, nodes, CHUNK):
        chunk = shocks[first : first + CHUNK]
        _start(level, scale, chunk, left)
        for j in range(1, last if closed else last + 1):
            _join_with_partials(j, level, scale, chunk, widths, left, partials, False)
        if closed:
            _join_with_partials(last, level, scale, chunk, widths, left, partials, True)
        for n in range(len(chunk)):
            store(left, n, cotangent * _shock(chunk, n, last + 1))
        for j in range(last, -1, -1):
            size, to_level, to_scale, to_width = load(scale, j), zero, zero, zero
            for n in range(len(chunk)):
                taken = reaching = load(left, n)  # The first choice takes all that is left.
                if j:
                    taken = reaching * load(partials, 2 * (j * CHUNK + n))
                    to_width += reaching * load(partials, 2 * (j * CHUNK + n) + 1)
                    store(left, n, reaching - taken)
                add_to(shocks_bar, j * nodes + first + n, taken * size)
                to_level += taken
                to_scale += taken * _shock(chunk, n, j)
            add_to(level_bar, j, to_level)
            add_to(scale_bar, j, to_scale + to_width * widths[j])
            add_to(widths_bar, j, to_width * size)
