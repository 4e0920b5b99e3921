"""Gathering everything that will be asked of a solver, so that one solution answers it all."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.engine.functions import gather
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Cells, Situations, Solver

LogProbs = Mapping[str, TensorVariable]  # What `CellLikelihood.log_prob` gives for all the cells.


class Requests:
    """The cells that the parts of a likelihood have asked for so far."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._cells: list[Cells] = []

    def __len__(self) -> int:
        return sum(len(cells.choice) for cells in self._cells)

    def add(self, cells: Cells) -> slice:
        """Where these cells will stand among all."""
        start = len(self)
        model, unseen = self.solver.model, np.full(len(cells.choice), np.nan)
        recorded = {name: cells.recorded.get(name, unseen) for name in model.recorded_columns}
        reported = cells.choice if cells.reported is None else cells.reported
        reported_if_noisy = reported if model.misclassification else None
        self._cells.append(Cells(cells.at, cells.choice, recorded, reported_if_noisy))
        return slice(start, len(self))

    def joined(self) -> Cells:
        return Cells.joined(self._cells)


class ChoiceProbabilities:
    """A request for the probability of every choice in some situations."""

    def __init__(self, requests: Requests, at: Situations) -> None:
        situation = combine(*(part for part in vars(at).values() if part is not None))
        distinct = at[first_of_each(situation)]
        feasible = requests.solver.space.feasible_at(distinct.state).T
        choice, own = np.nonzero(feasible)
        self._cells = requests.add(Cells(distinct[own], choice))
        self._feasible = feasible[:, situation]
        self._cell = np.maximum(np.cumsum(feasible) - 1, 0).reshape(feasible.shape)[:, situation]
        self._by_quadrature = requests.solver.model.normal_shocks is not None

    def __call__(self, log_probs: LogProbs) -> TensorVariable:
        """[choices, situations]."""
        table = gather(pt.exp(log_probs["choices"][self._cells]), self._cell)
        if not self._feasible.all():
            table *= self._feasible
        # Each is then an integral of its own, so their sum misses 1 by the quadrature's error.
        return table / table.sum(axis=0) if self._by_quadrature else table
