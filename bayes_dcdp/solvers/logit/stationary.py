"""The dynamic logit with no horizon: Newton's method forward, implicit differentiation back.

One period leads to itself, so V = T(V). Take a set of states that no transition enters or leaves.
If nobody in it can stop or die, choices depend on V only up to a constant. One of its states is
then the `anchor` of them all, and we solve h + g = T(h) for a gain g and relative values h, with
h[anchor] = 0. Unlike V, these stay of the order of the utilities as the discount factor nears one.
In any other set the anchor is -1, g = 0 and h = V.

Both directions first try *sweeps*, which iterate the equation. Those need no matrix over the
states, which is large and dense if the processes have many combinations.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import elimination, lanes
from bayes_dcdp.solvers.elimination import System
from bayes_dcdp.solvers.kernel import Floats1, Floats3, Ints1, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, Pointer, add_to, from_row, load, rows, store
from bayes_dcdp.solvers.logit import bellman, choices
from bayes_dcdp.solvers.logit.arrays import (
    FIRST_NODE,
    PERCEIVED,
    TARGET,
    TRANSITION_ROW,
    Space,
    Span,
    Tile,
    clear,
    copy_rows,
    edges_of,
    gap_of,
    is_biased,
    new_cotangents,
    zero_rows,
)
from bayes_dcdp.solvers.logit.processes import (
    Processes,
    combinations,
    expect,
    joint_row,
    pull_expectation,
)

TOLERANCE = 1e-13
NEWTON_STEPS = 100
_SWEEPS_PER_TEST = 16
# With present bias T is no contraction and may have several fixed points. Sweeps first steer
# Newton's method towards the one that is the limit of long finite horizons.
BIASED_SWEEPS = 60
# The most by which the equations may magnify a change in utilities. They magnify it by about
# 1 / (1 − δ) if one choice is for good, or if stopping is possible but never worth while.
MOST_MAGNIFICATION = 1e8


class Linearisation(NamedTuple):
    """Room for the Jacobian of one lane, and for what it is made from."""

    derivatives: Floats3  # [states, choices, lanes]: ∂T / ∂W
    system: System
    vector: Floats1  # [states]
    targets: Ints1  # A row of the processes' joint matrix.
    weights: Floats1


@helper
def _new_linearisation(tile: Tile, processes: Processes, span: Span) -> Linearisation:
    count, width = span.states, combinations(processes, 0)
    return Linearisation(
        derivatives=np.empty((count, tile.state_utility.shape[1], WIDTH)),
        system=elimination.empty_system(count),
        vector=np.empty(count),
        targets=np.empty(width, np.int32),
        weights=np.empty(width),
    )


@helper
def _linearise(
    space: Space,
    tile: Tile,
    work: bellman.Scratch,
    room: Floats1,
    nests: Ints1 | None,
    span: Span,
    ahead: Pointer,
    image: Floats1,
    derivatives: Floats3,
) -> None:
    if nests is None:
        bellman.linearise(space, tile, work, span, ahead, image, derivatives)
    else:
        choices.linearise(
            space, tile, room, nests, span, ahead, image, derivatives, new_cotangents(tile)
        )


@loop
def _factorise_jacobian(
    space: Space,
    processes: Processes,
    tile: Tile,
    anchors: Ints1,
    span: Span,
    lane: int,
    linear: Linearisation,
) -> None:
    """I − ∂T/∂h, with the column of each anchor's h replaced by that of its gain."""
    system, targets, weights = linear.system, linear.targets, linear.weights
    width = combinations(processes, 0)
    elimination.set_identity(system)
    for s in range(span.states):
        state, origin, count = np.uint64(span.first_state + s), -1, 0
        for j in range(linear.derivatives.shape[1]):
            node, derivative = space.states[state, FIRST_NODE + j], linear.derivatives[s, j, lane]
            if node < 0:
                continue
            for e in edges_of(space, node):
                target, row = space.edges[e, TARGET], space.edges[e, TRANSITION_ROW]
                entry = -derivative * tile.transition[np.uint64(row * WIDTH + lane)]
                if width == 1:
                    elimination.add_entry(system, s, target, entry)
                    continue
                if origin < 0:  # The processes move from the same values along all of its edges.
                    origin = (target - span.lone) % width
                    count = joint_row(processes, tile.moves, origin, targets, weights)
                for k in range(count):
                    elimination.add_entry(
                        system, s, target - origin + targets[k], entry * weights[k]
                    )
        if anchors[state] >= 0:
            system.matrix[s, anchors[state]] = 0.0
            elimination.add_entry(system, s, anchors[state], 1.0)
    elimination.factorise(system)


@loop
def _largest(vector: Floats1, count: int) -> float:
    """Of the absolute values; infinite if any is NaN."""
    most = 0.0
    for i in range(count):
        if not abs(vector[i]) <= most:
            most = np.inf if np.isnan(vector[i]) else abs(vector[i])
    return most


@inlined
def _less_gain(anchors: Ints1, span: Span, image: Floats1, s: int) -> Lanes:
    """T(h) − g at one state."""
    anchor = anchors[np.uint64(span.first_state + s)]
    return load(image, s) - load(image, anchor) if anchor >= 0 else load(image, s)


@inlined
def _residuals(
    anchors: Ints1, span: Span, here: Pointer, image: Floats1, residual: Floats1
) -> Lanes:
    """Fill T(h) − g − h, given the image T(h), and return its mean size in units of the tolerance."""
    error, size = lanes.splat(0.0), lanes.splat(0.0)
    for s in range(span.states):
        store(residual, s, _less_gain(anchors, span, image, s) - load(here, s))
        error += lanes.absolute(load(residual, s))
        size = lanes.maximum(size, lanes.absolute(load(image, s)))
    return error / (span.states * TOLERANCE * (1.0 + size))


@inlined
def _improve(
    anchors: Ints1, span: Span, lane: int, linear: Linearisation, residual: Floats1, here: Pointer
) -> None:
    """Take Newton's step, or a sweep's if the factorised Jacobian is singular."""
    step = linear.vector
    for s in range(span.states):
        step[s] = residual[s * WIDTH + lane]
    elimination.solve(linear.system, step)
    singular = _largest(step, len(step)) == np.inf
    for s in range(span.states):
        if anchors[np.uint64(span.first_state + s)] != s:
            here[s * WIDTH + lane] += residual[s * WIDTH + lane] if singular else step[s]


@inlined
def _magnification(linear: Linearisation) -> float:
    """Of one change in utilities that has no pattern, by the factorised Jacobian."""
    for s in range(len(linear.vector)):
        linear.vector[s] = np.sin(1.0 + s * s)
    elimination.solve(linear.system, linear.vector)
    return _largest(linear.vector, len(linear.vector))


@helper
def solve_fixed_point(
    space: Space,
    processes: Processes,
    tile: Tile,
    work: bellman.Scratch,
    room: Floats1,
    nests: Ints1 | None,
    anchors: Ints1,
    span: Span,
    here: Pointer,
) -> bool:
    """Write h, and say whether it is a solution that can be trusted."""
    linear, count = _new_linearisation(tile, processes, span), span.states
    image, residual, by_lane = rows(count), rows(count), rows(np.int64(1))
    return _iterate(
        space, processes, tile, work, room, nests, anchors, span, here,
        linear, image, residual, by_lane,
    )  # fmt: skip


@loop
def _iterate(
    space: Space, processes: Processes, tile: Tile, work: bellman.Scratch, room: Floats1,
    nests: Ints1 | None, anchors: Ints1, span: Span, here: Pointer,
    linear: Linearisation, image: Floats1, residual: Floats1, by_lane: Floats1,
) -> bool:  # fmt: skip
    store(by_lane, 0, load(tile.rates, PERCEIVED) + gap_of(tile))
    undiscounted = _largest(by_lane, span.groups) > 1.0 - 1.0 / MOST_MAGNIFICATION
    sweeps, converged = max(span.sweeps, BIASED_SWEEPS if is_biased(tile) else 1), False
    clear(here, span.states)
    for step in range(-sweeps, NEWTON_STEPS):
        # Past twenty Newton steps we are cycling, which alternate sweeps break.
        sweep = not converged and (step < 0 or (step > 20 and step % 4 != 0))
        ahead = expect(processes, tile.moves, span, here)
        if not sweep:
            _linearise(space, tile, work, room, nests, span, ahead, image, linear.derivatives)
        elif nests is None:
            bellman.step_back(space, tile, work, span, ahead, from_row(image, 0))
        else:
            choices.step_back(space, tile, room, nests, span, ahead, from_row(image, 0))
        if not sweep or step % _SWEEPS_PER_TEST == 0:
            store(by_lane, 0, _residuals(anchors, span, here, image, residual))
            worst = _largest(by_lane, span.groups)
            converged = worst <= 1.0
            if worst == np.inf or (converged and not undiscounted):
                return converged
        if sweep:
            for s in range(span.states):
                store(here, s, _less_gain(anchors, span, image, s))
            continue
        for lane in range(span.groups):
            if converged or by_lane[lane] > 1.0:
                _factorise_jacobian(space, processes, tile, anchors, span, lane, linear)
                if not converged:
                    _improve(anchors, span, lane, linear, residual, here)
                elif _magnification(linear) > MOST_MAGNIFICATION:
                    return False
        if converged:
            return True
    return False


@loop
def _sweep_back(
    space: Space,
    tile: Tile,
    span: Span,
    derivatives: Floats3,
    image_bar: Floats1,
    ahead_bar: Floats1,
) -> None:
    """The cotangent of EV from that of T."""
    choices = derivatives.shape[1]
    clear(ahead_bar, span.states)
    for s in range(span.states):
        for j in range(choices):
            node = space.states[np.uint64(span.first_state + s), FIRST_NODE + j]
            if node >= 0:
                node_bar = load(image_bar, s) * load(derivatives, s * choices + j)
                for e in edges_of(space, node):
                    probability = load(tile.transition, space.edges[e, TRANSITION_ROW])
                    add_to(ahead_bar, space.edges[e, TARGET], node_bar * probability)


@inlined
def _through_gains(anchors: Ints1, span: Span, bar: Floats1) -> None:
    """Turn the cotangent of T − g into that of T, whose value at an anchor is g."""
    for s in range(span.states):
        if anchors[np.uint64(span.first_state + s)] == s:
            store(bar, s, lanes.splat(0.0))
    for s in range(span.states):
        anchor = anchors[np.uint64(span.first_state + s)]
        if anchor >= 0 and anchor != s:
            add_to(bar, anchor, 0.0 - load(bar, s))


@helper
def pull_fixed_point(
    space: Space,
    processes: Processes,
    tile: Tile,
    work: bellman.Scratch,
    room: Floats1,
    nests: Ints1 | None,
    anchors: Ints1,
    span: Span,
    here: Pointer,
    here_bar: Floats1,
    image_bar: Floats1,
) -> None:
    """From the cotangent of h to that of T(h), by solving the transposed linear system."""
    linear, count = _new_linearisation(tile, processes, span), span.states
    update, errors = rows(count), rows(np.int64(1))
    unused = zero_rows(len(tile.moves) if span.sweeps else 0)  # For the cotangents of the moves.
    ahead = expect(processes, tile.moves, span, here)
    _linearise(space, tile, work, room, nests, span, ahead, update, linear.derivatives)
    clear(image_bar, count)
    for _ in range(span.sweeps):
        _sweep_back(space, tile, span, linear.derivatives, image_bar, update)
        pull_expectation(processes, tile.moves, span, here, update, unused)
        for s in range(count):
            add_to(update, s, load(here_bar, s))
        _through_gains(anchors, span, update)
        change, size = lanes.splat(0.0), lanes.splat(1e-200)
        for s in range(count):
            change += lanes.absolute(load(update, s) - load(image_bar, s))
            size += lanes.absolute(load(update, s)) + lanes.absolute(load(here_bar, s))
        copy_rows(update, image_bar, count)
        store(errors, 0, change / size)
        if _largest(errors, span.groups) <= TOLERANCE:
            return
    for lane in range(span.groups):
        _factorise_jacobian(space, processes, tile, anchors, span, lane, linear)
        for s in range(count):
            is_anchor = anchors[np.uint64(span.first_state + s)] == s
            linear.vector[s] = 0.0 if is_anchor else here_bar[s * WIDTH + lane]
        elimination.solve_transposed(linear.system, linear.vector)
        for s in range(count):
            image_bar[s * WIDTH + lane] = linear.vector[s]
