"""Normal shocks to choices, as the `rule` and the `factors` of `solvers.saving.probit`."""

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.special import ndtr

from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.ops.normal_shocks import CHOLESKY
from bayes_dcdp.solvers.normal import hermite
from bayes_dcdp.solvers.normal_shocks.rules import emax_rule

_MOST_HERMITE_NODES, _FEWEST_NODES = 64, 32


def probit_rule(model: SavingDeclaration) -> np.ndarray:
    """A dimension is drawn for each choice past the second, and one alone needs few nodes."""
    drawn = len(model.choices) - 2
    if model.normal_shocks is None:
        return np.zeros((0, 1))
    if drawn == 0:
        return np.ones((1, 1))
    count = model.normal_shocks.ghk_nodes
    if drawn == 1:
        nodes, weights = hermite(min(8 + count // 4, _MOST_HERMITE_NODES)).T
    else:
        nodes, weights = emax_rule(max(count, _FEWEST_NODES), drawn, 0)
    return np.column_stack([weights, np.minimum(ndtr(nodes), 1 - 1e-9)])


def probit_factors(covariance: TensorVariable, choices: int) -> TensorVariable:
    """For each choice, the Cholesky factor of its rivals' shocks less its own; as one vector."""
    identity = np.eye(choices)
    differences = np.array([np.delete(identity, j, axis=0) - identity[j] for j in range(choices)])
    terms = np.einsum("jak,jbl->jabkl", differences, differences).reshape(-1, choices**2)
    matrices = (terms @ covariance.ravel()).reshape((choices, choices - 1, choices - 1))
    return CHOLESKY.result(matrices).reshape((len(terms),))
