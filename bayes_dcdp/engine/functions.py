"""Calling a model's functions on symbolic parameters, and checking what they return."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.parts import in_order
from bayes_dcdp.errors import InputError


def tensor(what: str, value: Any) -> Any:
    if value is None:
        raise InputError(f"Expected numbers from {what} and found None.")
    try:
        return pt.as_tensor_variable(value if hasattr(value, "owner") else np.asarray(value, float))
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"Expected numbers from {what} and found {value!r}.") from None


def additive_terms(expression: Any) -> list[tuple[int, Any]]:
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


def utilities(model: Declaration) -> dict[str, Any]:
    """The choices' payoffs, by the names that errors give them."""
    return {f"the utility of {choice!r}": function for choice, function in model.utility.items()}


def bequest(model: Declaration) -> dict[str, Any]:
    """Likewise the payoff in a state in which life has ended."""
    return {"the terminal value": 0.0 if model.terminal_value is None else model.terminal_value}


def _number(what: str, function: Any, x: Any, p: Any) -> TensorVariable:
    return tensor(what, namespace.call(what, function, x, p))


def payoff_terms(what: str, function: Any, x: Any, p: Any) -> list[tuple[int, Any]]:
    return additive_terms(_number(what, function, x, p))


def shock_distribution(model: Declaration, name: str, x: Any, p: Any) -> TensorVariable:
    """[..., values]: the probabilities of a shock, on a last axis of their own."""
    what, shock = f"the probabilities of {name!r}", model.shocks[name]
    given = in_order(shock.values, namespace.call(what, shock.probabilities, x, p))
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


def survival(model: Declaration, x: Any, p: Any) -> TensorVariable:
    """P(alive next period)."""
    return _number("survival", 1.0 if model.survival is None else model.survival, x, p)


def offer_probability(model: Declaration, index: int, x: Any, p: Any) -> Any:
    return _number(f"the probability of offer {index + 1}", model.offers[index].probability, x, p)


def failure(error: Exception) -> InputError:
    cause = str(error).partition("\n")[0]
    return InputError(f"The model's utilities or probabilities fail: {cause}.")
