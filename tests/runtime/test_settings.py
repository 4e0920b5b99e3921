import inspect
import threading

import numpy as np
import pytensor
import pytensor.tensor as pt
from small_models import TRAINING_TRUTH, training

import bayes_dcdp as dc
from bayes_dcdp.runtime.settings import entry_point

SINGLE = {"floatX": "float32", "cast_policy": "custom", "warn_float64": "raise"}


def results(data):
    utility = {
        "work": lambda x, p: p.money * pt.log(pt.constant(0.1) + x.skill),
        "train": lambda x, p: p.taste - p.money * 0.3 * x.fee,
    }
    model = training(
        utility=utility, parameters={"money": "Gamma(2.1, 1.3)", "taste": "Normal(0, 5)"}
    )
    few = data[data["id"] <= 100]
    fit = dc.sample(
        model, few, fixed={"discount": 0.8}, draws=20, tune=20, chains=1, seed=1, progress=False
    )
    return np.r_[model.loglik(TRAINING_TRUTH, few), fit.summary()["mean"]]


def test_the_users_settings_change_no_result_and_stay_as_they_were(data):
    with pytensor.config.change_flags(**SINGLE):
        found = results(data)
        assert {name: getattr(pytensor.config, name) for name in SINGLE} == SINGLE
        assert pt.vector().dtype == "float32"
    assert pt.vector().dtype == "float64"
    np.testing.assert_array_equal(found, results(data))


def test_whatever_is_given_a_model_a_fit_or_a_prior_is_an_entry_point():
    without_graphs = {"read", "compare", "influence", "paper_priors"}
    exported = {name: getattr(dc, name) for name in dc.__all__ if name not in without_graphs}
    functions = [item for item in exported.values() if inspect.isfunction(item)]
    functions += [dc.Fit.predict, dc.JointPrior.to_pymc, dc.models.Giving.simulate]
    functions += [dc.DynamicModel.loglik]
    assert [f.__qualname__ for f in functions if not hasattr(f, "__wrapped__")] == []


def test_a_call_that_ends_leaves_the_settings_to_one_that_goes_on():
    began, first_ended, seen = threading.Event(), threading.Event(), []

    @entry_point
    def second():
        began.set()
        first_ended.wait(30)
        seen.append(pytensor.config.floatX)

    thread = threading.Thread(target=second)
    with pytensor.config.change_flags(**SINGLE):
        entry_point(lambda: (thread.start(), began.wait(30)))()
        first_ended.set()
        thread.join()
        assert [*seen, pytensor.config.floatX] == ["float64", "float32"]
