"""Simulated households that follow a solved life cycle, for what the nine moments do not cover."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.kernels import participation, period, world
from bayes_dcdp.models.labour_supply.life_cycle.solve import checked_solution
from bayes_dcdp.solvers.lanes import padded

YEARS = np.arange(env.WORKING)
_BLOCK = 4096  # Households whose working tables fit in the processor's cache.
Columns = dict[str, np.ndarray]


def decide(
    inputs: Inputs, log_wage: Any, log_alpha: Any, cost: Any, log_lambda: Any, at_work: Any = None
) -> Columns:
    """One period's choices. `at_work` is log λ if she works, where that differs from at home.

    `works` and `spending` are those of the pooled budget, and `surplus` is utility less λ × spending.
    """
    at_work = log_lambda if at_work is None else at_work
    situations = np.array(
        np.broadcast_arrays(log_wage, log_alpha, cost, log_lambda, at_work), float
    )
    situations = situations.reshape(len(situations), -1)
    starts = range(0, situations.shape[1], _BLOCK)
    parts = [_decide_block(inputs, situations[:, start : start + _BLOCK]) for start in starts]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _decide_block(inputs: Inputs, situations: np.ndarray) -> Columns:
    _, _, cost, _, at_work = situations
    tables = participation.decide(inputs.tastes(), situations[:, padded(len(cost))])
    home, work, outcome = (table[:, : len(cost)] for table in tables)
    found = {
        "consumption_at_home": home[period.CONSUMPTION],
        "consumption_at_work": work[period.CONSUMPTION],
        "spending_at_work": work[period.SPENDING] + cost,
        "surplus": work[period.UTILITY] - np.exp(at_work) * work[period.SPENDING],
        "hours": work[period.HOURS],
        "works": outcome[period.WORKS],
        "spending": outcome[period.SPENT_IF_IDLE],
    }
    return {name: column.copy() for name, column in found.items()}  # So as to free the tables.


def _stacked(years: list[Columns]) -> Columns:
    return {name: np.array([year[name] for year in years]) for name in years[0]}


class Economy:
    """A solution in its working years. A household's state is its kind, its node and its assets."""

    def __init__(self, inputs: Inputs, shape: Shape) -> None:
        solution = checked_solution(inputs, shape)
        self.inputs, self.policy, self.assets = inputs, solution.policy, solution.assets
        self.her_nodes, self.his_nodes = shape[:2]
        self.log_wage, self.earnings = solution.world.log_wage, solution.world.earnings
        self.initial, self.moves = solution.world.initial.sum(axis=0), solution.world.moves[0]
        self.families = solution.world.traits[env.STAGE[:-1]]  # [years, kinds, traits]

    def choices(
        self, year: int, kind: np.ndarray, node: np.ndarray, assets: np.ndarray, rise: float = 0.0
    ) -> Columns:
        """`rise` scales this year's wage and leaves the marginal utility of wealth as it was."""
        inputs, size, stage = self.inputs, len(self.assets), env.STAGE[year, kind]
        below = np.clip(np.searchsorted(self.assets, assets) - 1, 0, size - 2)
        share = np.clip((assets - self.assets[below]) / np.diff(self.assets)[below], 0, 1)
        low, high = (self.policy[stage, :, node * size + below + i].T for i in (0, 1))
        log_alpha, log_weight, cost, taste_scale = self.families[year, kind].T
        level = (1 - share) * np.exp(-low[:2] / inputs.phi) + share * np.exp(-high[:2] / inputs.phi)
        log_lambdas, usual = -inputs.phi * np.log(level) - log_weight, self.log_wage[year, node]
        log_wage = usual + np.log1p(rise)
        found = decide(inputs, log_wage, log_alpha, cost, *log_lambdas)
        works, if_idle, if_working = found["works"], found["spending"], found["spending"]
        if inputs.experience:
            log_odds = (1 - share) * low[2] + share * high[2]
            if rise:
                before = decide(inputs, usual, log_alpha, cost, *log_lambdas)
                log_odds += (
                    np.exp(log_weight) * (found["surplus"] - before["surplus"]) / taste_scale
                )
            works = special.expit(log_odds)
            if_idle, if_working = found["consumption_at_home"], found["spending_at_work"]
        return {
            "hours": found["hours"],
            "works": works,
            "spent_if_idle": if_idle,
            "spent_if_working": if_working,
            "wage": np.exp(log_wage),
            "infant": env.HAS_INFANT[stage],
        }

    def live(self, count: int, shares: np.ndarray = env.FAMILY_SHARES) -> Columns:
        """Working lives as [years, households]. Every economy gives them the same shocks."""
        rng = np.random.default_rng(0)
        start = stats.qmc.Sobol(2, rng=0).random_base2(int(count - 1).bit_length())
        kind, node = (
            np.minimum(np.searchsorted(np.cumsum(chances), uniform), len(chances) - 1)
            for chances, uniform in zip((shares, self.initial), start.T)
        )
        assets, years = np.zeros(len(kind)), []
        down, up = self.moves[[world.IDLE_DOWN, world.IDLE_UP]]
        # The idle lose a whole step by chance, so their own shock is cut by the variance of that.
        if_working = self.moves[[world.HER_STEP, world.HIS_STEP], None]
        if_idle = np.maximum(if_working + np.array([[up], [0]]), 0)
        for year in range(env.WORKING):
            now, (hers, his) = (
                self.choices(year, kind, node, assets),
                np.divmod(node, self.his_nodes),
            )
            earnings, uniforms = self.earnings[year, his], rng.random((4, len(kind)))
            years.append(now | {"kind": kind, "node": node, "assets": assets, "earnings": earnings})
            worked = uniforms[2] < now["works"]
            spent = np.where(worked, now["spent_if_working"], now["spent_if_idle"])
            assets = (1 + self.inputs.interest) * (assets + earnings - spent)
            slips = ~worked & (uniforms[3] < down - up)
            step_chances = np.where(worked, if_working, if_idle)
            steps = (uniforms[:2] < step_chances).astype(int) - (uniforms[:2] > 1 - step_chances)
            hers = np.clip(np.maximum(hers - slips, 0) + steps[0], 0, self.her_nodes - 1)
            node = hers * self.his_nodes + np.clip(his + steps[1], 0, self.his_nodes - 1)
        return _stacked(years)

    def at_states(self, lives: Columns, rise: float = 0.0) -> Columns:
        states = zip(range(env.WORKING), lives["kind"], lives["node"], lives["assets"])
        return _stacked([self.choices(*state, rise) for state in states])
