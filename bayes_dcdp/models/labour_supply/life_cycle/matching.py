"""Step 3: how far the life cycle's moments are from their targets, in standard errors."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Tensors, Values, as_values
from bayes_dcdp.core.steps import Linearised, Misfit
from bayes_dcdp.errors import Finding, InputError, listing
from bayes_dcdp.models.labour_supply import targets
from bayes_dcdp.models.labour_supply.life_cycle.solve import MAX_AT_EDGES, LifeCycle, off_the_grid
from bayes_dcdp.models.labour_supply.parameters import SHIFTERS, parameters_of, published

MAX_GRID_ERROR = 0.25
_CHECKED_DRAWS, _MOST_VARIANCE_LEFT = 3, 0.25
# The moments that each parameter is calibrated to. With returns to experience nothing sets later
# wage growth apart, and the paper lets it go.
MOMENTS_OF = {
    "leisure_taste": ["hours"],
    "childcare_cost": ["participation_child_0_2"],
    "fixed_cost": ["participation"],
    "offered_gap": ["wage_gap"],
    "wage_shock_sd": ["wage_growth_variance"],
    "initial_wage_sd": ["initial_wage_variance"],
    "wage_growth": ["wage_growth_under_40", "wage_growth_over_40"],
    "experience_return": ["wage_growth_under_40"],
    "discount": ["wealth_to_income"],
}


class Matching:
    """Attributes:
    table: A row for each of the nine moments, empty where there is no target.
    calibrated: The parameters that have their moments, and those in the option `free`.
    used: The positions of the moments that count.
    """

    def __init__(self, life_cycle: LifeCycle, table: pd.DataFrame) -> None:
        self.life_cycle, model = life_cycle, life_cycle.model
        self._parameters = parameters_of(model, life_cycle.shifters)
        table = table.dropna(subset="value")
        given = list(table["moment"])
        with_moments = [
            name
            for name, moments in MOMENTS_OF.items()
            if name in self._parameters and set(moments) <= set(given)
        ]
        if not with_moments:
            raise InputError(f"Step 3 can estimate nothing from {listing(given)} alone.")
        self.calibrated = [*with_moments, *model.free]
        counted = {moment for name in with_moments for moment in MOMENTS_OF[name]}
        self.used = np.flatnonzero([name in counted for name in targets.MOMENTS])
        self.table = table.set_index("moment").reindex(targets.MOMENTS).reset_index()
        covariance = targets.covariance_of(table[table["moment"].isin(counted)])
        self._root = np.linalg.cholesky(covariance)
        self._whiten = np.linalg.inv(self._root)
        self._targets = self.table["value"].to_numpy()[self.used]

    def _residuals(self, moments: Any) -> Any:
        return self._whiten @ (moments[self.used] - self._targets)

    def noisy_moments(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """The life cycle's, with the targets' sampling error; empty for those that do not count."""
        moments = np.full(len(targets.MOMENTS), np.nan)
        errors = self._root @ rng.standard_normal(len(self.used))
        moments[self.used] = self.life_cycle.solve(values).moments[self.used] + errors
        return moments

    def loglik(self, params: Tensors) -> Any:
        return -0.5 * (self._residuals(self.life_cycle.symbolic_moments(params)) ** 2).sum()

    def placed(self, values: Values, point: np.ndarray) -> Values:
        """With the calibrated parameters' elements taken from one vector."""
        ends = np.cumsum([self._parameters[name].size for name in self.calibrated])
        parts = zip(self.calibrated, np.split(point, ends))
        return values | {name: part.squeeze() for name, part in parts}

    def misfit(self, values: Values) -> Misfit:
        def one(point: np.ndarray) -> np.ndarray:
            return self._residuals(self.life_cycle.solve(self.placed(values, point)).moments)

        return lambda points: np.array([one(point) for point in points])

    def linearised(self, values: Values) -> Linearised:
        moments, jacobian = self.life_cycle.linearised(values)
        ends = np.cumsum([parameter.size for parameter in self._parameters.values()])
        blocks = np.split(self._whiten @ jacobian[self.used], ends[:-1], axis=1)
        return self._residuals(moments), dict(zip(self._parameters, blocks))

    @cached_property
    def _typical_jacobian(self) -> pd.DataFrame:
        """By element, at the paper's values, in units of the default priors' s.d."""
        model = self.life_cycle.model.with_options(grid="coarse", shifters=None)
        typical = Matching(LifeCycle(model, SHIFTERS), self.table)
        blocks = typical.linearised(as_values(typical._parameters, published(model)))[1]
        columns, rng = {}, np.random.default_rng(0)
        for name in self.calibrated:
            parameter = self._parameters[name]
            for element, prior, column in zip(
                parameter.elements(name), parameter.priors, blocks[name].T
            ):
                columns[element] = column * prior.draw(4000, 1, rng).std()
        return pd.DataFrame(columns)

    def check_free(self, held: Mapping[str, float], with_priors: set[str]) -> None:
        """Refuse to leave a parameter of the option `free` to a default prior alone.

        With J the whitened Jacobian in units of the priors' s.d., the moments leave the share
        diag((J'J + I)⁻¹) of each prior's variance.
        """

        def open_elements(names: Sequence[str]) -> list[str]:
            elements = [e for name in names for e in self._parameters[name].elements(name)]
            return [e for e in elements if e not in held and e not in with_priors]

        asked, every = open_elements(self.life_cycle.model.free), open_elements(self.calibrated)
        if not asked:
            return
        remedy = "Fix another of step 3's parameters, or give this one a prior of your own."
        if len(every) > len(self.used):
            raise InputError(
                f"With {listing(asked)} free, step 3 has {len(every)} parameters and only "
                f"{len(self.used)} moments. {remedy}"
            )
        jacobian = self._typical_jacobian[every].to_numpy()
        left = np.diag(np.linalg.inv(jacobian.T @ jacobian + np.eye(len(every))))
        for element in asked:
            if left[every.index(element)] > _MOST_VARIANCE_LEFT:
                raise InputError(
                    f"The moments cannot tell {element} from step 3's other parameters: they would "
                    f"leave {left[every.index(element)]:.0%} of its prior's variance. {remedy}"
                )

    def grid_error(self, draws: Sequence[Values], earlier: pd.DataFrame | None = None) -> Finding:
        """How far another grid would move each parameter, to first order.

        That is set against its spread over the draws or, for one, its standard error. That includes
        the error of any earlier parameters whose covariance is given as `earlier`.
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
            variance = (response**2).sum(axis=1)
            if earlier is not None:
                inherited = response @ np.hstack([slopes[name] for name in earlier])
                variance += (inherited @ earlier.to_numpy() * inherited).sum(axis=1)
            shifts.append(shift / (np.sqrt(variance) if spread is None else spread))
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
