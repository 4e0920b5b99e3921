"""Emulating and interpolating Emax in estimation, and the checks of both."""

import pickle
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from normal_models import SHOCKS, TRUTH, TYPED, people, trades, typed

import bayes_dcdp as dc
from bayes_dcdp.checks import numerical_error
from bayes_dcdp.inference.target.likelihood import Likelihood
from bayes_dcdp.inference.target.space import Space
from bayes_dcdp.models.dynamic.normal import emulator
from bayes_dcdp.models.parameters import as_values, by_element
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results import assemble

EMULATED = replace(SHOCKS, emulate=True, nodes=32)
SHORT = {"draws": 60, "tune": 30, "chains": 1, "seed": 0, "progress": False}


@pytest.fixture(scope="module", autouse=True)
def few_replicates():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assemble, "PREDICTIVE_DRAWS", 10)
        yield


def all_but(values, *free):
    return {name: value for name, value in values.items() if name not in free}


def test_the_polynomial_finds_the_directions_in_which_a_function_bends():
    rng = np.random.default_rng(0)
    direction, slopes = rng.normal(size=(2, 20)) / 5

    def function(x):
        along = x @ direction
        return np.stack([along + 0.1 * along**2 + 0.01 * along**3, 0.01 * x @ slopes], axis=-1)

    bounds = np.array([[-np.inf], [np.inf]])
    arrays = emulator.fit(function, np.zeros(20), np.eye(20), bounds)
    for point in rng.normal(size=(3, 20)):
        found, fence = evaluate(
            *(f(arrays, pt.constant(point)) for f in (emulator.predict, emulator.fence))
        )
        np.testing.assert_allclose(found, function(point), atol=2e-3)
        assert fence == 0
    assert evaluate(emulator.fence(arrays, pt.constant(np.full(20, 30.0))))[0] > 100


@pytest.fixture(scope="module")
def study():
    """Types far enough apart for most histories to rule one out."""
    truth = TYPED | {"taste": [-1.0, 3.0], "growth": 0.1}
    data = typed(periods=8).simulate(truth, people=people(150), seed=0)
    data["survey"] = 1 + data["id"] % 3
    return data, all_but(truth, "pay", "growth", "taste", "type_shares")


@pytest.fixture(scope="module")
def emulated_fit(study):
    model = typed(periods=8, normal_shocks=EMULATED)
    return dc.sample(model, study[0], fixed=study[1], weights="survey", **SHORT)


def test_the_emulated_likelihood_is_the_solvers_across_the_posterior(study, emulated_fit):
    assert 0 < emulated_fit.idata["approximation"]["unlikely"].size <= 150
    problem = pickle.loads(pickle.dumps(emulated_fit._problem))
    plain = typed(periods=8).bind(study[0])
    plain.survey_weights = problem.survey_weights
    space = Space(plain.parameters, emulated_fit.record["fixed"])
    stand_in, solver = Likelihood(problem, space), Likelihood(plain, space)
    for draw in emulated_fit.draws(10):
        x = space.unconstrain(by_element(plain.parameters, draw, True))
        assert 0 < abs(stand_in(x)[0] - solver(x)[0]) < 0.05
    for at in (x, x + 1):  # The second is behind the fence.
        steps = 1e-6 * np.eye(len(x))
        slopes = [(stand_in(at + step)[0] - stand_in(at - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(stand_in(at)[1], slopes, rtol=1e-4, atol=1e-3)


def test_an_emulated_fit_opens_again_and_says_when_draws_leave_its_region(emulated_fit, tmp_path):
    emulated_fit.save(tmp_path / "fit.nc")
    fit = dc.load(tmp_path / "fit.nc", model=emulated_fit.model)
    assert [f.passed for f in fit.findings if f.topic == "Emulator"] == [True]
    far = as_values(fit.model.all_parameters, fit.draws(1)[0] | {"growth": 0.5})
    assert not fit._problem.audit([far])[0].passed


def test_check_tells_harmless_knots_from_harmful_ones(monkeypatch):
    monkeypatch.setattr(numerical_error, "DRAWS", 60)
    truth = TRUTH | {"growth": 0.05}
    data = trades(periods=16).simulate(truth, people=people(40), periods=8, seed=0)
    for knots, harmless in [([1, 2, 2, 4, 7, 11], True), ([6], False)]:
        model = trades(periods=16, normal_shocks=replace(SHOCKS, knots={"skill": knots}))
        fit = dc.sample(model, data, fixed=all_but(truth, "growth"), **SHORT)
        finding = numerical_error.numerical_error(fit)
        assert finding.passed == harmless and "s.d. (growth)" in finding.verdict
