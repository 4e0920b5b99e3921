"""Step 2:  φ Δlog c − log(1 + r) + γ Δlog M − η ΔP = news,  in cohort means by quarter or year.

P is the share of wives who work. Its coefficient η is 0 unless the option `participation_term` is set.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.steps import Classical, Misfit
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.labour_supply import design, instrumental
from bayes_dcdp.models.labour_supply.design import SMALLEST_CELL
from bayes_dcdp.models.labour_supply.elasticities import utility_index
from bayes_dcdp.models.labour_supply.gmm import Moments
from bayes_dcdp.models.labour_supply.mrs import Mrs, instrument_findings
from bayes_dcdp.models.labour_supply.parameters import curvatures

LAGS = (2, 3, 4)
NEWEY_WEST, FEWEST_PERIODS = {"quarter": 4, "year": 1}, {"quarter": 24, "year": 16}


class Euler:
    """The instruments are the lagged real rate, and lags of log M and, with η, of P.

    Those lags use only households' last interviews. Any other household might be in this period's
    or last period's cell too, and its sampling error would then be on both sides.

    Attributes:
        parameters: The names of γ and, if it is in the equation, of η.
    """

    def __init__(self, mrs: Mrs, data: pd.DataFrame) -> None:
        self.mrs, self.estimator = mrs, mrs.model.estimator
        self.parameters, lagged = ["intertemporal_curvature"], ["log M"]
        if mrs.model.participation_term:
            self.parameters.append("participation_utility")
            lagged.append("participation")
        self._instruments = [f"lag {lag} of {name}" for name in lagged for lag in LAGS]
        self._instruments.append("the lagged real rate")
        unit = "quarter" if "quarter" in data else "year"
        period = self._find_cells(data, unit)
        self._log_c = np.log(data["consumption"].to_numpy())
        self._log_l = np.log(100 - data["hours"].fillna(0).to_numpy())
        rate = np.log1p(self._mean(data["real_rate"].to_numpy()))
        self._rate, self._lagged_rate = rate[self.now], rate[self.now - 1]
        self._growth = self._change(self._log_c)
        self._controls = self._make_controls(data, period)
        self._basis = self._controls @ instrumental.partialler(self._controls).T
        periods = np.unique(period)
        self._by_period = (periods[:, None] == period).astype(float)
        apart = np.abs(periods[:, None] - periods)
        self._bartlett = np.maximum(1 - apart / (NEWEY_WEST[unit] + 1), 0)
        # So that too few cells, or a rate that never changes, are refused before any fitting.
        tastes = np.r_[3.0, np.zeros(len(mrs.shifter_names))]
        self._reduced({"consumption_curvature": np.float64(1), "taste_shifters": tastes})

    def _find_cells(self, data: pd.DataFrame, unit: str) -> np.ndarray:
        """`now` lists the cohorts' periods that can be used; the result is their dates."""
        period = design.period_of(data)
        span = period.max() + 1 + max(LAGS)
        self._cell = pd.factorize(data["cohort"], sort=True)[0] * span + period + max(LAGS)
        self._cells = (self._cell.max() // span + 1) * span
        self._last = ~data["household"].duplicated(keep="last").to_numpy()
        self._sizes = [
            np.bincount(self._cell, chosen, self._cells) for chosen in (None, self._last)
        ]
        large, lagged = self._sizes[0] >= SMALLEST_CELL, self._sizes[1] >= SMALLEST_CELL
        has_lags = np.all([np.roll(lagged, lag) for lag in LAGS], axis=0)
        self.now = np.flatnonzero(large & np.roll(large, 1) & has_lags)
        count = len(set(self.now % span))
        if count < FEWEST_PERIODS[unit]:
            raise InputError(
                f"The Euler equation needs {FEWEST_PERIODS[unit]} {unit}s in which a cohort has had "
                f"{SMALLEST_CELL} households for five {unit}s running, and there are {count}. "
                "Wider cohorts may give enough."
            )
        return self.now % span

    def _make_controls(self, data: pd.DataFrame, period: np.ndarray) -> np.ndarray:
        levels = [np.ones(len(self.now))]
        if "quarter" in data:
            levels.append(design.dummies(period % 4).toarray())
        if "age" in data:
            levels.append(design.trend(self._mean(data["age"].to_numpy())[self.now], 4))
        traits = [*self.mrs.shifters.T[1:], *data.filter(["elderly", "white"]).to_numpy(float).T]
        if "education" in data:
            traits += list(design.dummies(data["education"]).toarray().T)
        return np.column_stack([*levels, *map(self._change, traits)])

    def _mean(self, values: Any, last_only: bool = False, xp: Any = np) -> Any:
        values = values * self._last if last_only else values
        if xp is np:
            sums = np.bincount(self._cell, values, self._cells)
        else:
            sums = xp.zeros(self._cells)[self._cell].inc(values)
        return sums / np.maximum(self._sizes[last_only], 1)

    def _change(self, values: Any, xp: Any = np) -> Any:
        mean = self._mean(values, xp=xp)
        return mean[self.now] - mean[self.now - 1]

    def _lags(self, values: Any, xp: Any = np) -> list[Any]:
        past = self._mean(values, True, xp)
        return [past[self.now - lag] for lag in LAGS]

    def _series(self, p: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        """Y and Z, a row for each cell. The news is Y (1, γ, η)."""
        theta, phi = curvatures(p)
        log_m = xp.log(
            utility_index(theta, phi, self.mrs.log_alpha(p, xp), self._log_c, self._log_l, xp)
        )
        variables = [phi * self._growth - self._rate, self._change(log_m, xp)]
        instruments = self._lags(log_m, xp)
        if self.mrs.model.participation_term:
            variables.append(-self._change(self.mrs.works * 1.0))
            instruments += self._lags(self.mrs.works * 1.0)
        return xp.stack(variables, axis=1), xp.stack([*instruments, self._lagged_rate], axis=1)

    def _moments(self, p: Mapping[str, Any], xp: Any = np) -> tuple[Moments, Any]:
        """With the first stage, (Z'Z)⁻¹Z'Y. Their covariance is Newey and West's, over periods."""
        y, z = (x - self._basis @ (self._basis.T @ x) for x in self._series(p, xp))
        first_stage = xp.linalg.inv(z.T @ z) @ (z.T @ y)
        residuals, variables = y - z @ first_stage, len(self.parameters) + 1
        products = [z * residuals[:, column : column + 1] for column in range(variables)]
        scores = self._by_period @ xp.concatenate(products, axis=1)
        covariance = scores.T @ self._bartlett @ scores
        return Moments.stacked(y.T @ z, covariance, variables, len(self._instruments)), first_stage

    def loglik(self, p: Mapping[str, Any], xp: Any) -> Any:
        """−½ g'S⁻¹g, which no normalisation changes and which is flat in the tails."""
        moments, _ = self._moments(p, xp)
        coefficients = [p[name] for name in self.parameters]
        v = xp.stack([xp.ones_like(coefficients[0]), *coefficients])
        g = v @ moments.sums
        return -0.5 * g @ xp.linalg.inv(moments.covariance(v, xp)) @ g

    def misfit(self, values: Values) -> Misfit:
        moments, _ = self._moments(values)
        return lambda points: moments.whitened(np.column_stack([np.ones(len(points)), points]))

    def _reduced(self, values: Mapping[str, Any]) -> instrumental.Reduced:
        variables, instruments = self._series(values, np)
        return instrumental.reduce(variables, self._controls, instruments, self._instruments)

    def classical(self, values: Values, free: Sequence[str]) -> Classical:
        """The standard errors and the tests allow for common shocks and for serial correlation."""
        from scipy.stats import chi2

        # As a regression: the terms whose coefficients are held on the left, and the others negated.
        outcome = [1.0, *(0.0 if name in free else values[name] for name in self.parameters)]
        regressors = -np.eye(len(outcome))[:, [1 + self.parameters.index(name) for name in free]]
        columns = np.column_stack([np.array(outcome), regressors])
        moments, first_stage = self._moments(values)
        moments, first_stage = moments.of(columns), first_stage @ regressors
        equation = replace(self._reduced(values).of(columns), moments=moments)
        estimates, covariance = equation.estimate(self.estimator)
        if self.estimator != "gmm":
            response = np.linalg.solve(moments.sums[1:] @ first_stage, first_stage.T)
            covariance = response @ moments.covariance(np.r_[1, -estimates]) @ response.T
        count, spare = len(self._instruments), len(self._instruments) - len(free)
        relevance = moments.of(np.eye(len(free) + 1)[:, 1:]).least_distance()
        hansen = moments.least_distance()
        statistics = {
            "euler_cells": len(self.now),
            "euler_first_stage_f": relevance / count,
            "euler_underidentification_p": chi2.sf(relevance, spare + 1),
            "euler_hansen": hansen,
            "euler_hansen_p": chi2.sf(hansen, spare),
        }
        return Classical(estimates, covariance, {name: float(x) for name, x in statistics.items()})

    def findings(self, values: Values) -> list[Finding]:
        tests = self.classical(values, self.parameters).statistics
        strength = (
            f"In the Euler equation the first stage has F = {tests['euler_first_stage_f']:.2f} "
            f"over {len(self.now)} cells."
        )
        return instrument_findings(
            "Euler", strength, tests["euler_underidentification_p"], tests["euler_hansen_p"]
        )
