"""The choice from one menu under jointly normal shocks ε, eight points at a time, and its adjoint.

Choice j is best if each rival's shock exceeds its own by less than its lead in value. Those
differences are L z, for a lower triangular L and independent standard normal z, so each z[i] has an
upper bound b[i] that depends on the earlier ones. By sequential truncation (GHK),

    P[j] = Σ_nodes weight · Π_i Φ(b[i]),     z[i] = Φ⁻¹(u[i] Φ(b[i]))
    E max (v + ε) = Σ_j P[j] · (v[j] + E[ε[j] − mean of ε | j is best])

The last z is integrated exactly, as its mean is −φ(b) / Φ(b). So two choices need only one node.

    factors   [choices, rivals, rivals], in rows of eight: L for each chosen one
    rule      [nodes, rivals]: a weight, and the u
"""

import math
from typing import NamedTuple

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, Pointer, add_to, from_row, load, local_rows, store
from bayes_dcdp.solvers.logit.menus import SHEET_ROWS, sheet_in
from bayes_dcdp.solvers.normal import cdf_and_density
from bayes_dcdp.solvers.normal_shocks.ghk import quantile

_LOWEST, _HIGHEST, _LEAST_TAIL, _LEAST_MASS = -30.0, 9.0, 1e-20, 1e-280
_CHUNK = 16  # Nodes that take each step together, since one alone would keep the processor waiting.
_PART_ROWS = 11 * _CHUNK  # There are at most 11 rivals.


class _Path(NamedTuple):
    """The working of a chunk, by node, and from `bound` on by rival and node."""

    mass: Pointer  # The node's share of P.
    shock: Pointer  # The chosen one's, less the mean of all.
    bound: Pointer  # b
    hazard: Pointer  # φ(b) / Φ(b)
    z: Pointer
    z_by_bound: Pointer  # For a z that is drawn, it is still to be divided by φ(z).


ROOM_ROWS = SHEET_ROWS + len(_Path._fields) * _PART_ROWS


@inlined
def _path_in(room: Floats1) -> _Path:
    spare = from_row(room, SHEET_ROWS)
    return _Path(
        spare, from_row(spare, _PART_ROWS), from_row(spare, 2 * _PART_ROWS),
        from_row(spare, 3 * _PART_ROWS), from_row(spare, 4 * _PART_ROWS),
        from_row(spare, 5 * _PART_ROWS),
    )  # fmt: skip


@loop
def _truncate(value: Pointer, chosen: int, factor: Pointer, nodes: Floats2, path: _Path) -> None:
    count, rivals = nodes.shape
    for n in range(count):
        store(path.mass, n, lanes.splat(nodes[n, 0]))
        store(path.shock, n, lanes.splat(0.0))
    for i in range(rivals):
        lead = load(value, chosen) - load(value, i + (i >= chosen))
        first, sd = i * _CHUNK, load(factor, i * rivals + i)
        per_sd, known, bound, below, hazard = 1.0 / sd, lanes.splat(0.0), sd, sd, sd
        for n in range(count):
            if i > 0 or n == 0:  # The first bound is the same at every node.
                known = lanes.splat(0.0)
                for k in range(i):
                    known += load(factor, i * rivals + k) * load(path.z, k * _CHUNK + n)
                bound = lanes.minimum(lanes.maximum((lead - known) * per_sd, _LOWEST), _HIGHEST)
                below, density = cdf_and_density(bound)
                hazard = density / below
            store(path.bound, first + n, bound)
            store(path.hazard, first + n, hazard)
            store(path.z, first + n, below)
            store(path.mass, n, load(path.mass, n) * below)
            add_to(path.shock, n, known * (-1 / (rivals + 1)))
        for n in range(count):
            bound, hazard = load(path.bound, first + n), load(path.hazard, first + n)
            z, z_by_bound = 0.0 - hazard, hazard * (bound + hazard)
            if i < rivals - 1:
                tail = nodes[n, i + 1] * load(path.z, first + n)
                z, z_by_bound = quantile(tail + _LEAST_TAIL), tail * hazard
            store(path.z, first + n, z)
            store(path.z_by_bound, first + n, z_by_bound)
            add_to(path.shock, n, sd * z * (-1 / (rivals + 1)))


@loop
def choose(room: Floats1, menu: int, factors: Floats1, rule: Floats2) -> Lanes:
    """From the sheet's v, in which closed choices are far the worst, fill P and its log.

    Returns E max. The integrals are left in `within`, and P is their share of their sum.
    """
    sheet, path = sheet_in(room), _path_in(room)
    rivals, total, best = rule.shape[1], lanes.splat(0.0), lanes.splat(0.0)
    for j in range(rivals + 1):
        if menu >> j & 1:
            factor, integral = from_row(factors, j * rivals**2), lanes.splat(_LEAST_MASS)
            for first in range(0, len(rule), _CHUNK):
                nodes = rule[first : first + _CHUNK]
                _truncate(sheet.value, j, factor, nodes, path)
                for n in range(len(nodes)):
                    integral += load(path.mass, n)
                    best += load(path.mass, n) * load(path.shock, n)
            store(sheet.within, j, integral)
            total += integral
    for j in range(rivals + 1):
        if menu >> j & 1:
            share = load(sheet.within, j) / total
            store(sheet.share, j, share)
            store(sheet.log_share, j, lanes.log(share))
            best += share * load(sheet.value, j)
    return best


@inlined
def _pull_node(
    path: _Path,
    n: int,
    chosen: int,
    rivals: int,
    factor: Pointer,
    log_mass_bar: Lanes,
    shock_bar: Lanes,
    value_bar: Pointer,
    factor_bar: Pointer,
) -> None:
    z_bar, difference_bar = local_rows(), shock_bar * (-1 / (rivals + 1))
    for i in range(rivals):
        store(z_bar, i, difference_bar * load(factor, i * rivals + i))
    for i in range(rivals - 1, -1, -1):
        at = i * _CHUNK + n
        z, z_by_bound = load(path.z, at), load(path.z_by_bound, at)
        if i < rivals - 1:
            z_by_bound *= math.sqrt(2 * math.pi) * lanes.exp(0.5 * z * z)
        bound_bar = log_mass_bar * load(path.hazard, at) + load(z_bar, i) * z_by_bound
        lead_bar = bound_bar / load(factor, i * rivals + i)
        add_to(value_bar, chosen, lead_bar)
        add_to(value_bar, i + (i >= chosen), 0.0 - lead_bar)
        add_to(factor_bar, i * rivals + i, difference_bar * z - lead_bar * load(path.bound, at))
        known_bar = difference_bar - lead_bar
        for k in range(i):
            add_to(factor_bar, i * rivals + k, known_bar * load(path.z, k * _CHUNK + n))
            add_to(z_bar, k, known_bar * load(factor, i * rivals + k))


@loop
def pull_choice(
    room: Floats1, menu: int, factors: Floats1, rule: Floats2, best_bar: Lanes, factors_bar: Floats1
) -> None:
    """The adjoint of `choose`: from the cotangents of E max and log P to those of v and L."""
    sheet, path = sheet_in(room), _path_in(room)
    rivals, total_bar = rule.shape[1], lanes.splat(0.0)
    for j in range(rivals + 1):
        if menu >> j & 1:
            add_to(sheet.value_bar, j, best_bar * load(sheet.share, j))
            add_to(sheet.log_share_bar, j, best_bar * load(sheet.share, j) * load(sheet.value, j))
            total_bar -= load(sheet.log_share_bar, j)
    for j in range(rivals + 1):
        if not menu >> j & 1:
            continue
        factor, factor_bar = from_row(factors, j * rivals**2), from_row(factors_bar, j * rivals**2)
        log_integral_bar = load(sheet.log_share_bar, j) + total_bar * load(sheet.share, j)
        per_integral = 1.0 / load(sheet.within, j)
        for first in range(0, len(rule), _CHUNK):
            nodes = rule[first : first + _CHUNK]
            _truncate(sheet.value, j, factor, nodes, path)
            for n in range(len(nodes)):
                mass = load(path.mass, n)
                log_mass_bar = mass * per_integral * log_integral_bar
                log_mass_bar += mass * load(path.shock, n) * best_bar
                _pull_node(
                    path, n, j, rivals, factor, log_mass_bar, mass * best_bar,
                    sheet.value_bar, factor_bar,
                )  # fmt: skip
