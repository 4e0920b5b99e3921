"""Tables as CSV that spreadsheets cannot mistake for formulas."""

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from bayes_dcdp.inference.classical.estimate import Estimate


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and (
        cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    ):
        return "'" + cell
    return cell


def to_csv(table: pd.DataFrame) -> str:
    """Without the index."""
    safe = table.apply(
        lambda c: c if pd.api.types.is_numeric_dtype(c) else c.astype(object).map(_as_text)
    )
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def with_estimate(summary: pd.DataFrame, estimate: "Estimate | None") -> pd.DataFrame:
    classical = pd.DataFrame() if estimate is None else estimate.table
    return summary.join(classical.reindex(columns=["mle", "mle_se"]))
