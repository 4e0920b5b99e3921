"""The bivariate normal distribution function."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal import bivariate_cdf, legendre, pull_back_bivariate

_BIVARIATE = KernelOp(bivariate_cdf, pull_back_bivariate)


def orthant(h: Any, k: Any, correlation: Any, shape: tuple[int, ...], nodes: int) -> Any:
    """P(X < h, Y < k) for standard normals; h and k broadcast to `shape`."""
    size = math.prod(shape)
    h, k = (
        pt.concatenate([pt.broadcast_to(x, shape).ravel(), np.zeros(-size % WIDTH)]) for x in (h, k)
    )
    return _BIVARIATE.result(h, k, correlation[None], legendre(nodes))[:size].reshape(shape)
