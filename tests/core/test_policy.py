import numpy as np
import pandas as pd
import pytest
from small_models import TRAINING_TRUTH, training

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.results.counterfactual import outcomes_at

PEOPLE = pd.DataFrame({"id": [10, 20, 30], "fee": [1.0, 2.0, 3.0]})
ROWS = PEOPLE.loc[[2, 2, 0, 1, 1]].reset_index(drop=True)


def changed(change, **others):
    return dc.Policy(covariates={"fee": change}, **others).change_data(PEOPLE, ["fee"])["fee"]


@pytest.mark.parametrize(
    "change",
    [
        ROWS.set_index("id")["fee"] / 2,
        {30: 1.5, 10: 0.5, 20: 1.0},
        lambda fee: fee[::-1] / 2,
        np.array([0.5, 1.0, 1.5]),
    ],
)
def test_values_reach_the_right_people(change):
    assert changed(change).tolist() == [0.5, 1.0, 1.5]


def test_a_column_of_the_policys_own_people_is_aligned():
    assert changed(PEOPLE["fee"][::-1] / 2, people=PEOPLE).tolist() == [0.5, 1.0, 1.5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (ROWS["fee"], "cannot be matched"),
        (PEOPLE["fee"], "cannot be matched"),
        (ROWS["fee"].to_numpy(), "5 values"),
        ({10: 1, 20: 2}, "no value for 30"),
        (pd.Series([1, 2], index=pd.Index([10, 10], name="id")), "several values"),
    ],
)
def test_values_that_cannot_be_matched_are_refused(change, message):
    with pytest.raises(dc.InputError, match=message):
        changed(change)


def test_a_policy_keeps_its_own_copies():
    changes, people = {"fee": [1, 2, 3]}, PEOPLE.copy()
    policy = dc.Policy(covariates=changes, people=people, parameters=pd.Series({"money": 2.0}))
    changes["fee"].append(4)
    people.loc[0, "fee"] = 9
    assert policy.covariates == {"fee": (1, 2, 3)} and policy.parameters == {"money": 2.0}
    assert policy.people.equals(PEOPLE)


@pytest.mark.parametrize("start", [None, 2])
def test_a_state_that_never_changes_is_changed_like_a_covariate(data, start):
    data = data.query("fee == 2")
    states = training().states | {"fee": dc.State(range(3), start=start)}
    rows = data if start is None else data.drop(columns="fee")
    policy = dc.Policy(covariates={"fee": lambda fee: fee - 2})
    values = as_values(training().all_parameters, TRAINING_TRUTH)
    found = outcomes_at(training(covariates=[], states=states).bind(rows), policy, values)
    expected = outcomes_at(training().bind(data), policy, values)
    pd.testing.assert_series_equal(found.drop("mean fee"), expected)


def test_a_parameter_whose_length_the_policy_changes_must_be_set():
    model = dc.models.Replacement()
    values = as_values(model.all_parameters, model.published())
    longer = model.with_options(max_usage=3).all_parameters
    with pytest.raises(dc.InputError, match="'usage' from 3 to 4"):
        dc.Policy().change_values(longer, values)
    changed = dc.Policy(parameters={"usage": [0.25] * 4}).change_values(longer, values)
    assert changed["usage"].tolist() == [0.25] * 4 and changed["discount"] == 0.9999
