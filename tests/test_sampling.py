import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, softmax
from small_models import QUICK, TRAINING_TRUTH, likelihood_at, trainees, training
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_dcdp as dc
from bayes_dcdp.inference import chains, convergence
from bayes_dcdp.inference.geometry import survey
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.prior_set import PriorSet
from bayes_dcdp.inference.space import Space
from bayes_dcdp.ops.evaluate import interpret

FIXTURES = Path(__file__).parent / "formats"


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


def test_the_jacobians_of_both_changes_of_variables(data):
    def check(forward, jacobian, x, at):
        function = interpret([x], [forward, jacobian])
        matrix = [
            (function(at + step)[0] - function(at - step)[0]) / 2e-6
            for step in 1e-6 * np.eye(len(at))
        ]
        assert function(at)[1] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)

    rng = np.random.default_rng(0)
    space = Space(
        {
            "shares": dc.Parameter("Dirichlet(1)", labels="abc"),
            "rising": dc.Parameter("Gamma(2, 1)", labels="abc", ordered=True),
            "mixed": dc.Parameter(
                ["Normal(0, 1)", "Uniform(2, 5)", "HalfNormal(1)", "Beta(1, 1)"], labels="abcd"
            ),
            "capped": dc.Parameter(upper=3),
        },
        {"mixed[d]": 0.5},
    )
    x, at = pt.tensor(shape=(space.size,)), rng.normal(size=space.size)
    params, jacobian = space.expand(x)
    free = pt.concatenate(
        [params["shares"][:2], params["rising"], params["mixed"][:3], params["capped"][None]]
    )
    check(free, jacobian.sum(), x, at)
    np.testing.assert_allclose(
        space.unconstrain(dict(zip(space.names, interpret([x], [free])(at)[0]))), at
    )

    problem = training(agent="naive").bind(data)
    posterior = Posterior(problem, PriorSet(problem, None, None))
    transport = survey(posterior, posterior.priors.draw(500, rng), True, None).transports[0]
    standard = pt.tensor(shape=(4,))
    check(*transport(standard)[:2], standard, rng.normal(size=4))


def test_an_axis_for_a_bend_changes_neither_the_prior_nor_the_posterior_mass():
    """As an importance sampler, each transport has even weights and finds the same evidence."""
    model, rng, found = (
        training(agent="naive", covariates=["fee", "keen"]),
        np.random.default_rng(0),
        {},
    )
    train = model.utility["train"]
    model = model.with_options(
        utility=model.utility | {"train": lambda x, p: train(x, p) + p.zeal * x.keen},
        parameters=model.parameters | {"zeal": "Normal(0, 1)"},
    )
    people = trainees(600).assign(keen=np.resize([-1, 1], 600))
    truth = TRAINING_TRUTH | {"present_bias": 0.8, "zeal": 0.0}
    problem = model.bind(model.simulate(truth, people=people, seed=0))
    for problem.bends in ("zeal", "taste"):  # Taste trades off with present bias, and is refused.
        posterior = Posterior(problem, PriorSet(problem, None, None))
        transports = survey(posterior, posterior.priors.draw(500, rng), True, None).transports
        sampler = chains.Sampler(posterior, transports, 0, False)
        function = sampler.function(lambda z, s=sampler: [s.log_density(z) + z @ z / 2])
        logs = np.array([function(z)[0] for z in rng.standard_normal((500, 5))])
        assert 1 / (softmax(logs) ** 2).sum() > 350
        found[len(transports[0].weak)] = logsumexp(logs)
    assert found[3] == pytest.approx(found[2], abs=0.15)


def test_the_result_works_with_arviz_before_and_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc")
    assert type(loaded.idata) is xr.DataTree and fit.converged
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert az.loo(loaded.idata).elpd == az.loo(fit.idata).elpd
    assert az.loo(loaded.idata).n_data_points == 600
    az.plot_prior_posterior(loaded.idata)
    np.testing.assert_allclose(
        fit.idata["log_likelihood"]["history"][0, 0], training().loglik(fit.draws(1)[0], fit.data)
    )
    with pytest.raises(dc.InputError, match="already exists"):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(dc.InputError, match="model=your_model"):
        loaded.predict()
    with pytest.raises(dc.InputError, match="not the model that was fitted"):
        dc.load(tmp_path / "fit.nc", model=training(utility=training().utility | {"work": 0}))


def test_files_of_format_1_open_whole_in_a_fresh_process():
    script = f"""
import bayes_dcdp as dc
fit = dc.load({str(FIXTURES / "fit_v1.nc")!r})
fit._verify_model()
assert {{"data_hash", "options", "priors", "versions", "seed"}} <= set(fit.record)
assert len(fit.predict(seed=0)) == len(fit.data) and len(dc.check(fit)) > 5
assert fit.counterfactual("half_price", draws=10).loc["share choosing replace", "difference"] > 0
prior = dc.load_prior({str(FIXTURES / "prior_v1.toml")!r})
table = fit.summary()
assert ((prior.draws(seed=0).mean() - table["mean"]) / table["sd"]).abs().max() < 0.2
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_foreign_and_future_files_are_refused(fit, tmp_path):
    (tmp_path / "junk.nc").write_bytes(b"\x80\x04 a pickle")
    with pytest.raises(dc.InputError, match="not a fit"):
        dc.load(tmp_path / "junk.nc")
    xr.DataTree(xr.Dataset(attrs={"bayes_dcdp_format": 99, "bayes_dcdp_record": "{}"})).to_netcdf(
        tmp_path / "new.nc"
    )
    with pytest.raises(dc.InputError, match="Upgrade"):
        dc.load(tmp_path / "new.nc")


def test_the_same_seed_gives_the_same_draws_and_blas_stays_on_one_thread(data, monkeypatch):
    threads, run = [], chains.Sampler.run

    def spy(*args, **kwargs):
        threads.extend(pool["num_threads"] for pool in threadpool_info())
        return run(*args, **kwargs)

    monkeypatch.setattr(chains.Sampler, "run", spy)
    settings = QUICK | {"draws": 30, "tune": 30, "chains": 1}
    with threadpool_limits(2):
        first, again, other = (
            dc.sample(training(), data[:600], **settings | {"seed": s}).idata["posterior"]
            for s in (5, 5, 6)
        )
    assert first.equals(again) and not first.equals(other)
    assert set(threads) == {1}


def many_coefficients():
    """Thirty bonuses for past training: patience multiplies each one's effect on choices."""
    labels = list(map(str, range(30)))

    def pay(x, p):
        return p.bonus[x.job.astype(int)] * x.skill

    model = training(
        covariates=["job"],
        utility={"work": pay, "train": lambda x, p: pay(x, p) - 0.5},
        parameters={"bonus": dc.Parameter("Normal(0, 5)", labels=labels)},
    )
    truth = {"bonus": np.linspace(-0.05, 0.15, 30), "discount": 0.8}
    return model, model.simulate(truth, people=pd.DataFrame({"job": np.arange(900) % 30}), seed=0)


def test_default_priors_are_neutral_and_independent_ones_get_a_warning():
    model, data = many_coefficients()
    neutral = dc.sample(model, data, **QUICK)
    with pytest.warns(dc.FitWarning, match="volume of the other parameters' priors"):
        dragged = dc.sample(model, data, priors={"bonus": "Normal(0, 5)"}, **QUICK)
    curve = dc.profile(neutral, "discount")
    reference, found = curve["mass"] @ curve.index, neutral.summary().loc["discount"]
    assert abs(found["mean"] - reference) < 0.35 * found["sd"]
    assert dragged.summary().loc["discount", "mean"] < reference - 0.2
    # Neutrality leaves the discount factor's own prior alone.
    assert (
        stats.kstest(
            neutral.idata["prior"]["discount"].to_numpy().ravel(), stats.beta(8, 2).cdf
        ).pvalue
        > 0.001
    )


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


def test_stuck_chains_and_divergences_are_reported(fit):
    draws, diverging = (
        fit.idata["posterior"].to_dataset().copy(deep=True),
        fit.idata["sample_stats"].to_dataset(),
    )
    assert (
        "part of the posterior"
        in convergence.convergence(
            draws, diverging.assign(diverging=~diverging["diverging"])
        ).remedy
    )
    for name in draws:
        draws[name][1] = draws[name][1, 0].item()
    finding = convergence.convergence(draws, diverging)
    assert not finding.passed and "Chain(s) 1 barely moved" in finding.remedy


def test_compare_flags_a_prior_that_disagrees(fit, data):
    estimate = dc.mle(training(), data)
    table = dc.compare(fit, estimate)
    assert (table["flag"] == "").all() and (table["contraction"] > 0.8).all()
    np.testing.assert_allclose(table["sd_over_se"], 1, atol=0.2)
    pulled = dc.sample(training(), data, priors={"money": "Normal(2, 0.05)"}, **QUICK)
    assert (
        "above the MLE" in (flag := dc.compare(pulled, estimate).loc["money", "flag"])
        and "prior disagrees" in flag
    )
    few = data[data["id"] <= 6]
    vague = dc.compare(dc.sample(training(), few, **QUICK), dc.mle(training(), few))
    assert vague.loc["discount", "flag"] and not vague["flag"].str.contains("disagrees").any()
    with pytest.raises(dc.InputError, match="different data"):
        dc.compare(fit, dc.mle(training(), data[:600]))


def test_counterfactuals_share_their_shocks(fit):
    assert (
        fit.counterfactual({"money": lambda money: money}, draws=10).filter(like="difference") == 0
    ).all(axis=None)
    found = fit.counterfactual(dc.Policy(covariates={"fee": 0}), draws=40).loc[
        "share choosing train"
    ]
    true = [
        (training().simulate(TRAINING_TRUTH, people=people, seed=0)["choice"] == "train").mean()
        for people in (trainees(30_000), trainees(30_000) * 0)
    ]
    assert found["difference"] == pytest.approx(true[1] - true[0], abs=0.03)
    assert 0 < found["difference_q05"] < found["difference"] < found["difference_q95"]
    banned = fit.counterfactual(
        dc.Policy(options={"feasible": {"train": lambda x: x.period < 0}}), draws=2
    )
    biased = dc.Policy(options={"agent": "naive"}, parameters={"present_bias": 0.5})
    assert fit.counterfactual(biased, draws=2).loc["mean skill", "difference"] < 0
    assert banned.loc["mean skill", "policy"] == 0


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


def test_separate_modes_get_their_true_weights(data):
    """The likelihood is the same at a share and at one minus it, so the prior alone weighs them."""
    model = training(
        utility={
            "work": lambda x, p: p.money * 0.5 * x.skill,
            "train": lambda x, p: (
                p.money * (0.5 * x.skill - x.fee) - 6 + 80 * (p.split[0] - 0.5) ** 2
            ),
        },
        parameters={
            "money": "Normal(0, 3)",
            "split": dc.Parameter("Dirichlet(3, 2)", labels=["a", "b"]),
        },
    )
    fit = dc.sample(model, data, **QUICK | {"draws": 1000})
    share = fit.idata["posterior"]["split"].sel(split_label="a").to_numpy()
    assert np.abs(np.abs(share - 0.5) - 0.25).max() < 0.03
    assert (share > 0.5).mean() == pytest.approx(0.75, abs=0.04)
    assert any(f.passed and "2 separate modes" in f.verdict for f in fit.findings)
