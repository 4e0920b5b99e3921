"""The ops of the dynamic logit."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.logit import induction


def logit_op(nested: bool, endless: bool) -> KernelOp:
    if nested and endless:
        return KernelOp(induction.solve_nested_endless, induction.pull_back_nested_endless)
    if nested:
        return KernelOp(induction.solve_nested, induction.pull_back_nested)
    if endless:
        return KernelOp(induction.solve_endless, induction.pull_back_endless)
    return KernelOp(induction.solve_finite, induction.pull_back_finite)
