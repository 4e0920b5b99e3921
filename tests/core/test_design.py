"""Clusters and strata, against the textbook's formulas for a logit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from small_models import CASES, HELD, QUICK, choices, logit, textbook_logit

import bayes_dcdp as dc
from bayes_dcdp.checks import loo
from bayes_dcdp.core.abilities import finer_of
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.inference.posterior.first_step import first_step_error
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space

MODEL = logit(lambda x, p: p.a + p.b * x.z, "ab", ["z"])
SAMPLING = {"weights": "w", "cluster": "town", "strata": "region"}


def towns(count, size=40, seed=0):
    """Each town has luck of its own, and so has each of four regions."""
    rng, town = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    z = rng.normal(size=len(town)).round(1)
    works = rng.random(len(town)) < expit(
        0.5 * z + rng.normal(0, 0.7, count)[town] + town % 4 - 1.5
    )
    names = np.array([f"Secretville {number}" for number in town])
    return choices(works, z=z, town=names, region=town % 4, w=1 + town % 3)


def textbook_errors(data, cluster=None, strata=None, weights=None):
    w = data[weights].to_numpy() if weights else 1.0
    works, design = data["choice"].eq("work").to_numpy(), np.c_[np.ones(len(data)), data["z"]]
    probability = expit(design @ textbook_logit(works, data["z"], weights=w)[0])
    inverse = np.linalg.inv((design.T * w * probability * (1 - probability)) @ design)
    influence = pd.DataFrame((design.T * w * (works - probability)).T @ inverse)
    keys = [data[strata] if strata else np.zeros(len(data)), data[cluster or "id"]]
    by_stratum = influence.groupby(keys).sum().groupby(level=0)
    return np.sqrt(by_stratum.var().mul(by_stratum.size(), axis=0).sum()).to_numpy()


def mle(data, model=MODEL, **sampling):
    return dc.mle(model, data, fixed=HELD, starts=1, **sampling)


@pytest.fixture(scope="module")
def clustered():
    return dc.sample(MODEL, towns(60), fixed=HELD, **SAMPLING, **QUICK | {"draws": 500})


@pytest.mark.parametrize("keys", [["cluster"], ["strata"], list(SAMPLING)])
def test_errors_are_the_textbooks_where_clusters_are_many(keys):
    data, sampling = towns(200, 10), {key: SAMPLING[key] for key in keys}
    table = mle(data.sample(frac=1, random_state=0), **sampling).table
    np.testing.assert_allclose(table["se_sandwich"], textbook_errors(data, **sampling), rtol=0.01)
    np.testing.assert_allclose(table["mle_se"], table["se_sandwich"], rtol=0.02)


def test_a_few_equal_clusters_give_students_interval():
    table = mle(towns(8, 200), logit(lambda x, p: p.a, "a"), cluster="town").table
    ratio = table.at["a", "mle_se"] / table.at["a", "se_sandwich"]
    assert 1.96 * ratio == pytest.approx(stats.t.ppf(0.975, 7), rel=0.01)


def test_an_effect_in_few_clusters_is_widened_and_one_in_a_single_cluster_has_no_error():
    model = logit(lambda x, p: p.a + p.b * x.z + p.c * x.law, "abc", ["z", "law"])
    data = towns(40)
    three = mle(data.assign(law=1 * (data["id"] <= 120)), model, cluster="town").table
    ratio = three["mle_se"] / three["se_sandwich"]
    assert ratio["c"] > 1.7 and ratio["b"] < 1.1
    one = data.assign(law=1 * (data["id"] <= 40))
    with pytest.warns(dc.FitWarning, match="single cluster decides c,"):
        assert list(mle(one, model, cluster="town").table["mle_se"].isna()) == [False, False, True]
    with pytest.warns(dc.FitWarning, match="single cluster decides c,"):
        dc.sample(model, one, fixed=HELD, cluster="town", **QUICK | {"draws": 100, "chains": 1})


@pytest.mark.slow
def test_the_posterior_is_as_wide_as_the_sandwich(clustered):
    estimate = mle(towns(60), **SAMPLING)
    np.testing.assert_allclose(dc.compare(clustered, estimate)["sd_over_se"], 1, atol=0.1)
    assert "Clustered by" in str(dc.table({"Posterior": clustered, "MLE": estimate}))
    unclustered = mle(towns(60), weights="w")
    assert estimate.table.at["a", "mle_se"] > 1.5 * unclustered.table.at["a", "mle_se"]
    with pytest.raises(dc.InputError, match="differ in clusters"):
        dc.compare(clustered, unclustered)


def test_loo_leaves_out_her_cluster():
    data = towns(40, 15)
    fit = dc.sample(MODEL, data, fixed=HELD, cluster="town", **QUICK | {"draws": 500})
    works, exact = data["choice"].eq("work").to_numpy(), np.empty(len(data))
    for rows in data.groupby("town").indices.values():
        a, b = textbook_logit(np.delete(works, rows), np.delete(data["z"].to_numpy(), rows))[0]
        exact[rows] = stats.bernoulli.logpmf(works[rows], expit(a + b * data["z"].iloc[rows]))
    penalty = mle(data).loglik - exact.sum()
    scores = loo.leave_one_out(fit)
    elpd, error = scores.total(scores.people["elpd"])
    assert penalty > 4  # Leaving out one person gives 2.
    assert elpd == pytest.approx(exact.sum(), abs=0.15 * penalty)
    assert error == pytest.approx(40**0.5 * exact.reshape(40, -1).sum(axis=1).std(), rel=0.05)


def test_a_saved_fit_keeps_its_clusters_out_of_the_shared_file(clustered, tmp_path):
    clustered.save(tmp_path / "fit.nc")
    assert b"Secretville" not in (tmp_path / "fit.nc").read_bytes()
    beside = dc.load(tmp_path / "fit.nc", model=MODEL)
    (tmp_path / "fit.microdata.h5").unlink()
    alone = dc.load(tmp_path / "fit.nc")
    assert "design" not in alone.idata and "needs its data" in loo.obstacle(alone)
    loaded = dc.load(tmp_path / "fit.nc", model=MODEL, data=towns(60))
    for problem in (beside._problem, loaded._problem):
        assert problem.sampling_columns == SAMPLING
        assert problem.design.fingerprint() == clustered.record["design_hash"]
    with pytest.raises(dc.InputError, match="not those that were fitted"):
        dc.load(tmp_path / "fit.nc", model=MODEL, data=towns(60).assign(town=lambda d: d["id"]))


def test_a_checkpoint_refuses_other_clusters(tmp_path):
    settings = QUICK | {"draws": 20, "tune": 20, "chains": 1, "checkpoint": tmp_path / "run"}
    data = towns(12)
    dc.sample(MODEL, data, fixed=HELD, cluster="town", **settings)
    with pytest.raises(dc.InputError, match="differs in its design_hash"):
        dc.sample(MODEL, data.assign(town=data["id"] % 12), fixed=HELD, cluster="town", **settings)


@pytest.mark.slow
def test_copies_of_a_woman_in_one_cluster_add_nothing_in_a_first_step_or_after():
    model = dc.models.WorkMarriage()
    values = model.demo(0).truth
    data = dc.read(CASES / "work_marriage" / "paper_scale.csv").query("id <= 250")
    copies = pd.concat([data.assign(id=data["id"] + k * 10**6, woman=data["id"]) for k in range(3)])
    fixed = {name: value for name, value in values.items() if name not in ("birth", "discount")}
    once = dc.mle(model, data, fixed=fixed, starts=1, cluster="id")
    thrice = dc.mle(model, copies, fixed=fixed, starts=1, cluster="woman")
    np.testing.assert_allclose(thrice.table["se_sandwich"], once.table["se_sandwich"], rtol=0.01)
    fit = dc.sample(model, copies, fixed=fixed, cluster="woman", **QUICK | {"chains": 1})
    first = first_step_error(Likelihood(once._problem, Space(once._problem.parameters, once.fixed)))
    expected = np.linalg.norm(first.loadings @ first.influence.T, axis=1)
    np.testing.assert_allclose(fit.idata["first_step"]["value"][0].std("draw"), expected, rtol=0.2)


def test_a_cluster_is_no_covariate_of_giving_and_outlives_a_refinement():
    model = dc.models.Giving()
    gifts = model.simulate(model.published(), n=30, seed=0)
    gifts = gifts.assign(area=gifts["id"] % 10, half=gifts["id"] % 2)
    problem = bind_for_estimation(model, gifts, None, "Area", "half")
    assert not {"area", "half"} & set(problem.data)
    model = logit(lambda x, p: p.a, "a", random_coefficients=dc.RandomCoefficients(["a"]))
    problem = bind_for_estimation(model, towns(12), None, "town")
    assert finer_of(problem).design is problem.design


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"town": lambda d: d["id"] % 5, "region": 0}, "too few"),
        ({"town": lambda d: d["town"].mask(d["id"] == 3)}, "is empty"),
        ({"town": lambda d: d["id"] % 7}, "numbered afresh"),
        ({"region": lambda d: d["region"].mask(d["id"] <= 40, 77)}, "only one in 77"),
        ({"id": lambda d: d["id"] % 240, "period": lambda d: d.index // 240, "z": 1}, "not change"),
    ],
)
def test_bad_designs(changes, message):
    model = logit(lambda x, p: p.a + p.b * x.z, "ab", ["z"], periods=range(2))
    with pytest.raises(dc.InputError, match=message):
        mle(towns(12).assign(**changes), model, cluster="town", strata="region")
