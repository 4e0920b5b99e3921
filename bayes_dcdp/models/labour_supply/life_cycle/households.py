"""Simulated households that follow a solved life cycle, for what the nine moments do not cover."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.kernels import participation, period, world
from bayes_dcdp.models.labour_supply.life_cycle.solve import checked_solution
from bayes_dcdp.solvers.lanes import padded

YEARS = np.arange(env.WORKING)
AGE = env.FIRST_AGE + YEARS[:, None]
SEEN = (AGE >= 25) & (AGE <= 55)
_BLOCK = 4096  # Households whose working tables fit in the processor's cache.


class Options(NamedTuple):
    """One period's choices at home and at work. Money is in dollars a week."""

    consumption_at_home: np.ndarray
    consumption_at_work: np.ndarray
    spending_at_work: np.ndarray  # Consumption and the cost of working, less her earnings.
    surplus: np.ndarray  # At work: utility less λ × spending.
    hours: np.ndarray  # If she works.
    works: np.ndarray  # The probability, where the budget is pooled.
    spending: np.ndarray  # On average over working, where the budget is pooled.


class State(NamedTuple):
    kind: np.ndarray  # Of family, by the age at the first birth.
    node: np.ndarray  # Of the two wages.
    assets: np.ndarray  # In years of a dollar a week.


class Choices(NamedTuple):
    """What households face and do in a year, or in each of several."""

    wage: np.ndarray  # Hers, whether or not she works.
    earnings: np.ndarray  # His.
    log_alpha: np.ndarray
    works: np.ndarray  # The probability.
    hours: np.ndarray  # If she works.
    consumption_at_home: np.ndarray
    consumption_at_work: np.ndarray
    spent_if_idle: np.ndarray  # What leaves the budget, net of her earnings.
    spent_if_working: np.ndarray


class Lives(NamedTuple):
    """Working lives. Every array is [years, households]."""

    states: State
    choices: Choices
    worked: np.ndarray

    def by_children(self) -> dict[str, np.ndarray]:
        """Whether each year of each life is in each of three groups."""
        infant, child = (
            env.families(name)[YEARS[:, None], self.states.kind] > 0
            for name in ("kids_0_2", "children")
        )
        return {
            "youngest child 0 to 2": infant,
            "youngest child 3 to 17": child & ~infant,
            "no child at home": ~child,
        }


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) / weights.sum(), values[order])


def decide(
    inputs: Inputs, log_wage: Any, log_alpha: Any, cost: Any, log_lambda: Any, at_work: Any = None
) -> Options:
    """`at_work` is log λ if she works, where that differs from at home."""
    at_work = log_lambda if at_work is None else at_work
    situations = np.array(
        np.broadcast_arrays(log_wage, log_alpha, cost, log_lambda, at_work), float
    )
    situations = situations.reshape(len(situations), -1)
    starts = range(0, situations.shape[1], _BLOCK)
    parts = [_decide_block(inputs, situations[:, start : start + _BLOCK]) for start in starts]
    return Options(*map(np.concatenate, zip(*parts)))


def _decide_block(inputs: Inputs, situations: np.ndarray) -> Options:
    _, _, cost, _, at_work = situations
    tables = participation.decide(inputs.tastes(), situations[:, padded(len(cost))])
    home, work, outcome = (table[:, : len(cost)] for table in tables)
    options = Options(
        consumption_at_home=home[period.CONSUMPTION],
        consumption_at_work=work[period.CONSUMPTION],
        spending_at_work=work[period.SPENDING] + cost,
        surplus=work[period.UTILITY] - np.exp(at_work) * work[period.SPENDING],
        hours=work[period.HOURS],
        works=outcome[period.WORKS],
        spending=outcome[period.SPENT_IF_IDLE],
    )
    return Options(*(column.copy() for column in options))  # So as to free the tables.


def _stacked[T: (State, Choices)](years: Sequence[T]) -> T:
    return type(years[0])(*map(np.array, zip(*years)))


def _category(probabilities: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    return np.minimum(np.searchsorted(np.cumsum(probabilities), uniforms), len(probabilities) - 1)


class Economy:
    """A solution in its working years."""

    def __init__(self, inputs: Inputs, shape: Shape) -> None:
        solution = checked_solution(inputs, shape)
        self.inputs, self.policy, self.assets = inputs, solution.policy, solution.assets
        self.moments, (self.her_nodes, self.his_nodes) = solution.moments, shape[:2]
        self.log_wage, self.earnings = solution.world.log_wage, solution.world.earnings
        self.initial, self.moves = solution.world.initial.sum(axis=0), solution.world.moves[0]
        self.families = solution.world.traits[env.STAGE[:-1]]  # [years, kinds, traits]

    def choices(self, year: int | np.ndarray, state: State, rise: Any = 0.0) -> Choices:
        """`rise` scales this year's wage and leaves the marginal utility of wealth as it was."""
        inputs, size, (kind, node, assets) = self.inputs, len(self.assets), state
        below = np.clip(np.searchsorted(self.assets, assets) - 1, 0, size - 2)
        share = np.clip((assets - self.assets[below]) / np.diff(self.assets)[below], 0, 1)
        stage = env.STAGE[year, kind]
        low, high = (self.policy[stage, :, node * size + below + i].T for i in (0, 1))
        log_alpha, log_weight, cost, taste_scale = self.families[year, kind].T
        level = (1 - share) * np.exp(-low[:2] / inputs.phi) + share * np.exp(-high[:2] / inputs.phi)
        log_lambdas, usual = -inputs.phi * np.log(level) - log_weight, self.log_wage[year, node]
        log_wage = usual + np.log1p(rise)
        options = decide(inputs, log_wage, log_alpha, cost, *log_lambdas)
        works, if_idle, if_working = options.works, options.spending, options.spending
        if inputs.experience:
            log_odds = (1 - share) * low[2] + share * high[2]
            if np.any(rise):
                before = decide(inputs, usual, log_alpha, cost, *log_lambdas)
                log_odds += np.exp(log_weight) * (options.surplus - before.surplus) / taste_scale
            works = special.expit(log_odds)
            if_idle, if_working = options.consumption_at_home, options.spending_at_work
        return Choices(
            wage=np.exp(log_wage),
            earnings=self.earnings[year, node % self.his_nodes],
            log_alpha=log_alpha,
            works=works,
            hours=options.hours,
            consumption_at_home=options.consumption_at_home,
            consumption_at_work=options.consumption_at_work,
            spent_if_idle=if_idle,
            spent_if_working=if_working,
        )

    def closing_assets(self, state: State, choices: Choices, worked: np.ndarray) -> np.ndarray:
        spent = np.where(worked, choices.spent_if_working, choices.spent_if_idle)
        return (1 + self.inputs.interest) * (state.assets + choices.earnings - spent)

    def _start(self, uniforms: np.ndarray) -> State:
        """From two uniform numbers for each household, as [2, households]."""
        kind = _category(self.inputs.family_shares, uniforms[0])
        return State(kind, _category(self.initial, uniforms[1]), np.zeros(len(kind)))

    def _advance(
        self, state: State, choices: Choices, uniforms: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """Next year's state and whether she worked, from four uniform numbers for each household."""
        shocks, work, slip = uniforms[:2], uniforms[2], uniforms[3]
        worked = work < choices.works
        down, up = self.moves[[world.IDLE_DOWN, world.IDLE_UP]]
        slips = ~worked & (slip < down - up)
        # The idle lose a whole step at random, so their own shock is cut by the variance of that.
        if_working = self.moves[[world.HER_STEP, world.HIS_STEP], None]
        if_idle = np.maximum(if_working + np.array([[up], [0]]), 0)
        step_probability = np.where(worked, if_working, if_idle)
        steps = (shocks < step_probability).astype(int) - (shocks > 1 - step_probability)
        hers, his = np.divmod(state.node, self.his_nodes)
        hers = np.clip(np.maximum(hers - slips, 0) + steps[0], 0, self.her_nodes - 1)
        node = hers * self.his_nodes + np.clip(his + steps[1], 0, self.his_nodes - 1)
        return State(state.kind, node, self.closing_assets(state, choices, worked)), worked

    def live(self, count: int, among: np.ndarray | slice = slice(None)) -> Lives:
        """Of `count` households, rounded up to a power of two, or of some `among` them.

        Every economy gives them the same shocks.
        """
        rng = np.random.default_rng(0)
        start = stats.qmc.Sobol(2, rng=0).random_base2(int(count - 1).bit_length())
        state, states, choices, worked = self._start(start[among].T), [], [], []
        for year in range(env.WORKING):
            states.append(state)
            choices.append(self.choices(year, state))
            uniforms = rng.random((4, len(start)))[:, among]
            state, worked_now = self._advance(state, choices[-1], uniforms)
            worked.append(worked_now)
        return Lives(_stacked(states), _stacked(choices), np.array(worked))

    def at_states(self, states: State, rise: float = 0.0) -> Choices:
        """The choices at the states of some `Lives`, which may be another economy's."""
        by_year = enumerate(zip(*states))
        return _stacked([self.choices(year, State(*state), rise) for year, state in by_year])

    def interview(self, household: np.ndarray, year: np.ndarray, rng: np.random.Generator) -> State:
        """The states of independent households, numbered from 0, each in some years of its life."""
        last = np.zeros(household.max() + 1, int)
        np.maximum.at(last, household, year)
        # Those who are followed for longest come first, so that the rest can be cut off the end.
        place = np.argsort(np.argsort(-last, kind="stable"))[household]
        state = self._start(rng.random((2, len(last))))
        seen = State(*(part[place] for part in state))
        for now in range(last.max()):
            staying = (last > now).sum()
            state = State(*(part[:staying] for part in state))
            state, _ = self._advance(state, self.choices(now, state), rng.random((4, staying)))
            rows = np.flatnonzero(year == now + 1)
            seen.node[rows], seen.assets[rows] = state.node[place[rows]], state.assets[place[rows]]
        return seen
