import numpy as np
import pytest
from small_models import QUICK, trainees, training

import bayes_dcdp as dc


@pytest.mark.filterwarnings("ignore::bayes_dcdp.FitWarning")
def test_a_time_preference_with_no_upper_bound_is_profiled_in_its_own_units():
    unbounded = {"discount": dc.Parameter("LogNormal(0, 0.5)", upper=np.inf)}
    model, fixed = training().with_options(parameters=unbounded), {"taste": -1.0}
    data = model.simulate(fixed | {"money": 1.0, "discount": 1.1}, people=trainees(300), seed=0)
    fit = dc.sample(model, data, fixed=fixed, **QUICK | {"chains": 1})
    assert [f.passed for f in fit.findings if f.topic == "Prior volume"] == [True]
    curve, row = dc.profile(fit, "discount"), fit.summary().loc["discount"]
    assert abs(curve["mass"] @ curve.index - row["mean"]) < 0.35 * row["sd"]
