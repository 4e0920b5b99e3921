"""Whole numbers that can index, and whose products and powers neither overflow nor fail."""

from typing import Any

import numpy as np

_GROWING = (np.multiply, np.power, np.square, np.reciprocal)
_EXACT_BELOW = 2.0**53


class Whole(np.ndarray):
    """An integer array that turns to floats where integer arithmetic would go wrong."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        arrays = [np.asarray(x) if isinstance(x, Whole) else x for x in inputs]
        out = keywords.pop("out", None)
        if out is not None and out[0] is not inputs[0]:  # `x *= y` makes a new array instead.
            keywords["out"] = tuple(map(np.asarray, out))
        integers = all(np.asarray(x).dtype.kind in "biu" for x in arrays)
        if ufunc in _GROWING and method == "__call__" and integers:
            return whole_if_exact(ufunc(*(np.asarray(x, float) for x in arrays), **keywords))
        return _marked(getattr(ufunc, method)(*arrays, **keywords))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _marked(super().__array_function__(function, types, args, kwargs))

    def astype(self, *arguments: Any, **keywords: Any) -> Any:
        return _marked(np.asarray(self).astype(*arguments, **keywords))


def _marked(result: Any) -> Any:
    integers = type(result) is np.ndarray and result.dtype.kind == "i"
    return result.view(Whole) if integers else result


def whole_if_exact(values: Any) -> np.ndarray:
    values = np.asarray(values)
    exact = (np.abs(values) < _EXACT_BELOW) & (values == np.trunc(values))
    return values.astype(np.int64).view(Whole) if exact.all() else values.astype(float)


def widened(result: Any) -> Any:
    """The same rule for a PyTensor graph: integer arithmetic is redone in floats, but for indices."""
    if isinstance(result, list | tuple):
        return [widened(item) for item in result]
    if not hasattr(result, "owner"):
        return result
    import pytensor.scalar as ps
    from pytensor.graph.traversal import toposort
    from pytensor.tensor.elemwise import DimShuffle, Elemwise

    def is_integer(variable: Any) -> bool:
        return "int" in getattr(variable, "dtype", "")

    redone: dict[Any, Any] = {}
    for node in toposort([result]):
        scalar = getattr(node.op, "scalar_op", None)
        to_index = isinstance(scalar, ps.Cast) and is_integer(node.outputs[0])
        if to_index or isinstance(scalar, ps.BinaryBitOp | ps.UnaryBitOp):
            continue
        arithmetic = isinstance(node.op, Elemwise | DimShuffle)
        inputs = [redone.get(x, x) if arithmetic or not is_integer(x) else x for x in node.inputs]
        if isinstance(scalar, ps.Mul | ps.Pow | ps.Sqr) and is_integer(node.outputs[0]):
            inputs = [x.astype("float64") for x in inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs)):
            redone.update(zip(node.outputs, node.op.make_node(*inputs).outputs))
    return redone.get(result, result)
