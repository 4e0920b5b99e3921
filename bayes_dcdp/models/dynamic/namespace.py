"""The `x` and `p` that a model's functions receive, and calling those functions safely."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.models.dynamic.declaration import Declaration


class Namespace:
    def __init__(self, kind: str, entries: Mapping[str, Any]) -> None:
        self._kind, self._entries = kind, entries

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._entries:
            raise unknown(self._kind, name, self._entries)
        return self._entries[name]

    __getitem__ = __getattr__


def variables(model: Declaration, columns: Mapping[str, Any]) -> Namespace:
    entries = dict(columns)
    if "choice" in entries:

        def chose(*choices: str) -> np.ndarray:
            return np.isin(columns["choice"], [model.index_of(c) for c in choices]).astype(int)

        entries["chose"] = chose
    return Namespace("variable", entries)


def parameters(model: Declaration, params: Mapping[str, Any], kind: Any) -> Namespace:
    """Parameters that vary by type take the value of the type in `kind`."""
    varying = {name for name, parameter in model.all_parameters.items() if parameter.by_type}
    entries = {name: value[kind] if name in varying else value for name, value in params.items()}
    return Namespace("parameter", entries)


def call(what: str, function: Callable[..., Any] | Any, *arguments: Any) -> Any:
    """Run a user's function, saying which one it was if it fails."""
    if not callable(function):
        return function
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except InputError as error:
        covariate = " Laws of motion and feasibility cannot use covariates: make one a State."
        raise InputError(f"In {what}: {error}{covariate * (len(arguments) == 1)}") from error
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"In {what}: {error}. `x` holds arrays, so use np.where rather than `if`; for "
            "functions of parameters use pytensor.tensor, as in pt.exp(p.scale)."
        ) from error
