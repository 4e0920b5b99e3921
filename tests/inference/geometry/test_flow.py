from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from normal_models import TYPED, people, typed
from scipy.special import logsumexp, softmax

import bayes_dcdp as dc
from bayes_dcdp.inference.geometry import flow, transport
from bayes_dcdp.inference.sampling import until_converged
from bayes_dcdp.inference.sampling.importance import reliability
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.results import assemble
from bayes_dcdp.runtime.parallel import single_blas_thread, threads_if

SIZE = 20


def banana(x):
    """Normalised as a standard normal is. The last but one bends the fourth, with the last."""
    z, jacobian = x.copy(), np.eye(SIZE)
    z[3] -= x[-2] ** 2 + 0.5 * x[-2] * x[-1]
    jacobian[3, -2:] = -2 * x[-2] - 0.5 * x[-1], -0.5 * x[-2]
    return -z @ z / 2, -z @ jacobian


@pytest.fixture(scope="module")
def fitted():
    with single_blas_thread(), threads_if(False):
        return flow.fit_flow(banana, np.eye(SIZE))


def forward(found):
    z = pt.tensor(shape=(SIZE,))
    return interpret([z], found(z))


def test_a_banana_is_straightened_and_keeps_its_mass(fitted):
    function, normals = forward(fitted), np.random.default_rng(1).standard_normal((500, SIZE))
    plain = np.array([banana(z)[0] + z @ z / 2 for z in normals])
    logs = np.array([banana(function(z)[0])[0] + function(z)[1] + z @ z / 2 for z in normals])
    assert logs.std() < plain.std() / 5 and reliability(softmax(logs), 0)[0]
    assert logsumexp(logs) - np.log(len(logs)) == pytest.approx(0, abs=0.1)


def test_its_jacobian(fitted):
    function, z = forward(fitted), np.random.default_rng(0).standard_normal(SIZE)
    matrix = [(function(z + h)[0] - function(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(SIZE)]
    assert function(z)[1] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)


def test_the_gradient_of_its_loss(fitted):
    rng = np.random.default_rng(0)
    scores = flow._Scores(*rng.standard_normal((2, 9, SIZE)))
    jacobians = scores.jacobians(fitted)
    steps = [1e-6 * rng.standard_normal(part.shape) for part in (fitted.shift, fitted.stretch)]
    ahead, behind = (
        replace(
            fitted, shift=fitted.shift + way * steps[0], stretch=fitted.stretch + way * steps[1]
        )
        for way in (1, -1)
    )
    change = (scores.loss(ahead, jacobians)[0] - scores.loss(behind, jacobians)[0]) / 2
    gradient = scores.loss(fitted, jacobians)[1]
    assert (gradient * np.hstack(steps)).sum() == pytest.approx(change, rel=1e-5)


def test_a_normal_posterior_is_left_alone():
    found = flow.fit_flow(lambda z: (-z @ z / 2, -z), np.eye(3))
    assert not found.shift.any() and not found.stretch.any()


def test_a_posterior_that_is_undefined_nearly_everywhere_gets_no_flow():
    found = flow.fit_flow(lambda z: (-np.inf, np.full(3, np.nan)), np.eye(3))
    assert not found.shift.any() and np.isfinite(found.turn).all()


@pytest.mark.slow
def test_a_fit_with_types_uses_a_flow_and_resumes_with_it(tmp_path, monkeypatch):
    monkeypatch.setattr(assemble, "PREDICTIVE_DRAWS", 3)
    data = typed().simulate(TYPED, people=people(150), seed=0)
    fixed = {name: value for name, value in TYPED.items() if name not in ("pay", "wage_sd")}
    settings = {"fixed": fixed, "draws": 150, "tune": 30, "chains": 1, "seed": 0, "progress": False}
    table = dc.sample(typed(), data, checkpoint=tmp_path, **settings).summary()
    estimate = dc.mle(typed(), data, fixed=fixed, starts=1).table
    assert ((table["mean"] - estimate["mle"]).abs() < 0.6 * estimate["mle_se"]).all()
    np.testing.assert_allclose(table["sd"], estimate["mle_se"], rtol=0.25)
    monkeypatch.setattr(until_converged, "fit_flow", None)
    assert dc.sample(typed(), data, checkpoint=tmp_path, **settings).summary().equals(table)


def test_a_wide_grid_leaves_the_quantiles_those_of_the_peak():
    points = np.linspace(-40, 5, 901)
    row = transport._quantiles(-(points**2) / 2, 0, points, 2e-3)
    np.testing.assert_allclose(np.exp(row[1:]), 1, atol=0.3)
