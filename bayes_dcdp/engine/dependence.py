"""Finding which variables each additive term of a utility uses.

The model's functions are called once with every variable on an axis of its own. The shape of a
result then shows what it depends on, and each term is later tabulated over those variables only.
That is how the solver is spared a groups × states × choices array.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.functions import (
    bequest,
    failure,
    offer_probability,
    payoff_terms,
    shock_distribution,
    survival,
    utilities,
)
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate

Uses = frozenset[str]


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
