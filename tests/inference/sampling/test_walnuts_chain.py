"""Quarter turns, and the orbits that take over where NUTS diverges, on densities whose answers are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats
from small_models import QUICK, give_abilities, training

import bayes_dcdp as dc
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.inference.sampling import chain_set, until_converged, walnuts, walnuts_chain
from bayes_dcdp.inference.sampling.chain import Request
from bayes_dcdp.inference.sampling.slides import Slide
from bayes_dcdp.inference.sampling.walnuts import Orbit, Phase
from bayes_dcdp.inference.sampling.walnuts_chain import WalnutsChain, extend, nearly_normal


def run(objective, size, draws):
    slides = 4 * [Slide.of_first_coordinate(size)]
    chain = WalnutsChain(objective, size, [0], slides=slides, density=lambda x: objective(x)[0])
    return extend(chain, Request(seed=[0], draws=draws, tune=150, accept=0.8))


def turn(objective, size, draws):
    chain = WalnutsChain(objective, size, [0], turns=True)
    return extend(chain, Request(seed=[0], draws=draws, tune=150, accept=0.85))


def normal(covariance):
    precision = np.linalg.inv(covariance)
    return lambda x: (-x @ precision @ x / 2, -precision @ x)


def funnel(x):
    """Neal's, with its neck last, where the Metropolis steps cannot help."""
    neck, squares = x[-1], x[:-1] @ x[:-1] * np.exp(-x[-1])
    value = -(neck**2) / 8 - squares / 2 - neck * (len(x) - 1) / 2
    return value, np.r_[-x[:-1] * np.exp(-neck), -neck / 4 + squares / 2 - (len(x) - 1) / 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid")
def test_divided_steps_reach_the_neck_of_a_funnel_and_whole_ones_diverge(monkeypatch):
    found = run(funnel, 3, 20_000)
    levels = np.array([0.025, 0.16, 0.5, 0.84])
    below = (found["standard"][:, -1:] < stats.norm.ppf(levels, scale=2)).mean(axis=0)
    assert (np.abs(below - levels) < 0.1 * np.sqrt(levels * (1 - levels))).all()
    assert found["diverging"].mean() < 0.001
    monkeypatch.setattr(walnuts, "MOST_HALVINGS", 0)
    assert run(funnel, 3, 1000)["diverging"].mean() > 0.05


def test_a_turn_of_a_standard_normal_is_an_independent_draw_for_one_gradient():
    found = turn(normal(np.eye(50)), 50, 400)
    draws = found["standard"]
    assert found["n_steps"].mean() < 1.1 and found["mean_tree_accept"].min() > 0.99
    assert -0.25 < np.mean(draws[1:] * draws[:-1]) < 0
    assert draws.var() == pytest.approx(1, abs=0.04)


def test_turns_reach_a_heavy_tail_and_a_steep_wall():
    def log_gamma(x):
        return np.sum(0.8 * x - np.exp(x)), 0.8 - np.exp(x)

    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    draws = turn(log_gamma, 3, 5000)["standard"].reshape(-1, 1)
    below = (draws < stats.loggamma.ppf(levels, 0.8)).mean(axis=0)
    assert (np.abs(below - levels) < 0.05 * np.sqrt(levels * (1 - levels))).all()


@pytest.mark.parametrize("turns", [True, False])
def test_transitions_leave_exact_draws_of_a_skewed_curved_density_exact(turns):
    """x is the log of a gamma variable, and y is normal about x² / 2. The steps suit neither."""

    def banana(point):
        x, gap = point[0], point[1] - point[0] ** 2 / 2
        return 0.8 * x - np.exp(x) - gap**2 / 2, np.array([0.8 - np.exp(x) + gap * x, -gap])

    rng, count = np.random.default_rng(0), 2000 if turns else 1000
    x = stats.loggamma.rvs(0.8, size=count, random_state=rng)
    starts, ends = np.c_[x, x**2 / 2 + rng.standard_normal(count)], []
    chain = WalnutsChain(banana, 2, [0], turns=turns)
    chain.step, chain.axes = 2.1 if turns else 1.1, np.array([[0.5, 0.2], [-0.3, 1.2]])
    for start in starts:
        chain.x, (chain.value, chain.gradient) = start, banana(start)
        for _ in range(3):
            chain.advance()
        ends.append(chain.x)
    x, y = np.transpose(ends)
    assert (x != starts[:, 0]).mean() > 0.8
    assert stats.kstest(x, stats.loggamma(0.8).cdf).pvalue > 0.001
    assert stats.kstest((y - x**2 / 2) ** 2, stats.chi2(1).cdf).pvalue > 0.001


def test_a_turn_that_is_accepted_can_be_retraced():
    """Metropolis's test is exact only if the way back divides its steps as the way out did."""
    rng, divided = np.random.default_rng(0), 0
    for _ in range(300):
        x, axes = rng.normal(0, 1.5, 3), np.eye(3) + rng.uniform(-0.4, 0.4, (3, 3))
        start = Phase(x, rng.standard_normal(3), *funnel(x))
        orbit = Orbit(funnel, 0.9, axes, SimpleNamespace(exponential=lambda: np.inf))
        with np.errstate(all="ignore"):
            if (end := orbit.travel(start, 2)) is not start:
                divided += orbit.gradients > 2
                back = orbit.travel(replace(end, momentum=-end.momentum), 2)
                np.testing.assert_allclose([back.x, -back.momentum], [x, start.momentum], atol=1e-7)
    assert divided > 30


def test_turns_are_chosen_only_near_a_normal():
    def across_all(variance):
        return normal(np.eye(20) + (variance - 1) / 20)

    assert nearly_normal(across_all(1.5), 20)[0]
    assert not nearly_normal(across_all(25), 20)[0]
    passed, gradients = nearly_normal(across_all(0.01), 20)
    assert not passed and gradients < 1000


def test_turns_that_mix_poorly_give_way_to_orbits(data, monkeypatch, tmp_path):
    monkeypatch.setattr(walnuts_chain, "_TURN", (0.3, 0.4))
    monkeypatch.setattr(until_converged, "LENGTHS", (50, 80))
    monkeypatch.setattr(chain_set, "_CREEPING", 0)
    settings = QUICK | {"draws": None, "chains": 1, "checkpoint": tmp_path}
    found, resumed = (dc.sample(training(), data[:600], **settings) for _ in range(2))
    samplers = ["Hamiltonian Monte Carlo by quarter turns", "WALNUTS"]
    assert found.record["samplers"] == resumed.record["samplers"] == samplers
    depth = found.idata["sample_stats"]["depth"][0]
    assert not depth[:50].any() and len(depth) == 80 and depth[50:].all()


def test_metropolis_steps_weigh_two_peaks_that_no_trajectory_joins():
    centres, weights = np.array([-1.0, 1.5]), np.array([0.7, 0.3])

    def peaks(x):
        logs = np.log(weights) - 50 * (x[0] - centres) ** 2
        slope = special.softmax(logs) @ (-100 * (x[0] - centres))
        return np.logaddexp(*logs) - x[1] ** 2 / 2, np.array([slope, -x[1]])

    draws = run(peaks, 2, 6000)["standard"]
    assert (draws[:, 0] > 0).mean() == pytest.approx(0.3, abs=0.04)
    np.testing.assert_allclose([draws[draws[:, 0] < 0, 0].std(), draws[:, 1].std()], [0.1, 1], 0.05)


def test_after_divergences_walnuts_chains_take_over(fit, data, monkeypatch):
    nuts = chain_set.run_nutpie

    def diverging(*arguments, **named):
        found = nuts(*arguments, **named)
        return found | {"diverging": np.ones_like(found["diverging"])}

    monkeypatch.setattr(chain_set, "run_nutpie", diverging)
    monkeypatch.setattr(chain_set, "nearly_normal", lambda *_: (False, 0))
    again, table = dc.sample(training(), data, **QUICK | {"draws": None}), fit.summary()
    assert again.converged and again.record["divergences"] == 0
    assert again.record["samplers"] == ["WALNUTS"]
    assert any("first 500 draws were set aside" in f.verdict for f in again.findings)
    assert ((again.summary()["mean"] - table["mean"]).abs() < 0.2 * table["sd"]).all()
    np.testing.assert_allclose(again.summary()["sd"], table["sd"], rtol=0.15)


def test_a_walnuts_chain_resumes_from_its_checkpoint_without_warming_up(
    data, monkeypatch, tmp_path
):
    class Interrupted(Exception):
        pass

    def interrupted(chain, request):
        def save_then_stop(draws):
            request.save(draws)
            if len(draws.get("standard", ())) == 20:
                raise Interrupted

        return extend(chain, replace(request, save=save_then_stop))

    give_abilities(monkeypatch, Hints(needs_walnuts=True))
    monkeypatch.setattr(walnuts_chain, "SAVE_SECONDS", 0)
    settings = QUICK | {"draws": 50, "chains": 1, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(walnuts_chain, "extend", interrupted)
        dc.sample(training(), data, **settings)
    kept = np.load(tmp_path / "chain0.npz")["energy"]
    resumed = dc.sample(training(), data, **settings).idata["sample_stats"]
    np.testing.assert_array_equal(resumed["energy"][0, :20], kept)
    assert np.load(tmp_path / "chain0.npz")["warm_up_steps"][1] == 0
