"""The cheapest NumPy call for a node, given the shapes and constants seen while tracing.

Any op that is not recognised runs its own `perform`, so these shortcuts change speed alone.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.scalar.math import Softplus
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.utils import import_func_from_string

from bayes_dcdp.ops.kernel_op import KernelOp


@dataclass(eq=False)
class Traced:
    value: Any
    known: bool  # The same at every call.


# A function and its arguments; without a function, the arguments are the results.
Plan = tuple[Callable[..., Any] | None, list[Traced]]
_TAKES = (subtensor.Subtensor, subtensor.AdvancedSubtensor)
_PUTS = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
_SPECIAL: dict[type, Callable[..., Any]] = {
    ps.Clip: lambda x, lower, upper: np.minimum(np.maximum(x, lower), upper),
    Softplus: partial(np.logaddexp, 0.0),
}


def shapes_follow_values(node: Any) -> bool:
    """Ops after which a shape seen once may not hold at the next call."""
    if isinstance(node.op, basic.ARange | basic.Nonzero | extra_ops.Unique | extra_ops.Repeat):
        return None in node.outputs[0].type.shape
    return isinstance(node.op, _TAKES + _PUTS) and any(
        getattr(index, "dtype", "") == "bool" and index.owner for index in node.inputs[1:]
    )


def plan(node: Any, given: list[Traced], static: bool) -> Plan:
    op = node.op
    if isinstance(op, KernelOp):
        return (op.forward if len(node.outputs) > 1 else lambda *a: op.forward(*a)[0]), given
    if static and isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elementwise(node, given) or (_perform(node), given)
    perform = _perform(node)
    if not static or all(traced.known for traced in given):
        return perform, given
    if isinstance(op, Shape | Shape_i):
        return None, [Traced(perform(given[0].value), known=True)]
    return _arranging(node, given, perform) or (_combining(node) or perform, given)


def _perform(node: Any) -> Callable[..., Any]:
    tensors = [isinstance(x.type, pt.TensorType) for x in node.inputs]
    lock = threading.Lock()  # Some ops keep scratch space on the node.
    if isinstance(node.op, Elemwise):  # Or it would take the reciprocal of integers in integers.
        node.op.prepare_node(node, None, None, "py")

    def perform(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        with lock:
            node.op.perform(
                node, [np.asarray(v) if t else v for v, t in zip(values, tensors)], storage
            )
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _elementwise(node: Any, given: list[Traced]) -> Plan | None:
    scalar, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
    full = np.broadcast_shapes(*(np.shape(traced.value) for traced in given))
    node.op._check_runtime_broadcast(node, [np.asarray(traced.value) for traced in given])
    if isinstance(scalar, ps.Second | ps.Identity | ps.Cast):
        source = given[-1]
        if np.shape(source.value) == full and source.value.dtype == dtype:
            return None, [source]
        return partial(np.full, full, dtype=dtype), [source]
    floats = dtype == np.float64 and any(x.dtype == "float64" for x in node.inputs)
    if floats and isinstance(scalar, ps.Add | ps.Mul):
        ufunc = np.add if isinstance(scalar, ps.Add) else np.multiply
        left = [t for t in given if not (t.known and (t.value == ufunc.identity).all())]
        if len(left) == 1 and np.shape(left[0].value) == full and left[0].value.dtype == dtype:
            return None, left
        if len(given) != 2:
            return lambda *values: reduce(partial(ufunc, dtype=dtype), values), given
    spec, function = getattr(scalar, "nfunc_spec", None), _SPECIAL.get(type(scalar))
    if function is None and spec and spec[1:] == (len(given), 1):
        function = import_func_from_string(spec[0])
    if function is None or (dtype.kind == "f" and not floats):
        return None  # NumPy would work in the inputs' narrower type.
    if floats and isinstance(function, np.ufunc):
        return function, given
    return lambda *values: np.asarray(function(*values), dtype=dtype), given


def _arranging(node: Any, given: list[Traced], perform: Callable[..., Any]) -> Plan | None:
    """Ops that only move numbers about, to places that are the same at every call."""
    op, first = node.op, given[0]
    if isinstance(op, _PUTS) and all(traced.known for traced in given[2:]):
        return _putting(op, given), given[:2]
    if not all(traced.known for traced in given[1:]):
        return None
    if isinstance(op, _TAKES):
        index = subtensor.unflatten_index_variables([t.value for t in given[1:]], op.idx_list)
        return itemgetter(tuple(index)), [first]
    if isinstance(op, basic.Split):
        edges = np.cumsum([0, *given[-1].value])
        parts = [(slice(None),) * op.axis + (slice(a, b),) for a, b in pairwise(edges)]
        return itemgetter(*parts), [first]
    if isinstance(op, SpecifyShape | Reshape | DimShuffle | basic.Alloc):
        result = perform(*(traced.value for traced in given))  # Which also checks the shapes.
        if isinstance(op, DimShuffle) and op.shuffle != sorted(op.shuffle):
            order, target = [*op.shuffle, *op.drop], result.shape
            return lambda x: x.transpose(order).reshape(target), [first]
        if result.shape == np.shape(first.value):
            return None, [first]
        if isinstance(op, basic.Alloc):
            return partial(np.full, result.shape, dtype=result.dtype), [first]
        return methodcaller("reshape", result.shape), [first]
    return None


def _putting(op: Any, given: list[Traced]) -> Callable[..., Any]:
    index = tuple(subtensor.unflatten_index_variables([t.value for t in given[2:]], op.idx_list))
    base = np.asarray(given[0].value)
    size, whole = base.size, base.shape
    places = np.arange(size).reshape(whole)[index]
    repeats = np.bincount(np.ravel(places)).max(initial=0) > 1 and not getattr(
        op, "ignore_duplicates", False
    )
    assign = op.set_instead_of_inc
    if repeats and not assign:
        flat, target = places.ravel(), places.shape

        def scatter(x: Any, y: Any) -> Any:
            spread = y if y.shape == target else np.broadcast_to(y, target)
            return x + np.bincount(flat, spread.ravel(), size).reshape(whole).astype(
                x.dtype, copy=False
            )

        return scatter

    def put(x: Any, y: Any) -> Any:
        x = np.array(x)
        x[index] = y if assign else x[index] + y
        return x

    return put


def _combining(node: Any) -> Callable[..., Any] | None:
    op = node.op
    if any(x.dtype != "float64" for x in node.inputs if hasattr(x, "dtype")):
        return None
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(getattr(op, "core_op", op), Dot):
        return np.matmul
    if isinstance(op, basic.Join):
        return lambda *parts: np.concatenate(parts, axis=op.axis)
    if isinstance(op, basic.MakeVector):
        return lambda *parts: np.array(parts)
    return None
