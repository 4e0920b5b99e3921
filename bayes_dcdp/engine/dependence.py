"""Finding which variables each additive term of a utility uses.

The model's functions are called once with every variable on an axis of its own. The shape of a
result then shows what it depends on, and each term is later tabulated over those variables only.
That is how the solver is spared a groups × states × choices array.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.parts import in_order
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate

Uses = frozenset[str]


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


def _harmless(parameter: Parameter) -> Any:
    """A value within bounds, at which a user's own checks should pass."""
    lower, upper = np.array(parameter.bounds, dtype=float).T
    margin = np.minimum((upper - lower) / 2, 0.5)
    value = np.clip(0.5, lower + margin, upper - margin)
    if parameter.simplex:
        value = value / value.sum()
    return pt.constant(value if parameter.labels else value[0])


class Dependence:
    """The names of the variables that each part of a model uses.

    Attributes:
        payoffs: By payoff, those of each of its additive terms.
        shocks, survival, offers: Those of their probabilities.
        personal: The variables that tell people apart: traits and the type.
        covariates: The traits that any part uses, or with which a parameter varies.
    """

    def __init__(self, model: Declaration, traits: Mapping[str, np.ndarray]) -> None:
        samples: dict[str, Any] = {name: state.grid for name, state in model.states.items()}
        if model.periods is not None:
            samples[model.time] = model.periods
        samples |= traits
        samples |= {"type": range(model.type_count), "choice": (0, 1), "": (0, 1)}
        self._names = list(samples)
        axes = dict(
            zip(samples, np.ix_(*(np.resize(values[:2], 2) for values in samples.values())))
        )
        del axes[""]
        params = {name: _harmless(parameter) for name, parameter in model.all_parameters.items()}
        p = namespace.parameters(model, params, axes)
        after = namespace.variables(model, axes, params)
        x = namespace.variables(model, {k: v for k, v in axes.items() if k != "choice"}, params)

        payoffs = utilities(model) | bequest(model)
        parts = {
            what: [term for _, term in payoff_terms(what, function, x, p)]
            for what, function in payoffs.items()
        }
        parts["shocks"] = [shock_distribution(model, n, after, p)[..., 0] for n in model.shocks]
        parts["survival"] = [survival(model, after, p)]
        parts["offers"] = [offer_probability(model, i, x, p) for i in range(len(model.offers))]
        uses = self._uses(parts)
        self.payoffs = {what: uses[what] for what in payoffs}
        self.shocks: Uses = frozenset().union(*uses["shocks"])
        self.survival: Uses = uses["survival"][0]
        self.offers: Uses = frozenset().union(*uses["offers"])
        self.personal: Uses = frozenset([*traits, "type"])
        everything = frozenset().union(*(term for terms in uses.values() for term in terms))
        self.covariates = [
            name for name in traits if name in everything or name in model.varying_columns
        ]

    def _uses(self, parts: Mapping[Any, list[Any]]) -> dict[Any, list[Uses]]:
        try:
            values = iter(evaluate(*(term for terms in parts.values() for term in terms)))
        except (AssertionError, IndexError, ValueError) as error:
            raise failure(error) from error
        return {key: [self._axes(next(values)) for _ in terms] for key, terms in parts.items()}

    def _axes(self, value: np.ndarray) -> Uses:
        # A whole vector would land on the last axis, which no variable uses.
        if value.ndim not in (0, len(self._names)) or value.shape[-1:] > (1,):
            raise InputError(
                "A utility or probability must give one number for each state. Take single "
                "elements of a vector parameter, as in p.cost[0] or p.cost[x.health]."
            )
        return frozenset(name for name, size in zip(self._names, value.shape) if size > 1)
