"""The life cycle without experience, in plain NumPy from the paper's parameters.

It shares no code with the library. Its grids, its search for consumption and its simulation are its own.
"""

import numpy as np
from scipy.special import boxcox, expit

AGES = np.arange(22, 72)
FIRST_BIRTHS = np.array([-99, 19, 22, 24, 26, 28, 30, 32, 34])
HERS, HIS = np.linspace(-2.1, 2.1, 21), np.linspace(-2, 2, 9)
ASSETS = 1500 * np.sinh(np.linspace(-2.6, 4.6, 40))
LOG_LAMBDA = np.linspace(-24, -9, 301)


class PlainLifeCycle:
    """`hers` and `his` scale the two wages, and `tax` is taken from each working week."""

    def __init__(self, p, hers=1.0, his=1.0, tax=0.0):
        self.p, self.hers, self.his, self.tax = p, hers, his, tax
        self.loading = p["wage_correlation"] * p["wage_shock_sd"] / p["husband_shock_sd"]
        own = p["wage_shock_sd"] ** 2 * (1 - p["wage_correlation"] ** 2)
        self.steps = np.array([own, p["husband_shock_sd"] ** 2]) / [0.21**2, 0.5**2] / 2
        self.policy = {kind: self._solve(kind) for kind in range(9)}

    def children(self, age, kind):
        return np.array([age - FIRST_BIRTHS[kind], age - FIRST_BIRTHS[kind] - 2])

    def wages(self, age, i, j):
        p, middle = self.p, min(age, 61) + 0.5
        square = (p["wage_growth"].iloc[1] - p["wage_growth"].iloc[0]) / 32
        slope = p["wage_growth"].iloc[0] - 64 * square - p["wage_shock_sd"] ** 2 / 2
        hers = (
            slope * (middle - 22) + square * (middle**2 - 22**2) + HERS[i] + self.loading * HIS[j]
        )
        slope, square = p["husband_growth"] - [p["husband_shock_sd"] ** 2 / 2, 0]
        his = np.exp(slope * (middle - 22) + square * (middle**2 - 22**2) + HIS[j])
        pay = 40 * p["husband_wage"] * self.his * his
        wage = p["husband_wage"] * p["offered_gap"] * self.hers * np.exp(hers)
        return (wage, pay - self.tax) if age < 62 else (0 * wage + 1e-9, p["pension"] * pay)

    def period(self, age, kind, wage, log_lambda):
        """The probability of working, hours, and spending net of her earnings."""
        p, ages = self.p, self.children(age, kind)
        theta, phi = p["leisure_curvature"], p["consumption_curvature"]
        gamma = p["intertemporal_curvature"]
        counts = [((ages >= a) & (ages <= b)).sum(axis=0) for a, b in [(0, 2), (3, 15), (16, 17)]]
        traits = [np.log(2 + sum(counts)), sum(counts) > 0, *counts]
        shift = sum(value * trait for value, trait in zip(p["taste_shifters"][1:], traits))
        alpha = np.exp(p["leisure_taste"] + shift) * 63**theta / 1400**phi
        care = np.clip((10 - np.where(ages >= 0, ages, 99).min(axis=0)) / 7, 0, 1)
        cost = (p["fixed_cost"] + p["childcare_cost"] * care) / 13

        def option(wage):
            log_c = 7 + 0 * (wage + log_lambda)
            for _ in range(12):  # M moves little with c, so the fixed point is quickly reached.
                c = np.exp(log_c)
                leisure = np.clip((alpha * c**phi / wage) ** (1 / theta), 1, 100)
                index = boxcox(c, 1 - phi) + alpha * boxcox(leisure, 1 - theta)
                log_c = np.clip(
                    (log_c - 3 * (log_lambda + gamma * np.log(index)) / phi) / 4, 0.1, 16
                )
            spent = c - wage * (100 - leisure)
            return (
                index ** (1 - gamma) / (1 - gamma) / np.exp(log_lambda) - spent,
                100 - leisure,
                spent,
            )

        (home, _, idle), (work, hours, spent) = option(1e-9), option(wage)
        works = expit(np.log(np.maximum(work - home, 1e-9) / cost) / 0.15)
        return works, hours, idle + works * (spent + cost - idle)

    def _solve(self, kind):
        """log λ by age, as [hers, his, assets]."""
        gross, policy = 1 + self.p["interest_rate"], {}
        for age in AGES[::-1]:
            wage, pay = self.wages(age, *np.ix_(range(len(HERS)), range(len(HIS))))
            if age == AGES[-1]:
                log_lambda, left = LOG_LAMBDA[::-1] + 0 * wage[..., None], 0
            else:
                ahead, left = np.exp(policy[age + 1]), ASSETS / gross
                for axis, step in enumerate(self.steps if age < 61 else []):
                    place = np.arange(ahead.shape[axis])
                    up, down = (ahead.take(place + i, axis, mode="clip") for i in (1, -1))
                    ahead = ahead + step * (up + down - 2 * ahead)
                log_lambda = np.log(self.p["discount"] * gross * ahead)
            wealth = left + self.period(age, kind, wage[..., None], log_lambda)[2] - pay[..., None]
            level = np.exp(-log_lambda / self.p["consumption_curvature"])
            rows = zip(wealth.reshape(wage.size, -1), level.reshape(wage.size, -1))
            on_grid = np.array([np.interp(ASSETS, *row) for row in rows]).reshape(*wage.shape, -1)
            policy[age] = -self.p["consumption_curvature"] * np.log(on_grid)
        return policy

    def live(self, n):
        """By name, [ages 22 to 61, households]; the names with `raised` are at 1.1 times her wage."""
        p, rng, phi = self.p, np.random.default_rng(1), self.p["consumption_curvature"]
        kind = rng.choice(9, n, p=p["first_births"])
        density = ((HERS[:, None] + self.loading * HIS) / p["initial_wage_sd"]) ** 2
        density = np.exp(-(density + (HIS / p["husband_initial_sd"]) ** 2) / 2).ravel()
        node = np.searchsorted(np.cumsum(density) / density.sum(), (np.arange(n) + 0.5) / n)
        (i, j), assets, years = np.divmod(node, len(HIS)), np.zeros(n), []
        for age in AGES[:40]:
            level = np.exp(-np.array([self.policy[k][age] for k in range(9)]) / phi)
            place = np.interp(assets, ASSETS, np.arange(len(ASSETS))).clip(0, len(ASSETS) - 1.001)
            below, share = place.astype(int), place % 1
            here = (1 - share) * level[kind, i, j, below] + share * level[kind, i, j, below + 1]
            (wage, pay), log_lambda = self.wages(age, i, j), -phi * np.log(here)
            works, hours, spent = self.period(age, kind, wage, log_lambda)
            raised = self.period(age, kind, 1.1 * wage, log_lambda)
            ages = self.children(age, kind)
            youngest = np.where(ages >= 0, ages, 99).min(axis=0)
            years.append([works, hours, wage, youngest, *raised[:2]])
            assets = (1 + p["interest_rate"]) * (assets + pay - spent)
            shocks, step = rng.random((2, n)), self.steps[:, None]
            moves = (shocks < step) * 1 - (shocks > 1 - step)
            i, j = np.clip(np.array([i, j]) + moves, 0, [[len(HERS) - 1], [len(HIS) - 1]])
        names = ["works", "hours", "wage", "youngest", "raised_works", "raised_hours"]
        return dict(zip(names, np.swapaxes(years, 0, 1)))
