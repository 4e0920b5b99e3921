"""The ops of choices under normal shocks."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.normal_shocks.cholesky import factorise, pull_back_factors
from bayes_dcdp.solvers.normal_shocks.ghk import log_probabilities, pull_back_probabilities
from bayes_dcdp.solvers.normal_shocks.induction import pull_back_normal, solve_normal

CHOLESKY = KernelOp(factorise, pull_back_factors)
INDUCTION = KernelOp(solve_normal, pull_back_normal)
LOG_PROBABILITIES = KernelOp(log_probabilities, pull_back_probabilities)
