import numpy as np
import pandas as pd
from small_models import HELD, TRIAL

import bayes_dcdp as dc
from bayes_dcdp.checks.misfit import missed_families

CELLS = pd.MultiIndex.from_tuples(
    [("share", "age", age) for age in range(40)]
    + [("transitions", "move", move) for move in range(2)]
    + [("rare", "age", age) for age in range(10)],
    names=["statistic", "axis", "position"],
)


def samples(rng):
    """Shares that move together, a small family, and events that few samples have."""
    shares = rng.normal(size=(101, 1)) + 0.5 * rng.normal(size=(101, 40))
    values = np.hstack([shares, rng.normal(size=(101, 2)), rng.poisson(0.05, (101, 10))])
    return pd.Series(values[0], CELLS), values[1:]


def test_a_true_model_rarely_fails_and_one_missed_family_is_enough():
    rng = np.random.default_rng(0)
    assert sum(bool(missed_families(*samples(rng))) for _ in range(100)) <= 3
    observed, simulated = samples(rng)
    observed.iloc[40:42] = 5
    assert missed_families(observed, simulated) == ["'transitions' by move"]


def test_persistence_that_the_model_lacks_is_seen_though_the_shares_fit():
    model = dc.DynamicModel(
        periods=range(8),
        states={"member": dc.State([0, 1], next=lambda x: x.chose("in"))},
        utility={"out": 0, "in": lambda x, p: p.taste - p.entry * (1 - x.member)},
        parameters={"taste": "Normal(0, 3)", "entry": "Normal(0, 5)"},
    )
    people = pd.DataFrame({"member": np.tile([0, 1], 100)})
    data = model.simulate({"taste": 1.5, "entry": 3.0, "discount": 0}, people=people, seed=0)
    fit = dc.sample(model, data, **TRIAL | {"fixed": HELD | {"entry": 0}})
    row = dc.check(fit).loc["Fit to the data"]
    assert not row["passed"] and "transitions" in row["verdict"] and "hazard" in row["verdict"]
