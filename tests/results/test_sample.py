import arviz as az
import hypothesis
import numpy as np
import pymc as pm
import pytest
from hypothesis import strategies as st
from pytensor.raise_op import CheckAndRaise
from scipy import stats
from scipy.special import log_expit, softmax
from small_models import (
    HELD,
    QUICK,
    TRAINING_TRUTH,
    TRIAL,
    choices,
    give_abilities,
    likelihood_at,
    logit,
    training,
)
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_dcdp as dc
from bayes_dcdp.core.hints import Hints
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
    threads, run = [], chain_set.run_walnuts

    def spy(*args, **kwargs):
        threads.extend(pool["num_threads"] for pool in threadpool_info())
        return run(*args, **kwargs)

    monkeypatch.setattr(chain_set, "run_walnuts", spy)
    settings = QUICK | {"draws": 30, "tune": 30, "chains": 1}
    with threadpool_limits(2):
        first, again, other = (
            dc.sample(training(), data[:600], **settings | {"seed": s}).idata["posterior"]
            for s in (5, 5, 6)
        )
    assert first.equals(again) and not first.equals(other)
    assert set(threads) == {1}


@pytest.mark.slow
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


def test_numpy_settings_and_awkward_names_are_saved(tmp_path):
    names = ["loglik", "person", "β $1", "values"]
    model = logit(lambda x, p: sum(p[name] for name in names), names)
    given = {"seed": np.int64(3), "draws": np.int32(40), "target_accept": np.float32(0.75)}
    dc.sample(model, choices([1, 0, 1]), neutral=np.False_, **TRIAL | given).save(tmp_path / "f.nc")
    fit = dc.load(tmp_path / "f.nc", model=model)
    assert [fit.record[name] for name in given] == [3, 40, 0.75]
    assert list(fit.summary().index) == names and len(dc.check(fit)) > 5


@pytest.mark.parametrize("turns", [True, False])
def test_an_error_that_only_the_chains_meet_reaches_the_user(turns, monkeypatch):
    monkeypatch.setattr(chain_set, "nearly_normal", lambda *_: (turns, 0))
    checked = CheckAndRaise(ValueError, "beyond the tax table")
    model = logit(lambda x, p: checked(p.b, p.b < 0.6), {"b": "Normal(0, 1)"})
    with pytest.raises(ValueError, match="beyond the tax table"):
        dc.sample(model, choices(np.arange(100) % 2), **TRIAL | {"draws": 500})


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "walnuts", "turns", "modes"])
@hypothesis.settings(max_examples=2, derandomize=True, database=None, deadline=None)
@hypothesis.given(seed=st.integers(0, 10**6))
def test_a_random_skewed_posterior_matches_its_integral(sampler, seed):
    rng = np.random.default_rng(seed)
    shapes, grid = rng.uniform(1.5, 4, 2), np.linspace(0, 1, 20_001)[1:-1]
    # With modes, the likelihood is the same at a share and at one minus it.
    size, index = (
        (300, lambda s: 60 * (s - 0.5) ** 2 - 5) if sampler == "modes" else (6, lambda s: 4 * s - 1)
    )
    works = rng.random(size) < rng.uniform(0.5, 0.8)
    share = dc.Parameter(f"Dirichlet({shapes[0]}, {shapes[1]})", labels="ab")
    with pytest.MonkeyPatch.context() as patch:
        give_abilities(patch, Hints(needs_walnuts=sampler == "walnuts"))
        if sampler != "modes":
            patch.setattr(chain_set, "nearly_normal", lambda *_: (sampler == "turns", 0))
        model = logit(lambda x, p: index(p.share[0]), {"share": share})
        fit = dc.sample(model, choices(works), fixed=HELD, **QUICK | {"seed": seed, "draws": 300})
    assert any("separate modes" in f.verdict for f in fit.findings) == (sampler == "modes")
    loglik = works.sum() * log_expit(index(grid)) + (~works).sum() * log_expit(-index(grid))
    cdf = np.cumsum(softmax(loglik + stats.beta.logpdf(grid, *shapes)))
    draws = fit.idata["posterior"]["share"][..., 0].to_numpy()
    for level in (0.1, 0.5, 0.9):
        below = 1.0 * (draws < np.interp(level, cdf, grid))
        assert abs(below.mean() - level) < 4 * az.mcse(below)
