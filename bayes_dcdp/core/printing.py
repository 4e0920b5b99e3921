"""Numbers as text. None is rounded to 0 or 1, since a discount factor of 0.9999 is not 1."""

import math
from functools import partial
from typing import NamedTuple

import pandas as pd

ABSENT = "–"
_LARGEST, _SMALLEST = 1e12, 1e-8  # Beyond these a number is written with an exponent.
_MOST_DECIMALS = 15  # A double holds no more near 1.
_DIAGNOSTICS = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3}  # Decimals. An R-hat may round to 1.


class Noun(NamedTuple):
    """What a message calls the things that it counts."""

    one: str
    many: str

    def counted(self, count: int) -> str:
        return f"{count:,} {self.one if count == 1 else self.many}"


PERSON, MARKET, ROW = Noun("person", "people"), Noun("market", "markets"), Noun("row", "rows")


def decimals_needed(value: float, decimals: int) -> int:
    """`decimals`, or enough for two digits of the distance from the 0 or ±1 that those would show."""
    rounded = round(float(value), decimals)
    if rounded == value or abs(rounded) not in (0, 1):
        return decimals
    most = min(1 - math.floor(math.log10(abs(value - rounded))), _MOST_DECIMALS)
    return next(
        d for d in range(min(decimals, most), most + 1) if round(value, d) == round(value, most)
    )


def number(value: float, decimals: int = 3) -> str:
    if not math.isfinite(value):
        return ABSENT
    if abs(value) >= _LARGEST or 0 < abs(value) < min(_SMALLEST, 10.0**-decimals):
        return f"{value:.3e}"
    return f"{value:z.{max(decimals, decimals_needed(value, decimals))}f}"


def percent(share: float, decimals: int = 0) -> str:
    """Never 0% or 100% unless it is."""
    return f"{100 * share:z.{max(decimals, decimals_needed(share, decimals + 2) - 2)}f}%"


def table_text(table: pd.DataFrame, decimals: int = 3) -> str:
    """In place of `table.round(decimals).to_string()`."""
    return table.round(_DIAGNOSTICS).to_string(
        float_format=partial(number, decimals=decimals),
        formatters={name: partial(number, decimals=own) for name, own in _DIAGNOSTICS.items()},
        na_rep=ABSENT,
    )
