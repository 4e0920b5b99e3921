"""The tables that models return: replication targets and predictive statistics."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd


def targets(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """`Model.replication` from rows of target, paper, computed, the gap that is a miss, and note."""
    found = pd.DataFrame(rows, columns=["target", "paper", "computed", "slack", "note"])
    missed = (found["computed"] - found["paper"]).abs() > found.pop("slack")
    return found.assign(
        note=found["note"].mask(missed, ("miss; " + found["note"]).str.rstrip("; "))
    )


def statistics(tables: Mapping[str, pd.Series]) -> pd.Series:
    """Stack Series, each indexed by a named axis, into the form of `Problem.summarise`."""
    found = {
        (title, str(series.index.name), str(position)): float(value)
        for title, series in tables.items()
        for position, value in series.items()
    }
    return pd.Series(found).rename_axis(["statistic", "axis", "position"])
