import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax
from small_models import QUICK, TRAINING_TRUTH, likelihood_at, training
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_dcdp as dc
from bayes_dcdp.inference.sampling import chain_set


def test_the_posterior_matches_a_grid(data):
    few, fixed = data[data["id"] <= 30], {"taste": -1.0}
    priors = {"money": pm.Gamma.dist(4, 3), "discount": "Uniform(0.3, 0.99)"}
    table = dc.sample(
        training(), few, priors=priors, fixed=fixed, **QUICK | {"draws": 1000}
    ).summary()
    likelihood, _ = likelihood_at(training(), few, TRAINING_TRUTH, fixed)
    grid = np.stack(
        np.meshgrid(np.linspace(0.2, 3, 70), np.linspace(0.305, 0.985, 69)), axis=-1
    ).reshape(-1, 2)
    x = likelihood.space.unconstrain(dict(zip(["money", "discount"], grid.T)))
    weights = softmax(
        [likelihood.pointwise(point).sum() for point in x]
        + stats.gamma.logpdf(grid[:, 0], 4, scale=1 / 3)
    )
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert (np.abs(table["mean"] - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.08)


def test_the_same_seed_gives_the_same_draws_and_blas_stays_on_one_thread(data, monkeypatch):
    threads, run = [], chain_set.run_nutpie

    def spy(*args, **kwargs):
        threads.extend(pool["num_threads"] for pool in threadpool_info())
        return run(*args, **kwargs)

    monkeypatch.setattr(chain_set, "run_nutpie", spy)
    settings = QUICK | {"draws": 30, "tune": 30, "chains": 1}
    with threadpool_limits(2):
        first, again, other = (
            dc.sample(training(), data[:600], **settings | {"seed": s}).idata["posterior"]
            for s in (5, 5, 6)
        )
    assert first.equals(again) and not first.equals(other)
    assert set(threads) == {1}


def test_a_discount_factor_near_one_starts_and_samples():
    model = dc.models.Replacement()
    buses = model.simulate(model.published(), n=40, seed=0)
    found = dc.sample(
        model,
        buses,
        priors={"discount": "Beta(20000, 2)"},
        fixed={"usage": model.published()["usage"]},
        **QUICK,
    )
    assert found.summary().loc["discount", "q05"] > 0.999 and found.summary()["r_hat"].max() < 1.05


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": {"discount": "Betta(8, 2)"}}, "Did you mean 'Beta'"),
        ({"priors": {"discount": "__import__('os').getcwd()"}}, "Cannot read the prior"),
        ({"priors": {"discount": "Uniform(2, 3)"}}, "no mass"),
        ({"priors": {"money": "Normal(0, -1)"}}, "impossible"),
        ({"priors": {"money": 3}}, "use `fixed`"),
        ({"priors": {"money": "Normal(0, 1)"}, "fixed": {"money": 1}}, "held fixed"),
        ({"draws": 0}, "at least"),
    ],
)
def test_bad_settings(data, settings, message):
    with pytest.raises(dc.InputError, match=message):
        dc.sample(training(), data, **settings)


@pytest.mark.slow
def test_the_compiled_graph_samples_the_same_posterior(fit, data):
    compiled, table = dc.sample(training(), data, compile=True, seed=2).summary(), fit.summary()
    assert ((compiled["mean"] - table["mean"]).abs() < 0.15 * table["sd"]).all()
