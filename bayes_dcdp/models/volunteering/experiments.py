"""Table 13's experiments."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.models.volunteering import coefficients, histories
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


def cell_weights(values: Values, women: pd.DataFrame) -> np.ndarray:
    shares = coefficients.women_shares(values, women)
    return (shares @ np.eye(3)[women["education"]]).T.ravel() / len(women)


def life_outcomes(
    values: Values, draws: int, weights: np.ndarray, count: int, rng: np.random.Generator
) -> pd.Series:
    """True outcomes at ages 22 to 55, from `count` lives in each cell. Sums are discounted to 22."""
    life = histories.whole_lives(values, draws, count, rng)[..., 1:]
    state = life[at.EMPLOYMENT]
    married = life[at.MARRIED]
    years = values["discount"] ** np.arange(at.AGES - 1)

    def mean(by_year: np.ndarray) -> float:
        return float(by_year.reshape(at.CELLS, -1).mean(axis=1) @ weights)

    giving, earnings = np.isin(state, [1, 4, 5]), np.exp(life[at.WAGE]) * (state > 1)
    care = values["child_cost"][-1] * (life[at.YOUNG] + values["older_child_cost"] * life[at.OLD])
    with np.errstate(invalid="ignore", divide="ignore"):
        husbands = np.divide(mean(np.exp(life[at.HUSBAND]) * married), mean(married))
        accepted = np.divide(mean(earnings), mean(state > 1))
    found = {
        "share volunteering": mean(giving),
        **{f"share {name}": mean(state == k) for k, name in enumerate(STATES)},
        "share married": mean(married),
        "children": mean(life[at.STOCK]),
        "husband's wage ($)": husbands,
        "accepted wage ($)": accepted,
        "lifetime earnings ($)": mean(earnings @ years),
        "lifetime utility": mean(life[at.VALUE] @ years),
        "lifetime childcare for volunteering ($)": mean(giving * care @ years),
    }
    return pd.Series(found)
