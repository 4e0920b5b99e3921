"""Tables as CSV that spreadsheets cannot mistake for formulas."""

from typing import Any

import pandas as pd


def as_text(cell: Any) -> Any:
    if isinstance(cell, str) and (
        cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    ):
        return "'" + cell
    return cell


def to_csv(table: pd.DataFrame) -> str:
    """Without the index. Every row of a table from a fit that has not converged says so."""
    if not table.attrs.get("converged", True):
        table = table.assign(warning="The fit has not converged.")
    safe = table.apply(
        lambda c: c if pd.api.types.is_numeric_dtype(c) else c.astype(object).map(as_text)
    )
    return safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def policies_csv(tables: dict[str, pd.DataFrame]) -> str:
    """Results of `fit.counterfactual` by title, one under another."""
    return to_csv(pd.concat(tables, names=["policy_name"]).reset_index())


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell
