"""Finding which variables each additive term of a utility uses.

The model's functions are called once with every variable on an axis of its own. The shape of a
result then shows what it depends on, and each term is later tabulated over those variables only.
That is how the solver is spared a groups × states × choices array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.functions import (
    Reads,
    additive_terms,
    arguments,
    failure,
    not_one_number,
    number,
)
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.ops.evaluate import evaluate


class Payoff(NamedTuple):
    """A utility, or the terminal value."""

    what: str
    function: Callable[..., Any] | float
    reads: list[Reads]  # Of each of its additive terms.

    def terms(self, x: Namespace, p: Namespace) -> list[tuple[int, TensorVariable]]:
        return additive_terms(number(self.what, self.function, x, p))


def payoffs_of(model: Declaration, traits: Columns) -> list[Payoff]:
    """Each choice's utility, and then the terminal value, for people with these traits."""
    samples: dict[str, Any] = {name: state.grid for name, state in model.states.items()}
    if model.periods is not None:
        samples[model.time] = model.periods
    samples |= {**traits, "type": range(model.type_count)}
    # A whole vector of parameters would land on a last axis, which no variable uses.
    *axes, _ = np.ix_(*(np.resize(values[:2], 2) for values in samples.values()), [0, 1])
    params = {name: _harmless(parameter) for name, parameter in model.all_parameters.items()}
    x, p = arguments(model, params, dict(zip(samples, axes)))

    def reads(what: str, term: np.ndarray) -> Reads:
        if term.ndim not in (0, len(axes) + 1) or term.shape[-1:] > (1,):
            raise not_one_number(what)
        return frozenset(name for name, size in zip(samples, term.shape) if size > 1)

    functions = {f"the utility of {choice!r}": utility for choice, utility in model.utility.items()}
    functions["the terminal value"] = 0.0 if model.terminal_value is None else model.terminal_value
    terms = {what: Payoff(what, function, []).terms(x, p) for what, function in functions.items()}
    try:
        values = iter(evaluate(*(term for own in terms.values() for _, term in own)))
    except (AssertionError, IndexError, ValueError) as error:
        raise failure(error) from error
    return [
        Payoff(what, function, [reads(what, next(values)) for _ in terms[what]])
        for what, function in functions.items()
    ]


def _harmless(parameter: Parameter) -> TensorVariable:
    """A value within bounds, at which a user's own checks should pass."""
    lower, upper = np.array(parameter.bounds, dtype=float).T
    margin = np.minimum((upper - lower) / 2, 0.5)
    value = np.clip(0.5, lower + margin, upper - margin)
    if parameter.simplex:
        value = value / value.sum()
    return pt.constant(value if parameter.labels else value[0])
