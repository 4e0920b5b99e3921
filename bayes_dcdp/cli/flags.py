"""The small grammars inside flags: NAME=VALUE, and values."""

import tomllib
from typing import Any

from bayes_dcdp.data.arguments import is_finite_number
from bayes_dcdp.errors import InputError

_WORDS = {"true": True, "false": False, "none": None}


def pair(text: str, what: str, separator: str = "=", last: bool = False) -> tuple[str, str]:
    """Split at the first separator, or the last. One inside an element's label is part of it."""
    at = text.rfind(separator) if last else text.find(separator)
    if not last and "[" in text[: max(at, 0)] and "]" not in text[:at]:
        closed = text.find("]", at)
        at = text.find(separator, closed) if closed >= 0 else at
    if at < 0 or not text[:at].strip():
        raise InputError(f"{what} takes two parts joined by {separator!r}, not {text!r}.")
    return text[:at].strip(), text[at + 1 :].strip()


def value(text: str) -> Any:
    """A number, truth value, list or table where it reads as one, and otherwise text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        parsed = {}
    # TOML would also take a date, or drop what follows a # or a line break.
    read = parsed["value"] if len(parsed) == 1 else None
    if isinstance(read, str | list | dict) or (isinstance(read, int) and "#" not in text):
        return read
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return text


def assignments(texts: list[str], flag: str) -> dict[str, Any]:
    return {name: value(text) for name, text in (pair(text, flag) for text in texts)}


def check_numbers(name: str, given: Any) -> None:
    """What may stand for a parameter's value. Python would take `true` for 1."""
    parts = given.values() if isinstance(given, dict) else given
    for part in parts if isinstance(given, dict | list) else [given]:
        if isinstance(part, str):
            part = value(part)
        if not is_finite_number(part) or abs(part) >= 1e300:
            raise InputError(
                f"Parameter {name!r} must be a finite number such as 0.95, or a list of them, "
                f"not {given!r}."
            )
