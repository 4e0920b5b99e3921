"""Processes that many people share, such as a price, whose moves count once for their market."""

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration

FEWEST_SHARING = 3
_NEARLY_ALL = 0.9


def shares_of_moves(
    model: Declaration, table: Checker, name: str, positions: np.ndarray
) -> np.ndarray:
    """For each row, her share of the move that led to it: 1 over the number who made it together."""
    process, rows = model.processes[name], table.finish()
    if name not in rows or process.hidden or not model.fit_transitions:
        return np.ones(len(rows))
    moves = pd.DataFrame({"time": rows[model.time], "now": rows[name]})
    moves["before"] = moves["now"].shift().where(~table.first & (moves["time"].diff() == 1))
    if process.market:
        moves["market"] = rows[process.market]
        values = moves.groupby(["market", "time"])["now"].transform("nunique")
        complaint = f"must be the same for everyone of one {process.market} and {model.time}"
        table.report(values.to_numpy() > 1, name, complaint)
    elif not process.parameters(name):
        return np.ones(len(rows))
    elif not _values_mark_markets(moves.dropna()):
        if _paths_repeat(table.person, moves["time"].to_numpy(), positions):
            table.problems.append(
                f"Column {name!r} follows the same few paths for most {model.noun.many}, as if they "
                "shared it, and a shared move must count once. Name the column that says who shares "
                "it, as in market='county', or pass market='id' if nobody does."
            )
        return np.ones(len(rows))
    together = moves.groupby(list(moves), dropna=False)["time"].transform("size").to_numpy()
    if not process.market:
        who = model.noun.many.capitalize()
        table.notes.append(f"{who} share the moves of {name!r}, so each move counts only once.")
    return 1 / together


def _values_mark_markets(moves: pd.DataFrame) -> bool:
    """Whether people who make the same move in the same period are plainly in one market.

    They are if everyone always makes the same move, or if a move hardly ever recurs in another
    period, so that it cannot have been repeated by chance.
    """
    distinct = moves.drop_duplicates()
    changes = distinct[distinct["now"] != distinct["before"]]
    if changes.empty or len(moves) < (FEWEST_SHARING - 1) * len(distinct):
        return False
    if distinct["time"].is_unique:
        return len(moves) >= FEWEST_SHARING * len(distinct)
    unrepeated = changes["now"].nunique() >= _NEARLY_ALL * len(changes)
    return bool(unrepeated and changes["time"].nunique() > 1)


def _paths_repeat(person: np.ndarray, time: np.ndarray, position: np.ndarray) -> bool:
    """Whether nearly everyone's path is far commoner than independent moves would make it."""
    rows = pd.DataFrame({"person": person, "time": time, "now": position})
    rows["before"] = rows.groupby("person")["now"].shift()
    made = rows.groupby(["before", "now"])["time"].transform("size")
    rows["log_probability"] = np.log(made / rows.groupby("before")["time"].transform("size"))
    rows["path"] = pd.util.hash_pandas_object(rows[["time", "now"]], index=False) // 2**16
    people = rows.groupby("person").agg(
        path=("path", "sum"),
        log_probability=("log_probability", "sum"),
        first_time=("time", "first"),
        last_time=("time", "last"),
        start=("now", "first"),
    )
    alike = people.groupby(["first_time", "last_time", "start"])["path"].transform("size")
    expected = (alike - 1) * np.exp(people["log_probability"])
    others = people.groupby("path")["path"].transform("size") - 1
    return bool((others >= 2 * expected + 2 * np.sqrt(expected) + 2).mean() >= _NEARLY_ALL)
