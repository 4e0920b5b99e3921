"""Starting a panel's people at some of their rows, in the states that their data imply."""

import numpy as np
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.likelihood.panel_likelihood import PanelLikelihood
from bayes_dcdp.engine.numbering import first_of_each
from bayes_dcdp.engine.simulation.starts import Starts, weighed
from bayes_dcdp.engine.solver import CellLikelihood
from bayes_dcdp.errors import InputError


def first_weighed_rows(likelihood: PanelLikelihood) -> np.ndarray:
    """For each person who has one, the first row whose decision has a probability."""
    rows = np.unique(likelihood.histories.row[likelihood.histories.weighed])
    return rows[first_of_each(likelihood.panel.person[rows])]


def rows_to_go_on_from(likelihood: PanelLikelihood) -> np.ndarray:
    """The last rows of those who have not stopped."""
    model, panel = likelihood.model, likelihood.panel
    going_on = (panel.reported[panel.last] & ~model.stops).any(axis=1)
    if model.saves:
        going_on &= ~np.isnan(panel.numbers("wealth")[panel.last])
    if not going_on.any():
        raise InputError(
            "Nobody can go on from her last row: all have stopped, or lack wealth there."
        )
    return panel.last[going_on]


def starts_at_rows(
    model: Declaration,
    likelihood: PanelLikelihood,
    cell_likelihood: CellLikelihood,
    rows: np.ndarray,
    types_given_data: bool,
) -> Starts:
    panel, histories, units = likelihood.panel, likelihood.histories, likelihood.units
    at = np.flatnonzero(np.isin(histories.row, rows))

    def weight(params: Tensors) -> TensorVariable:
        return likelihood.weights_of(at, params, cell_likelihood.log_prob(params), types_given_data)

    people = panel.cells.iloc[rows].reset_index(drop=True).astype({model.time: int})
    people["id"] = panel.ids[panel.person[rows]]
    person = np.searchsorted(rows, histories.row[at])
    positions = units.solver.space.positions(histories.state[at])
    return weighed(model, people, person, positions, units.type_of(histories.unit[at]), weight)
