"""Kernels for the donor's problem with discounting: a recursion over the totals she can reach."""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, Ints2, Kernel, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, rows, store


@inlined
def _option(
    appeal: Floats2, tile: int, pull: Lanes, discount: float, values: Floats1, target: int, a: int
) -> Lanes:
    """The value of giving nothing (a = 0) or the ath amount; a target of -1 ends the year."""
    ahead = discount * load(values, target) if target >= 0 else lanes.splat(0.0)
    return ahead if a == 0 else ahead + pull + load(appeal, a * (appeal.shape[1] // WIDTH) + tile)


@loop
def _solve_tile(
    appeal: Floats2,
    carry: Floats1,
    discount: float,
    total: Floats1,
    target: Ints2,
    tile: int,
    values: Floats1,
) -> None:
    for s in range(len(total) - 1, -1, -1):
        pull, top, mass = total[s] * load(carry, tile), lanes.splat(-np.inf), lanes.splat(0.0)
        # On the last occasion the amount no longer matters, and row 1 of `appeal` sums them all.
        options = 2 if target[s, 0] < 0 else len(appeal)
        skip = -1 if target[s, 0] < 0 else 1
        for a in range(options):
            if a != skip:
                top = lanes.maximum(
                    top, _option(appeal, tile, pull, discount, values, target[s, a], a)
                )
        for a in range(options):
            if a != skip:
                mass += lanes.exp(
                    _option(appeal, tile, pull, discount, values, target[s, a], a) - top
                )
        store(values, s, top + lanes.log(mass))


@Kernel
def solve_totals(
    appeal: Floats2,
    carry: Floats1,
    discount: Floats1,
    total: Floats1,
    target: Ints2,
    cells: Ints2,
    first_cell: Ints1,
) -> tuple[Floats1]:
    """V at cells (state, donor), which are sorted by tile of eight donors.

        V(t, total) = log(exp βV(t+1, total) + Σ_a exp(appeal[a] + carry · total + βV(t+1, total + a)))

    `appeal` is [2 + amounts, donors]: an unused row, the log sum over all tiers, and the log sum
    over the tiers of each amount. `target` is [states, 2 + amounts] likewise.
    """
    values, out = rows(len(total)), np.empty(len(cells))
    for tile in range(len(first_cell) - 1):
        _solve_tile(appeal, carry, discount[0], total, target, tile, values)
        for c in range(first_cell[tile], first_cell[tile + 1]):
            out[c] = values[cells[c, 0] * WIDTH + cells[c, 1] % WIDTH]
    return (out,)


@Kernel
def pull_back_totals(
    appeal: Floats2,
    carry: Floats1,
    discount: Floats1,
    total: Floats1,
    target: Ints2,
    cells: Ints2,
    first_cell: Ints1,
    out: Floats1,
    cotangent: Floats1,
) -> tuple[Floats2, Floats1, Floats1]:
    """Each tile is solved again, since keeping V for every donor would not fit in memory."""
    values, value_bar, tiles = rows(len(total)), rows(len(total)), len(first_cell) - 1
    appeal_bar, carry_bar, discount_bar = (
        np.zeros(appeal.shape),
        np.zeros(len(carry)),
        lanes.splat(0.0),
    )
    for tile in range(tiles):
        _solve_tile(appeal, carry, discount[0], total, target, tile, values)
        value_bar[:] = 0.0
        for c in range(first_cell[tile], first_cell[tile + 1]):
            value_bar[cells[c, 0] * WIDTH + cells[c, 1] % WIDTH] += cotangent[c]
        for s in range(len(total)):
            pull, last = total[s] * load(carry, tile), target[s, 0] < 0
            for a in range(2 if last else len(appeal)):
                if a == 1 and not last:
                    continue
                option = _option(appeal, tile, pull, discount[0], values, target[s, a], a)
                share = load(value_bar, s) * lanes.exp(option - load(values, s))
                if a > 0:
                    add_to(appeal_bar, a * tiles + tile, share)
                    add_to(carry_bar, tile, total[s] * share)
                if not last:
                    add_to(value_bar, target[s, a], discount[0] * share)
                    discount_bar += share * load(values, target[s, a])
    return appeal_bar, carry_bar, np.full(1, lanes.total(discount_bar))
