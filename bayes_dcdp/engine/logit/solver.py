"""The solver for Gumbel shocks to choices: a dynamic logit, which may be nested."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.functions import gather
from bayes_dcdp.engine.logit.indices import Indices
from bayes_dcdp.engine.logit.solution import LogitSolution
from bayes_dcdp.engine.logit.tables import Tabulator
from bayes_dcdp.engine.solver import CellLikelihood, Cells, Entrants, Situations, Solver
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.dynamic_logit import logit_op
from bayes_dcdp.solvers.logit.arrays import GAP, Tables


class LogitSolver(Solver):
    """People of one type who share the covariates that the model uses are a group."""

    space: StateSpace

    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        traits, time = model.traits(entrants.people), entrants.people[model.time].to_numpy()
        self.model, self.space = model, StateSpace(model, time, entrants.positions, traits)
        self.tables = Tabulator(self.space, traits)
        self.group, self.group_count = self.tables.groups.of, int(self.tables.groups.in_use.sum())
        self.indices = Indices(self.space, self.tables)
        self.op = logit_op(nested=bool(model.nests), endless=self.space.stationary)

    def likelihood(self, cells: Cells) -> CellLikelihood:
        return _LogitLikelihood(self, cells)

    def solve(self, values: Values) -> LogitSolution:
        tables, none = self.tables.evaluate(values), np.zeros(0, dtype=int)
        arguments, _ = self.indices.arguments(Cells(Situations(none, none), none))
        _, solved = self.op.forward(*tables, *arguments)
        if not np.isfinite(solved).all():
            raise InputError(self._why_unsolved(tables))
        return LogitSolution(self.space, self.tables, self.indices, tables, solved)

    def _why_unsolved(self, tables: Tables) -> str:
        fault = "The model has no stable solution at these parameter values"
        discount = tables.rates[: GAP + 1].sum(axis=0)
        if self.space.stationary and discount.max() > 1 - 1e-6:
            return (
                f"{fault}. With no horizon and a discount at or next to 1, one path is infinitely "
                "better than another if a state can be left for good, or if never stopping pays. "
                "Use a lower discount, or give `periods`."
            )
        if self.space.stationary and self.model.agent != "exponential":
            return f"{fault}: her present-biased selves reach no equilibrium. Give `periods`."
        return f"{fault}: its values overflow. Rescale the utilities."


class _LogitLikelihood(CellLikelihood):
    def __init__(self, solver: LogitSolver, cells: Cells) -> None:
        self._solver = solver
        self._arguments, self._place = solver.indices.arguments(cells)

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        distinct = self._solver.op.result(*self._solver.tables.build(params), *self._arguments)
        return {
            "choices": gather(pt.specify_shape(distinct, len(self._arguments[-1])), self._place)
        }
