"""The op for a packed triangular solve, which needs no LAPACK and so starts no threads."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.triangular import pull_back_upper, solve_upper

SOLVE_UPPER = KernelOp(solve_upper, pull_back_upper)
