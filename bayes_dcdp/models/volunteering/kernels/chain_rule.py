"""The pair of kernels by which an op applies a gradient that was computed beside its value."""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats2, Floats3, Kernel


@Kernel
def with_gradient(coefficients: Floats2, likelihood: Floats2, gradient: Floats3) -> tuple[Floats2]:
    """`likelihood` [types, women], as a function of `coefficients` [types, coefficients]."""
    return (likelihood.copy(),)


@Kernel
def pull_back(
    coefficients: Floats2, likelihood: Floats2, gradient: Floats3, result: Floats2, bar: Floats2
) -> tuple[Floats2]:
    total = np.zeros(coefficients.shape)
    for kind, woman, row in np.ndindex(gradient.shape):
        total[kind, row] += bar[kind, woman] * gradient[kind, woman, row]
    return (total,)
