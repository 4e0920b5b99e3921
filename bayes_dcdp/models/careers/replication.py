"""The 1994 paper's choice shares and tuition effects beside ours."""

from collections.abc import Mapping

import pandas as pd

from bayes_dcdp.core.summaries import targets
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.models.careers.published import EFFECTS, SHARES, SUBSIDIES

PEOPLE = 100_000
# Gaps that count as a miss. Our own simulation error is about 0.002 and 0.02.
SHARE_SLACK, EFFECT_SLACK = 0.02, 0.2


def replication(models: Mapping[str, DynamicModel]) -> pd.DataFrame:
    rows, note = [], f"{PEOPLE:,} simulated people"
    for version, model in models.items():
        params = model.published()
        lives = model.simulate(params, PEOPLE, seed=0)
        for period, paper in SHARES[version].items():
            chosen = lives.loc[lives["period"] == period, "choice"]
            for choice, share in zip(model.choices, paper):
                target = f"{version}: share in {choice} in period {period}"
                rows.append((target, share, (chosen == choice).mean(), SHARE_SLACK, note))
        before, subsidy = lives["choice"].value_counts(), SUBSIDIES[version]
        lives = model.simulate(params | {"college": params["college"] - subsidy}, PEOPLE, seed=0)
        change = (lives["choice"].value_counts() - before) / PEOPLE
        for choice, effect in zip(["school", "a", "b"], EFFECTS[version]):
            target = f"{version}: effect of a ${subsidy:,} subsidy on years in {choice}"
            rows.append((target, effect, change[choice], EFFECT_SLACK, note))
    return targets(rows)
