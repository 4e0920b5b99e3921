"""What is declared is what is used, whatever the names and Python types."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from small_models import TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc


def declared(name, given, **changes):
    model = training(parameters=training().parameters | {name: given}, **changes)
    return model.all_parameters[name]


@pytest.mark.parametrize(
    ("name", "given", "bounds"),
    [
        ("discount", dc.Parameter("Beta(2, 2)", lower=0.9, upper=0.99), (0.9, 0.99)),
        ("discount", "Uniform(0.9, 0.99)", (0.9, 0.99)),
        ("discount", dc.Parameter("Normal(0.9, 0.1)", lower=0.5), (0.5, 1)),
        ("discount", "LogNormal(0, 1)", (0, 1)),
        ("present_bias", "Uniform(0.2, 1.5)", (0.2, 1.5)),
        ("present_bias", dc.Parameter("Normal(1, 1)", upper=2), (0, 2)),
        ("naivety", dc.Parameter("Normal(0.5, 1)"), (0, 1)),
        ("misclassification", "Uniform(0.1, 0.2)", (0.1, 0.2)),
        ("misclassification", dc.Parameter("Beta(1, 9)"), (0, 0.5)),
    ],
)
def test_bounds_of_added_parameters(name, given, bounds):
    parameter = declared(name, given, agent="partly_naive", misclassification=True)
    assert parameter.bounds == [bounds]
    assert parameter.start is None or bounds[0] < parameter.start < bounds[1]


def test_an_estimate_keeps_to_the_declared_bounds(data):
    discount = dc.Parameter("Beta(2, 2)", lower=0.9, upper=0.99)
    model = training(parameters=training().parameters | {"discount": discount})
    assert 0.9 <= dc.mle(model, data, fixed={"money": 1.0}, starts=1).params["discount"] <= 0.99


def test_flags_of_added_parameters():
    two = {"types": dc.Types(2)}
    assert declared("discount", dc.Parameter("Beta(2, 2)")).neutral
    assert declared("discount", dc.Parameter("Beta(2, 2)", by_type=True), **two).neutral
    assert not declared("discount", dc.Parameter("Beta(2, 2)", neutral=False)).neutral
    assert declared("type_shares", dc.Parameter("Dirichlet(5)"), **two).labels == ("type1", "type2")
    varying = {
        "money": dc.Parameter(by_type=True),
        "taste": dc.Parameter(by_type=True, ordered=True),
    }
    parameters = training(parameters=varying, **two).all_parameters
    assert parameters["taste"].ordered and not parameters["money"].ordered


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"discount": dc.Parameter(upper=1.1)}, "periods": None}, "from 0 to 1"),
        ({"parameters": {"discount": dc.Parameter(labels=["a", "b"])}}, "is a scalar"),
        ({"parameters": {"type_shares": "Beta(2, 2)"}, "types": dc.Types(2)}, "Dirichlet"),
        ({"parameters": {"type_logit": "Normal(0, 1)"}, "types": dc.Types(2)}, "rename"),
        ({"parameters": {"draw": "Normal(0, 1)"}}, "'draw'"),
        ({"covariates": ["Skill"]}, "one column"),
        ({"covariates": [""]}, "text as names"),
        ({"choice": "id"}, "used twice"),
        ({"outcomes": {"choices": dc.Outcome(0, 1)}}, "reserved"),
        ({"utility": {"work": 0, 1: 0}}, "all numbers"),
        ({"periods": 6}, "range"),
        ({"periods": [0.5, 1.5]}, "whole numbers"),
        ({"periods": range(10**30)}, "too large"),
        ({"types": 2}, "dc.Types"),
        ({"offers": [dc.Offer("work", 0.5)] * 40}, "offers"),
    ],
)
def test_refused_when_declared(changes, message):
    with pytest.raises(dc.InputError, match=message):
        training(**changes)


@pytest.mark.parametrize(
    "absurd",
    [
        lambda: dc.State(range(10**30)),
        lambda: dc.models.Replacement(bins=10**7),
        lambda: dc.models.Replacement(max_usage=10**7),
        lambda: training(covariates=[]).simulate(TRAINING_TRUTH, n=10**12),
        lambda: training(periods=None).simulate(TRAINING_TRUTH, people=trainees(1), periods=10**9),
    ],
)
def test_absurd_sizes_are_refused(absurd):
    with pytest.raises(dc.InputError, match=r"too large|whole number from"):
        absurd()


def test_numpy_and_pandas_values_work_as_plain_ones(data):
    def model(periods, values, start, names, odds, flag):
        return training(
            periods=periods,
            covariates=names,
            states={
                "skill": dc.State(values, start=start, next=lambda x: x.skill + x.chose("train"))
            },
            shocks={"luck": dc.Shock([0, 1], odds, observed=flag)},
            misclassification=flag,
        )

    plain = model([0, 1, 2, 3, 4, 5], range(7), 0, ["fee"], [0.3, 0.7], True)
    odds = pd.Series({1: 0.7, 0: 0.3})
    fancy = model(
        np.arange(6.0), pd.Series(range(7)), np.int8(0), np.array(["fee"]), odds, np.True_
    )
    values = TRAINING_TRUTH | {"misclassification": 0.1}
    lucky = data[:60].drop(columns="skill").assign(luck=1)
    np.testing.assert_allclose(fancy.loglik(values, lucky), plain.loglik(values, lucky))
    assert dc.State(np.linspace(0, 1, 11), start=0.3).start == pytest.approx(0.3)


def test_a_model_cannot_be_changed():
    periods, covariates, choices = [0, 1], ["fee"], ["work"]
    model = training(periods=periods, covariates=covariates, offers=[dc.Offer(choices, 0.5)])
    for given in (periods, covariates, choices):
        given.append(2)
    assert (model.periods, model.covariates) == (range(2), ("fee",))
    assert model.offers[0].choices == ("work",)
    for part in (model.utility, model.states, model.parameters, model.all_parameters):
        with pytest.raises(TypeError, match="with_options"):
            part["new"] = 0
    with pytest.raises(AttributeError):
        dc.models.Replacement().bins = 5


def test_plain_pickle_carries_lambdas(data):
    model = training(feasible={"work": lambda x: x.skill < len(model.periods) + 1})
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin.loglik(TRAINING_TRUTH, data).equals(model.loglik(TRAINING_TRUTH, data))
    policy = dc.Policy(covariates={"fee": lambda fee: fee / 2})
    buses = dc.models.Replacement(bins=30)
    states, policy, buses = pickle.loads(pickle.dumps((model.states, policy, buses)))
    assert (states["skill"].start, policy.covariates["fee"](4), buses.bins) == (0, 2, 30)


def test_a_choice_added_later_gets_a_code():
    model = dc.models.Replacement().with_options(utility={"idle": -5.0})
    assert model.choice_codes == [0, 1, 2]


def test_an_edited_built_in_model_keeps_its_options_and_takes_new_ones():
    terminal = ["scrap"]
    edited = dc.models.Replacement(bins=20).with_options(agent="naive")
    edited = edited.with_options(utility={"scrap": -3.0}, terminal=terminal)
    terminal.clear()
    assert edited.bins == 20 and edited.options() == {}
    wider = pickle.loads(pickle.dumps(edited)).with_options(bins=30)
    assert wider.bins == len(wider.states["state"].values) == 30
    assert (wider.agent, wider.terminal, wider.codes) == ("naive", ("scrap",), (0, 1, 2))
    game = dc.models.Entry().with_options(fit_transitions=True).with_options(firms=["a", "b"])
    assert list(game.players) == ["a", "b"] and game.fit_transitions


def test_a_subclass_without_options_of_its_own_merges_dictionaries_too():
    class Mine(dc.DynamicModel):
        pass

    model = Mine(utility={"a": 0, "b": 1}, states={}, parameters={}, periods=range(2))
    assert model.with_options(utility={"c": 2}).choices == ["a", "b", "c"]
