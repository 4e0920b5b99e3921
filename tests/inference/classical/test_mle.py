import warnings

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.special import expit
from small_models import (
    HELD,
    TRAINING_TRUTH,
    TRIAL,
    assert_recovers,
    choices,
    logit,
    trainees,
    training,
)

import bayes_dcdp as dc


def static(utility, **parameters):
    return training(utility={"work": 0, "train": utility}, parameters=parameters)


def test_recovery(data):
    assert_recovers(dc.mle(training(), data), TRAINING_TRUTH)


def test_the_three_standard_errors_are_a_logits(data):
    model = static(
        lambda x, p: p.taste + p.money * x.fee, taste="Normal(0, 5)", money="Normal(0, 5)"
    )
    table = dc.mle(model, data, fixed={"discount": 0}).table
    design = np.column_stack([np.ones(len(data)), data["fee"]])
    odds = expit(design @ table["mle"])
    scores = design * ((data["choice"] == "train") - odds).to_numpy()[:, None]
    bread = np.linalg.inv(design.T @ (design * (odds * (1 - odds))[:, None]))
    clusters = pd.DataFrame(scores).groupby(data["id"]).sum().to_numpy()
    assert np.abs(scores.sum(axis=0)).max() < 1e-2
    covariances = [bread, np.linalg.inv(scores.T @ scores), bread @ clusters.T @ clusters @ bread]
    np.testing.assert_allclose(
        table.iloc[:, 1:].T, [np.sqrt(np.diag(c)) for c in covariances], rtol=1e-5
    )


def test_a_singular_hessian_is_reported_and_its_errors_withheld(data):
    model = static(
        lambda x, p: p.a + p.b + p.money * x.fee,
        a="Normal(0, 5)",
        b="Normal(0, 5)",
        money="Normal(0, 5)",
    )
    with pytest.warns(dc.FitWarning, match="singular.*a, b,"):
        table = dc.mle(model, data, fixed={"discount": 0}).table
    assert table["mle_se"].isna().tolist() == [True, True, False]


def test_a_maximum_at_infinity_is_reported(data):
    model = static(
        lambda x, p: p.taste + p.money * (x.fee == 2), taste="Normal(0, 5)", money="Normal(0, 5)"
    )
    separated = data.assign(choice=data["choice"].mask(data["fee"] == 2, "work")).drop(
        columns="skill"
    )
    with pytest.warns(dc.FitWarning, match="singular.*money"):
        assert np.isnan(
            dc.mle(model, separated, fixed={"discount": 0}).table.loc["money", "mle_se"]
        )


def test_a_boundary_is_reported(data):
    model = static(
        lambda x, p: p.taste + p.money * x.fee, taste="Normal(0, 5)", money="HalfNormal(1)"
    )
    with pytest.warns(dc.FitWarning, match="boundary in money"):
        table = dc.mle(model, data, fixed={"discount": 0}).table
    assert table["mle_se"].isna().tolist() == [False, True]


def test_distinct_local_maxima_are_reported(data):
    model = static(
        lambda x, p: 0.3 - pt.square(p.a) * x.fee + 0.1 * p.a,
        a=dc.Parameter("Normal(0.3, 1)", weak=True),
    )
    with pytest.warns(dc.FitWarning, match="2 distinct local maxima"):
        maxima = dc.mle(model, data, fixed={"discount": 0}).maxima
    assert maxima["a"].prod() < 0 and maxima["loglik"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"discont": 0.9}, "Did you mean 'discount'"),
        ({"discount": 1.2}, "from 0 to 1"),
        ({"money": [1, 2]}, "one number"),
        ({"money": np.nan}, "finite"),
        (TRAINING_TRUTH, "Every parameter is fixed"),
    ],
)
def test_bad_fixed_values(fixed, message):
    with pytest.raises(dc.InputError, match=message):
        dc.mle(
            training(), training().simulate(TRAINING_TRUTH, people=trainees(3), seed=0), fixed=fixed
        )


def test_it_leaves_a_start_at_which_a_parameter_has_no_effect():
    works = np.arange(200) % 10 < 7
    model = logit(lambda x, p: pt.maximum(p.a - 1, 0), {"a": "Normal(0, 3)"})
    estimate = dc.mle(model, choices(works), fixed=HELD, starts=1)
    assert estimate.params["a"] == pytest.approx(1 + np.log(7 / 3), abs=1e-4)
    mode = dc.sample(model, choices(works), **TRIAL).summary().at["a", "mean"]
    assert mode == pytest.approx(estimate.params["a"], abs=0.15)


def test_it_leaves_the_saddle_of_a_product():
    z = np.arange(400) % 2
    works = np.arange(400) // 2 % 10 < np.where(z, 9, 7)
    model = logit(lambda x, p: p.a * (p.b + p.a * x.z), ["a", "b"], ["z"])
    estimate = dc.mle(model, choices(works, z=z), fixed=HELD, starts=1)
    assert estimate.params["a"] * estimate.params["b"] == pytest.approx(np.log(7 / 3), abs=1e-3)


def test_the_error_at_a_kink_comes_from_the_curvature_beside_it():
    """The score is +1 just below a = 0 and −1 just above, and the information is 100."""
    z, works = np.repeat([0, 1], [400, 2]), np.r_[np.arange(400) % 2, 0, 0]
    model = logit(lambda x, p: (1 - x.z) * p.a + x.z * abs(p.a), {"a": "Normal(1, 3)"}, ["z"])
    with warnings.catch_warnings(action="ignore"):
        table = dc.mle(model, choices(works, z=z), fixed=HELD, starts=1).table
    assert table.loc["a", ["mle", "mle_se"]].tolist() == pytest.approx([0, 0.1], abs=1e-3)
