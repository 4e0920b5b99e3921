import numpy as np
import pytensor
import pytensor.tensor as pt
from small_models import TRAINING_TRUTH, training

import bayes_dcdp as dc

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
