"""What keeps declared objects from changing, and lets them travel to other processes."""

import threading
from collections.abc import Mapping
from typing import Any, NoReturn, Self

import pandas as pd

from bayes_dcdp.errors import InputError

_pickling = threading.local()


class Portable:
    """An immutable object that plain `pickle` can carry although it holds lambdas."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        import cloudpickle

        if getattr(_pickling, "active", False):
            return super().__reduce_ex__(protocol)
        _pickling.active = True
        try:
            return cloudpickle.loads, (cloudpickle.dumps(self),)
        finally:
            _pickling.active = False

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class FrozenDict(Portable, dict[Any, Any]):
    """A dictionary that cannot be edited; `|` and `copy` give ordinary ones."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("Models and policies cannot be edited. Make another, as with_options does.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def by_name(what: str, given: Any) -> FrozenDict:
    """A copy, so that later edits to the caller's dictionary or Series change nothing."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dictionary by name.")
    copy = FrozenDict(given.items())
    if len(copy) < len(given):
        raise InputError(f"{what} has a name twice. Keep one.")
    return copy
