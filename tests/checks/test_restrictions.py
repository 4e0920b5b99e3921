"""Tests of restrictions and of fit, against the textbook's formulas for a logit."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.special import expit
from small_models import HELD, QUICK, choices, logit, textbook_logit, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.checks.restrictions.reference import Limit

MODEL = logit(lambda x, p: p.a + p.b * x.z, "ab", ["z"])
TRUTH = {"money": 1.0, "taste": -1.0} | HELD


def mle(model, data, **named):
    return dc.mle(model, data, **{"fixed": HELD, "starts": 1} | named)


def bounded(lower=0):
    parameters = {"a": "Normal(0, 5)", "b": dc.Parameter("Normal(0, 5)", lower=lower)}
    return logit(lambda x, p: p.a + p.b * x.z, parameters, ["z"])


@pytest.fixture(scope="module")
def workers():
    rng = np.random.default_rng(1)
    z = rng.integers(0, 5, 500)
    return choices(rng.random(500) < expit(0.1 * z - 0.3), z=z, w=rng.choice([1, 6], 500))


@pytest.fixture(scope="module")
def estimate(workers):
    return mle(MODEL, workers)


def test_the_plain_tests_are_the_textbooks(workers, estimate):
    works = workers["choice"] == "work"
    (a, b), errors, _ = textbook_logit(works, workers["z"])
    logliks = [
        stats.bernoulli.logpmf(works, p).sum() for p in (expit(a + b * workers["z"]), works.mean())
    ]
    ratio, wald = 2 * (logliks[0] - logliks[1]), (b / errors[1]) ** 2
    smaller = mle(logit(lambda x, p: p.a, "a"), workers)
    for test, expected in [
        (dc.lr_test(estimate, {"b": 0}), ratio),
        (dc.lr_test(smaller, estimate), ratio),
        (dc.wald_test(estimate, {"b": 0}), wald),
        (dc.wald_test(estimate, lambda p: [p["b"], 2 * p["b"]]), wald),
    ]:
        assert test.statistic == pytest.approx(expected, rel=1e-3)
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, 1), rel=1e-3)
        assert test.degrees_of_freedom == 1 and "chi-square." in repr(test)


@pytest.mark.parametrize("test", [dc.lr_test, dc.wald_test])
def test_a_boundary_halves_the_p_value(workers, estimate, test):
    on_boundary = test(mle(bounded(), workers), {"b": 0})
    assert on_boundary.p_value == pytest.approx(test(estimate, {"b": 0}).p_value / 2, rel=0.01)
    assert test(mle(bounded(1), workers), {"b": 1}).p_value == 1


def test_a_hypothesis_may_leave_nothing_to_estimate(workers):
    alone = mle(bounded(), workers, fixed=HELD | {"a": -0.3})
    ratio = 2 * (alone.loglik - MODEL.loglik(HELD | {"a": -0.3, "b": 0}, workers).sum())
    assert dc.lr_test(alone, {"b": 0}).p_value == pytest.approx(stats.chi2.sf(ratio, 1) / 2)


def test_two_boundaries_have_the_known_mixture():
    both = np.arccos(-0.6) / (2 * np.pi)  # That neither estimate is on its bound.
    expected = 0.5 * stats.chi2.sf(4, 1) + both * stats.chi2.sf(4, 2)
    covariance = np.array([[4, -1.2], [-1.2, 1]])
    for wald in (False, True):
        p_value = Limit(np.array([1, -1]), covariance).p_value(4, wald)
        assert p_value == pytest.approx(expected, rel=0.02)


def test_a_weighted_ratio_is_divided_by_its_design_effect(workers):
    weights = (workers["w"] / workers["w"].mean()).to_numpy()
    _, hessian, sandwich = textbook_logit(
        workers["choice"] == "work", workers["z"], weights=weights
    )
    test = dc.lr_test(mle(MODEL, workers, weights="w"), {"b": 0})
    expected = stats.chi2.sf(test.statistic * (hessian[1] / sandwich[1]) ** 2, 1)
    assert test.p_value == pytest.approx(expected, rel=1e-3)


def test_present_bias_is_on_a_boundary_and_naivety_leaves_no_known_distribution():
    biased = training(agent="sophisticated")
    data = biased.simulate(TRUTH | {"present_bias": 0.7}, people=trainees(400), seed=0)
    test = dc.lr_test(mle(training(), data), mle(biased, data))
    assert "present_bias = 1" in test.title and "chi-bar-square" in test.reference
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    with pytest.raises(dc.InputError, match="no known distribution"):
        dc.wald_test(mle(training(agent="partly_naive"), data), {"present_bias": 1})


@pytest.mark.slow
def test_the_number_of_types_is_tested_by_simulation():
    one = logit(lambda x, p: p.a, "a", periods=range(4))
    by_type = {"a": dc.Parameter("Normal(0, 2)", by_type=True)}
    two = logit(lambda x, p: p.a, by_type, periods=range(4), types=dc.Types(2))
    data = two.simulate({"a": [-1, 1.5], "type_shares": [0.5, 0.5]} | HELD, n=150, seed=0)
    test = dc.lr_test(mle(one, data), mle(two, data), replications=19, starts=1)
    assert test.p_value == 0.05 and "bootstrap of 19 samples," in test.reference
    with pytest.raises(dc.InputError, match="lack the weights, clusters"):
        dc.lr_test(mle(one, data, cluster="id"), mle(two, data, cluster="id"))


def test_with_one_row_each_the_test_of_fit_is_pearsons(workers, estimate):
    by_z = workers["choice"].eq("work").groupby(workers["z"])
    predicted = expit(estimate.params["a"] + estimate.params["b"] * np.arange(5))
    pearson = (by_z.size() * (by_z.mean() - predicted) ** 2 / (predicted * (1 - predicted))).sum()
    test = dc.fit_test(estimate, by="z", copies=150)
    assert test.degrees_of_freedom == 3
    assert test.statistic**0.5 == pytest.approx(pearson**0.5, abs=0.25)  # 3 s.d. of simulation.
    np.testing.assert_allclose(test.cells["observed"].xs("work", level="choice"), by_z.mean())
    with pytest.raises(dc.InputError, match="Nothing is left"):
        dc.fit_test(estimate, copies=20)


def test_the_test_of_fit_sees_an_omitted_column(workers):
    data = workers.assign(town=np.where(workers["choice"] == "work", 1, workers["id"] % 2))
    assert dc.fit_test(mle(MODEL, data, weights="w"), by="town", copies=20).p_value < 1e-6


def test_what_cannot_be_tested(workers, estimate):
    for call, message in [
        (lambda: dc.wald_test(estimate, {"discount": 1}), "held fixed"),
        (lambda: dc.wald_test(estimate, lambda p: p["a"] == p["b"]), "not a comparison"),
        (lambda: dc.wald_test(mle(bounded(), workers), lambda p: p["b"]), "on a boundary"),
        (lambda: dc.lr_test(estimate, estimate), "neither restricts"),
        (lambda: dc.lr_test(estimate, mle(MODEL, workers[1:])), "same observations"),
        (lambda: dc.distance_test(estimate, {"b": 0}), "minimum_distance"),
        (lambda: dc.fit_test(estimate, by="id"), "over 300 cells"),
        (lambda: dc.bayes_factor(estimate, estimate), "classical estimate"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            call()


@pytest.mark.slow
def test_the_bayes_factor_and_a_probability_equal_quadrature(workers):
    """The slope's prior is cut off at 0, so it lacks its constant."""
    data = workers[:120]
    a, b = np.linspace(-3, 3, 301)[:, None], np.linspace(0, 1.5, 301)
    likelihood = np.ones((301, 301))
    for z, works in data["choice"].eq("work").groupby(data["z"]):
        likelihood *= stats.binom.pmf(works.sum(), len(works), expit(a + b * z))
    by_slope = integrate.trapezoid(likelihood * stats.norm.pdf(a, 0, 5), a[:, 0], axis=0)
    mass = integrate.cumulative_trapezoid(by_slope * stats.halfnorm.pdf(b, 0, 5), b, initial=0)

    settings = QUICK | {"draws": 600, "chains": 1}
    free = dc.sample(bounded(), data, fixed=HELD, **settings)
    held = dc.sample(MODEL, data, fixed=HELD | {"b": 0}, **settings)
    result = dc.bayes_factor(free, held)
    assert result["log_se"] < 0.05
    assert result["log"] == pytest.approx(np.log(mass[-1] / by_slope[0]), abs=3 * result["log_se"])
    result = dc.posterior_probability(free, lambda p: p["b"] < b[20])
    assert result["probability"] == pytest.approx(mass[20] / mass[-1], abs=3 * result["mc_se"])
    assert result["prior_probability"] == pytest.approx(stats.halfnorm.cdf(b[20], 0, 5), abs=0.006)
    with pytest.raises(dc.InputError, match="no draw"):
        dc.posterior_probability(free, lambda p: p["b"] == 0)


def test_priors_that_were_scaled_by_the_data_give_no_bayes_factor(fit):
    with pytest.raises(dc.InputError, match="neutral=False"):
        dc.bayes_factor(fit, fit)


def test_group_effects_are_fixed_effects_in_the_mle_and_pooled_in_the_posterior(workers):
    varies = {"a": dc.Varies(group="z", levels=range(5))}
    model, shares = logit(lambda x, p: p.a, "a", varies=varies), workers["choice"].eq("work")
    estimate, log_odds = mle(model, workers), special.logit(shares.groupby(workers["z"]).mean())
    np.testing.assert_allclose(
        estimate.params["a"] + estimate.params["a_by_z"], log_odds, atol=1e-4
    )
    table = shares.groupby(workers["z"]).value_counts().unstack()
    expected = stats.chi2_contingency(table, lambda_="log-likelihood")
    test = dc.lr_test(mle(logit(lambda x, p: p.a, "a"), workers), estimate)
    assert (test.degrees_of_freedom, test.p_value) == (4, pytest.approx(expected.pvalue, rel=1e-3))
    fit = dc.sample(model, workers, fixed=HELD, **QUICK | {"draws": 100, "chains": 1})
    pooled = fit.derive(lambda p: p["a"] + p["a_z_sd"] * p["a_by_z"], 100)["mean"]
    assert "a_z_sd" not in fit.record["fixed"] and 0 < pooled.std() < log_odds.std()


@pytest.mark.slow
def test_the_three_tests_agree_after_a_first_step():
    model, fixed = dc.models.WorkMarriage(form="structural"), {"discount": 0.85}
    truth, index = model.demo(0).truth, np.arange(3000)
    women = {"education": 12 + 2 * (index % 3), "nonwhite": index % 2, "south": index % 5 == 0}
    data = model.simulate(
        truth,
        people=pd.DataFrame(women).assign(age=lambda w: w["education"] + 6, last_age=32),
        seed=0,
    )
    distance = dc.minimum_distance(model, data, fixed=fixed)
    name = next(name for name in distance.table.index if name.endswith("[child]"))
    restriction = {name: distance.table.at[name, "mle"] + 2 * distance.table.at[name, "mle_se"]}
    assert dc.wald_test(distance, restriction).statistic == pytest.approx(4)
    assert dc.distance_test(distance, restriction).statistic == pytest.approx(4, rel=0.1)
    assert dc.fit_test(distance, ["work", "married"], copies=20).p_value > 0.001

    others = {key: value for key, value in truth.items() if key != "birth" and key not in name}
    estimate = dc.mle(model, data, fixed=others | fixed, starts=1)
    restriction = {name: estimate.table.at[name, "mle"] + 2 * estimate.table.at[name, "mle_se"]}
    test = dc.lr_test(estimate, restriction, starts=1)
    assert "rescaled" in test.reference and test.p_value == pytest.approx(0.0455, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["boundary", "clusters", "types"])
def test_a_true_hypothesis_is_rejected_one_time_in_ten(study, script):
    rates = script("rejection_rates.py")[study](100)
    assert rates[0.1].between(0.02, 0.2).all(), rates  # Outside with probability 0.001.


@pytest.mark.slow
def test_a_default_prior_that_one_model_lacks_gives_no_bayes_factor(workers):
    varied = logit(lambda x, p: p.a, "a", varies={"a": dc.Varies(covariates={"z": 0})})
    settings = QUICK | {"chains": 1, "neutral": False}
    held = dc.sample(varied, workers, fixed=HELD | {"a_effect": [0]}, **settings)
    free = dc.sample(varied, workers, fixed=HELD, **settings)
    for fits in ((free, held), (held, free)):
        with pytest.raises(dc.InputError, match=r"differ in .?a_effect"):
            dc.bayes_factor(*fits)
    stated = dc.sample(varied, workers, fixed=HELD, priors={"a_effect": "Normal(0, 1)"}, **settings)
    assert np.isfinite(dc.bayes_factor(stated, held)["log"])
