"""The engine's solver for models with normal shocks."""

import copy
from collections.abc import Callable, Mapping
from typing import Self

from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.normal.bellman import Bellman
from bayes_dcdp.engine.normal.integrals import ChoiceIntegrals
from bayes_dcdp.engine.normal.prospects import Prospects
from bayes_dcdp.engine.normal.solution import NormalSolution
from bayes_dcdp.engine.normal.space import NormalSpace
from bayes_dcdp.engine.solver import CellLikelihood, Cells, Entrants, Solver


class NormalLikelihood(CellLikelihood):
    """`ahead` holds the states and groups whose values the cells' choices depend on."""

    def __init__(self, bellman: Bellman, cells: Cells) -> None:
        self._bellman, self._prospects = bellman, Prospects(bellman, cells.at)
        self.ahead = self._prospects.ahead()
        self._indices = bellman.layout.asking(self.ahead.state, self.ahead.group)
        shocks, point = bellman.shocks, self._prospects.point
        wage = cells.recorded.get(shocks.column)
        self._integrals = ChoiceIntegrals(
            self._prospects, point, cells.choice, shocks.ghk_nodes, wage, cells.reported
        )
        self._correction: Callable[[Tensors], TensorVariable] | None = None

    def corrected_by(self, correction: Callable[[Tensors], TensorVariable]) -> Self:
        """A copy that adds this to the values ahead."""
        corrected = copy.copy(self)
        corrected._correction = correction
        return corrected

    def values_ahead(self, params: Tensors) -> TensorVariable:
        """As the solver gives them, without any correction."""
        bellman, common = self._bellman, self._bellman.common(params)
        return bellman.values(common, bellman.tables.build(params, common.sd), self._indices)

    def log_prob(self, params: Tensors) -> Mapping[str, TensorVariable]:
        """A choice and its wage make one term, since the wage was seen only for being chosen."""
        bellman, prospects = self._bellman, self._prospects
        common = bellman.common(params)
        primitives = bellman.tables.build(params, common.sd)
        values = bellman.values(common, primitives, self._indices)
        if self._correction:
            values += self._correction(params)
        if prospects.tables is not bellman.tables:
            primitives = prospects.tables.build(params, common.sd)
        continuation = prospects.continuation(primitives, self.ahead, values)
        level = prospects.levels(primitives, common.acting_rate, continuation)
        return {"choices": self._integrals.log_probabilities(common, primitives, level)}


class NormalSolver(Solver):
    space: NormalSpace

    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        self.model, self.bellman = model, Bellman(model, entrants)
        self.space, self.group = self.bellman.space, self.bellman.groups.of

    def likelihood(self, cells: Cells) -> NormalLikelihood:
        return NormalLikelihood(self.bellman, cells)

    def solve(self, values: Values) -> NormalSolution:
        return NormalSolution(self.bellman, values)
