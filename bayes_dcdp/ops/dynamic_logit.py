"""The ops of the dynamic logit."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.finite_horizon import pull_back_finite, solve_finite
from bayes_dcdp.solvers.infinite_horizon import pull_back_infinite, solve_infinite
from bayes_dcdp.solvers.nested_horizons import pull_back_nested, solve_nested
from bayes_dcdp.solvers.paths import pull_back_paths, sum_paths

FINITE_HORIZON = KernelOp(solve_finite, pull_back_finite)
INFINITE_HORIZON = KernelOp(solve_infinite, pull_back_infinite)
NESTED = KernelOp(solve_nested, pull_back_nested)
SUM_PATHS = KernelOp(sum_paths, pull_back_paths)
