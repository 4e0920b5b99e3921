"""Correcting the quick solver by the finer one, and measuring the error that remains."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from normal_models import SHOCKS, TRUTH, people, trades, typed
from scipy import special, stats
from small_models import ROOT

import bayes_dcdp as dc
from bayes_dcdp.checks.numerical_error import numerical_error
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.engine.corrected import correction
from bayes_dcdp.inference.classical import stand_in
from bayes_dcdp.inference.classical.mle import _true_maxima
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.results import assemble
from bayes_dcdp.runtime.progress import Progress

VALUES = TRUTH | {"growth": 0.05}
FULL = trades(periods=16)
ROUGH = FULL.with_options(normal_shocks=replace(SHOCKS, knots={"skill": [6]}))
FIXED = {name: value for name, value in VALUES.items() if name not in ("discount", "pay")}


@pytest.fixture(scope="module")
def panel():
    data = FULL.simulate(VALUES, people=people(200), periods=8, seed=0)
    return data.assign(weight=1 + data["id"] % 2)


@pytest.fixture(scope="module")
def corrected(panel):
    return dc.sample(
        ROUGH, panel, fixed=FIXED, weights="weight", draws=100, tune=30, chains=1, seed=0,
        progress=False,
    )  # fmt: skip


@pytest.fixture
def uncorrected(monkeypatch):
    # A tiny reach would not do: it leaves a spike at the anchor, which is where the MLE starts.
    measure = correction.Differences._at
    monkeypatch.setattr(correction.Differences, "_at", lambda *given: 0 * measure(*given))


@pytest.mark.slow
def test_a_rough_solver_gives_the_full_solutions_estimates(panel, corrected, request):
    def estimate(model):
        return dc.mle(model, panel, fixed=FIXED, starts=1)

    exact, rough = estimate(FULL.exact()), estimate(ROUGH)
    assert ((rough.table - exact.table)["mle"] / exact.table["mle_se"]).abs().max() < 0.1
    assert rough.loglik == pytest.approx(FULL.loglik(rough.params, panel).sum(), abs=0.1)
    assert not rough.warnings and numerical_error(corrected).passed
    request.getfixturevalue("uncorrected")
    assert ((estimate(ROUGH).table - exact.table)["mle"] / exact.table["mle_se"]).abs().max() > 0.5


def test_a_mode_that_has_not_settled_is_refused(panel, monkeypatch):
    monkeypatch.setattr(correction, "_MOST_ANCHORS", 1)
    with pytest.raises(dc.InputError, match="estimates still move by"):
        dc.mle(ROUGH, panel, fixed=FIXED, starts=1)


def test_a_peak_that_is_the_quick_solvers_error_is_not_chosen_and_is_lowered(panel, monkeypatch):
    problem = ROUGH.bind(panel)
    priors = PriorSet(problem, None, FIXED)
    height, (mode, covariance) = stand_in._all_modes(priors, problem)[0]
    false = mode - pd.Series({"pay": 1.0, "discount": 0.0})
    modes = [(height + 10, (false, covariance)), (height, (mode, covariance))]
    monkeypatch.setattr(stand_in, "_all_modes", lambda *_: modes)
    monkeypatch.setattr(
        problem, "_errors_at", lambda points: [-30.0 * (p["pay"] < 0) for p in points]
    )
    arrays = stand_in.find_stand_in(problem, priors, 0, Progress(False))
    assert arrays["anchor"][0] == pytest.approx(0.3, abs=0.05)
    plain = {name: array for name, array in arrays.items() if "rival" not in name}
    lowered, kept = (Likelihood(problem.using(a), priors.space) for a in (arrays, plain))
    for values, shift in [(false, -30), (mode, 0)]:
        x = priors.space.unconstrain(values.to_dict())
        assert lowered(x)[0] - kept(x)[0] == pytest.approx(shift, abs=1e-3)
    x = priors.space.unconstrain(((false + mode) / 2).to_dict())
    slopes = [(lowered(x + h)[0] - lowered(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(lowered(x)[1], slopes, rtol=1e-5)


def test_the_mle_passes_over_a_maximum_that_a_finer_solver_denies(corrected):
    likelihood = corrected._posterior().likelihood
    true, false = (
        likelihood.space.unconstrain({"pay": pay, "discount": 0.9}) for pay in (0.3, -0.5)
    )
    found = [Point(x, height, 0 * x, 1e4 * np.eye(2)) for x, height in [(false, 2.0), (true, 1.0)]]
    kept, (message,) = _true_maxima(likelihood, found)
    assert [point.value for point in kept] == [1.0] and "climbing the solver's error" in message
    found = [replace(found[1], value=3.0), found[0]]
    kept, messages = _true_maxima(likelihood, found)
    assert len(kept) == 2 and not messages


def test_the_mle_keeps_its_maxima_if_the_finer_solver_is_too_large(corrected, monkeypatch):
    def too_large():
        raise dc.InputError("The model is too large.")

    likelihood = corrected._posterior().likelihood
    monkeypatch.setattr(likelihood.problem, "refined", too_large)
    found = [Point(np.full(2, x), -x, np.zeros(2), np.eye(2)) for x in (0.0, 5.0)]
    kept, messages = _true_maxima(likelihood, found)
    assert kept is found and not messages


@pytest.mark.parametrize("distance", [1, 12])
def test_the_corrected_gradient(corrected, distance):
    problem = corrected._problem
    likelihood = Likelihood(problem, Space(problem.parameters, corrected.record["fixed"]))
    pay, discount = problem.approximation.anchor - distance * problem.approximation.sd
    x = likelihood.space.unconstrain({"pay": pay, "discount": discount})
    slopes = [(likelihood(x + h)[0] - likelihood(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(likelihood(x)[1], slopes, rtol=1e-5)


def test_the_correction_fades_far_from_the_posterior(corrected):
    problem = corrected._problem
    plain = ROUGH.bind(problem.data)
    plain.survey_weights, space = problem.survey_weights, corrected._posterior().space
    near, far = (space.unconstrain({"pay": pay, "discount": 0.9}) for pay in (0.3, -0.5))
    assert Likelihood(problem, space)(far)[0] == Likelihood(plain, space)(far)[0]
    assert Likelihood(problem, space)(near)[0] != Likelihood(plain, space)(near)[0]


def test_the_correction_and_the_weights_are_saved_and_sent(corrected, tmp_path):
    corrected.save(tmp_path / "fit.nc")
    loaded, space = dc.load(tmp_path / "fit.nc", model=ROUGH), corrected._posterior().space
    x = space.unconstrain({"pay": 0.3, "discount": 0.9})
    for problem in (loaded._problem, pickle.loads(pickle.dumps(corrected._problem))):
        assert Likelihood(problem, space)(x)[0] == Likelihood(corrected._problem, space)(x)[0]
    for other in (FULL, ROUGH.with_options(terminal=["labour"], utility={"labour": 0.1})):
        with pytest.raises(dc.InputError):
            dc.load(tmp_path / "fit.nc", model=other)


def test_a_correction_that_an_earlier_release_stored_gives_the_same_likelihood():
    """Loading checks it. The model has types, groups, a terminal choice and knots."""
    model = typed(periods=12, normal_shocks=ROUGH.normal_shocks, terminal=["labour"])
    fit = dc.load(ROOT / "tests/formats/fit_v2_normal_shocks.nc", model=model)
    assert np.abs(fit._problem.approximation.error).max() > 0.01


def test_predictions_come_from_the_full_solution(corrected):
    (values,), data = corrected._values(1), corrected.data
    rough, full = (model.bind(data) for model in (ROUGH, FULL))
    assert rough.replicate(values, np.random.default_rng(0)).equals(
        full.replicate(values, np.random.default_rng(0))
    )


def test_the_mle_is_refused_when_it_has_climbed_numerical_error(uncorrected):
    model = trades(periods=12, normal_shocks=replace(SHOCKS, knots={"skill": []}))
    data = model.simulate(TRUTH, people=people(40), seed=0)
    fixed = {name: value for name, value in TRUTH.items() if name != "pay"}
    with pytest.raises(dc.InputError, match="climbed numerical error"):
        dc.mle(model, data, fixed=fixed, starts=1)


def test_probabilities_that_are_nearly_steps_get_more_nodes():
    shocks = dc.NormalShocks(wages={"work": 0.0}, correlated=False)
    model = dc.DynamicModel(
        periods=[0],
        states={},
        utility={"work": 0, "home": lambda x, p: p.leisure},
        parameters={"leisure": "Normal(0, 3)"},
        normal_shocks=shocks,
    )
    held = {"wage_sd": 1e-3, "shock_sd": 5, "discount": 0.9}
    data = pd.DataFrame({"id": range(4000), "period": 0, "choice": "home", "wage": np.nan})
    data.loc[:999, "choice"] = "work"
    problem = model.bind(data)
    mode = as_values(problem.parameters, held | {"leisure": 4.0})
    exact = stats.binom.logpmf([1, 0], 1, stats.norm.sf(1, 4, 5)) @ [3000, 1000]
    refined = problem._on_adequate_choice_nodes(mode)
    before, after = (abs(own.total_logliks([mode])[0] - exact) for own in (problem, refined))
    assert after < 1.5 < before


def test_a_scale_that_nothing_sets_is_refused():
    model = dc.DynamicModel(
        periods=range(4),
        covariates=["fee"],
        states={"habit": dc.State([0, 1], start=0, next=lambda x: x.chose("buy"))},
        utility={"buy": lambda x, p: p.taste + p.habit * x.habit - p.money * x.fee, "wait": 0},
        parameters=dict.fromkeys(["taste", "habit", "money"], "Normal(0, 2)"),
        normal_shocks=dc.NormalShocks(correlated=False),
    )
    truth = {"taste": -0.5, "habit": 1, "money": 2, "shock_sd": [1, 1], "discount": 0.9}
    data, held = model.simulate(truth, people=people(600), seed=0), {"discount": 0.9}
    with pytest.raises(dc.InputError, match=r"cannot tell shock_sd\[buy\] from"):
        dc.mle(model, data, fixed=held | {"shock_sd[wait]": 1}, starts=1)
    # A known price of money sets the scale as well as a known s.d. does.
    table = dc.mle(model, data, fixed=held | {"shock_sd[wait]": 1, "money": 2}, starts=1).table
    assert abs(table.loc["shock_sd[buy]", "mle"] - 1) < 3 * table.loc["shock_sd[buy]", "mle_se"]


def discount_by_quadrature(model, data, truth):
    """The posterior mean and s.d. under the default prior, with the rest held at `truth`."""
    problem, grid = model.bind(data), np.arange(0.41, 1, 0.02)
    points = [as_values(problem.parameters, truth | {"discount": value}) for value in grid]
    weights = special.softmax(problem.total_logliks(points) + stats.beta.logpdf(grid, 8, 2))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("knots", "harmless"), [([1, 2, 2, 4, 7, 11], True), ([6], False)])
def test_the_measured_shift_is_that_of_the_mean(monkeypatch, uncorrected, knots, harmless):
    monkeypatch.setattr(assemble, "PREDICTIVE_DRAWS", 10)
    full, truth = trades(periods=16), TRUTH | {"growth": 0.05}
    data = full.simulate(truth, people=people(40), periods=8, seed=0)
    model = full.with_options(normal_shocks=replace(SHOCKS, knots={"skill": knots}))
    fixed = {name: value for name, value in truth.items() if name != "discount"}
    (rough, sd), (exact, _) = (discount_by_quadrature(m, data, truth) for m in (model, full))
    shift = abs(rough - exact) / sd
    fit = dc.sample(model, data, fixed=fixed, draws=100, tune=30, chains=1, seed=0, progress=False)
    finding = numerical_error(fit)
    measured = float(re.search(r"at most (\S+) s\.d\.", finding.verdict)[1])
    assert finding.passed == harmless == (shift < 0.25)
    assert measured == pytest.approx(shift, rel=0.5, abs=0.1)
