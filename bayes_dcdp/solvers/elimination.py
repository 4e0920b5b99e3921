"""Gaussian elimination from the last unknown to the first, for matrices that are mostly zeros.

Transition matrices lie near the diagonal, but for the first few columns, to which renewals lead.
Working only within that outline beats LAPACK many times over, and keeps BLAS threads out of the
sampler's chains.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, helper, inlined, loop


class System(NamedTuple):
    """Once factorised, `matrix` holds a lower triangle and, above it, the multipliers."""

    matrix: Floats2
    top: Ints1  # By column, the first row that is not zero.
    left: Ints1  # By row, one past the last column before the diagonal that is not zero.
    pivot: Ints1


@helper
def empty_system(size: int) -> System:
    rows = np.empty((3, size), np.int32)
    return System(np.empty((size, size)), rows[0], rows[1], rows[2])


@loop
def set_identity(system: System) -> None:
    for i in range(len(system.top)):
        for j in range(len(system.top)):
            system.matrix[i, j] = 0.0
        system.matrix[i, i], system.top[i], system.left[i] = 1.0, i, 0


@inlined
def add_entry(system: System, i: int, j: int, value: float) -> None:
    row, column = np.uint64(i), np.uint64(j)  # Unsigned indices need no test for being negative.
    system.matrix[row, column] += value
    if j < i:
        system.left[row] = max(system.left[row], j + 1)
    else:
        system.top[column] = min(system.top[column], i)


@inlined
def _choose_pivot(system: System, k: int) -> None:
    matrix = system.matrix
    pivot, size = k, 10.0 * abs(matrix[k, k])  # Swapping rows fills in zeros: do it rarely.
    for i in range(system.top[k], k):
        if abs(matrix[i, k]) > size:
            pivot, size = i, abs(matrix[i, k])
    system.pivot[k] = pivot
    if pivot != k:
        for j in range(k + 1):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
            system.top[j] = min(system.top[j], pivot)
        system.left[k], system.left[pivot] = k, pivot


@loop
def factorise(system: System) -> None:
    matrix, top, left, _ = system
    for k in range(len(matrix) - 1, 0, -1):
        _choose_pivot(system, k)
        first, width = top[k], left[k]
        for i in range(np.uint64(first), np.uint64(k)):
            if matrix[i, k] != 0.0:
                factor = matrix[i, k] = matrix[i, k] / matrix[k, k]
                for j in range(width):
                    matrix[i, j] -= factor * matrix[k, j]
                left[i] = max(left[i], min(width, np.int64(i)))
        for j in range(width):
            top[j] = min(top[j], first)


@loop
def solve(system: System, vector: Floats1) -> None:
    """In place, once factorised."""
    matrix, top, left, pivot = system
    for k in range(len(matrix) - 1, 0, -1):
        vector[k], vector[pivot[k]] = vector[pivot[k]], vector[k]
        for i in range(top[k], k):
            vector[i] -= matrix[i, k] * vector[k]
    for k in range(len(matrix)):
        rest = vector[k]
        for j in range(left[k]):
            rest -= matrix[k, j] * vector[j]
        vector[k] = rest / matrix[k, k]


@loop
def solve_transposed(system: System, vector: Floats1) -> None:
    matrix, top, left, pivot = system
    for k in range(len(matrix) - 1, -1, -1):
        vector[k] /= matrix[k, k]
        for j in range(left[k]):
            vector[j] -= matrix[k, j] * vector[k]
    for k in range(1, len(matrix)):
        rest = vector[k]
        for i in range(top[k], k):
            rest -= matrix[i, k] * vector[i]
        vector[k] = vector[pivot[k]]
        vector[pivot[k]] = rest
