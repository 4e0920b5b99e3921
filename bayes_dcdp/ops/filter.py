"""The ops of the forward filter: over one person's histories, and over a population."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.flow import pull_back_flow, push_forward
from bayes_dcdp.solvers.paths import pull_back_paths, sum_paths

SUM_PATHS = KernelOp(sum_paths, pull_back_paths)
PUSH_FORWARD = KernelOp(push_forward, pull_back_flow)
