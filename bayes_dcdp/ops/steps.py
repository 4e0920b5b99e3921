"""The cheapest NumPy calls for a node, given the shapes and constants seen while tracing.

Any op that is not recognised runs its own `perform`, so these shortcuts change speed alone.
"""

import itertools
import math
import operator
import threading
from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.math import Softplus
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.utils import import_func_from_string

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.ops.traced import (
    Rearranging,
    Reducing,
    SummingInto,
    Traced,
    all_known,
    call,
    softplus,
)

_TAKES = (subtensor.Subtensor, subtensor.AdvancedSubtensor)
_PUTS = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
# An op that is in neither list may give shapes that depend on values, as x[x > 0] does.
_SHAPED_BY_SHAPES = (
    *_PUTS, KernelOp, Elemwise, DimShuffle, CAReduce, Dot, Shape, Shape_i, SpecifyShape, ViewOp,
    CheckAndRaise, basic.Join, basic.MakeVector, basic.ExtractDiag, basic.ScalarFromTensor,
    extra_ops.CumOp, extra_ops.SearchsortedOp,
)  # fmt: skip
_SHAPED_BY_ARGUMENTS = (*_TAKES, Reshape, basic.Alloc, basic.Split)
_SPECIAL: dict[type, Callable[..., Any]] = {
    ps.Clip: lambda x, lower, upper: np.where(x < lower, lower, np.minimum(x, upper)),
    Softplus: softplus,
}
_REDUCTIONS: dict[type, np.ufunc] = {
    ps.Add: np.add,
    ps.Maximum: np.maximum,
    ps.Minimum: np.minimum,
    ps.AND: np.bitwise_and,
    ps.OR: np.bitwise_or,
}
_ONE = Traced(np.float64(1), known=True)
_OPERATORS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
}


def _rearranged(function: Callable[..., Any], *sources: Traced) -> Traced:
    return call(Rearranging(function), *sources)


def apply(node: Any, given: list[Traced]) -> list[Traced]:
    """The node's results."""
    steady = _keeps_its_shapes(node, given)
    if steady and isinstance(node.op, basic.Split):
        return _split(node, given)
    shortcut = _shortcut(node, given) if steady and len(node.outputs) == 1 else None
    if shortcut:
        return [shortcut]
    found = call(node.op.run if isinstance(node.op, KernelOp) else _perform(node), *given)
    results = [call(itemgetter(i), found) for i in range(len(node.outputs))]
    for result, output in zip(results, node.outputs):
        static = None not in getattr(output.type, "shape", [None])
        result.steady = steady or static or result.known
    return results


def _keeps_its_shapes(node: Any, given: list[Traced]) -> bool:
    """Whether the shapes that the node takes and gives now are sure to hold at every call."""
    op = getattr(node.op, "core_op", node.op)
    if not all(traced.steady for traced in given):
        return False
    if isinstance(op, _SHAPED_BY_ARGUMENTS):
        return all_known(given[1:])
    return isinstance(op, _SHAPED_BY_SHAPES)


def _perform(node: Any) -> Callable[..., list[Any]]:
    tensors = [isinstance(x.type, pt.TensorType) for x in node.inputs]
    if isinstance(getattr(node.op, "scalar_op", None), ps.Add | ps.Mul) and len(tensors) > 2:
        # Its own code takes at most 31 operands, and adds truths as truths.
        ufunc = np.add if isinstance(node.op.scalar_op, ps.Add) else np.multiply
        return lambda *terms: [reduce(partial(ufunc, dtype=node.outputs[0].dtype), terms)]
    lock = threading.Lock()  # Some ops keep scratch space on the node.
    node.op.prepare_node(node, None, None, "py")

    def perform(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        with lock:
            node.op.perform(
                node, [np.asarray(v) if t else v for v, t in zip(values, tensors)], storage
            )
        return [
            np.asarray(cell[0]) if isinstance(output.type, pt.TensorType) else cell[0]
            for cell, output in zip(storage, node.outputs)
        ]

    return perform


def _shortcut(node: Any, given: list[Traced]) -> Traced | None:
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node, given)
    if isinstance(op, CAReduce):
        return _reduced(node, given[0])
    if isinstance(op, DimShuffle):
        return _shuffled(op, given[0])
    if isinstance(op, ViewOp) or (isinstance(op, CheckAndRaise) and _always_passes(given[1:])):
        return given[0]
    if isinstance(op, Shape | Shape_i):
        return Traced(_perform(node)(given[0].value)[0], known=True)
    if all_known(given[1:]) and isinstance(op, SpecifyShape | Reshape | basic.Alloc):
        (result,) = _perform(node)(*[traced.value for traced in given])  # It checks the shapes.
        return _spread(given[0], result.shape)
    if isinstance(op, _TAKES):
        return _rearranged(itemgetter(_index(op, given[1:])), given[0])
    if isinstance(op, _PUTS) and all_known(given[2:]) and not all_known(given[:2]):
        _perform(node)(*[traced.value for traced in given])  # Likewise.
        return _putting(op, given)
    return _combining(node, given)


def _always_passes(conditions: list[Traced]) -> bool:
    return all(condition.known and condition.value for condition in conditions)


def _reshaped(source: Traced, shape: tuple[int, ...]) -> Traced:
    source = source.reshapes or source
    if source.value.shape == shape:
        return source
    result = _rearranged(methodcaller("reshape", shape), source)
    result.reshapes = source
    return result


def _spread(source: Traced, shape: tuple[int, ...]) -> Traced:
    if source.value.size == math.prod(shape):
        return _reshaped(source, shape)
    return _rearranged(partial(np.full, shape), source)


def _shuffled(op: DimShuffle, source: Traced) -> Traced:
    sizes = source.value.shape
    shape = tuple([1 if axis == "x" else sizes[axis] for axis in op.new_order])
    long_axes = [axis for axis in op.shuffle if sizes[axis] != 1]
    if long_axes != sorted(long_axes):
        source = _rearranged(methodcaller("transpose", [*op.shuffle, *op.drop]), source)
    return _reshaped(source, shape)


def _as_number(traced: Traced) -> Traced:
    source = traced.reshapes or traced
    if isinstance(source.value, np.generic):
        return source
    return _rearranged(itemgetter((0,) * source.value.ndim), source)


def _without_added_axes(traced: Traced) -> Traced:
    source = traced.reshapes or traced
    added = traced.value.ndim - source.value.ndim
    return source if traced.value.shape == (1,) * added + source.value.shape else traced


def _broadcasting(function: Callable[..., Any], *given: Traced) -> Traced:
    """NumPy adds leading axes by itself, and is ten times quicker on numbers that have none."""
    if all(traced.value.size == 1 for traced in given):
        numbers = [_as_number(traced) for traced in given]
        result = call(_OPERATORS.get(function, function), *numbers)
    else:
        result = call(function, *map(_without_added_axes, given))
    leading = (1,) * (given[0].value.ndim - result.value.ndim)
    return _reshaped(result, leading + result.value.shape)


def _cast(source: Traced, dtype: np.dtype) -> Traced:
    if source.value.dtype == dtype:
        return source
    if source.value.dtype == bool and dtype == np.float64:
        return call(np.multiply, source, _ONE)  # As arithmetic, which can be fused.
    return call(methodcaller("astype", dtype), source)


def _elementwise(node: Any, given: list[Traced]) -> Traced | None:
    scalar, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
    shapes = {traced.value.shape for traced in given}
    if len(shapes) > 1:
        node.op._check_runtime_broadcast(node, [traced.value for traced in given])
    if isinstance(scalar, ps.Second | ps.Identity | ps.Cast):
        return _spread(_cast(given[-1], dtype), np.broadcast_shapes(*shapes))
    if isinstance(scalar, ps.Add | ps.Mul):
        ufunc = np.add if isinstance(scalar, ps.Add) else np.multiply
        terms = [_cast(traced, dtype) for traced in given]
        return _spread(_accumulated(ufunc, terms), np.broadcast_shapes(*shapes))

    spec, function = getattr(scalar, "nfunc_spec", None), _SPECIAL.get(type(scalar))
    if function is None and spec and spec[1:] == (len(given), 1):
        function = import_func_from_string(spec[0])
    if function is None:
        return None
    if dtype.kind == "f" and all(traced.value.dtype != dtype for traced in given):
        return None  # NumPy would work in the inputs' narrower type.
    return _cast(_broadcasting(function, *given), dtype)


def _accumulated(ufunc: np.ufunc, terms: list[Traced]) -> Traced:
    """Small terms first, and among equals the known ones, so that least is left for each call."""
    idle = [term for term in terms if term.known and (term.value == ufunc.identity).all()]
    active = [term for term in terms if term not in idle] or terms[:1]
    active.sort(key=lambda term: (term.value.size, not term.known))
    return reduce(partial(_broadcasting, ufunc), active)


def _index(op: Any, given: list[Traced]) -> tuple[Any, ...]:
    # A Python integer indexes faster than a NumPy one.
    values = [np.asarray(t.value).item() if np.ndim(t.value) == 0 else t.value for t in given]
    return tuple(subtensor.unflatten_index_variables(values, op.idx_list))


def _split(node: Any, given: list[Traced]) -> list[Traced]:
    _perform(node)(*[traced.value for traced in given])  # It checks the sizes.
    before, edges = (slice(None),) * node.op.axis, np.cumsum([0, *given[-1].value]).tolist()
    parts = (slice(*ends) for ends in itertools.pairwise(edges))
    return [_rearranged(itemgetter((*before, part)), given[0]) for part in parts]


def _putting(op: Any, given: list[Traced]) -> Traced | None:
    base, index = given[0], _index(op, given[2:])
    size, whole = base.value.size, base.value.shape
    places = np.arange(size).reshape(whole)[index]
    flat, update = np.ravel(places), _cast(given[1], base.value.dtype)
    if np.array_equal(flat, np.arange(size)):
        update = _reshaped(_spread(update, places.shape), whole)
        return update if op.set_instead_of_inc else _accumulated(np.add, [base, update])

    repeats = np.bincount(flat).max(initial=0) > 1 and not getattr(op, "ignore_duplicates", False)
    if repeats and not op.set_instead_of_inc:
        if base.value.dtype != np.float64:
            return None
        weights = _reshaped(_spread(update, places.shape), flat.shape)
        sums = call(SummingInto(flat, size), weights)
        return _accumulated(np.add, [base, _reshaped(sums, whole)])
    if not (op.set_instead_of_inc or (base.known and not base.value.any())):
        update = call(np.add, _rearranged(itemgetter(index), base), update)

    def put(x: Any, y: Any) -> Any:
        x = np.array(x)
        x[index] = y
        return x

    return _rearranged(put, base, update)


def _reduced(node: Any, source: Traced) -> Traced | None:
    op, ufunc = node.op, _REDUCTIONS.get(type(node.op.scalar_op))
    dtype = "bool" if isinstance(op.scalar_op, ps.AND | ps.OR) else "float64"
    if ufunc is None or any(x.dtype != dtype for x in [*node.inputs, *node.outputs]):
        return None
    axes = range(source.value.ndim) if op.axis is None else op.axis
    found = call(Reducing(ufunc, tuple(axes)), source)
    only_drops_axes = found.value.size == source.value.size > 0
    return _reshaped(source, found.value.shape) if only_drops_axes else found


def _combining(node: Any, given: list[Traced]) -> Traced | None:
    op = node.op
    if any(x.dtype != "float64" for x in [*node.inputs, *node.outputs] if hasattr(x, "dtype")):
        return None
    if isinstance(getattr(op, "core_op", op), Dot):
        return call(np.matmul, *given)
    if isinstance(op, basic.Join):
        return _rearranged(lambda *parts: np.concatenate(parts, axis=op.axis), *given)
    if isinstance(op, basic.MakeVector):
        return _rearranged(lambda *parts: np.array(parts), *given)
    return None
