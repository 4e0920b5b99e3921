"""Checking the options and counts that users pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError, unknown


def check_option(name: str, value: Any, allowed: Sequence[Any]) -> None:
    if not any(
        value == item and isinstance(value, bool) == isinstance(item, bool) for item in allowed
    ):
        raise unknown(f"value of the option {name}", value, allowed)


def check_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not least <= value <= most
    ):
        limit = f"from {least} to {most:,}" if np.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")
