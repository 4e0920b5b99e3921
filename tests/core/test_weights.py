import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from small_models import CASES, HELD, QUICK, choices, logit, textbook_logit, training

import bayes_dcdp as dc
from bayes_dcdp.core.weights import bind_for_estimation

MODEL = logit(lambda x, p: p.a + p.b * x.z, "ab", ["z"])


def oversampled(seed, size=6000):
    """Everyone who stays at home is in the survey, and one worker in eight."""
    rng = np.random.default_rng(seed)
    z = rng.integers(0, 3, size).astype(float)
    works = rng.random(size) < expit(1 + 0.5 * z)
    kept = ~works | (rng.random(size) < 1 / 8)
    return choices(works[kept], z=z[kept], w=np.where(works[kept], 8000.0, 1000.0))


@pytest.fixture(scope="module")
def survey():
    data = oversampled(0)
    return data, textbook_logit(data["choice"] == "work", data["z"], weights=data["w"].to_numpy())


@pytest.fixture(scope="module")
def weighted(survey):
    return dc.sample(MODEL, survey[0], fixed=HELD, weights="w", **QUICK | {"draws": 500})


def test_the_mle_has_sandwich_errors_and_says_so(survey):
    data, (estimates, _, sandwich) = survey
    with pytest.warns(dc.FitWarning, match="weighted by 'w'"):
        found = dc.mle(MODEL, data.sample(frac=1, random_state=0), fixed=HELD, weights="w")
    np.testing.assert_allclose(found.table[["mle", "mle_se"]].T, [estimates, sandwich], 1e-4)
    np.testing.assert_allclose(np.diag(found.covariance) ** 0.5, sandwich, 1e-4)
    assert found.loglik == pytest.approx(
        MODEL.loglik(found.params, data) @ (data["w"] / data["w"].mean()).to_numpy()
    )


def test_the_posterior_is_as_wide_as_the_sandwich(survey, weighted):
    data, (estimates, hessian, sandwich) = survey
    table = weighted.summary()
    assert (np.abs(table["mean"] - estimates) < 0.2 * sandwich).all()
    np.testing.assert_allclose(table["sd"], sandwich, rtol=0.1)
    assert (hessian * data["w"].mean() ** 0.5 / sandwich).max() > 1.2  # Unadjusted draws fail.
    with pytest.raises(dc.InputError, match="weighted differently"):
        dc.compare(weighted, dc.mle(MODEL, data, fixed=HELD))


def test_a_saved_fit_keeps_its_weights_and_its_policies_are_for_the_population(weighted, tmp_path):
    weighted.save(tmp_path / "fit.nc")
    table = dc.load(tmp_path / "fit.nc", model=MODEL).counterfactual({"b": 0}, draws=30)
    expected = [expit(1 + 0.5 * np.arange(3)).mean(), expit(1)]
    np.testing.assert_allclose(
        table.loc["share choosing work", ["baseline", "policy"]], expected, atol=0.03
    )


def test_a_weight_of_zero_leaves_a_person_out(survey):
    data = survey[0].assign(w=lambda d: d["w"] * (d["id"] > 100))
    found, without = (
        dc.mle(MODEL, d, fixed=HELD, weights="w", starts=1) for d in (data, data[100:])
    )
    pd.testing.assert_frame_equal(found.table, without.table)


def test_whole_weights_act_as_copies_in_a_first_step_too():
    model, data = dc.models.WorkMarriage(), dc.read(CASES / "work_marriage" / "paper_scale.csv")
    twice = data["id"] % 2 == 0
    problem = bind_for_estimation(model, data.assign(w=1 + twice), "w")
    copied = model.bind(pd.concat([data, data[twice].assign(id=lambda d: d["id"] + 10**6)]))
    np.testing.assert_allclose(problem.first_step().estimate, copied.first_step().estimate, 1e-4)


@pytest.mark.parametrize("name", ["w", "weight", "WTSSALL", "design_wgt2", "ipw"])
def test_a_weight_is_no_covariate_of_giving(name):
    model = dc.models.Giving()
    gifts = model.simulate(model.published(), n=30, seed=0).assign(**{name: 2.0})
    assert name.lower() not in bind_for_estimation(model, gifts, name).data
    with pytest.raises(dc.InputError, match="looks like a survey weight"):
        bind_for_estimation(model, gifts, None)
    assert (
        name.lower() in bind_for_estimation(model.with_options(covariates=name), gifts, None).data
    )


@pytest.mark.parametrize("name", ["weight", "Sample Weight", "WGT", "perwt"])
def test_a_weight_column_is_not_ignored_in_silence(survey, name):
    with pytest.warns(dc.FitWarning, match="not used as a survey weight"):
        bind_for_estimation(MODEL, survey[0].rename(columns={"w": name}), None)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-1.0, "negative"),
        (np.nan, "empty"),
        (0, "Every weight"),
        ("big", "number"),
        (range(3600), "change within"),
    ],
)
def test_bad_weights(data, weights, message):
    with pytest.raises(dc.InputError, match=message):
        dc.mle(training(), data.assign(w=weights), weights="w")


@pytest.mark.slow
def test_intervals_cover_the_population_values():
    covered = []
    for seed in range(60):
        table = dc.sample(
            MODEL, oversampled(seed, 3000), fixed=HELD, weights="w", **QUICK
        ).summary()
        covered.append((table["q05"] < [1, 0.5]) & (table["q95"] > [1, 0.5]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.07)
