"""Figures 2 and 4: labour supply and wages at each age, in the life cycle and in a survey."""

import numpy as np
import pandas as pd

from bayes_dcdp.models.labour_supply.life_cycle import survey_statistics as statistics
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.moments import by_age_and_node
from bayes_dcdp.models.labour_supply.life_cycle.solve import checked_solution

AGES = range(statistics.YOUNGEST, statistics.OLDEST + 1)
OUTCOMES = [
    "participation",
    "hours",
    "log_wage",
    "log_wage_variance",
]  # The last three, of workers.
_INDEX = pd.MultiIndex.from_product([OUTCOMES, AGES], names=["outcome", "age"])


def of_life_cycle(inputs: Inputs, shape: Shape) -> pd.Series:
    """From the distribution of households, so without simulation noise."""
    solution = checked_solution(inputs, shape)
    households, workers, hours, log_wage = by_age_and_node(
        solution.world, solution.tallies, solution.shape
    )
    working = workers.sum(axis=1)
    mean_wage = (workers * log_wage).sum(axis=1) / working
    variance = (workers * (log_wage - mean_wage[:, None]) ** 2).sum(axis=1) / working
    outcomes = [working / households.sum(axis=1), hours.sum(axis=1) / working, mean_wage, variance]
    return pd.Series(np.concatenate(outcomes), _INDEX)


def of_survey(data: pd.DataFrame) -> pd.DataFrame:
    """Plain means by age, which mix cohorts. Those of too few rows are empty."""
    age, works = statistics.ages_of(data)[0], data["works"].to_numpy()
    log_wage = np.log(data["wage"])
    squares = (log_wage - log_wage.groupby(age).transform("mean")) ** 2
    outcomes = dict(zip(OUTCOMES, np.array([works, data["hours"], log_wage, squares], float)))
    means = (
        statistics.mean(outcomes[name], (age == at) & ((works == 1) | (name == "participation")))
        for name, at in _INDEX
    )
    return statistics.with_errors(means, data["household"]).set_axis(_INDEX)
