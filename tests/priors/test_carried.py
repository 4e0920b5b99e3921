from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from small_models import QUICK, TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.priors.along_ridge import RidgePrior
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.fitting import fit_margins, match
from bayes_dcdp.priors.margin import Margin
from bayes_dcdp.results import to_prior


def carried(draws, **bounds):
    margins = [Margin(name=name, centre=0, scale=1, **extra) for name, extra in bounds.items()]
    return JointPrior(margins=fit_margins(margins, draws, 1), source="a test", period_years=1.0)


def density(prior):
    values = pt.tensor(shape=(len(prior.names),))
    function = interpret([values], [prior.logp(values)])
    return lambda points: np.exp([function(np.atleast_1d(point))[0] for point in points])


@pytest.fixture(scope="module")
def discount():
    draws = pd.DataFrame({"discount": stats.beta(30, 2).rvs(4000, random_state=0)})
    return draws, carried(draws, discount={"lower": 0.0, "upper": 1.0})


def test_one_bounded_skewed_scalar_keeps_its_support_and_skew(discount):
    draws, prior = discount
    copy = prior.draws(50_000, seed=0)["discount"]
    assert copy.between(0, 1).all() and match(prior, draws)["ks_distance"].item() < 0.02
    assert copy.skew() == pytest.approx(draws["discount"].skew(), abs=0.25) and copy.skew() < -1


@pytest.mark.parametrize(
    "change", [lambda p: p, lambda p: p.widen(2), lambda p: p.for_period(0.25).temper(0.5)]
)
def test_the_density_is_that_of_the_draws(discount, change):
    prior = change(discount[1])
    grid = np.linspace(*prior.draws(100_000, seed=0)["discount"].quantile([0.1, 0.7]), 400)
    assert np.trapezoid(density(prior)(grid), grid) == pytest.approx(0.6, abs=0.006)


def test_period_conversion_and_widening(discount):
    prior = discount[1]
    np.testing.assert_allclose(prior.for_period(1 / 12).draws(seed=0) ** 12, prior.draws(seed=0))
    spread = [
        stats.iqr(stats.logistic.ppf(p.draws(seed=0)))
        for p in (prior, prior.widen(3), prior.temper(1 / 9))
    ]
    np.testing.assert_allclose(spread, np.array([1, 3, 3]) * spread[0])


def test_shares_on_a_simplex_and_a_curved_ridge():
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(rng.dirichlet([20, 10, 5], 4000), columns=["s[a]", "s[b]", "s[c]"])
    prior = carried(draws, **{name: {"share_of": "s[c]"} for name in ("s[a]", "s[b]")})
    points = draws[:200].to_numpy()
    np.testing.assert_allclose(prior.draws(seed=0).sum(axis=1), 1)
    assert (
        np.median(
            np.abs(np.log(density(prior)(points)) - stats.dirichlet.logpdf(points.T, [20, 10, 5]))
        )
        < 0.1
    )

    a = rng.normal(size=4000)
    ridge = carried(
        pd.DataFrame({"a": a, "b": a**2 + 0.1 * np.exp(a / 2) * rng.normal(size=4000)}), a={}, b={}
    )
    copy = ridge.draws(seed=0).query("abs(a) < 2.5")
    assert ((copy["b"] - copy["a"] ** 2) / np.exp(copy["a"] / 2)).std() == pytest.approx(
        0.1, rel=0.15
    )


@pytest.mark.slow
def test_two_halves_come_close_to_the_whole(fit, data, tmp_path):
    first = dc.sample(training(), data[data["id"] <= 300], **QUICK | {"draws": 500})
    first.to_prior().save(tmp_path / "prior.toml")
    prior = dc.load_prior(tmp_path / "prior.toml")
    assert prior.margins == first.to_prior().margins and prior.match["ks_distance"].max() < 0.05
    second, whole = (
        dc.sample(training(), data[data["id"] > 300], priors=prior, **QUICK).summary(),
        fit.summary(),
    )
    assert ((second["mean"] - whole["mean"]).abs() < 0.3 * whole["sd"]).all()
    np.testing.assert_allclose(second["sd"], whole["sd"], rtol=0.2)


@pytest.fixture
def along_ridge(fit, monkeypatch):
    monkeypatch.setattr(to_prior, "MOST_WITH_A_RIDGE", 1)
    return fit.to_prior()


def test_a_ridge_prior_matches_its_draws_integrates_to_one_and_survives_its_file(
    along_ridge, tmp_path
):
    assert isinstance(along_ridge, RidgePrior) and along_ridge.match["ks_distance"].max() < 0.06
    along_ridge.widen(1.3).save(tmp_path / "prior.toml")
    wider = dc.load_prior(tmp_path / "prior.toml")
    points = wider.draws(2000, seed=0).to_numpy()
    assert np.mean(density(along_ridge)(points) / density(wider)(points)) == pytest.approx(
        1, abs=0.05
    )
    np.testing.assert_allclose(points.std(axis=0) / along_ridge.draws(seed=0).std(), 1.3, rtol=0.12)
    with pm.Model() as model:
        variables = wider.to_pymc()
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    assert pm.draw(
        variables["money"], 200, random_seed=0, mode="FAST_COMPILE"
    ).mean() == pytest.approx(1, abs=0.15)
    (tmp_path / "prior.toml").write_text(
        (tmp_path / "prior.toml").read_text().rpartition("  [")[0] + "]"
    )
    with pytest.raises(dc.InputError, match="damaged"):
        dc.load_prior(tmp_path / "prior.toml")


@pytest.mark.slow
def test_a_ridge_prior_is_right_where_its_draws_never_were(along_ridge, data):
    """The second study's people are far less patient, and pull the posterior off the first's."""
    model = training()
    more = model.simulate(TRAINING_TRUTH | {"discount": 0.62}, people=trainees(600), seed=5)
    pooled = pd.concat([data, more.assign(id=more["id"] + 1000)])
    second, whole = (
        dc.sample(model, d, priors=p, **QUICK).summary()
        for d, p in [(more, along_ridge), (pooled, None)]
    )
    assert ((second["mean"] - whole["mean"]).abs() < 0.4 * whole["sd"]).all()


def test_a_prior_is_refused_on_the_data_that_it_came_from(fit, data, tmp_path):
    fit.to_prior("discount").save(tmp_path / "prior.toml")
    prior = dc.load_prior(tmp_path / "prior.toml")
    renumbered = data.assign(id=-data["id"], region=data["id"] % 2)
    for model, again in [
        (training(), data.sample(frac=1, random_state=0)),
        (training(covariates=["fee", "region"]), renumbered),
        (training(), data[data["id"] % 5 > 0]),
    ]:
        with pytest.raises(dc.InputError, match="data it came from"):
            dc.sample(model, again, priors=prior)


def test_a_discount_factor_is_not_carried_to_periods_of_unknown_length(fit, data):
    with pytest.raises(dc.InputError, match="period_years in this model"):
        dc.sample(training(period_years=None), data, priors=fit.to_prior("discount"))


def test_a_prior_moves_to_a_model_with_shorter_periods(fit):
    model = dc.models.Replacement()
    with pytest.warns(dc.FitWarning, match="converted from periods of 1 to 0.08333"):
        monthly = dc.sample(
            model,
            model.simulate(model.published(), n=10, seed=0),
            priors=fit.to_prior(["discount"]),
            **QUICK | {"draws": 10, "tune": 20},
        )
    assert monthly.idata["prior"]["discount"].median().item() ** 12 == pytest.approx(
        fit.idata["posterior"]["discount"].median().item(), abs=0.005
    )


def test_in_a_plain_pymc_model(fit):
    with pm.Model():
        variables = fit.to_prior(["discount", "money"]).to_pymc()
    draws = pm.draw(
        [variables["discount"], variables["money"]], 1000, random_seed=0, mode="FAST_COMPILE"
    )
    posterior = [fit.idata["posterior"][name].to_numpy().ravel() for name in ("discount", "money")]
    np.testing.assert_allclose(np.mean(draws, axis=1), np.mean(posterior, axis=1), atol=0.01)
    assert np.corrcoef(draws)[0, 1] == pytest.approx(np.corrcoef(posterior)[0, 1], abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("centre", "center", "Did you mean 'centre'"),
        ("format = 1", "format = 2", "Upgrade"),
        ("scale = ", "scale = -", "positive"),
        ("\n1 =", "\nz1 =", "earlier"),
    ],
)
def test_faulty_prior_files(discount, tmp_path, old, new, message):
    replace(discount[1], source='a "quoted" name').save(tmp_path / "prior.toml")
    (tmp_path / "prior.toml").write_text((tmp_path / "prior.toml").read_text().replace(old, new))
    with pytest.raises(dc.InputError, match=message):
        dc.load_prior(tmp_path / "prior.toml")
