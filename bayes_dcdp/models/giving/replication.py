"""Table 14 and the experiment of Section 5.3, on our invented menu and people."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.scenario import Breakdown

_COPIES, _PAPERS_PEOPLE = 10, 3512
_STATISTICS = ["donors", "median gift ($)", "mean gift ($)"]
_TABLE_14 = {  # The paper's simulated rows.
    "ballet": [326, 468, 685.46],
    "symphony": [460, 550, 1567.30],
    "city_theater": [376, 250, 484.62],
    "conservancy": [820, 250, 767.67],
    "opera": [360, 500, 1148.01],
    "phipps": [606, 147, 373.97],
    "carnegie": [795, 950, 1502.82],
    "childrens_museum": [110, 235, 563.40],
    "public_theater": [728, 290, 736.03],
    "zoo": [415, 250, 653.80],
}


def replication(model: Any) -> pd.DataFrame:
    """`model` has the paper's likelihood, in which a person may give nothing."""
    problem = model.bind(model.simulate(model.published(), n=_COPIES * _PAPERS_PEOPLE, seed=0))
    ours = problem.summarise(problem.data)
    rows = []
    for column, statistic in enumerate(_STATISTICS):
        for charity, printed in _TABLE_14.items():
            computed = ours[statistic, "charity", charity] / (_COPIES if column == 0 else 1)
            note = "not replicable: our menu and donors are invented"
            target = f"Table 14, simulated {statistic}: {charity}"
            rows.append((target, printed[column], computed, note))

    def outcomes(policy: Policy) -> pd.Series:
        scenario = problem.scenarios(policy)(as_values(problem.parameters, model.published()))
        everyone = Breakdown.whole(scenario.population)
        return scenario.outcomes(np.random.default_rng(0), 1, everyone).iloc[0] / _COPIES

    before, after = outcomes(Policy()), outcomes(model.policies()["carnegie_drops_dinners"])
    for name in before.filter(like="carnegie").index:
        note = f"from {before[name]:,.1f}; the paper poses this experiment and prints no answer"
        target = f"Section 5.3, carnegie drops dinners: change in {name}"
        rows.append((target, np.nan, after[name] - before[name], note))
    return pd.DataFrame(rows, columns=["target", "paper", "computed", "note"])
