"""y = (I + U)⁻¹ b for a strictly upper triangular U packed by rows, and its adjoint."""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Kernel


@Kernel
def solve_upper(packed: Floats1, vector: Floats1) -> tuple[Floats1]:
    y, k = vector.copy(), len(packed)
    for i in range(len(y) - 1, -1, -1):
        for j in range(len(y) - 1, i, -1):
            k -= 1
            y[i] -= packed[k] * y[j]
    return (y,)


@Kernel
def pull_back_upper(
    packed: Floats1, vector: Floats1, y: Floats1, cotangent: Floats1
) -> tuple[Floats1, Floats1]:
    vector_bar, packed_bar, k = cotangent.copy(), np.empty(len(packed)), 0
    for i in range(len(y)):
        for j in range(i + 1, len(y)):
            vector_bar[j] -= packed[k] * vector_bar[i]
            packed_bar[k] = -vector_bar[i] * y[j]
            k += 1
    return packed_bar, vector_bar
