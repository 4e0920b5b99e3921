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

from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.parts import in_order
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate

Uses = frozenset[str]


def tensor(what: str, value: Any) -> Any:
    try:
        return pt.as_tensor_variable(value if hasattr(value, "owner") else np.asarray(value, float))
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"Expected numbers from {what} and found {value!r}.") from None


def additive_terms(expression: Any) -> list[tuple[int, Any]]:
    """Signs and terms whose sum is the expression."""
    operation = getattr(getattr(expression.owner, "op", None), "scalar_op", None)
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


def payoff_terms(what: str, function: Any, x: Any, p: Any) -> list[tuple[int, Any]]:
    found = namespace.call(what, function, x, p)
    if found is None:
        raise InputError(f"Expected numbers from {what} and found None.")
    return additive_terms(tensor(what, found))


def shock_probabilities(model: Declaration, name: str, x: Any, p: Any) -> list[Any]:
    what, count = f"the probabilities of {name!r}", len(model.shocks[name].values)
    found = namespace.call(what, model.shocks[name].probabilities, x, p)
    found = in_order(model.shocks[name].values, found)
    if hasattr(found, "owner"):
        size = found.type.shape[-1] if found.ndim else 0
        found = [found[..., k] for k in range(count if size is None else size)]
    elif isinstance(found, np.ndarray):
        found = list(np.moveaxis(np.atleast_1d(found), -1, 0))
    if not isinstance(found, list | tuple) or len(found) != count:
        raise InputError(f"Expected a list of {count} from {what}, one for each value.")
    return [tensor(what, item) for item in found]


def offer_probability(model: Declaration, index: int, x: Any, p: Any) -> Any:
    what = f"the probability of offer {index + 1}"
    return tensor(what, namespace.call(what, model.offers[index].probability, x, p))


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
    """The variables used by each utility term, by the shocks and by the offers."""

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
        p = namespace.parameters(model, params, axes["type"])
        after = namespace.variables(model, axes, params)
        x = namespace.variables(model, {k: v for k, v in axes.items() if k != "choice"}, params)

        payoffs = utilities(model) | bequest(model)
        parts = {
            what: [term for _, term in payoff_terms(what, function, x, p)]
            for what, function in payoffs.items()
        }
        parts["shocks"] = [t for n in model.shocks for t in shock_probabilities(model, n, after, p)]
        parts["offers"] = [offer_probability(model, i, x, p) for i in range(len(model.offers))]
        uses = self._uses(parts)
        self.payoffs = {what: uses[what] for what in payoffs}
        self.shocks: Uses = frozenset(model.processes).union(*uses["shocks"])
        self.offers: Uses = frozenset().union(*uses["offers"])
        self.personal: Uses = frozenset([*traits, "type"])
        everything = frozenset().union(*(term for terms in uses.values() for term in terms))
        self.covariates = [name for name in traits if name in everything]

    def _uses(self, parts: Mapping[Any, list[Any]]) -> dict[Any, list[Uses]]:
        try:
            values = iter(evaluate(*(term for terms in parts.values() for term in terms)))
        except (IndexError, ValueError) as error:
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
