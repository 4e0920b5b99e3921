"""The op for a Markov perfect equilibrium, or for one best response."""

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.games.equilibrium import equilibrium, pull_back_equilibrium

EQUILIBRIUM = KernelOp(equilibrium, pull_back_equilibrium)
