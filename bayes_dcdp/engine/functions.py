"""Calling a model's functions on symbolic parameters, and seeing what they read and return."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace, names_read
from bayes_dcdp.declare.ordering import in_order
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named

Function = Callable[[Namespace, Namespace], TensorVariable]  # Of x and p.
Reads = frozenset[str]  # The variables on which a function's result can depend.


def arguments(model: Declaration, params: Tensors, columns: Columns) -> tuple[Namespace, Namespace]:
    """`x` and `p` at some places, where a process with nodes is given by its position."""
    return namespace.variables(model, columns, params), namespace.parameters(model, params, columns)


def symbolic_parameters(model: Declaration) -> Tensors:
    shapes = shapes_of(model.all_parameters)
    return {name: pt.tensor(dtype="float64", shape=shape) for name, shape in shapes.items()}


def variables_read(model: Declaration, x: Namespace, p: Namespace) -> Reads:
    """By the functions that were called with this `x` and `p`, directly or through a parameter."""
    read = names_read(x)
    if "chose" in read:
        read.add("choice")
    if read.intersection(model.paths):
        read.add(model.time)
    read -= {name for name, paths in model.paths.items() if not paths.by}  # One path for everyone.
    for name in names_read(p):
        if model.heterogeneity.differs(name, model.all_parameters[name]):
            read |= {"type", *model.heterogeneity.columns_of(name)}
    return frozenset(read)


def probe(model: Declaration, what: str, function: Function, sample: Columns) -> Reads:
    """Call a function at the one place in `sample`, where it must give one number."""
    x, p = arguments(model, symbolic_parameters(model), sample)
    result = function(x, p)
    if result.ndim > 2 or any(size not in (1, None) for size in result.type.shape):
        raise not_one_number(what)
    return variables_read(model, x, p)


def not_one_number(what: str) -> InputError:
    return InputError(
        f"Expected one number for each state from {what}. Take single elements of a vector "
        "parameter, as in p.cost[0] or p.cost[x.health]."
    )


def tensor(what: str, value: Any) -> TensorVariable:
    if value is None:
        raise InputError(f"Expected numbers from {what} and found None.")
    try:
        return pt.as_tensor_variable(value if hasattr(value, "owner") else np.asarray(value, float))
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"Expected numbers from {what} and found {value!r}.") from None


def gather(source: TensorVariable, *index: np.ndarray | slice) -> TensorVariable:
    """`source[index]`. PyTensor would go through a NumPy index in Python, an element at a time."""
    return source[tuple(part if isinstance(part, slice) else pt.constant(part) for part in index)]


def number(what: str, function: Any, x: Namespace, p: Namespace) -> TensorVariable:
    """What a user's function gives, or the number that stands in its place."""
    return tensor(what, namespace.call(what, function, x, p))


def additive_terms(expression: TensorVariable) -> list[tuple[int, TensorVariable]]:
    """Signs and terms whose sum is the expression."""
    op = getattr(expression.owner, "op", None)
    operation = op.scalar_op if isinstance(op, Elemwise) else None  # A sum over an axis adds too.
    signs = {
        ps.Add: [1] * len(getattr(expression.owner, "inputs", ())),
        ps.Sub: [1, -1],
        ps.Neg: [-1],
    }.get(type(operation))
    if signs is None:
        return [(1, expression)]
    return [
        (sign * inner, term)
        for sign, part in zip(signs, expression.owner.inputs)
        for inner, term in additive_terms(part)
    ]


def shock_distribution(model: Declaration, name: str, x: Namespace, p: Namespace) -> TensorVariable:
    """[..., values]: the probabilities of a shock, on a last axis of their own."""
    what, shock = f"the probabilities of {name!r}", model.shocks[name]
    given = namespace.call(what, shock.probabilities, x, p)
    given = in_order(f"The list of {what}", given, shock.values)
    if isinstance(given, list | tuple) and given:
        items = [tensor(what, item) for item in given]
        arrays = [pt.zeros_like(item) for item in items if item.ndim]
        if arrays:
            zeros = sum(arrays[1:], arrays[0])
            items = [zeros + item for item in items]
        given = pt.stack(items, axis=-1)
    whole = tensor(what, given) if hasattr(given, "ndim") else None
    if whole is None or whole.type.shape[-1:] not in [(None,), (len(shock.values),)]:
        raise InputError(f"Expected a list of {len(shock.values)} from {what}, one for each value.")
    return pt.specify_shape(whole, (*whole.type.shape[:-1], len(shock.values)))


def survival(model: Declaration, x: Namespace, p: Namespace) -> TensorVariable:
    """P(alive next period)."""
    return number("survival", 1.0 if model.survival is None else model.survival, x, p)


def offer_probability(model: Declaration, index: int, x: Namespace, p: Namespace) -> TensorVariable:
    return number(f"the probability of offer {index + 1}", model.offers[index].probability, x, p)


def expected_bias(model: Declaration, p: Namespace) -> TensorVariable | float:
    """β̃, the present bias that she expects her later selves to have."""
    if model.agent == "partly_naive":
        return p.present_bias + p.naivety * (1 - p.present_bias)
    return p.present_bias if model.agent == "sophisticated" else 1.0


def failure(error: Exception) -> InputError:
    cause = str(error).partition("\n")[0]
    return InputError(f"The model's utilities or probabilities fail: {cause}.")


class Evaluator:
    """From the parameters' values to those of the tensors that `build` gives, list by list."""

    def __init__(
        self, model: Declaration, build: Callable[[Tensors], Sequence[Sequence[TensorVariable]]]
    ) -> None:
        self._shapes, self._build = shapes_of(model.all_parameters), build

    @cached_property
    def _function(self) -> Callable[[Values], list[np.ndarray]]:
        def outputs(params: Tensors) -> list[TensorVariable]:
            lists = self._build(params)
            self._lengths = [len(tensors) for tensors in lists]
            return [output for tensors in lists for output in tensors]

        return interpret_named(self._shapes, outputs)

    def __call__(self, values: Values) -> list[list[np.ndarray]]:
        function = self._function
        try:
            arrays = iter(function(values))
        except (AssertionError, IndexError, ValueError) as error:
            raise failure(error) from error
        return [[next(arrays) for _ in range(length)] for length in self._lengths]
