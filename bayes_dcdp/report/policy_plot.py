"""`dc.plots.policy`: a policy's effect over time."""

from collections.abc import Sequence

import pandas as pd
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.report.canvas import BLUE, GREY, Figure, legend, panels, plain

_MOST_LINES = 10


def policy(
    table: pd.DataFrame, outcomes: str | Sequence[str] | None = None, *, x: str | None = None
) -> Figure:
    """The result of `counterfactual(by="period")`, or of `elasticities(start=...)`.

    Each outcome has a panel with its change and 90% interval, and each group has a line.

    Args:
        table: By period, and by anything else.
        outcomes: Those to show; by default all.
        x: The level of its index along the horizontal axis; by default the period or, failing
            that, the first whose values are numbers.
    """
    quantity = next((n for n in ("difference", "elasticity") if f"{n}_q05" in table), None)
    if quantity is None or "outcome" not in table.index.names:
        raise InputError("dc.plots.policy takes a table from counterfactual or elasticities.")
    rows = table.index.to_frame(index=False)
    levels = list(rows.columns[: rows.columns.get_loc("outcome")])
    x = x or _axis(rows, levels)
    if x not in levels:
        raise unknown("level of the table", x, levels)
    parts = rows.drop(columns=levels).astype(str)
    rows = rows[levels].assign(outcome=parts.agg(" ".join, axis=1).str.strip())
    rows[x] = pd.to_numeric(rows[x], errors="coerce")  # Lifetime figures have the period "all".
    rows[["centre", "low", "high"]] = table[
        [quantity, f"{quantity}_q05", f"{quantity}_q95"]
    ].to_numpy()
    rows = rows.dropna(subset=x)

    known = list(rows["outcome"].unique())
    chosen = known if outcomes is None else [outcomes] if isinstance(outcomes, str) else outcomes
    for name in chosen:
        if name not in known:
            raise unknown("outcome", name, known)
    others = [name for name in levels if name != x]
    rows["line"] = [", ".join(f"{n} {row[n]}" for n in others) for row in rows.to_dict("records")]
    lines = list(rows["line"].unique())
    if len(lines) > _MOST_LINES:
        raise InputError(f"That makes {len(lines)} lines. Select at most {_MOST_LINES} groups.")

    figure, axes = panels(len(chosen), 3, 3.6, 2.6)
    for axis, name in zip(axes, chosen):
        axis.axhline(0, color=GREY, lw=0.8)
        for line, part in rows[rows["outcome"] == name].sort_values(x).groupby("line", sort=False):
            colour = colormaps["tab10"](lines.index(line)) if others else BLUE
            axis.fill_between(part[x], part["low"], part["high"], color=colour, alpha=0.25, lw=0)
            axis.plot(part[x], part["centre"], "o-", ms=3, color=colour, label=plain(line))
        axis.set_title(plain(name), fontsize=10)
        axis.set(xlabel=plain(x), ylabel="Change" if quantity == "difference" else "Elasticity")
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if others:
        legend(figure, axes[0])
    return figure


def _axis(rows: pd.DataFrame, levels: list[str]) -> str:
    numeric = [name for name in levels if pd.to_numeric(rows[name], errors="coerce").notna().any()]
    if not numeric:
        raise InputError('The table has no periods. Make it with by="period".')
    return next((name for name in numeric if name in ("period", "age", "year")), numeric[0])
