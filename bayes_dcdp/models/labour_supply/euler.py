"""Step 2:  φ Δlog c − log(1 + r) + γ Δlog M = news,  in cohort means by quarter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.labour_supply import instrumental, survey
from bayes_dcdp.models.labour_supply.elasticities import utility_index
from bayes_dcdp.models.labour_supply.mrs import Mrs, instrument_findings
from bayes_dcdp.models.labour_supply.parameters import curvatures
from bayes_dcdp.models.parameters import Values
from bayes_dcdp.models.steps import Classical, Misfit

LAGS, NEWEY_WEST, SMALLEST_CELL, FEWEST_QUARTERS = (2, 3, 4), 4, 10, 24
_INSTRUMENTS = [*(f"lag {lag} of log M" for lag in LAGS), "the lagged real rate"]


class Euler:
    """Lags of log M use only households' last interviews. Any other household might be in this
    quarter's or last quarter's cell too, and its sampling error would then be on both sides."""

    def __init__(self, mrs: Mrs, data: pd.DataFrame) -> None:
        self.mrs, self.estimator, period = mrs, mrs.model.estimator, survey.period_of(data)
        span = period.max() + 1 + max(LAGS)
        self._cell = pd.factorize(data["cohort"], sort=True)[0] * span + period + max(LAGS)
        self._cells = (self._cell.max() // span + 1) * span
        self._last = ~data["household"].duplicated(keep="last").to_numpy()
        self._sizes = [
            np.bincount(self._cell, chosen, self._cells) for chosen in (None, self._last)
        ]
        large, lagged = self._sizes[0] >= SMALLEST_CELL, self._sizes[1] >= SMALLEST_CELL
        self.now = now = np.flatnonzero(
            large & np.roll(large, 1) & np.all([np.roll(lagged, lag) for lag in LAGS], axis=0)
        )
        quarter = now % span
        if len(set(quarter)) < FEWEST_QUARTERS:
            raise InputError(
                f"The Euler equation needs {FEWEST_QUARTERS} quarters in which a cohort has had "
                f"{SMALLEST_CELL} households "
                f"for five quarters running, and there are {len(set(quarter))}. Use wider "
                "cohorts, or steps=[1]."
            )
        self._log_c = np.log(data["consumption"].to_numpy())
        self._log_l = np.log(100 - data["hours"].fillna(0).to_numpy())
        rate = np.log1p(self._mean(data["real_rate"].to_numpy()))
        self._rate = rate[now]
        self._lagged_rate = rate[now - 1]
        self._growth = self._change(self._log_c)
        traits = np.column_stack(
            [
                survey.shifters(data),
                survey.dummies(data["education"]),
                data.filter(["elderly", "white"]),
            ]
        )
        age = self._mean(data["age"].to_numpy())[now]
        self._controls = np.column_stack(
            [
                np.ones(len(now)),
                survey.dummies(quarter % 4),
                survey.trend(age, 4),
                *map(self._change, traits.T),
            ]
        )
        self._basis = self._controls @ instrumental.partialler(self._controls).T
        quarters = np.unique(quarter)
        self._by_quarter = (quarters[:, None] == quarter).astype(float)
        self._bartlett = np.maximum(1 - np.abs(quarters[:, None] - quarters) / (NEWEY_WEST + 1), 0)
        self._reduced(
            {"consumption_curvature": np.float64(1), "taste_shifters": np.r_[3.0, np.zeros(5)]}
        )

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
        scores = self._by_quarter @ xp.concatenate([z * left[:, :1], z * left[:, 1:]], axis=1)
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
        variance = (
            first_stage[:, 1]
            @ self._spread(blocks, gamma)
            @ first_stage[:, 1]
            / (first_stage[:, 1] @ sums[1]) ** 2
        )
        relevance = float(sums[1] @ np.linalg.solve(blocks[n:, n:], sums[1]))
        least = float(
            (self.misfit(values)(np.tan(np.linspace(-1.57, 1.57, 2001))[:, None]) ** 2)
            .sum(axis=1)
            .min()
        )
        statistics = {
            "cells": len(self.now),
            "first_stage_f": relevance / n,
            "underidentification_p": chi2.sf(relevance, n),
        }
        statistics |= {"hansen": least, "hansen_p": chi2.sf(least, n - 1)}
        return Classical(
            np.array([gamma]),
            np.array([[variance]]),
            {f"euler_{k}": float(v) for k, v in statistics.items()},
        )

    def findings(self, values: Values) -> list[Finding]:
        found = self.classical(values).statistics
        strength = (
            f"In the Euler equation the first stage has F = {found['euler_first_stage_f']:.2f} "
            f"over {len(self.now)} cells."
        )
        return instrument_findings(
            "Euler", strength, found["euler_underidentification_p"], found["euler_hansen_p"]
        )
