"""The mean and scale of continuous outcomes, for the likelihood and the simulator alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.dependence import tensor


def moments(
    model: Declaration,
    name: str,
    params: Tensors,
    columns: Mapping[str, np.ndarray],
    probabilities: Any,
) -> tuple[Any, Any]:
    """`x.probability(choice)` lets a mean hold selection terms."""
    lookup = {"probability": lambda choice: probabilities[model.index_of(choice)]}
    x = namespace.variables(model, {**columns, **lookup})
    p = namespace.parameters(model, params, columns["type"])
    outcome, what = model.outcomes[name], f"the outcome {name!r}"
    mean, sd = (tensor(what, namespace.call(what, f, x, p)) for f in (outcome.mean, outcome.sd))
    return mean, sd


def log_density(distribution: str, seen: np.ndarray, mean: Any, sd: Any) -> Any:
    """Of the outcome in levels, so that models with either distribution can be compared."""
    jacobian = np.zeros(1)
    if distribution == "lognormal":
        seen = jacobian = np.log(seen)
    return -0.5 * ((seen - mean) / sd) ** 2 - pt.log(sd) - (jacobian + 0.5 * np.log(2 * np.pi))
