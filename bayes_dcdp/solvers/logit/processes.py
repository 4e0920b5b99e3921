"""Expectations over independent exogenous processes, taken one process at a time.

    EV[.., i, ..] = Σ_j P[i, j] · V[.., j, ..]

for each process's matrix P in turn. That costs the sum of their sizes for each state, where one
matrix over all of them would cost the product. After a period's `lone` states, its V is an array
[other states, first process, …, last process]. An entry of P may be negative, to extrapolate.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Ints1, inlined, loop
from bayes_dcdp.solvers.lanes import Pointer, add_to, from_row, load, store
from bayes_dcdp.solvers.logit.arrays import Span, clear, copy_rows


class Processes(NamedTuple):
    """Their matrices, one below another, as compressed sparse rows whose entries are the `moves`."""

    sizes: Ints1  # [processes]
    origins: Ints1  # [Σ sizes + 1]: the first move of each row
    destinations: Ints1  # [moves]
    stages: Floats1  # Room for a period's values after each process.


@inlined
def combinations(processes: Processes, first: int) -> int:
    """Of the values of this process and the later ones."""
    count = 1
    for k in range(first, len(processes.sizes)):
        count *= processes.sizes[k]
    return count


@inlined
def _stage(processes: Processes, span: Span, values: Pointer, count: int) -> Pointer:
    """The values once `count` processes have been applied."""
    return from_row(processes.stages, (count - 1) * span.states) if count else values


@inlined
def _end(processes: Processes, span: Span) -> int:
    """A span may end part of the way through the combinations, which nothing then leads to."""
    return span.states - (span.states - span.lone) % combinations(processes, 0)


@loop
def _apply(processes: Processes, moves: Floats1, span: Span, values: Pointer) -> None:
    first_row, end = 0, _end(processes, span)
    for k in range(len(processes.sizes)):
        size, stride = processes.sizes[k], combinations(processes, k + 1)
        before, after = _stage(processes, span, values, k), _stage(processes, span, values, k + 1)
        for block in range(span.lone, end, size * stride):
            for start in range(block, block + stride):
                move = np.uint64(processes.origins[first_row])
                for i in range(size):
                    expected = lanes.splat(0.0)
                    last = np.uint64(processes.origins[np.uint64(first_row + i + 1)])
                    while move != last:
                        target = start + processes.destinations[move] * stride
                        expected += moves[move] * load(before, target)
                        move += np.uint64(1)
                        lanes.barrier()
                    store(after, start + i * stride, expected)
        first_row += size


@inlined
def expect(processes: Processes, moves: Floats1, span: Span, values: Pointer) -> Pointer:
    """EV from a period's V. It lasts until the next call."""
    if len(processes.sizes):
        _apply(processes, moves, span, values)
    return _stage(processes, span, values, len(processes.sizes))


@loop
def _pull(
    processes: Processes,
    moves: Floats1,
    span: Span,
    values: Pointer,
    bar: Floats1,
    moves_bar: Floats1,
) -> None:
    first_row, end = len(processes.origins) - 1, _end(processes, span)
    for k in range(len(processes.sizes) - 1, -1, -1):
        size, stride = processes.sizes[k], combinations(processes, k + 1)
        first_row -= size
        # The values after this process are no longer needed, so their cotangents take their place.
        before = _stage(processes, span, values, k)
        after_bar = _stage(processes, span, values, k + 1)
        copy_rows(bar, after_bar, span.states)
        clear(bar, span.states)
        for block in range(span.lone, end, size * stride):
            for start in range(block, block + stride):
                move = np.uint64(processes.origins[first_row])
                for i in range(size):
                    incoming = load(after_bar, start + i * stride)
                    last = np.uint64(processes.origins[np.uint64(first_row + i + 1)])
                    while move != last:
                        target = start + processes.destinations[move] * stride
                        add_to(bar, target, moves[move] * incoming)
                        add_to(moves_bar, move, incoming * load(before, target))
                        move += np.uint64(1)
                        lanes.barrier()


@inlined
def pull_expectation(
    processes: Processes,
    moves: Floats1,
    span: Span,
    values: Pointer,
    bar: Floats1,
    moves_bar: Floats1,
) -> None:
    """The adjoint of the last `expect`: turn the cotangent of EV, in `bar`, into that of V."""
    if len(processes.sizes):
        _pull(processes, moves, span, values, bar, moves_bar)


@inlined
def joint_row(
    processes: Processes, moves: Floats1, origin: int, targets: Ints1, weights: Floats1
) -> int:
    """List the entries in one row of P₁ ⊗ … ⊗ Pₖ, and return their number."""
    count, first_row = 1, 0
    targets[0], weights[0] = 0, 1.0
    for k in range(len(processes.sizes)):
        size = processes.sizes[k]
        row = first_row + origin // combinations(processes, k + 1) % size
        first, width = processes.origins[row], processes.origins[row + 1] - processes.origins[row]
        for entry in range(count - 1, -1, -1):  # Backwards, as the list grows in place.
            target, weight = targets[entry] * size, weights[entry]
            for m in range(width):
                targets[entry * width + m] = target + processes.destinations[first + m]
                weights[entry * width + m] = weight * moves[first + m]
        count, first_row = count * width, first_row + size
    return count
