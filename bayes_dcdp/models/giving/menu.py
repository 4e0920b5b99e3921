"""The menu of charities, tiers and perks."""

import os
from collections.abc import Mapping
from importlib.resources import as_file, files
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.read import read
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, warn

INVENTED = (
    "The menu of tiers is invented, on the ranges of the paper's Table 1 and the counts of its "
    "Table 9; the paper does not print its own."
)


def invented_menu() -> pd.DataFrame:
    with as_file(files(__package__) / "invented_tiers.csv") as path:
        return checked_menu(path)


def tier_names(tiers: pd.DataFrame) -> list[str]:
    """As in "carnegie $2,500", for each row's `charity` and `amount`."""
    pairs = zip(tiers["charity"], tiers["amount"])
    return [f"{charity} ${amount:,.2f}".removesuffix(".00") for charity, amount in pairs]


def _from_columns(columns: Mapping[str, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"The tiers need columns of one length: {error}.") from None


def checked_menu(tiers: Any) -> pd.DataFrame:
    """From a table, its columns or a file: `charity`, `amount` in dollars, and any perks."""
    if isinstance(tiers, str | os.PathLike):
        tiers = read(tiers)
    if isinstance(tiers, Mapping):
        tiers = _from_columns(tiers)
    table = Checker(as_frame(tiers, "tiers"), "tier", key=None)
    names = table.table.get("charity", pd.Series(dtype=object)).dropna()
    spelling = {tidy_name(name): str(name).strip() for name in names[::-1]}
    table.label("charity", [spelling[key] for key in dict.fromkeys(map(tidy_name, names))] or [""])
    table.number("amount", 0, 1e12, positive=True)
    for perk in table.table.columns.drop(["charity", "amount"], errors="ignore"):
        if table.holds_only_text(perk):
            warn(f"The tiers' column {perk!r} holds only text and is not used as a perk.")
        else:
            table.number(perk, lower=0)
    totals = table.clean["charity"].map(tidy_name).isin(["total", "totals", "sum", "grand_total"])
    table.report(totals.to_numpy(), "charity", "names a row of totals; remove it")
    repeated = table.clean.duplicated(["charity", "amount"]) & table.clean["amount"].notna()
    table.report(repeated.to_numpy(), "amount", "repeats within a charity; keep one row per tier")
    try:
        return table.finish().astype({"amount": np.float64})
    except InputError as error:
        raise InputError(f"In the tiers: {error}") from None
