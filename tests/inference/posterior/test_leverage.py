"""Errors when survey weights give a few people much of the information."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from small_models import HELD, QUICK, choices, logit, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.core.first_step import binary_first_step

pytestmark = pytest.mark.filterwarnings("ignore:People are weighted")


def test_a_group_that_two_people_stand_for_has_the_error_of_two_people():
    """Each works in one year of two, in a sample whose effective size is large."""
    model = logit(lambda x, p: p.a * (1 - x.z) + p.b * x.z, ["a", "b"], ["z"], periods=range(2))
    person = np.arange(600)
    columns = {"z": 1 * (person < 3), "w": np.where(person < 2, 20, 1)}
    years = [choices(works, **columns) for works in (person >= 0, person % 3 == 2)]
    data = pd.concat([years[0], years[1].assign(period=1)])
    table = dc.mle(model, data, fixed=HELD, weights="w", starts=1).table
    # Their scores are nearly 0, and the sandwich gives 0.06. Four choices give a variance of 1,
    # of which a leverage of a half restores half.
    assert table.at["b", "mle_se"] == pytest.approx(0.5**0.5, rel=0.05)
    fit = dc.sample(model, data, fixed=HELD, weights="w", **QUICK)
    assert fit.summary().at["b", "sd"] == pytest.approx(0.74, rel=0.25)


def test_someone_who_alone_decides_a_parameter_keeps_her_leverage():
    model = logit(lambda x, p: p.a * (1 - x.z) + p.b * x.z, ["a", "b"], ["z"], periods=range(2))
    person = np.arange(300)
    columns = {"z": 1 * (person == 0), "w": np.where(person == 0, 5, 1)}
    years = [choices(works, **columns) for works in (person >= 0, person % 3 == 2)]
    data = pd.concat([years[0], years[1].assign(period=1)])
    fit = dc.sample(model, data, fixed=HELD, weights="w", **QUICK)
    # Two choices give a variance of 2. Weighted alone, they would give a fifth of that.
    assert fit.summary().at["b", "sd"] == pytest.approx(2**0.5, rel=0.25)


def test_a_curved_ridge_is_not_taken_for_leverage():
    """Pay and patience trade off along a curve. Nearly equal weights must change little."""
    model = training(
        utility={
            "work": lambda x, p: p.pay * x.skill,
            "train": lambda x, p: p.pay * x.skill - x.fee + p.taste,
        },
        parameters=dict.fromkeys(["pay", "taste"], "Normal(0, 3)"),
    )
    truth = {"pay": 0.5, "taste": -1, "discount": 0.8}
    data = model.simulate(truth, people=trainees(400), seed=0)
    plain = dc.mle(model, data, starts=1).table
    weighted = dc.mle(model, data.assign(w=100 + data["id"] % 2), weights="w", starts=1).table
    np.testing.assert_allclose(weighted["mle_se"], plain["se_sandwich"], rtol=0.02)


@pytest.mark.parametrize("estimator", [dc.mle, dc.sample])
def test_weights_that_leave_three_people_are_refused(estimator):
    data = choices(np.arange(400) % 2, w=np.where(np.arange(400) < 3, 1e4, 1))
    with pytest.raises(dc.InputError, match=r"count as 3.1"):
        estimator(logit(lambda x, p: p.a, ["a"]), data, fixed=HELD, weights="w")


def test_a_first_step_allows_for_leverage_too():
    """As above: two heavy women decide a coefficient, and each has one birth in two years."""
    person = np.repeat(np.arange(600), 2)
    weights = pd.Series(np.where(np.arange(600) < 2, 20.0, 1.0))
    problem = SimpleNamespace(
        ids=weights.index, data=pd.DataFrame({"id": person}), survey_weights=weights, notes=[]
    )
    design, births = np.c_[person >= 2, person < 2].astype(float), np.arange(1200.0) % 2
    step = binary_first_step(problem, "birth", "logit", person >= 0, design, births)
    assert step.covariance[1, 1] == pytest.approx(0.5) and not step.influence[:, 1].any()
