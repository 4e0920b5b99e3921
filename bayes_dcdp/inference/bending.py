"""Following a second bend of the ridge, in one parameter that is not a weak coordinate.

A further axis of the grid would multiply its cost by the number of knots. Here the other
parameters' conditional mode is traced along that parameter once for each knot of the first axis.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from bayes_dcdp.inference import optimise
from bayes_dcdp.inference.ridge import Node, Ridge
from bayes_dcdp.parallel import run_all

OFFSETS = np.array([-9, -7, -5.5, -4, -2.75, -1.5, 0, 1.5, 2.75, 4, 5.5, 7, 9])  # Conditional s.d.
_DEEPEST = 11.0  # Log points below the whole ridge's top, past which the shifts go on straight.


def _position(ridge: Ridge) -> int | None:
    names, name = (
        [ridge.posterior.space.names[i] for i in ridge.others],
        ridge.posterior.problem.bends,
    )
    return names.index(name) if name in names and ridge.weak and len(names) > 1 else None


def order(ridge: Ridge) -> np.ndarray:
    """Of the other parameters, with the bending one last."""
    return np.argsort(np.arange(len(ridge.others)) == _position(ridge), kind="stable")


def tamed(ridge: Ridge, nodes: list[Node]) -> list[Node]:
    """Where two branches of the valley meet, it is flat along the bending parameter. Its
    conditional s.d. is then no measure of anything, so it is capped near the usual one."""
    if (at := _position(ridge)) is None:
        return nodes
    variances = np.array([np.linalg.inv(node.point.precision)[at, at] for node in nodes])
    weights = special.softmax([node.point.value for node in nodes])
    usual = np.quantile(variances, 0.5, weights=weights, method="inverted_cdf")
    corner, extra = (
        np.diag(np.arange(len(ridge.others)) == at),
        np.maximum(1 / (2.5 * usual) - 1 / variances, 0),
    )
    return [
        replace(node, point=replace(node.point, precision=node.point.precision + more * corner))
        for node, more in zip(nodes, extra)
    ]


def _trace(
    ridge: Ridge, key: tuple[float, ...], node: Node, log_scale: float, room: float
) -> np.ndarray:
    """[offsets, others], in the node's standard coordinates."""
    at, size, conditional = order(ridge), len(ridge.others), ridge.conditional(key, log_scale)
    axes = linalg.inv(linalg.cholesky(node.point.precision[np.ix_(at, at)]))[np.argsort(at)]

    def standard(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = conditional(node.point.x + axes @ z)
        return value, gradient @ axes

    found, middle = np.zeros((len(OFFSETS), size)), len(OFFSETS) // 2
    for side in (-1, 1):
        slope, drop = np.zeros(size), 0.0
        for i in range(middle + side, middle + side * (middle + 1), side):
            step = OFFSETS[i] - OFFSETS[i - side]
            found[i] = found[i - side] + slope * step
            if drop < room:
                objective = optimise.holding(
                    standard, np.r_[found[i, :-1], OFFSETS[i]], np.arange(size - 1)
                )
                top = optimise.climb(objective, found[i, :-1], np.eye(size - 1), 0.05, 25)
                found[i, :-1], drop = top.x, node.point.value - top.value
                slope = (found[i] - found[i - side]) / step
    return found


def shifts(ridge: Ridge, nodes: list[Node], log_scale: np.ndarray) -> np.ndarray:
    if _position(ridge) is None:
        return np.empty(0)
    height = np.reshape([node.point.value + node.volume for node in nodes], (ridge.shape[0], -1))
    best = height.argmax(axis=1) + height.shape[1] * np.arange(len(height))
    widening = (
        np.repeat(log_scale, len(nodes) // log_scale.size)
        if log_scale.size
        else np.zeros(len(nodes))
    )
    room = np.maximum(_DEEPEST + height.ravel() - height.max(), 3)
    return np.concatenate(
        run_all(lambda i: _trace(ridge, ridge.keys[i], nodes[i], widening[i], room[i]), best)
    )
