"""The model's own solver, which takes the two additive shocks in closed form; see `kernels`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.laws.outcomes import normal_log_density
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import CellLikelihood, Cells, Entrants, Solver
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare import kernels
from bayes_dcdp.models.welfare.recursion import Quadrature, Recursion
from bayes_dcdp.models.welfare.solution import WelfareSolution
from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.ops.normal import mean_orthant

NODES = {
    "fast": Quadrature(4, 6, 16, interpolates=True),
    "fine": Quadrature(10, 8, 24),
    "finest": Quadrature(24, 12, 48),
}
_LADDER = [*NODES.values(), Quadrature(48, 20, 96), Quadrature(96, 32, 192)]
# States × groups, for about 3 GB. A gradient keeps five times as much of each.
MAX_VALUES, MAX_VALUES_WITH_GRADIENT = 120_000_000, 30_000_000
_SOLVE = KernelOp(kernels.solve_welfare, kernels.pull_back_welfare)


@dataclass(frozen=True, kw_only=True, eq=False)
class ClosedFormShocks(NormalShocks):
    """The shocks of `definition.declare`, which bring their solver with them."""

    quadrature: Quadrature

    def solver(self, model: Declaration, entrants: Entrants) -> Solver:
        return WelfareSolver(Recursion(model, entrants, self.wages["work"], self.quadrature))

    def finer(self, model: Any) -> Self:
        if self.quadrature == _LADDER[-1]:
            raise InputError(f"The wage has {self.quadrature.wage} nodes already.")
        return replace(self, quadrature=_LADDER[_LADDER.index(self.quadrature) + 1])


class WelfareSolver(Solver):
    def __init__(self, recursion: Recursion) -> None:
        recursion.check_size(MAX_VALUES)
        self.model, self.space, self.group = recursion.model, recursion.space, recursion.group
        self.recursion = recursion

    def likelihood(self, cells: Cells) -> CellLikelihood:
        self.recursion.check_size(MAX_VALUES_WITH_GRADIENT)
        return _Likelihood(self.recursion, cells)

    def solve(self, values: Values) -> WelfareSolution:
        return WelfareSolution(self.recursion, values)


class _Likelihood(CellLikelihood):
    """A wage adds its density, and the probability that work wins at it. Other cells average it out."""

    def __init__(self, recursion: Recursion, cells: Cells) -> None:
        self._recursion, wage = recursion, cells.recorded["wage"]
        situation = combine(cells.at.state, cells.at.group)
        self._at = cells.at[first_of_each(situation)]
        self._place, size = np.zeros(len(wage), dtype=np.int64), 0
        self._parts: list[tuple[int, np.ndarray, np.ndarray | None]] = []
        for choice in np.unique(cells.choice[np.isnan(wage)]):
            own = (cells.choice == choice) & np.isnan(wage)
            distinct, place = np.unique(situation[own], return_inverse=True)
            self._parts.append((choice, distinct, None))
            self._place[own], size = size + place, size + len(distinct)
        paid = np.flatnonzero(~np.isnan(wage))
        if len(paid):
            self._parts.append((1, situation[paid], wage[paid]))
            self._place[paid] = size + np.arange(len(paid))

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        recursion, quadrature = self._recursion, self._recursion.quadrature
        primitives, entry = recursion.tables.build(params), recursion.entries(self._at)
        gaps = _SOLVE.result(*recursion.arguments(primitives, self._at))
        gaps = primitives.present_bias * pt.specify_shape(gaps, (2, entry.shape[1]))
        level = {d: primitives.payoffs[entry[d]] + gaps[d // 2] for d in (0, 2)}
        sd = {0: params["welfare_sd"], 2: params["home_sd"]}
        rho, between = params["shock_correlation"], pt.sqrt(primitives.shocks[2])

        def log_wins(d: int, at: np.ndarray, wage: Any, nodes: int) -> TensorVariable:
            """log P(d is best), given the median wage. One node takes that wage as sure."""
            own = {j: level[j][at] for j in level}
            if d == 1:
                h, k, r = *((-own[j] / sd[j], wage / sd[j]) for j in level), rho
            else:
                h, k = (own[d] / sd[d], -wage / sd[d]), ((own[d] - own[2 - d]) / between, 0.0)
                r = (sd[d] - rho * sd[2 - d]) / between
            counts = nodes, 2 * quadrature.arc
            return pt.log(mean_orthant(h, k, r, params["wage_sd"], at.shape, counts))

        parts = []
        for choice, at, wage in self._parts:
            mean = primitives.payoffs[entry[1, at]]
            if wage is None:
                parts.append(log_wins(choice, at, pt.exp(mean), quadrature.choice))
            else:
                density = normal_log_density(np.log(wage), mean, params["wage_sd"]) - np.log(wage)
                parts.append(density + log_wins(choice, at, wage, 1))
        return {"choices": pt.concatenate(parts)[self._place]}
