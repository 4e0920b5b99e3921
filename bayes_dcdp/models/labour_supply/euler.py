"""Step 2:  φ Δlog c − log(1 + r) + γ Δlog M = news,  in cohort means by quarter or year."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.steps import Classical, Misfit
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.labour_supply import design, instrumental
from bayes_dcdp.models.labour_supply.elasticities import utility_index
from bayes_dcdp.models.labour_supply.mrs import Mrs, instrument_findings
from bayes_dcdp.models.labour_supply.parameters import curvatures

LAGS, SMALLEST_CELL = (2, 3, 4), 10
NEWEY_WEST, FEWEST_PERIODS = {"quarter": 4, "year": 1}, {"quarter": 24, "year": 16}
_INSTRUMENTS = [*(f"lag {lag} of log M" for lag in LAGS), "the lagged real rate"]


class Euler:
    """Lags of log M use only households' last interviews. Any other household might be in this
    period's or last period's cell too, and its sampling error would then be on both sides."""

    def __init__(self, mrs: Mrs, data: pd.DataFrame) -> None:
        self.mrs, self.estimator = mrs, mrs.model.estimator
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
                f"{SMALLEST_CELL} households for five {unit}s running, and there are {count}. Use "
                "wider cohorts; or the option steps=1 (--option steps=1) would run."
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

    def _series(self, p: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        """The two sides of the equation, and the instruments."""
        theta, phi = curvatures(p)
        log_m = xp.log(
            utility_index(theta, phi, self.mrs.log_alpha(p, xp), self._log_c, self._log_l, xp)
        )
        past = self._mean(log_m, True, xp)
        sides = xp.stack([phi * self._growth - self._rate, self._change(log_m, xp)], axis=1)
        return sides, xp.stack([*(past[self.now - lag] for lag in LAGS), self._lagged_rate], axis=1)

    def _moments(self, p: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any, Any]:
        """Z'Y as [2, instruments]; the long-run covariance of its elements; and the first stage."""
        y, z = (x - self._basis @ (self._basis.T @ x) for x in self._series(p, xp))
        first_stage = xp.linalg.inv(z.T @ z) @ (z.T @ y)
        left = y - z @ first_stage
        scores = self._by_period @ xp.concatenate([z * left[:, :1], z * left[:, 1:]], axis=1)
        return y.T @ z, scores.T @ self._bartlett @ scores, first_stage

    @staticmethod
    def _spread(blocks: Any, gamma: Any) -> Any:
        n = len(_INSTRUMENTS)
        return (
            blocks[:n, :n] + gamma * (blocks[:n, n:] + blocks[n:, :n]) + gamma**2 * blocks[n:, n:]
        )

    def loglik(self, p: Mapping[str, Any], xp: Any) -> Any:
        """−½ g'S⁻¹g, which no normalisation changes and which is flat in the tails."""
        (sums, blocks, _), gamma = self._moments(p, xp), p["intertemporal_curvature"]
        g = sums[0] + gamma * sums[1]
        return -0.5 * g @ xp.linalg.inv(self._spread(blocks, gamma)) @ g

    def misfit(self, values: Values) -> Misfit:
        sums, blocks, _ = self._moments(values)

        def residuals(gamma: np.ndarray) -> np.ndarray:
            root = np.linalg.cholesky(self._spread(blocks, gamma[:, :, None]))
            return np.linalg.solve(root, (sums[0] + gamma * sums[1])[:, :, None])[:, :, 0]

        return residuals

    def _reduced(self, values: Mapping[str, Any]) -> instrumental.Reduced:
        sides, instruments = self._series(values, np)
        return instrumental.reduce(sides * [1, -1], self._controls, instruments, _INSTRUMENTS)

    def classical(self, values: Values, free: Sequence[str] = ()) -> Classical:
        """The standard error and the tests allow for common shocks and for serial correlation."""
        from scipy.stats import chi2

        (gamma,), _ = self._reduced(values).estimate(self.estimator)
        (sums, blocks, first_stage), n = self._moments(values), len(_INSTRUMENTS)
        direction = first_stage[:, 1]
        variance = direction @ self._spread(blocks, gamma) @ direction / (direction @ sums[1]) ** 2
        relevance = float(sums[1] @ np.linalg.solve(blocks[n:, n:], sums[1]))
        every_gamma = np.tan(np.linspace(-1.57, 1.57, 2001))[:, None]
        hansen = (self.misfit(values)(every_gamma) ** 2).sum(axis=1).min()
        statistics = {
            "euler_cells": len(self.now),
            "euler_first_stage_f": relevance / n,
            "euler_underidentification_p": chi2.sf(relevance, n),
            "euler_hansen": hansen,
            "euler_hansen_p": chi2.sf(hansen, n - 1),
        }
        statistics = {name: float(value) for name, value in statistics.items()}
        return Classical(np.array([gamma]), np.array([[variance]]), statistics)

    def findings(self, values: Values) -> list[Finding]:
        found = self.classical(values).statistics
        strength = (
            f"In the Euler equation the first stage has F = {found['euler_first_stage_f']:.2f} "
            f"over {len(self.now)} cells."
        )
        return instrument_findings(
            "Euler", strength, found["euler_underidentification_p"], found["euler_hansen_p"]
        )
