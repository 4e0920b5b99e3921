"""The model's own solver, which takes the two additive shocks in closed form; see `kernels`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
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
    """With m[j] as in `kernels`, but at the present bias that she acts on, and a wage w,

        P(work | w) = Φ2((w − m[0]) / σ0, (w − m[2]) / σ2; ρ)
        P(j | w) = Φ2((m[j] − w) / σj, (m[j] − m[o]) / σ; (σj − ρ σo) / σ)

    where j is welfare or home, o is the other, and σ is the s.d. of ε0 − ε2. A wage that is seen
    adds its density. Otherwise the probability is averaged over w.
    """

    def __init__(self, recursion: Recursion, cells: Cells) -> None:
        situation = combine(cells.at.state, cells.at.group)
        self._recursion, self._at = recursion, cells.at[first_of_each(situation)]
        columns = {"choice": cells.choice, "situation": situation, "wage": cells.recorded["wage"]}
        table = pd.DataFrame(columns).assign(paid=lambda rows: rows["wage"].notna())
        # Equal cells are worked out once, and those that share a formula lie together.
        distinct = table.groupby(["paid", *columns], dropna=False)
        self._place = distinct.ngroup().to_numpy()
        self._parts = list(distinct.size().reset_index().groupby(["paid", "choice"]))

    def log_prob(self, params: Tensors) -> dict[str, TensorVariable]:
        recursion, quadrature = self._recursion, self._recursion.quadrature
        primitives, entry = recursion.tables.build(params), recursion.entries(self._at)
        gaps = _SOLVE.result(*recursion.arguments(primitives, self._at))
        gaps = primitives.present_bias * pt.specify_shape(gaps, (2, entry.shape[1]))
        level = {j: primitives.payoffs[entry[j]] + gaps[j // 2] for j in (0, 2)}
        sd = {0: params["welfare_sd"], 2: params["home_sd"]}
        rho, between = params["shock_correlation"], pt.sqrt(primitives.shocks[2])

        parts = []
        for (paid, j), rows in self._parts:
            at = rows["situation"].to_numpy()
            m, mean = {j: level[j][at] for j in level}, primitives.payoffs[entry[1, at]]
            wage = rows["wage"].to_numpy() if paid else pt.exp(mean)
            if j == 1:
                limits = (-m[0] / sd[0], wage / sd[0]), (-m[2] / sd[2], wage / sd[2])
                correlation = rho
            else:
                limits = (m[j] / sd[j], -wage / sd[j]), ((m[j] - m[2 - j]) / between, 0.0)
                correlation = (sd[j] - rho * sd[2 - j]) / between
            nodes = 1 if paid else quadrature.choice, 2 * quadrature.arc
            part = pt.log(mean_orthant(*limits, correlation, params["wage_sd"], at.shape, nodes))
            if paid:
                part += normal_log_density(np.log(wage), mean, params["wage_sd"]) - np.log(wage)
            parts.append(part)
        return {"choices": pt.concatenate(parts)[self._place]}
