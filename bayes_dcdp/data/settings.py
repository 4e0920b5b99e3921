"""Reading TOML settings: study files and prior files."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bayes_dcdp.data.arguments import is_finite_number
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.data.text import read_text
from bayes_dcdp.errors import InputError, unknown


def read_toml(path: Path) -> dict[str, Any]:
    text = re.sub("[\u00a0\u202f]", " ", read_text(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Text needs straight quotes, as do keys with "
            "brackets; decimals need a point, and Windows paths single quotes."
        ) from None


def checked_keys(
    table: Any,
    kinds: Mapping[str, Any],
    where: str,
    problems: list[str],
    required: Iterable[str] = (),
) -> dict[str, Any]:
    """The entries that are known, in any letter case, and of the right type."""
    if not isinstance(table, dict):
        problems.append(f"{where} must be a table.")
        return {}
    entries: dict[str, Any] = {}
    for key, value in table.items():
        name = tidy_name(key)
        if name not in kinds:
            problems.append(str(unknown(f"key in {where}", key, kinds)))
        elif name in entries:
            problems.append(f"{name!r} is set twice in {where}.")
        elif not isinstance(value, kinds[name]) or isinstance(value, bool) != (kinds[name] is bool):
            expected = _KIND_NAMES.get(kinds[name], "a number")
            problems.append(f"{name!r} in {where} must be {expected}, not {value!r}.")
        elif type(value) is int and not is_finite_number(value):
            problems.append(f"{name!r} in {where} is too large a number.")
        else:
            entries[name] = value
    present = set(map(tidy_name, table))
    problems += [f"{where} lacks {name!r}." for name in required if name not in present]
    return entries


def raise_all(name: str, problems: list[str]) -> None:
    if problems:
        listed = "\n".join(f"- {problem}" for problem in problems)
        raise InputError(f"{name} cannot be used:\n{listed}")


_KIND_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
