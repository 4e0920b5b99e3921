import numpy as np
import pandas as pd

import bayes_dcdp as dc
from bayes_dcdp.models.welfare.decisions import decision_rule


def test_probabilities_are_the_simulators_shares():
    model = dc.models.Welfare(accuracy="fine")
    woman = {"children": 2, "experience": 1, "previous_choice": "home", "schooling": 11}
    states = pd.DataFrame(
        {"age": [32, 29], **woman, "benefit_base": 2500, "benefit_per_child": 900}
    )
    params = model.published()
    # Everyone is of the first type.
    params["type_logit"] = np.where(params["type_logit"].index.str.endswith("constant"), -50, 0)
    table = decision_rule(model, states)(params).query("type == 1")
    people = states.loc[states.index.repeat(20_000)].assign(last_age=lambda rows: rows["age"])
    lives = model.simulate(params, people=people, seed=0)
    shares = lives.groupby("age")["choice"].value_counts(normalize=True)
    expected = table.set_index(["age", "choice"])["probability"]
    assert (expected > 0.05).sum() >= 4
    np.testing.assert_allclose(shares.reindex(expected.index, fill_value=0), expected, atol=0.012)
