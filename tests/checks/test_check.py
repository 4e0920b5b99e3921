"""Each check fires on a case built to fail it, and is quiet on a sound one."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from small_models import QUICK, TRAINING_TRUTH, TRIAL, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.checks.check import _conflict, _identification
from bayes_dcdp.checks.numerical_error import numerical_error


def verdict(fit, topic, **settings):
    row = dc.check(fit, **settings).loc[[topic]].iloc[-1]
    assert not row["passed"] and row["remedy"], row["verdict"]
    return row["verdict"]


def test_a_sound_fit_passes_everything():
    data = training().simulate(TRAINING_TRUTH, people=trainees(3000), seed=0)
    checks = dc.check(dc.sample(training(), data, seed=1, progress=False), profiles=["money"])
    assert checks["passed"].all() and len(checks) == 9, checks["verdict"].tolist()


def test_too_few_draws(data):
    assert "Not converged" in verdict(
        dc.sample(training(), data, **QUICK | {"draws": 40}), "Convergence"
    )


def test_a_strong_wrong_prior(data):
    fit = dc.sample(training(), data, priors={"money": "Normal(1.8, 0.1)"}, **QUICK)
    assert "money" in verdict(fit, "Prior sensitivity")
    assert "money" in verdict(fit, "Prior against data")


def test_a_wrong_prior_on_the_discount_factor(data):
    fit = dc.sample(training(), data, priors={"discount": "Beta(200, 200)"}, **QUICK)
    assert "discount" in verdict(fit, "Prior against data")


def test_two_peaks_of_like_height_contradict_no_prior():
    grid, rng = np.linspace(0.01, 0.999, 500), np.random.default_rng(0)
    loglik = np.logaddexp(-2 - 8 * grid**2, -(((grid - 0.99) / 0.03) ** 2) / 2)
    weights = np.exp(loglik) * grid**7 * (1 - grid)
    draws = pd.DataFrame({"discount": rng.choice(grid, 4000, p=weights / weights.sum())})
    prior = pd.DataFrame({"discount": rng.beta(8, 2, 4000)})
    profiled = xr.Dataset({"loglik": ("discount", loglik)}, {"discount": grid})
    assert _conflict(draws, prior, profiled, {"discount": [0, 1]}).passed
    far_below = profiled + 10 * (grid < 0.1)
    assert not _conflict(draws, prior, far_below, {"discount": [0, 1]}).passed


@pytest.mark.slow
def test_a_combination_that_is_not_identified(data):
    utility = training().utility | {
        "train": lambda x, p: p.money * (0.5 * x.skill - x.fee) + p.a + p.b
    }
    model = training(
        utility=utility,
        parameters={"money": "Normal(0, 3)", "a": "Normal(0, 2)", "b": "Normal(0, 2)"},
    )
    found = verdict(dc.sample(model, data, **QUICK), "Identification")
    assert "a − " in found or "b − " in found
    assert "money" not in found and "discount" not in found


def test_every_parameter_that_stays_near_its_prior_is_named():
    names, rng = [f"p{i:02}" for i in range(12)], np.random.default_rng(0)
    prior, draws = (pd.DataFrame(rng.normal(size=(2000, 12)), columns=names) for _ in range(2))
    draws[names[10:]] *= 0.1
    found = _identification(draws, prior).verdict
    assert [name for name in names if name in found] == names[:10]


@pytest.mark.slow
def test_prior_volume_in_a_parameter_that_is_no_time_preference():
    def utility(x, p):
        return pt.exp(p.scale) * p.effect[x.fee.astype(int)]

    effect = dc.Parameter("Normal(0, 20)", labels=list("abcdefgh"))
    model = training(
        utility={"work": 0, "train": utility},
        parameters={"scale": dc.Parameter("Normal(0, 0.3)", weak=True), "effect": effect},
    )
    truth = {"scale": 0, "effect": np.linspace(-1, 1, 8), "discount": 0}
    data = model.simulate(truth, people=pd.DataFrame({"fee": np.arange(400) % 8}), seed=0)
    assert "moves scale" in verdict(
        dc.sample(model, data, fixed={"discount": 0}, **QUICK), "Prior volume", profiles=["scale"]
    )


def test_misfit_and_the_ranking_by_loo(fit, data):
    myopic = dc.sample(training(), data, fixed={"discount": 0}, **QUICK)
    assert "share choosing" in verdict(myopic, "Fit to the data")
    assert dc.compare_models({"myopic": myopic, "patient": fit})["verdict"].to_dict() == {
        "patient": "best",
        "myopic": "worse",
    }
    with pytest.raises(dc.InputError, match="same observations"):
        dc.compare_models(
            {"all": fit, "some": dc.sample(training(), data[:300], **QUICK | {"draws": 10})}
        )


def test_one_person_who_drives_the_fit_is_named_only_in_memory(data, tmp_path):
    few = data[data["id"] <= 150]
    odd = few.assign(
        fee=few["fee"].mask(few["id"] == 7, 20), choice=few["choice"].mask(few["id"] == 7, "train")
    )
    odd = odd.drop(columns="skill").assign(id="SECRET-" + odd["id"].astype(str))
    fit = dc.sample(training(), odd, **QUICK)
    assert "1 of 150 people" in verdict(fit, "LOO")
    assert dc.influence(fit).query("influential").index.tolist() == ["SECRET-7"]
    dc.write_report(fit, tmp_path / "report.html")
    assert "SECRET" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_numerical_error_is_small_once_sampling_has_refined_the_solver():
    data = training().simulate(
        TRAINING_TRUTH, people=pd.DataFrame({"fee": np.linspace(0, 4, 300)}), seed=0
    )
    coarse = training(interpolate=("fee", 2))
    fit = dc.sample(coarse, data, **QUICK)
    assert dc.check(fit).loc["Numerical error", "passed"]
    unrefined = dc.Fit(coarse, fit.idata, fit.record, coarse.bind(data))
    assert not numerical_error(unrefined).passed


@pytest.mark.slow
def test_types_that_the_data_do_not_separate(data):
    model = training(
        types=dc.Types(2),
        parameters={"money": "Normal(0, 3)", "taste": dc.Parameter("Normal(0, 2)", by_type=True)},
    )
    fit = dc.sample(model, data[data["id"] <= 100], fixed={"discount": 0.8}, **QUICK)
    assert "not well separated" in verdict(fit, "Types")
    assert (fit.idata["posterior"]["taste"].diff("taste_label") > 0).all()


@pytest.mark.parametrize(
    ("centre", "passes"),
    [(-2.5, True), (-1, True), (1, True), (2.5, True), (-4.5, False), (4.5, False)],
)
@pytest.mark.parametrize("spread", [0.02, 0.5])
def test_conflict_with_a_skewed_prior_is_judged_on_its_own_scale(centre, passes, spread):
    normals = np.random.default_rng(0).standard_normal((2, 4000))
    prior = pd.DataFrame({"scale": np.exp(2 * normals[0])})
    draws = pd.DataFrame({"scale": np.exp(2 * (centre + spread * normals[1]))})
    assert _conflict(draws, prior, xr.Dataset(), {"scale": [0, None]}).passed == passes


@pytest.mark.parametrize("draws", [4, 10])
def test_a_trial_run_is_told_which_checks_were_not_made(data, draws):
    fit = dc.sample(training(), data[:120], **TRIAL | {"draws": draws})
    assert "at least 40" in verdict(fit, "Too few draws")
