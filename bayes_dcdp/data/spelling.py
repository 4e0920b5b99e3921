"""When two spellings are the same name, code or answer."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

BLANKS = ["", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"]
SPREADSHEET_ERROR = r"#(?:[A-Z][A-Z/_0]+[!?]|N/A|#+)|Err:\d{3}"
# Names of sheets and files that describe the data beside them.
DOCUMENTATION = re.compile(r"read[ _]?me|licen[cs]e|code ?book|notes?|about", re.IGNORECASE)
_TRUTH = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_NUMBERED = re.compile(r"^\s*[\[(]?-?\d+\s*(?:[\]).:=-]|\s)\s*(?=[^\W\d])")


def tidy_name(name: object) -> str:
    """Names are compared without regard to case, stray spaces or hyphens."""
    text = unicodedata.normalize("NFC", str(name)).replace("\u200b", "")
    return re.sub(r"[\s\-]+", "_", text.strip().lower())


def show(value: Any) -> str:
    whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value)) if whole else str(value)


def unnumbered(label: str) -> str:
    """Without the code that surveys put in front, as in "1.yes" or "(5) No"."""
    return _NUMBERED.sub("", label)


def truth_of(text: str) -> int | None:
    """1 for yes or true and 0 for no or false."""
    return _TRUTH.get(tidy_name(unnumbered(text)))


def number_in(value: Any) -> int | float | None:
    """The number that a cell is or spells, with long integers kept exact."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, int):
        return value
    if not isinstance(value, str | Real | Decimal) or isinstance(value, np.timedelta64):
        return None
    if isinstance(value, str) and "_" in value:  # Python reads 1_2 as twelve.
        return None
    try:
        spelt_whole = isinstance(value, str) and value.strip().lstrip("+-").isdecimal()
        number = int(str(value)) if spelt_whole else float(value)
    except ValueError:
        return None
    return number if number == number else None


class Lookup:
    """Finds a cell among names or codes: as spelt, then loosely where that leaves no doubt."""

    def __init__(self, keys: Iterable[Any]) -> None:
        self._positions: dict[Callable[[Any], Hashable], dict[Hashable, list[int]]] = {
            form: {} for form in (str, _stripped, number_in, tidy_name)
        }
        for position, key in enumerate(keys):
            for form, known in self._positions.items():
                known.setdefault(form(key), []).append(position)
        self._positions[number_in].pop(None, None)

    def candidates(self, cell: Any) -> list[int]:
        # A number has lost its spelling, so it cannot choose between "01" and "1".
        forms = self._positions if isinstance(cell, str) else (number_in, tidy_name)
        for form in forms:
            if matches := self._positions[form].get(form(cell)):
                return matches
        if isinstance(cell, str) and unnumbered(cell) != cell:
            return self._positions[tidy_name].get(tidy_name(unnumbered(cell)), [])
        return []

    def position(self, cell: Any) -> int:
        """-1 if there is no match, or more than one."""
        matches = self.candidates(cell)
        return matches[0] if len(matches) == 1 else -1


def _stripped(value: Any) -> str:
    return str(value).strip()
