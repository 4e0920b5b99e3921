"""The nodes of the income shock and of saving."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from bayes_dcdp.solvers.lanes import WIDTH

_HEAD = 0.02  # The share of nodes that crowd towards the limit, where consumption can near 0.
_TAIL = 0.14  # The share that lie past the span, ever further apart,
_LEAST_REACH, _MOST_REACH = 1e3, 1e15  # and how many times further they reach.


def normal_nodes(count: int, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Values of a standard normal shock, and their probabilities.

    Gauss–Hermite nodes are for smooth functions. A borrowing limit puts kinks in these, and then
    evenly spaced nodes, which are closer together in the middle, do better.
    """
    if rule == "legendre" or count == 1:
        points, weights = np.polynomial.legendre.leggauss(count)
        return ndtri((points + 1) / 2), weights / 2
    nodes = np.linspace(-1, 1, count) * min(1 + 0.7 * np.sqrt(count), 6.0)
    weights = np.exp(-0.5 * nodes**2)
    weights /= weights.sum()
    return nodes / np.sqrt(weights @ nodes**2), weights


def grid_size(points: int) -> int:
    return points + -points % WIDTH


def saving_grid(
    points: int,
    richest: TensorVariable,
    income: TensorVariable,
    growth: TensorVariable,
    periods: int,
) -> TensorVariable:
    """Amounts saved above the borrowing limit, given the most wealth asked about and a typical income.

    Decisions depend on wealth that may be reached later, so the span covers much of a life's income as
    well as the data. Nodes are evenly spaced below two periods' income and geometric above. The
    last reach as far as the span would grow at the highest gross return, `growth`, in every period.
    """
    position = np.linspace(0, 1, grid_size(points))
    span = pt.maximum(richest, (4 + 0.6 * periods) * income)
    knee = 2 * income + 1e-6 * span
    log_reach = pt.clip(periods * pt.log(growth), np.log(_LEAST_REACH), np.log(_MOST_REACH))
    tail = log_reach * (np.maximum(position - (1 - _TAIL), 0) / _TAIL) ** 2
    exponent = pt.log1p(span / knee) * (position / (1 - _TAIL)) + tail
    return knee * pt.expm1(exponent) * np.expm1(-position / _HEAD) ** 2
