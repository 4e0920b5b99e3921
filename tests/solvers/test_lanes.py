"""The building blocks: vector mathematics, small ops and the graph interpreter."""

import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from bayes_dcdp.ops.evaluate import evaluate, interpret, interpret_gradient
from bayes_dcdp.ops.normal import mean_orthant
from bayes_dcdp.ops.triangular import SOLVE_UPPER
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.normal import cdf_and_density


@numba.njit
def elementary(x):
    out = np.empty((3, len(x)))
    for i in range(len(x) // 8):
        lanes.store(out[0], i, lanes.exp(lanes.load(x, i)))
        lanes.store(out[1], i, lanes.log(lanes.load(x, i)))
        lanes.store(out[2], i, cdf_and_density(lanes.load(x, i))[0])
    return out


def test_exp_log_and_the_normal_cdf():
    x = np.linspace(-700, 700, 8000)
    np.testing.assert_allclose(elementary(x)[0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(elementary(np.exp(x))[1], x, rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(elementary(x / 20)[2], special.ndtr(x / 20), rtol=1e-11)
    assert np.isnan(elementary(np.full(8, np.nan))).all()


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
def test_bivariate_normal(rho):
    h, k = np.random.default_rng(0).normal(size=(2, 11))
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]], abseps=1e-10).cdf(
        np.column_stack([h, k])
    )
    found = mean_orthant((h, 0.0), (0.0, k), np.float64(rho), np.float64(0.4), (11,), (1, 12))
    np.testing.assert_allclose(evaluate(found)[0], expected, atol=1e-8)


def test_bivariate_normal_over_a_lognormal_and_its_gradient():
    rng, x = np.random.default_rng(0), pt.tensor(shape=(14,))
    point, cotangent = np.r_[rng.normal(size=12), -0.3, 0.4], rng.normal(size=3)
    found = mean_orthant((x[:3], x[3:6]), (x[6:9], x[9:12]), x[12], x[13], (3,), (24, 12))
    h0, h1, k0, k1 = point[:12].reshape(4, 3)
    joint, z = stats.multivariate_normal(cov=[[1, -0.3], [-0.3, 1]]), np.linspace(-7, 7, 141)
    plain = [joint.cdf(np.column_stack([h0 + h1 * w, k0 + k1 * w])) for w in np.exp(0.4 * z)]
    expected = np.trapezoid(np.transpose(plain) * stats.norm.pdf(z), z)
    np.testing.assert_allclose(interpret([x], [found])(point)[0], expected, atol=1e-6)
    function = interpret_gradient([x], found @ cotangent)
    steps = [function(point + step)[0] - function(point - step)[0] for step in 1e-6 * np.eye(14)]
    np.testing.assert_allclose(function(point)[1], np.array(steps) / 2e-6, atol=1e-8)


def test_packed_triangular_solve_and_its_gradient():
    rng = np.random.default_rng(0)
    packed, vector, weights = rng.normal(size=10), rng.normal(size=5), rng.normal(size=5)
    matrix = np.eye(5)
    matrix[np.triu_indices(5, 1)] = packed
    a, b = pt.dvector(), pt.dvector()
    y = SOLVE_UPPER.result(a, b)
    found, packed_bar, vector_bar = interpret([a, b], [y, *pt.grad(y @ weights, [a, b])])(
        packed, vector
    )
    adjoint = np.linalg.solve(matrix.T, weights)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector))
    np.testing.assert_allclose(vector_bar, adjoint)
    np.testing.assert_allclose(packed_bar, -np.outer(adjoint, found)[np.triu_indices(5, 1)])
