"""The DC-EGM solver and the decisions read from its solution, as ops."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.saving.dcegm import solve_saving, solve_saving_adjoint
from bayes_dcdp.solvers.saving.decide import decide, decide_adjoint

SOLVE_SAVING = KernelOp(solve_saving, solve_saving_adjoint)
DECIDE = KernelOp(decide, decide_adjoint)
