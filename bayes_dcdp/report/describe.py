"""A model's columns, options, parameters and default priors, as text."""

import inspect
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.runtime.settings import entry_point


@entry_point
def description(model: Model, data: pd.DataFrame | None, fixed: Mapping[str, Any]) -> str:
    """A declared model knows its parameters. For others a simulated sample stands in for data."""
    held: dict[str, Any] = {}
    if data is None and hasattr(model, "all_parameters"):
        parameters = model.all_parameters
    else:
        problem = model.bind(model.simulate(model.published(), seed=0) if data is None else data)
        parameters, held = dict(problem.parameters), problem.held(set(problem.parameters))
        held = by_element(parameters, held, strict=False)
    held |= by_element(parameters, fixed, strict=False)
    lines = [model.title, model.citation, "", "Columns"]
    lines += [f"  {name}: {meaning}" for name, meaning in model.columns().items()]
    if options := model.options():
        shown = {
            name: "a table" if isinstance(v, pd.DataFrame) else repr(v)
            for name, v in options.items()
        }
        lines += ["", "Options", *(f"  {name} = {value}" for name, value in shown.items())]
        lines.append((inspect.getdoc(model) or "").partition("Attributes:")[2])
    lines += ["", "Parameters and default priors"]
    for name, parameter in parameters.items():
        lines.append(f"  {name}: {parameter.description}".removesuffix(": "))
        for element, prior in zip(parameter.elements(name), parameter.priors):
            lines.append(
                f"    {element} " + ("is held fixed" if element in held else f"~ {prior.text}")
            )
    if any(p.neutral and name not in held for name, p in parameters.items()):
        lines += [
            "",
            "Normal priors on utility are widened as needed to stay neutral about time preferences.",
        ]
    if policies := model.policies():
        lines += ["", "Policies", *(f"  {name}" for name in policies)]
    return "\n".join(lines)
