"""The solver for Gumbel shocks to choices: a dynamic logit, which may be nested."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.logit import solution
from bayes_dcdp.engine.logit.engine import Engine
from bayes_dcdp.engine.solver import (
    CellLikelihood,
    Cells,
    Decisions,
    Entrants,
    Situations,
    Solution,
    Solver,
)
from bayes_dcdp.engine.state_space import StateSpace


class _States:
    """A state space with the shocks' draws apart from the processes' moves."""

    def __init__(self, space: StateSpace) -> None:
        self._space, self.entries = space, space.entries
        self._sizes = [len(process.grid) for process in space.model.processes.values()]
        self.draws = space.draws[:: math.prod(self._sizes), : len(space.model.shocks)]

    def feasible_at(self, state: np.ndarray) -> np.ndarray:
        return self._space.feasible[state]

    def following(
        self, state: np.ndarray, choice: np.ndarray, draw: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        for i, size in enumerate(self._sizes):
            draw = draw * size + moved[..., i]
        return self._space.target[state, choice, draw]

    def positions(self, state: np.ndarray) -> np.ndarray:
        return self._space.digits(state)

    def columns(self, state: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.columns(state)


class LogitSolver(Solver):
    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        self.model, self.engine = model, Engine(model, entrants.people, entrants.positions)
        self.space, self.group = _States(self.engine.space), self.engine.group

    def likelihood(self, cells: Cells) -> CellLikelihood:
        return _LogitLikelihood(self.engine, cells)

    def solve(self, values: Values) -> Solution:
        return _LogitSolution(self, values)


class _LogitLikelihood(CellLikelihood):
    def __init__(self, engine: Engine, cells: Cells) -> None:
        self._engine = engine
        self._cells = np.array([cells.at.state, cells.at.group, cells.choice], dtype=np.int64)

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        tables = self._engine.tables.build(params)
        return {"choices": self._engine.log_probabilities(tables, self._cells)[0]}


class _LogitSolution(Solution):
    def __init__(self, solver: LogitSolver, values: Values) -> None:
        self._solver, self._solution = solver, solution.Solution(solver.engine, values)

    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        value = self._solution.choice_values(at.state, at.group)
        return {"probability": self.probabilities(at), "value": value}

    def probabilities(self, at: Situations) -> np.ndarray:
        return self._solution.probabilities(at.state, at.group)

    def draw(self, at: Situations, uniforms: np.ndarray, normals: np.ndarray) -> Decisions:
        return Decisions(draw_categories(self.probabilities(at), uniforms))

    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        engine, draws = self._solver.engine, len(self._solver.space.draws)
        row, moves = engine.tables.chances.shock_row[at.state, choice], len(engine.space.draws)
        joint = self._solution._chances(row, moves, at.group[:, None])
        return joint.reshape(len(row), draws, moves // draws).sum(axis=-1)

    def lifetime_utility(self, at: Situations) -> np.ndarray:
        return self._solution.lifetime_utility(at.state, at.group)
