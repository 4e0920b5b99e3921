"""Table 13's experiments."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
from bayes_dcdp.models.volunteering import coefficients, histories, simulate
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import STATES

_NO_RETURNS = {
    "volunteer_return_part_time": 0,
    "volunteer_return_full_time": 0,
    "future_value[volunteering]": 0,
}
POLICIES = {
    "no_volunteering": Policy(parameters=_NO_RETURNS | {"warm_glow[constant]": -1000}),
    "warm_glow_only": Policy(parameters=_NO_RETURNS),
    "tax_credit": Policy(parameters={"child_cost[volunteering]": 0}),
}
_LIVES_PER_CELL = 208  # For one copy of a large sample.


def cell_shares(type_shares: np.ndarray, education: pd.Series) -> np.ndarray:
    """[women, cells]: the probability that each is of each education and type."""
    return (np.eye(3)[education, :, None] * type_shares.T[:, None]).reshape(-1, at.CELLS)


def cell_weights(values: Values, women: pd.DataFrame) -> np.ndarray:
    return cell_shares(coefficients.women_shares(values, women), women["education"]).mean(axis=0)


def _by_year(life: np.ndarray) -> dict[str, np.ndarray]:
    """Each outcome as [histories, ages]. A wage is empty where there is none."""
    state, married = life[at.EMPLOYMENT], life[at.MARRIED]
    return {
        "share volunteering": np.isin(state, [1, 4, 5]),
        **{f"share {name}": state == k for k, name in enumerate(STATES)},
        "share married": married,
        "children": life[at.CHILDREN_BORN],
        "husband's wage ($)": np.where(married == 1, np.exp(life[at.HUSBAND]), np.nan),
        "accepted wage ($)": np.where(state > 1, np.exp(life[at.WAGE]), np.nan),
    }


def _over_life(values: Values, fitted: Values, life: np.ndarray) -> dict[str, np.ndarray]:
    """Each sum, discounted to the first age, as [histories, 1].

    The subsidy is the fall in childcare's cost when volunteering, from its `fitted` value.
    """
    state = life[at.EMPLOYMENT]
    years = values["discount"] ** np.arange(life.shape[-1])[:, None]
    children = life[at.YOUNG] + values["older_child_cost"] * life[at.OLD]
    cared_for = (np.isin(state, [1, 4, 5]) * children) @ years
    earnings = (np.exp(life[at.WAGE]) * (state > 1)) @ years
    subsidy = (fitted["child_cost"][-1] - values["child_cost"][-1]) * cared_for
    return {
        "lifetime earnings ($)": earnings,
        "lifetime utility": life[at.VALUE] @ years,
        "lifetime childcare for volunteering ($)": values["child_cost"][-1] * cared_for,
        "lifetime subsidy ($)": subsidy,
        "lifetime subsidy less earnings ($)": subsidy - earnings,
    }


def _means(outcome: np.ndarray, weights: np.ndarray, by_age: bool = False) -> np.ndarray:
    """For each row of cell weights, and by age if asked, the mean of what is not empty."""
    by_cell = outcome.reshape(at.CELLS, -1, outcome.shape[-1])
    axes = 1 if by_age else (1, 2)
    total, count = np.nansum(by_cell, axis=axes), (~np.isnan(by_cell)).sum(axis=axes)
    with np.errstate(invalid="ignore"):
        return (weights @ total) / (weights @ count)


def life_outcomes(
    values: Values,
    fitted: Values,
    draws: int,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """True outcomes at ages 22 to 55 for each row of cell weights, from `count` lives a cell."""
    life = histories.whole_lives(values, draws, count, rng)[..., 1:]
    outcomes = _by_year(life) | _over_life(values, fitted, life)
    return pd.DataFrame({name: _means(outcome, weights) for name, outcome in outcomes.items()})


@dataclass(frozen=True)
class VolunteeringScenario(Scenario):
    """Attributes:
    values: With the policy's changes.
    fitted: Without them.
    draws: Of next year's shocks, when she looks ahead.
    women: Each one's `id`, `education` and first `age`, with the policy's changes.
    type_shares: [types, women], given her education and age without those changes.
    """

    population: Population
    values: Values
    fitted: Values
    draws: int
    women: pd.DataFrame
    type_shares: np.ndarray
    first_year: int

    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        types = draw_categories(self.type_shares.T, rng.random(len(self.women)))
        return simulate.true_panel(self.values, self.draws, self.women, types, rng, self.first_year)

    def outcomes(self, rng: np.random.Generator, copies: int, by: Breakdown) -> pd.DataFrame:
        weights = by.shares @ cell_shares(self.type_shares, self.women["education"])
        count = copies * min(math.ceil(len(self.women) / at.CELLS), _LIVES_PER_CELL)
        if by.period is None:
            return life_outcomes(self.values, self.fitted, self.draws, weights, count, rng)
        life = histories.whole_lives(self.values, self.draws, count, rng)[..., 1:]
        ages = range(at.FIRST_AGE + 1, at.LAST_AGE + 1)
        means = {
            name: _means(x, weights, by_age=True).ravel() for name, x in _by_year(life).items()
        }
        return pd.DataFrame(means, pd.MultiIndex.from_product([range(len(weights)), ages]))
