"""Table 6: its experiments, and the outcomes that it reports."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.engine.simulation.scenarios import Solved
from bayes_dcdp.models.work_marriage.histories import in_data_columns
from bayes_dcdp.models.work_marriage.women import representative

LAST_AGE = 35  # Where Table 6 takes stock.


def table_6(structural: bool) -> dict[str, Policy]:
    """Only the structural form can say what a change in earnings does."""
    changes = {
        "education": Policy(covariates={"education": lambda e: e + 1, "age": lambda a: a + 1}),
        "nonwhite": Policy(covariates={"nonwhite": 1}),
        "offer_rate": Policy(options={"offer_scale": 0.75}),
    }
    if structural:
        changes |= {
            "own_earnings": Policy(parameters={"earnings[baseline]": lambda w: w + 1}),
            "husband_earnings": Policy(parameters={"husband_earnings[baseline]": lambda w: w + 1}),
            "experience_return": Policy(parameters={"earnings[experience]": lambda r: 1.25 * r}),
        }
    women = representative(4000)
    return {name: replace(policy, people=women) for name, policy in changes.items()}


def life_at_35(
    scenario: Solved, rng: np.random.Generator, copies: int, by: Breakdown
) -> pd.DataFrame:
    """The columns of Table 6, over all copies of lives that run from leaving school to 35.

    A policy calls this several times at each draw, so it keeps to NumPy.
    """
    lives = in_data_columns(scenario.copies(rng, copies, outcomes=False))
    ids, age, work, married = (lives[name].to_numpy() for name in ("id", "age", "work", "married"))
    is_first = np.r_[True, (ids[1:] != ids[:-1]) | (np.diff(age) != 1)]
    first = np.flatnonzero(is_first)
    change = married - np.where(is_first, 0, np.roll(married, 1))
    weddings, divorces = (np.add.reduceat(1 * (change == way), first) for way in (1, -1))
    married_at = np.minimum.reduceat(np.where(married == 1, age, LAST_AGE + 1), first)
    women = pd.DataFrame({"id": ids[first]})
    (group,), weight = by.cells(women), by.population.weight_of(women)
    groups, everyone = np.unique(group), np.ones(len(first), dtype=bool)

    def mean(values: np.ndarray, among: np.ndarray = everyone) -> np.ndarray:
        total, size = (np.bincount(group, weight * among * x)[groups] for x in (values, 1))
        return total / np.where(size > 0, size, np.nan)

    def median(among: np.ndarray) -> list[float]:
        return [
            float(np.quantile(married_at[at], 0.5, weights=weight[at], method="inverted_cdf"))
            if at.any()
            else np.nan
            for at in among & (group == groups[:, None])
        ]

    return pd.DataFrame(
        {
            "never married": mean(weddings == 0),
            "never divorced, if married": mean(divorces == 0, weddings > 0),
            "never remarried, if divorced": mean(weddings == 1, divorces > 0),
            "years worked before 35": mean(np.add.reduceat(work * (age < LAST_AGE), first)),
            "years worked through 35": mean(np.add.reduceat(work, first)),
            "median age at marriage, if married": median(weddings > 0),
            "median age at marriage, all women": median(everyone),
        },
        groups,
    )
