"""Making a graph numerically safe before it is differentiated or traced.

PyTensor's stabilising rewrites turn log(1 − sigmoid(x)) into −softplus(x), and so on. Over a whole
graph they take longer than a small fit, so they are applied only to the formulas in it that could
gain, with placeholders for the data, and remembered: a model's graphs repeat the same few formulas.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import permutations
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph, SymbolicOp
from pytensor.gradient import DisconnectedType, NullType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.special import LogSoftmax, LogSumExp
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from pytensor.tensor.symbolic import FusibleSymbolicOp

from bayes_dcdp.runtime.settings import entry_point

_INDEXING = (Subtensor, AdvancedSubtensor)
# What a formula can be made of; any other op gives one of its arguments.
_IN_FORMULAS = (Elemwise, DimShuffle, CAReduce, FusibleSymbolicOp, *_INDEXING)
# What may stand between the parts of a pattern.
_TRANSPARENT = {ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Cast, DimShuffle, Sum, *_INDEXING}
_ONE = "plus or minus one"
_NEAR_ONE = {ps.Exp, ps.Sigmoid, ps.Erf, ps.Erfc}
# Where a formula is worth showing to PyTensor: by its last op, what that op's operands hold.
_PATTERNS: dict[type, list[list[set[Any]]]] = {
    ps.Log: [[set()]],
    ps.Log1p: [[set()]],
    ps.Exp: [[{ps.Log, ps.Log1p, ps.Softplus, LogSoftmax}]],
    ps.Expm1: [[{ps.Log, ps.Log1p, ps.Softplus}]],
    ps.Add: [[{_ONE}, _NEAR_ONE]],
    ps.Sub: [[{_ONE}, _NEAR_ONE], [{LogSumExp}]],
    ps.Mul: [[{ps.Switch}], [{ps.Exp}, {ps.Exp, ps.Sigmoid, ps.TrueDiv, ps.Reciprocal}]],
    ps.TrueDiv: [[{ps.Switch, ps.Exp, ps.Sigmoid}]],
    ps.Reciprocal: [[{ps.Exp, ps.Sigmoid}]],
}
# PyTensor files these under speed, but they also prevent overflow, as in exp(a) / exp(b).
_EXPONENTS = ("local_div_exp_to_mul_exp", "local_mul_exp_to_exp_add", "local_exp_log_nan_switch")
_MOST_OPERANDS = 31


def _applied(op: Any, inputs: Sequence[Any], node: Apply) -> list[Any]:
    """The outputs of `node` with another op or other inputs of the same types."""
    if op is node.op and all(new is old for new, old in zip(inputs, node.inputs)):
        return node.outputs
    return Apply(op, inputs, [output.type() for output in node.outputs]).outputs


def _with_inner_graph(op: Any, change: Callable[[Sequence[Any]], list[Any]]) -> Any:
    """The body of a user's scan or OpFromGraph is treated like the graph around it."""
    if not isinstance(op, Scan | OpFromGraph) or isinstance(op, SymbolicOp):
        return op
    inner = op.fgraph.unfreeze()
    changed = FrozenFunctionGraph.from_io(inner.inputs, change(inner.outputs))
    return op.clone_with_inner_graph(changed)


def _merged(outputs: Sequence[Any]) -> list[Any]:
    """With whatever was written twice made one, as patterns such as eˣ / (1 + eˣ) need."""
    new: dict[Any, Any] = {}
    seen: dict[Any, Any] = {}
    for node in toposort(outputs):
        for variable in node.inputs:
            if isinstance(variable, pt.TensorConstant) and variable not in new:
                key: Any = (variable.type, variable.data.shape, variable.data.tobytes())
                new[variable] = seen.setdefault(key, variable)
        inputs = [new.get(variable, variable) for variable in node.inputs]
        key = (node.op, *inputs)
        if key not in seen:
            seen[key] = _applied(_with_inner_graph(node.op, stabilised), inputs, node)
        new.update(zip(node.outputs, seen[key]))
    return [new.get(output, output) for output in outputs]


def _fragile(nodes: Sequence[Apply]) -> set[Any]:
    """The results that may complete one of the `_PATTERNS`."""
    terms: dict[Any, set[Any]] = {}  # The kinds of function that a variable is made of.
    found = set()
    for node in nodes:
        if not isinstance(node.op, _IN_FORMULAS):
            continue
        kind = type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op)
        operands = [
            {_ONE} if _is_literal(x) and np.any(x.data) else terms.get(x, set())
            for x in (node.inputs[:1] if kind in _INDEXING else node.inputs)
        ]
        if any(_matches(operands, *wanted) for wanted in _PATTERNS.get(kind, [])):
            found.add(node.outputs[0])
        if kind in _TRANSPARENT:
            terms[node.outputs[0]] = set().union(*operands) - ({_ONE} if kind is ps.Mul else set())
        else:
            terms[node.outputs[0]] = {kind}
    return found


def _matches(operands: list[set[Any]], *wanted: set[Any]) -> bool:
    """Whether each set of kinds is met by an operand of its own. An empty set takes any kind."""
    return any(
        all(has & (kinds or has) for has, kinds in zip(chosen, wanted))
        for chosen in permutations([has for has in operands if has], len(wanted))
    )


def _is_literal(variable: Any) -> bool:
    """Patterns look for these numbers. Other constants are hidden, or they would be folded first."""
    data = variable.data if isinstance(variable, Constant) else None
    return data is not None and np.size(data) == 1 and np.ravel(data)[0] in (-1, 0, 1)


def _arguments(formula: Any) -> list[Any]:
    arguments, seen, waiting = [], set(), [formula]
    while waiting:
        variable = waiting.pop()
        if variable in seen:
            continue
        seen.add(variable)
        if variable.owner and isinstance(variable.owner.op, _IN_FORMULAS):
            waiting += variable.owner.inputs
        elif not _is_literal(variable):
            arguments.append(variable)
    return arguments


@cache
def _rewriters() -> list[Any]:
    # 0 / x is left alone: a parameter that is held at a value may have made it 0 / 0.
    query = RewriteDatabaseQuery(
        include=["canonicalize", "stabilize"], exclude=["local_view_op", "local_zero_div"]
    )
    exponents = optdb["specialize"].query(RewriteDatabaseQuery(include=_EXPONENTS))
    return [optdb.query(query), exponents]


@lru_cache(maxsize=1024)
def _rewritten(formula: FrozenFunctionGraph) -> FrozenFunctionGraph:
    graph = formula.unfreeze()
    with np.errstate(all="ignore"):
        for rewriter in _rewriters():
            rewriter.rewrite(graph)
    return graph.freeze()


@entry_point
def stabilised(outputs: Sequence[Any]) -> list[Any]:
    """The same graphs in the forms that keep their precision, and their gradients'."""
    outputs = _merged([pt.as_tensor_variable(output) for output in outputs])
    nodes = list(toposort(outputs))
    fragile = _fragile(nodes)
    if not fragile:
        return outputs

    # From the outputs down, so that each formula is taken whole.
    needed, formulas = set(outputs), {}
    for node in reversed(nodes):
        for result in needed.intersection(node.outputs):
            if result in fragile:
                formulas[result] = _arguments(result)
            needed.update(formulas.get(result, node.inputs))

    new: dict[Any, Any] = {}
    for node in nodes:
        for result in formulas.keys() & node.outputs:
            formula = _rewritten(FrozenFunctionGraph.from_io(formulas[result], [result]))
            (stable,) = formula.bind([new.get(x, x) for x in formulas[result]])
            new[result] = result.type.filter_variable(stable)
        if needed.intersection(node.outputs) and fragile.isdisjoint(node.outputs):
            inputs = [new.get(variable, variable) for variable in node.inputs]
            new.update(zip(node.outputs, _applied(node.op, inputs, node)))
    return [new.get(output, output) for output in outputs]


@node_rewriter([pt.add, pt.mul])
def _split_long(_: Any, node: Apply) -> list[Any] | None:
    if len(node.inputs) <= _MOST_OPERANDS:
        return None
    half, dtype = len(node.inputs) // 2, node.outputs[0].dtype
    terms = [term.astype(dtype) for term in node.inputs]
    return [node.op(node.op(*terms[:half]), node.op(*terms[half:]))]


# PyTensor gathers sums and products into nodes that may be too wide for its own Python code.
split_long_sums = out2in(_split_long)


class _Guarded(Elemwise):
    """An element that has no effect on the result has no gradient, even where it is undefined."""

    def _bgrad(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        idle = pt.eq(cotangents[0], 0)
        return [
            bar if isinstance(bar.type, DisconnectedType | NullType) else pt.switch(idle, 0, bar)
            for bar in super()._bgrad(inputs, outputs, cotangents)
        ]


def guarded(outputs: Sequence[Any]) -> list[Any]:
    """The same graphs, with gradients in which a branch that is not taken cannot make 0 × ∞."""
    new: dict[Any, Any] = {}
    for node in toposort(outputs):
        op = _with_inner_graph(node.op, guarded)
        if type(op) is Elemwise and len(node.outputs) == 1:
            op = _Guarded(op.scalar_op)
        inputs = [new.get(variable, variable) for variable in node.inputs]
        new.update(zip(node.outputs, _applied(op, inputs, node)))
    return [new.get(output, output) for output in outputs]
