"""Table 6: the paper's experiments, and our figures beside its own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.work_marriage.published import MEAN_MANUFACTURING_WAGE

_COLUMNS = {
    "never married": 0.03,
    "never divorced, if married": 0.03,
    "never remarried, if divorced": 0.03,
    "years worked through 35": 0.3,
    # The paper does not say whose median it prints, so it is set against both.
    "median age at marriage, if married": 0.5,
    "median age at marriage, all women": 0.5,
}  # With the gap beyond which we call a figure a miss.
_TABLE_6 = {
    "baseline": [0.07, 0.47, 0.43, 9.9, 21],
    "own_earnings": [0.05, -0.02, 0.03, 2.5, 1],
    "husband_earnings": [-0.05, 0.09, -0.06, -2.6, -1],
    "education": [0.00, 0.09, 0.00, -0.2, 1],
    "nonwhite": [0.23, -0.17, 0.18, 0.1, 5],
    "experience_return": [0.06, -0.06, 0.06, 2.7, 1],
    "offer_rate": [0.05, 0.05, 0.10, 0.4, 1],
}


def representative(lives: int) -> pd.DataFrame:
    """White, outside the South, with 12 years of schooling, starting at 18."""
    woman = {"age": 18, "education": 12, "nonwhite": 0, "south": 0}
    return pd.DataFrame(woman | {"manufacturing_wage": MEAN_MANUFACTURING_WAGE}, index=range(lives))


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


def replication(model: Model, lives: int = 200_000) -> pd.DataFrame:
    problem = model.bind(model.simulate(model.published(), n=20, seed=0))
    values, women = as_values(problem.parameters, model.published()), representative(lives)
    policies = {"baseline": Policy(), **model.policies()}
    found = {}
    for name in _TABLE_6:
        scenario = problem.scenarios(replace(policies[name], people=women))(values)
        found[name] = scenario.outcomes(
            np.random.default_rng(0), 1, Breakdown.whole(scenario.population)
        ).iloc[0]
    rows = []
    for name, printed in _TABLE_6.items():
        for (column, slack), paper in zip(_COLUMNS.items(), [*printed, printed[-1]]):
            if name == "baseline":
                # The level is printed at the start of age 35, the changes at its end.
                column = column.replace("through", "before")
                target, computed = f"Table 6, baseline: {column}", found[name][column]
            else:
                target = f"Table 6, {name}: change in {column}"
                computed = found[name][column] - found["baseline"][column]
            rows.append((target, paper, computed, slack, ""))
    return targets(rows)
