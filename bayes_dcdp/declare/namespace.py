"""The `x` and `p` that a model's functions receive, and calling those functions safely."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.whole import Whole, whole_if_exact, widened
from bayes_dcdp.errors import InputError, unknown


class Namespace:
    """Entries as attributes or items, each looked up by a function when it is asked for.

    It has no public attribute that could hide one.
    """

    def __init__(self, entry: Callable[[str], Any]) -> None:
        self.__entry = entry
        self.__read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        entry = self.__entry(name)
        self.__read.add(name)
        return entry

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def names_read(namespace: Namespace) -> set[str]:
    """The entries that have been asked for so far."""
    return set(vars(namespace)["_Namespace__read"])


class Variables(Namespace):
    """The `x` of a model's functions."""


def variables(
    model: Declaration,
    columns: Mapping[str, Any],
    params: Tensors | None = None,
    withheld: Mapping[str, str] | None = None,
) -> Namespace:
    """The `x` at some places.

    `columns` holds a foreseen covariate as the number of its path, and a process with named values
    as its position. If there are `params`, a process with nodes is given by its position too.
    `withheld` gives the reason why some variables cannot be used.
    """
    entries = model.with_names(columns)
    for name, paths in model.paths.items():
        entries[name] = paths.at(columns[name] if paths.by else 0, columns[model.time])
    for name, process in model.continuous.items():
        if process.has_nodes and params is not None:
            entries[name] = process.levels(name, params)[columns[name]]
    if model.random_coefficients and "type" in columns:
        entries["type"] = model.heterogeneity.type_of(columns["type"])

    def chose(*choices: str) -> np.ndarray:
        made = np.isin(columns["choice"], [model.index_of(choice) for choice in choices])
        return made.astype(np.int64).view(Whole)

    if "choice" in entries:
        entries["chose"] = chose

    def variable(name: str) -> Any:
        if withheld and name in withheld:
            raise InputError(f"{name!r} {withheld[name]}.")
        if name not in entries:
            raise unknown("variable", name, entries)
        return entries[name]

    return Variables(variable)


def parameters(
    model: Declaration, params: Tensors, columns: Mapping[str, Any] | None = None
) -> Namespace:
    """The `p` of the people in `columns`, which hold their class as `type`, and their traits.

    Without people, each parameter is as it was declared.
    """

    def parameter(name: str) -> Any:
        if name not in params:
            raise unknown("parameter", name, params)
        if columns is None or name not in model.all_parameters:
            return params[name]
        return model.heterogeneity.value(name, model.all_parameters[name], params, columns)

    return Namespace(parameter)


def _converted(x: Variables, convert: Callable[[np.ndarray], np.ndarray]) -> Namespace:
    """With each array converted as it is read, so that a function cannot edit ours."""

    def variable(name: str) -> Any:
        entry = x[name]
        numeric = isinstance(entry, np.ndarray) and entry.dtype.kind in "biuf"
        return convert(entry) if numeric else entry

    return Namespace(variable)


def _run(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Variables are floats, whose arithmetic is safe, unless the function needs them to index."""
    if not isinstance(first, Variables):
        return function(first, *others)
    try:
        return function(_converted(first, lambda array: array.astype(float)), *others)
    except InputError:
        raise
    except Exception:
        pass  # Any other fault is met again below.
    return widened(function(_converted(first, whole_if_exact), *others))


def call(what: str, function: Callable[..., Any] | Any, *arguments: Any) -> Any:
    """Run a user's function, saying which one it was if it fails."""
    if not callable(function):
        return function
    try:
        with np.errstate(all="ignore"):
            return _run(function, *arguments)
    except InputError as error:
        raise InputError(f"In {what}: {error}") from error
    except (TypeError, ValueError, IndexError) as error:
        if "positional argument" in str(error):
            takes = "(x, p)" if len(arguments) == 2 else "one argument"
            raise InputError(f"In {what}: {error}. It is called with {takes}.") from error
        raise InputError(
            f"In {what}: {error}. `x` holds arrays, so use np.where rather than `if`; for "
            "functions of parameters use pytensor.tensor, as in pt.exp(p.scale)."
        ) from error
    except Exception as error:
        error.add_note(f"Raised in {what}.")
        raise
