"""Simulated households that follow a solved life cycle, for what the nine moments do not cover."""

import numpy as np
from scipy import stats

from bayes_dcdp.models.labour_supply.kernels import environment as env
from bayes_dcdp.models.labour_supply.kernels.period import decide
from bayes_dcdp.models.labour_supply.life_cycle import checked_solution

YEARS = np.arange(env.WORKING)


class Economy:
    """A solution. States are [years, households]: her node, his node and assets."""

    def __init__(self, v: np.ndarray, grid: str) -> None:
        self.v = np.asarray(v, float)
        _, self.policy, self.assets, self.log_wage, self.earnings, self.initial, self.moves = (
            checked_solution(v, grid)
        )
        self.his_nodes = self.earnings.shape[1]
        self.families = env.families(self.v)[0]

    def choices(
        self, year: int, kind: np.ndarray, node: np.ndarray, assets: np.ndarray, rise: float = 0.0
    ) -> dict[str, np.ndarray]:
        """`rise` scales this year's wage and leaves the marginal utility of wealth as it was."""
        phi, size = self.v[env.PHI], len(self.assets)
        below = np.clip(np.searchsorted(self.assets, assets) - 1, 0, size - 2)
        share = np.clip((assets - self.assets[below]) / np.diff(self.assets)[below], 0, 1)
        whose = np.where(year < env.GROWN_UP[kind], kind, 0)
        low, high = (self.policy[whose, year, :, node * size + below + i].T for i in (0, 1))
        log_lambda = -phi * np.log(
            (1 - share) * np.exp(-low[0] / phi) + share * np.exp(-high[0] / phi)
        )
        bonus = (1 - share) * low[1] + share * high[1] if len(low) > 1 else np.zeros(len(kind))
        log_alpha, weight, cost, infant = self.families[year, kind].T
        log_wage = self.log_wage[year, node] + np.log1p(rise)
        (found,) = decide(self.v, [log_lambda - weight, log_wage, log_alpha, cost, bonus])
        return {
            "hours": found[2],
            "works": found[3],
            "spending": found[4],
            "wage": np.exp(log_wage),
            "infant": infant,
        }

    def live(self, count: int) -> dict[str, np.ndarray]:
        """Working lives as [years, households]. Every economy gives them the same shocks."""
        rng = np.random.default_rng(0)
        start = stats.qmc.Sobol(2, rng=0).random_base2(int(count - 1).bit_length())
        kind, node = (
            np.minimum(np.searchsorted(np.cumsum(shares), u), len(shares) - 1)
            for shares, u in zip((env.FAMILY_SHARES, self.initial), start.T)
        )
        assets, years = np.zeros(len(kind)), []
        for year in range(env.WORKING):
            now = self.choices(year, kind, node, assets)
            hers, his = np.divmod(node, self.his_nodes)
            years.append(
                now
                | {
                    "kind": kind,
                    "node": node,
                    "assets": assets,
                    "earnings": self.earnings[year, his],
                }
            )
            saved = assets + self.earnings[year, his] - self.v[env.TAX] - now["spending"]
            assets, u = (1 + self.v[env.INTEREST]) * saved, rng.random((3, len(kind)))
            hers = np.maximum(hers - (u[2] < self.moves[2] * (1 - now["works"])), 0)
            steps = (u[:2] < self.moves[:2, None]) * 1 - (u[:2] > 1 - self.moves[:2, None])
            hers = np.clip(hers + steps[0], 0, len(self.initial) // self.his_nodes - 1)
            node = hers * self.his_nodes + np.clip(his + steps[1], 0, self.his_nodes - 1)
        return {name: np.array([year[name] for year in years]) for name in years[0]}

    def at_states(self, lives: dict[str, np.ndarray], rise: float = 0.0) -> dict[str, np.ndarray]:
        years = [
            self.choices(y, lives["kind"][y], lives["node"][y], lives["assets"][y], rise)
            for y in range(env.WORKING)
        ]
        return {name: np.array([year[name] for year in years]) for name in years[0]}
