"""Making simulated lives resemble a panel: seen for as long, and with the same gaps."""

import numpy as np
import pandas as pd

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.panels.panel import Panel
from bayes_dcdp.engine.simulation.starts import Starts


def _last_rows(panel: Panel, starts: Starts) -> np.ndarray:
    return panel.last[panel.ids.get_indexer(starts.people["id"])]


def periods_left(panel: Panel, starts: Starts) -> np.ndarray:
    """From each one's start to her last row."""
    time = starts.model.time
    last = panel.numbers(time)[_last_rows(panel, starts)].astype(int)
    return last - starts.people[time].to_numpy() + 1


def lengths(panel: Panel, starts: Starts) -> np.ndarray:
    """How long each is simulated. Someone who stopped is followed while she might have been seen."""
    model, length = starts.model, periods_left(panel, starts)
    if not (model.terminal or model.survival):
        return length
    stopped = (panel.reported[_last_rows(panel, starts)] <= model.stops).all(axis=1)
    if model.terminal and stopped.all():
        return np.full(len(length), len(model.periods or ()) or length.max())
    time = starts.people[model.time].to_numpy()
    longest = np.minimum((time + length).max() - time, length.max())
    return np.where(stopped | bool(model.misclassification or model.survival), longest, length)


def with_gaps_of(panel: Panel, model: Declaration, lives: pd.DataFrame) -> pd.DataFrame:
    """Without the periods that the data skip, and empty where they could have been filled."""
    person = panel.ids.get_indexer(lives["id"])
    first_time = panel.cells[model.time].to_numpy()[panel.first]
    row = (panel.first - first_time)[person] + lives[model.time].to_numpy()
    within = row <= panel.last[person]
    row = np.where(within, row, 0)
    follows_choice = [*model.outcomes, *model.wage_columns, *model.shocks, "id"]
    for name in lives.columns.intersection(panel.cells.columns).difference(follows_choice):
        empty = within & panel.cells[name].isna().to_numpy()[row]
        if empty.any():
            lives[name] = lives[name].mask(empty)
    return lives[~within | panel.in_data[row]].reset_index(drop=True)
