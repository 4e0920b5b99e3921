"""Lower Cholesky factors of a stack of small matrices, and the adjoint.

Only lower triangles are read. A matrix that is not positive definite gives NaN, not an exception,
so that a search can step back from it.
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats3, Kernel


@Kernel
def factorise(matrices: Floats3) -> tuple[Floats3]:
    factors = np.zeros(matrices.shape)
    for m in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                rest = matrices[m, i, j]
                for k in range(j):
                    rest -= factors[m, i, k] * factors[m, j, k]
                if j < i:
                    factors[m, i, j] = rest / factors[m, j, j]
                else:
                    factors[m, i, j] = np.sqrt(rest) if rest > 0 else np.nan
    return (factors,)


@Kernel
def pull_back_factors(matrices: Floats3, factors: Floats3, cotangent: Floats3) -> tuple[Floats3]:
    bar, matrices_bar = cotangent.copy(), np.zeros(matrices.shape)
    for m in range(len(matrices)):
        for i in range(matrices.shape[1] - 1, -1, -1):
            for j in range(i, -1, -1):
                rest = bar[m, i, j] / factors[m, j, j]
                if j < i:
                    bar[m, j, j] -= rest * factors[m, i, j]
                else:
                    rest /= 2
                matrices_bar[m, i, j] = rest
                for k in range(j):
                    bar[m, i, k] -= rest * factors[m, j, k]
                    bar[m, j, k] -= rest * factors[m, i, k]
    return (matrices_bar,)
