"""The next finer model for some data, against which an estimate's numerical error is measured."""

import numpy as np
import pandas as pd

from bayes_dcdp.declare.consistency import MOST_INTERPOLATION_NODES
from bayes_dcdp.declare.declaration import Declaration

# What a refinement adds to each end of an AR(1)'s points, as a share of their span.
WIDENING = 0.125


def refined_definition(model: Declaration, data: pd.DataFrame, interpolates: bool) -> Declaration:
    """With more nodes of every kind, and finer grids that reach further and cover the data."""
    model = model.finer() or model
    for name, process in model.continuous.items():
        levels = [*process.values, *data.reindex(columns=[name])[name].dropna()]
        margin = WIDENING * np.ptp(levels)
        wider = process.covering(min(levels) - margin, max(levels) + margin)
        model = model.with_options(states={name: wider})
    if interpolates:
        nodes = {name: 2 * count for name, count in model.interpolated.items()}
        is_allowed = max(nodes.values()) <= MOST_INTERPOLATION_NODES
        model = model.with_options(interpolate=nodes if is_allowed else None)
    if model.random_coefficients:
        model = model.with_options(random_coefficients=model.random_coefficients.finer())
    return model
