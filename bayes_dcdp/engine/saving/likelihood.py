"""What a row adds to the log-likelihood, given its state and wealth.

    log P(choice) + log f(recorded consumption | choice)

The density is of consumption in levels, so that models with either kind of error can be compared.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.saving import soundness
from bayes_dcdp.engine.saving.tables import TableBuilder
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.engine.solver import CellLikelihood, Cells
from bayes_dcdp.ops.saving import DECIDE, SOLVE_SAVING
from bayes_dcdp.solvers.saving.decide import CHOSEN_CONSUMPTION, CHOSEN_LOG_PROBABILITY
from bayes_dcdp.solvers.saving.layout import LOWEST


class SavingLikelihood(CellLikelihood):
    def __init__(self, tree: Tree, cells: Cells) -> None:
        assert cells.at.wealth is not None
        self.tree, self._state, wealth = tree, tree.state(cells.at), cells.at.wealth
        cell = tree.cell_of[self._state, cells.choice]
        self._points = tree.points(self._state, cell, wealth)
        self._consumption = cells.recorded["consumption"]
        # Wealth that the borrowing limit forbids rules out a type or, without types, the parameters.
        self._poorest = np.full(len(tree.links.first_cell) - 1, np.inf)
        if tree.model.type_count == 1:
            np.minimum.at(self._poorest, self._state, wealth)

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        tree = self.tree
        tables, moves = TableBuilder(tree, params).build(tree.model.grid_points)
        solved = SOLVE_SAVING.make_node(*tables, *tree.links).outputs[:4]
        within_limits = (tables.states[:, LOWEST] < self._poorest).all()
        sound = soundness.is_sound(tree, tables, moves) & within_limits
        chosen = DECIDE.result(tables.states, *solved, *self._points, sound[None])
        chosen = pt.specify_shape(chosen, (2, len(self._state)))
        terms = {"choices": chosen[CHOSEN_LOG_PROBABILITY]}
        if not np.isnan(self._consumption).all():
            terms["consumption"] = self._log_density(params, chosen[CHOSEN_CONSUMPTION])
        return terms

    def _log_density(self, params: Tensors, true: TensorVariable) -> TensorVariable:
        """0 where no consumption is recorded."""
        model, seen = self.tree.model, ~np.isnan(self._consumption)
        sd = namespace.parameters(model, params, self.tree.traits(self._state)).consumption_error_sd
        recorded = np.where(seen, self._consumption, 1.0)
        constant = np.full(len(seen), -0.5 * np.log(2 * np.pi))
        if model.consumption_error == "logs":
            recorded, true = np.log(recorded), pt.log(true)
            constant -= recorded
        density = pt.sqr(true - recorded) * (-0.5 / sd**2) + (constant - pt.log(sd))
        return density if seen.all() else density * seen
