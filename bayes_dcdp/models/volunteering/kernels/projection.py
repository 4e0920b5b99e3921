"""The Gaussian density of projected statistics:  −½ |gap − slopes · moves|²."""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Floats2, Kernel


@Kernel
def project(moves: Floats1, slopes: Floats2, gap: Floats1) -> tuple[Floats1, Floats1]:
    """The log density and the whitened residual."""
    left, total = gap.copy(), np.zeros(1)
    for i in range(len(gap)):
        for j in range(len(moves)):
            left[i] -= slopes[i, j] * moves[j]
        total[0] -= 0.5 * left[i] ** 2
    return total, left


@Kernel
def pull_back_projection(
    moves: Floats1, slopes: Floats2, gap: Floats1, total: Floats1, left: Floats1, bar: Floats1
) -> tuple[Floats1]:
    found = np.zeros(len(moves))
    for i in range(len(gap)):
        for j in range(len(moves)):
            found[j] += bar[0] * left[i] * slopes[i, j]
    return (found,)
