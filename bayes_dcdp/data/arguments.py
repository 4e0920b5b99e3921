"""Checking the options and counts that users pass."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError, unknown


def plain(value: Any) -> Any:
    """NumPy and pandas values as their Python twins, and sequences as tuples, which cannot change."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return value.item()
    if isinstance(value, list | tuple | np.ndarray) or hasattr(value, "to_list"):
        return tuple(map(plain, value))
    return value


def check_has_order(what: str, values: Any) -> None:
    """For values that are matched with others by position. A set forgets how it was written."""
    if isinstance(values, set | frozenset):
        raise InputError(f"{what} must be a list, in square brackets: a set has no order.")


def make_plain(frozen: Any, *names: str) -> None:
    """Apply `plain` to some fields of a frozen dataclass."""
    for name in names:
        object.__setattr__(frozen, name, plain(getattr(frozen, name)))


def is_finite_number(value: Any) -> bool:
    """True and False are not, and nor is a whole number too large for a float."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return is_number and abs(value) <= sys.float_info.max


def check_option(name: str, value: Any, allowed: Sequence[Any]) -> None:
    value = plain(value)
    if not any(
        value == item and isinstance(value, bool) == isinstance(item, bool) for item in allowed
    ):
        raise unknown(f"value of the option {name}", value, allowed)


def check_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> None:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        limit = f"from {least} to {most:,}" if np.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")
