"""The `x` and `p` that a model's functions receive, and calling those functions safely."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.whole import Whole, whole_if_exact, widened
from bayes_dcdp.errors import InputError, unknown


class Namespace:
    """Entries as attributes or items. It has no public attribute that could hide one."""

    def __init__(
        self, kind: str, entries: Mapping[str, Any], withheld: Mapping[str, str] | None = None
    ) -> None:
        self.__kind, self.__entries, self.__withheld = kind, entries, withheld or {}
        self.__read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name in self.__withheld:
            raise InputError(f"{name!r} {self.__withheld[name]}.")
        if name not in self.__entries:
            raise unknown(self.__kind, name, self.__entries)
        self.__read.add(name)
        return self.__entries[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in vars(self).get("_Namespace__entries", ()):
            raise AttributeError(name)
        return self[name]


def names_read(namespace: Namespace) -> set[str]:
    """The entries that have been asked for so far."""
    return set(vars(namespace)["_Namespace__read"])


class _Converted(Namespace):
    """`x` with each array converted as it is read, so that a function cannot edit ours."""

    def __init__(self, x: Namespace, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        vars(self).update(vars(x))
        self.__convert = convert

    def __getitem__(self, name: str) -> Any:
        entry = super().__getitem__(name)
        numeric = isinstance(entry, np.ndarray) and entry.dtype.kind in "biuf"
        return self.__convert(entry) if numeric else entry


class Variables(Namespace):
    """The `x` of a model's functions."""


def variables(
    model: Declaration,
    columns: Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    withheld: Mapping[str, str] | None = None,
) -> Namespace:
    """The `x` at some places.

    `columns` holds a foreseen covariate as the number of its path, and a process with named values
    as its position. If there are `params`, a process with nodes is given by its position too.
    `withheld` gives the reason why some variables cannot be used.
    """
    entries = dict(columns)
    for name, paths in model.paths.items():
        entries[name] = paths.at(columns[name] if paths.by else 0, columns[model.time])
    for name, process in model.continuous.items():
        if process.has_nodes and params is not None:
            entries[name] = process.levels(name, params)[columns[name]]
    for name, chain in model.processes.items():
        if chain.is_named and name in columns:
            entries[name] = np.array(chain.values)[np.asarray(columns[name], dtype=int)]
    if model.random_coefficients and "type" in columns:
        entries["type"] = columns["type"] // len(model.heterogeneity.nodes)
    if "choice" in entries:

        def chose(*choices: str) -> np.ndarray:
            made = np.isin(columns["choice"], [model.index_of(c) for c in choices])
            return made.astype(np.int64).view(Whole)

        entries["chose"] = chose
    return Variables("variable", entries, withheld)


class _Personal(Mapping[str, Any]):
    """The parameters of some people, each worked out when it is asked for."""

    def __init__(
        self, model: Declaration, params: Mapping[str, Any], columns: Mapping[str, Any]
    ) -> None:
        self._model, self._params, self._columns = model, params, columns

    def __getitem__(self, name: str) -> Any:
        model = self._model
        if name not in model.all_parameters:
            return self._params[name]
        return model.heterogeneity.value(
            name, model.all_parameters[name], self._params, self._columns
        )

    def __contains__(self, name: object) -> bool:
        return name in self._params

    def __iter__(self) -> Iterator[str]:
        return iter(self._params)

    def __len__(self) -> int:
        return len(self._params)


def parameters(model: Declaration, params: Mapping[str, Any], columns: Any) -> Namespace:
    """The `p` of the people in `columns`, which hold their class as `type`, and their traits."""
    columns = columns if isinstance(columns, Mapping) else {"type": columns}
    return Namespace("parameter", _Personal(model, params, columns))


def _run(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Variables are floats, whose arithmetic is safe, unless the function needs them to index."""
    if not isinstance(first, Variables):
        return function(first, *others)
    try:
        return function(_Converted(first, lambda array: array.astype(float)), *others)
    except InputError:
        raise
    except Exception:
        pass  # Any other fault is met again below.
    return widened(function(_Converted(first, whole_if_exact), *others))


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
