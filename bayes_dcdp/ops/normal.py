"""The bivariate normal distribution function."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal import hermite, legendre, mean_bivariate_cdf, pull_back_bivariate

_BIVARIATE = KernelOp(mean_bivariate_cdf, pull_back_bivariate)


def mean_orthant(
    h: tuple[Any, Any],
    k: tuple[Any, Any],
    correlation: Any,
    log_sd: Any,
    shape: tuple[int, ...],
    nodes: tuple[int, int],
) -> Any:
    """P(X < h[0] + h[1] w, Y < k[0] + k[1] w) for standard normals and a lognormal w of median 1.

    The parts of h and k broadcast to `shape`. `nodes` counts those for w and those for Φ2.
    """
    size = math.prod(shape)
    limits = pt.stack([(part + np.zeros(shape)).ravel() for part in (*h, *k)])
    limits = pt.concatenate([limits, np.zeros((4, -size % WIDTH))], axis=1)
    rules = hermite(nodes[0]), legendre(nodes[1])
    found = _BIVARIATE.result(limits, pt.stack([correlation, log_sd]), *rules)
    return found[:size].reshape(shape)
