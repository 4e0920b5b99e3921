"""One declaration from two that have the same parts, whose functions switch between theirs."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.declare.parts import State
from bayes_dcdp.engine.functions import additive_terms, tensor
from bayes_dcdp.errors import InputError

# Of a model or of its parts, the fields that are functions of x, or numbers in their place.
_FUNCTIONS = {
    "utility", "feasible", "terminal_value", "survival", "next", "probabilities", "probability",
    "needed", "mean", "sd", "wages", "budget", "multiplier", "borrowing_limit", "floor", "log_mean",
    "log_sd", "weight", "shift", "payoffs",
}  # fmt: skip
_PARTS = {"states", "shocks", "offers", "outcomes", "normal_shocks", "income", "bequest"}
_DEFAULTS = {
    "feasible": True,
    "needed": True,
    "terminal_value": 0.0,
    "survival": 1.0,
    "multiplier": 1.0,
    "floor": -1e300,
}

# From where the policy applies, and a function's results under it and without it, to the blend's.
Choose = Callable[[np.ndarray, Any, Any], Any]
Switch = Callable[[Any, Any, Choose], Any]  # From the old function and the new to their blend.


def blended_fields(old: Any, new: Any, switch: Switch) -> dict[str, Any]:
    """Of two models, or of two parts, those that are or hold functions."""
    names = [field.name for field in fields(new) if field.name in _FUNCTIONS | _PARTS]
    return {name: _blended(name, getattr(old, name), getattr(new, name), switch) for name in names}


def _blended(field: str, old: Any, new: Any, switch: Switch) -> Any:
    """One field of the model or of a part, as it is before and under the policy."""
    if old is None and new is None:
        return None
    if isinstance(new, Mapping):
        return {
            name: _blended(field, old.get(name, _DEFAULTS.get(field, entry)), entry, switch)
            for name, entry in new.items()
        }
    if field in _FUNCTIONS:
        old, new = (_DEFAULTS.get(field) if given is None else given for given in (old, new))
        return switch(old, new, _each_option if field == "probabilities" else either)
    if isinstance(new, tuple) and len(old) == len(new):
        return tuple(_blended(field, before, after, switch) for before, after in zip(old, new))
    if is_dataclass(new) and type(old) is type(new):
        blended = blended_fields(old, new, switch)
        others = {part.name for part in fields(new)} - {*blended, "nodes", "knots"}
        is_alike = all(getattr(old, name) == getattr(new, name) for name in others)
        if is_alike or isinstance(new, State):
            return replace(new, **blended)  # type: ignore[type-var]
    raise InputError(
        f"A policy with dates can change the functions in {field}, but not what there is in it. "
        "Declare the baseline with all of its parts, or leave out the dates."
    )


def either(applies: np.ndarray, within: Any, without: Any) -> Any:
    """A sum stays a sum, so that each of its terms can still be tabulated by itself."""
    if not (isinstance(within, TensorVariable) or isinstance(without, TensorVariable)):
        return np.where(applies, within, without)
    within, without = tensor("the policy", within), tensor("the baseline", without)
    terms = [pt.switch(applies, sign * term, 0.0) for sign, term in additive_terms(within)]
    terms += [pt.switch(applies, 0.0, sign * term) for sign, term in additive_terms(without)]
    return sum(terms[1:], terms[0])


def _each_option(applies: np.ndarray, within: Any, without: Any) -> Any:
    """The same for a shock's probabilities, which come as a list, by value, or on a last axis."""
    if isinstance(within, Mapping | pd.Series):
        return {value: either(applies, entry, without[value]) for value, entry in within.items()}
    if isinstance(within, list | tuple):
        return [either(applies, entry, without[i]) for i, entry in enumerate(within)]
    return pt.switch(applies[..., None], within, without)
