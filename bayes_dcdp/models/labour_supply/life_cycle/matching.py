"""Step 3: how far the life cycle's moments are from their targets, in standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.core.steps import Linearised, Misfit
from bayes_dcdp.errors import Finding
from bayes_dcdp.models.labour_supply import targets
from bayes_dcdp.models.labour_supply.life_cycle.solve import MAX_AT_EDGES, LifeCycle, off_the_grid
from bayes_dcdp.models.labour_supply.parameters import CALIBRATED, parameters_of

MAX_GRID_ERROR = 0.25
_CHECKED_DRAWS = 3


class Matching:
    """`used` holds the positions of the moments that count."""

    def __init__(self, life_cycle: LifeCycle, table: pd.DataFrame) -> None:
        self.life_cycle, self.table = life_cycle, table
        self._parameters = parameters_of(life_cycle.model, life_cycle.shifters)
        self.calibrated = [name for name in CALIBRATED if name in self._parameters]
        # With returns to experience nothing sets later wage growth apart, and the paper lets it go.
        unused = ["wage_growth_over_40"] if life_cycle.model.experience else []
        self.used = np.flatnonzero([name not in unused for name in targets.MOMENTS])
        self.covariance = targets.covariance_of(table)
        root = np.linalg.cholesky(self.covariance[np.ix_(self.used, self.used)])
        self._whiten, self._targets = np.linalg.inv(root), table["value"].to_numpy()

    def _residuals(self, moments: Any) -> Any:
        return self._whiten @ (moments - self._targets)[self.used]

    def loglik(self, params: Tensors) -> Any:
        return -0.5 * (self._residuals(self.life_cycle.symbolic_moments(params)) ** 2).sum()

    def misfit(self, values: Values) -> Misfit:
        ends = np.cumsum([self._parameters[name].size for name in self.calibrated])

        def one(point: np.ndarray) -> np.ndarray:
            own = {
                name: part.squeeze() for name, part in zip(self.calibrated, np.split(point, ends))
            }
            return self._residuals(self.life_cycle.solve(values | own).moments)

        return lambda points: np.array([one(point) for point in points])

    def linearised(self, values: Values) -> Linearised:
        moments, jacobian = self.life_cycle.linearised(values)
        ends = np.cumsum([parameter.size for parameter in self._parameters.values()])
        blocks = np.split(self._whiten @ jacobian[self.used], ends[:-1], axis=1)
        return self._residuals(moments), dict(zip(self._parameters, blocks))

    def grid_error(self, draws: Sequence[Values]) -> Finding:
        """How far another grid would move each parameter, to first order.

        That is set against its spread over the draws or, for one, its error given the earlier steps.
        Estimates that all crowd the ends of the grid of assets are refused.
        """
        grid = self.life_cycle.model.life_cycle_grid
        other = "finest" if grid == "fine" else "fine"
        names = np.array([e for n in self.calibrated for e in self._parameters[n].elements(n)])
        numbers = np.array([np.hstack([values[n] for n in self.calibrated]) for values in draws])
        free = np.ptp(numbers, axis=0) > 0
        spread = numbers.std(axis=0)[free] if free.any() else None
        free |= not free.any()
        shifts, edges = [], []
        for values in draws[:: len(draws) // _CHECKED_DRAWS + 1]:
            ours, theirs = (self.life_cycle.solve(values, name) for name in (grid, other))
            slopes = self.linearised(values)[1]
            jacobian = np.hstack([slopes[name] for name in self.calibrated])[:, free]
            scale = np.maximum(np.linalg.norm(np.nan_to_num(jacobian), axis=0), 1e-300)
            response = np.linalg.pinv(np.nan_to_num(jacobian) / scale) / scale[:, None]
            shift = response @ (self._residuals(theirs.moments) - self._residuals(ours.moments))
            shifts.append(shift / (np.linalg.norm(response, axis=1) if spread is None else spread))
            edges.append(ours.at_edges)
        if min(edges) > MAX_AT_EDGES:
            raise off_the_grid(min(edges))
        errors, at_edges = np.abs(np.mean(shifts, axis=0)), max(edges)
        if not np.isfinite(errors).all():
            verdict = (
                f"The life cycle has no solution on the {other} grid, so its error is unknown."
            )
            return Finding("Numerical error", False, verdict, "Check the wage shocks' size.")
        verdict = (
            f"The {other} grid would move step 3's parameters by up to {errors.max():.2f} s.d. "
            f"({names[free][errors.argmax()]}), and {at_edges:.2%} of households are at the asset "
            "grid's ends."
        )
        passed = bool(errors.max() <= MAX_GRID_ERROR and at_edges <= MAX_AT_EDGES)
        remedy = "The grid matters. Refit with a finer one, by the option grid."
        return Finding("Numerical error", passed, verdict, "" if passed else remedy)
