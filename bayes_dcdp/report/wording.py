"""Numbers and users' names, as every page, table and figure prints them."""

import math
import unicodedata
from collections.abc import Iterable

_MOST_DECIMALS = 12


def decimals_for(values: Iterable[float], spreads: Iterable[float]) -> int:
    """Usually three; more where a spread would lose its second digit, fewer for large ones."""
    sizes = [spread for spread in spreads if 0 < spread < math.inf]
    sizes = sizes or [abs(value) / 10 for value in values if 0 < abs(value) < math.inf]
    magnitude = math.floor(math.log10(min(sizes, default=1)))
    if magnitude > 0:
        return max(2 - magnitude, 0)
    return min(max(1 - magnitude, 3), _MOST_DECIMALS)


def one_line(name: object) -> str:
    """Without line breaks and the characters that XML, Excel and TeX refuse."""
    return "".join(
        " " if unicodedata.category(c) in ("Cc", "Cs", "Cn", "Zl", "Zp") else c for c in str(name)
    )
