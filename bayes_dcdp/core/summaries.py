"""The tables that models return: replication targets and predictive statistics."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_dcdp.core.population import Population

FEWEST_PEOPLE = 3  # A mean over fewer would show someone's own value in a shared report.
MOST_MOVES = 64  # With more pairs of choices than this, only the shares who stay are kept.


def targets(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """`Model.replication` from rows of target, paper, computed, the gap that is a miss, and note."""
    table = pd.DataFrame(rows, columns=["target", "paper", "computed", "slack", "note"])
    missed = (table["computed"] - table["paper"]).abs() > table.pop("slack")
    as_miss = ("miss; " + table["note"]).str.rstrip("; ")
    return table.assign(note=table["note"].mask(missed, as_miss))


def statistics(tables: Mapping[str, pd.Series]) -> pd.Series:
    """Stack Series, each indexed by a named axis, into the form of `Problem.summarise`."""
    cells = {
        (title, str(series.index.name), str(position)): float(value)
        for title, series in tables.items()
        for position, value in series.items()
    }
    index = pd.MultiIndex.from_tuples(cells, names=["statistic", "axis", "position"])
    return pd.Series(cells.values(), index, dtype=float)


def cell_means(
    population: Population, rows: pd.DataFrame, values: ArrayLike, by: pd.Series
) -> pd.Series:
    """Weighted means of the values that are not empty, in the groups of enough people."""
    numbers = np.asarray(values, dtype=float)
    cell, labels = pd.factorize(by, sort=True)
    seen, count = ~np.isnan(numbers) & (cell >= 0), len(labels)
    cell, weight = cell[seen], population.weight_of(rows)[seen]
    person = pd.factorize(rows["id"])[0][seen]
    shown = np.bincount(pd.unique(person * count + cell) % count, minlength=count) >= FEWEST_PEOPLE
    total, size = (np.bincount(cell, weight * x, count)[shown] for x in (numbers[seen], 1))
    return pd.Series(total, labels[shown].rename(by.name)) / size


def persistence(
    population: Population,
    rows: pd.DataFrame,
    choice: pd.Series,
    time: pd.Series,
    names: Mapping[Hashable, str],
    step: int = 1,
) -> dict[str, pd.Series]:
    """Transitions between choices and the hazard of ending a spell, for `statistics`.

    A move counts where both of its periods are seen. A spell's length counts from when it was first
    seen, so an empty choice or a skipped period starts it again.

    Args:
        population: Whose weights apply.
        rows: A panel with an `id`, sorted by person and time.
        choice: Each row's choice, which may be empty.
        time: Each row's period.
        names: What to call each value that `choice` can take.
        step: How far apart successive periods are.
    """
    now = pd.Index(list(names)).get_indexer(choice)
    before = np.roll(now, 1)
    same_person = rows["id"].eq(rows["id"].shift()).to_numpy(bool, na_value=False)
    follows = same_person & (time.diff() == step).to_numpy(bool) & (now >= 0) & (before >= 0)
    row = np.arange(len(rows))
    spell_start = np.maximum.accumulate(np.where(follows & (now == before), 0, row))
    length_before = np.roll(row - spell_start + 1, 1)

    movers = rows.loc[follows, ["id"]]
    origin, destination = pd.Series(before[follows], movers.index), now[follows]
    labels = list(names.values())
    moves = {}
    for b in range(len(labels)):
        for a, share in cell_means(population, movers, destination == b, origin).items():
            if a == b or len(labels) ** 2 <= MOST_MOVES:
                moves[a, b] = share
    shares = {f"{labels[a]} to {labels[b]}": share for (a, b), share in sorted(moves.items())}
    tables = {"transitions": pd.Series(shares, dtype=float).rename_axis("move")}

    # Lengths are pooled as 1, 2–3, 4–7 and so on, since long spells are few.
    band = pd.Series(2 ** np.floor(np.log2(length_before[follows])), movers.index).astype(int)
    for a, label in enumerate(labels):
        ends = np.where(origin == a, destination != a, np.nan)
        hazard = cell_means(population, movers, ends, band)
        lengths = ["1" if low == 1 else f"{low}–{2 * low - 1}" for low in hazard.index]
        tables[f"hazard of leaving {label}"] = hazard.set_axis(pd.Index(lengths, name="duration"))
    return tables
