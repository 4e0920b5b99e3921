"""`dc.plots.decisions`: choice probabilities or values against one state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.report.canvas import BLUE, Figure, panels, plain

_MOST_NAMED = 12  # Lines in a legend.
_MOST_MARKED = 25  # Points on a line.


def decisions(
    table: pd.DataFrame,
    x: str | None = None,
    *,
    choices: Any = None,
    quantity: str = "probability",
) -> Figure:
    """The result of `model.decisions` or `fit.decisions`, with a panel for each choice.

    Each combination of the other states gets a line, and a fit's 90% intervals are shaded.

    Args:
        table: One row for each state and choice.
        x: The column along the horizontal axis; by default the one with the most values.
        choices: The choice or choices to show; by default all.
        quantity: `"probability"` or `"value"`.
    """
    states = _states(table, quantity)
    if x is None:
        x = max(states, key=lambda name: table[name].nunique())
    elif x not in states:
        raise unknown("state", x, states)
    shown = _chosen(table, choices)
    others = [name for name in states if name != x and table[name].nunique(dropna=False) > 1]
    groups = list(table.groupby(others, dropna=False, observed=True)) if others else [((), table)]
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(groups))) if others else [BLUE]
    numeric = pd.api.types.is_numeric_dtype(table[x])
    levels = table[x].drop_duplicates()
    at = pd.Series(levels.to_numpy(float) if numeric else np.arange(len(levels)), levels)
    at = at.sort_values()

    figure, axes = panels(len(shown), 3, 6.0 if len(shown) == 1 else 4.0, 3.2)
    for axis, choice in zip(axes, shown):
        for (_, group), colour in zip(groups, colours):
            rows = group[group["choice"] == choice].drop_duplicates(x).set_index(x)
            # A line breaks where its choice is infeasible.
            reached = at[at.index.isin(group[x])]
            _line(axis, reached, rows.reindex(reached.index), quantity, colour)
        if numeric:
            axis.xaxis.set_major_locator(MaxNLocator(6, integer=bool((at % 1 == 0).all())))
        else:
            axis.set_xticks(at, [plain(level, 14) for level in at.index])
        axis.set(title=plain(choice), xlabel=plain(x), ylabel=plain(quantity.capitalize()))
    if others:
        _name_lines(figure, others, [key for key, _ in groups], colours)
    return figure


def _states(table: pd.DataFrame, quantity: str) -> list[str]:
    if not isinstance(table, pd.DataFrame) or not {"choice", "probability"} <= set(table.columns):
        raise InputError("Plot the table that model.decisions or fit.decisions returns.")
    columns = list(table.columns)
    first = columns.index("probability")
    if quantity not in columns[first:]:
        raise unknown("quantity", quantity, columns[first:])
    states = [name for name in columns[:first] if name != "choice"]
    if table.empty or not states:
        raise InputError("The table has no states to plot the decisions against.")
    return states


def _chosen(table: pd.DataFrame, choices: Any) -> list[Any]:
    known = table["choice"].unique().tolist()
    if choices is None:
        return known
    wanted = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    for choice in wanted:
        if choice not in known:
            raise unknown("choice", choice, known)
    return wanted or known


def _line(axis: Any, at: pd.Series, rows: pd.DataFrame, quantity: str, colour: Any) -> None:
    marker = "o" if len(at) <= _MOST_MARKED else ""
    axis.plot(at.to_numpy(), rows[quantity].to_numpy(float), marker=marker, ms=3, color=colour)
    if f"{quantity}_q05" not in rows:
        return
    low, high = (rows[f"{quantity}_{end}"].to_numpy(float) for end in ("q05", "q95"))
    axis.fill_between(at.to_numpy(), low, high, color=colour, alpha=0.25, lw=0)
    if marker:  # A point without neighbours has no band.
        axis.vlines(at.to_numpy(), low, high, color=colour, alpha=0.4, lw=1)


def _name_lines(figure: Figure, others: list[str], keys: Sequence[tuple], colours: Any) -> None:
    """Of many lines, an even selection is named."""
    named = np.unique(np.linspace(0, len(keys) - 1, _MOST_NAMED).round().astype(int))
    figure.legend(
        [Line2D([], [], color=colours[i]) for i in named],
        [plain(", ".join(map(str, keys[i]))) for i in named],
        title=plain(", ".join(map(str, others)), 24),
        loc="outside right upper",
        frameon=False,
    )
