"""The sparse elimination against LAPACK."""

import numba
import numpy as np
import pytest

from bayes_dcdp.solvers import elimination


@numba.njit
def both_ways(matrix, vector):
    system = elimination.empty_system(len(matrix))
    elimination.set_identity(system)
    for i, j in np.ndindex(matrix.shape):
        if matrix[i, j] != (i == j):
            elimination.add_entry(system, i, j, matrix[i, j] - (i == j))
    elimination.factorise(system)
    plain, transposed = vector.copy(), vector.copy()
    elimination.solve(system, plain)
    elimination.solve_transposed(system, transposed)
    return plain, transposed, (system.pivot[1:] != np.arange(1, len(matrix))).sum()


@pytest.mark.parametrize("diagonal", [5.0, 0.01])
def test_any_outline_with_and_without_swaps(diagonal):
    rng, swaps = np.random.default_rng(0), 0
    for size in rng.integers(1, 25, 300):
        present = rng.random((size, size)) < rng.choice([0.03, 0.2, 1])
        matrix = diagonal * np.eye(size) + present * rng.uniform(-1, 1, (size, size))
        vector = rng.standard_normal(size)
        plain, transposed, swapped = both_ways(matrix, vector)
        for system, found in [(matrix, plain), (matrix.T, transposed)]:
            assert np.abs(system @ found - vector).max() < 1e-11 * (1 + np.abs(found).max())
        swaps += swapped
    assert (swaps > 0) == (diagonal < 1)
