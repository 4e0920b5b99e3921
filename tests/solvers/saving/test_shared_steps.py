"""Interpolation and the endogenous-grid step, against NumPy and central differences."""

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import make_interp_spline

from bayes_dcdp.solvers.kernel import Floats1, Kernel
from bayes_dcdp.solvers.saving import euler, interpolation

RNG = np.random.default_rng(0)
SAVED = np.cumsum(RNG.uniform(0.5, 1, 11))  # Not a whole number of vector rows.
POINTS = RNG.uniform(-2, 16, 20)
BAR = RNG.standard_normal(20)


def slopes(function, x):
    return np.array([function(x + h) - function(x - h) for h in 1e-6 * np.eye(len(x))]) / 2e-6


@Kernel
def step(x: Floats1, saved: Floats1, bar: Floats1, extend: Floats1) -> tuple[Floats1, Floats1]:
    """x is the curvature, price and income, log marginal utility by amount saved, and points."""
    size = len(saved)
    log_marginal, points = x[3 : 3 + size], x[3 + size :]
    consumption, wealth, out = np.empty(size), np.empty(size), np.empty(len(points))
    euler.invert_marginal_utility(log_marginal, x[0], consumption)
    euler.endogenous_grid(saved, x[1], consumption, x[2], wealth)
    interpolation.interpolate(wealth, consumption, points, extend[0] > 0, out)

    x_bar, wealth_bar, consumption_bar = np.zeros(len(x)), np.zeros(size), np.zeros(size)
    interpolation.pull_back_interpolate(
        wealth, consumption, points, extend[0] > 0, bar, wealth_bar, consumption_bar, x_bar[3 + size :]
    )  # fmt: skip
    x_bar[1], x_bar[2] = euler.pull_back_endogenous_grid(saved, wealth_bar, consumption_bar)
    x_bar[0] = euler.pull_back_inversion(
        log_marginal, x[0], consumption, consumption_bar, x_bar[3 : 3 + size]
    )
    return out, x_bar


@pytest.mark.parametrize("extend", [False, True])
@pytest.mark.parametrize("curvature", [0.5, 1.0, 3.0])
def test_a_step_and_its_adjoint(curvature, extend):
    def plain(x):
        consumption = np.exp(-x[3:14] / x[0])
        wealth = x[1] * SAVED + consumption - x[2]
        if extend:
            return make_interp_spline(wealth, consumption, k=1)(x[14:])
        return np.interp(x[14:], wealth, consumption)

    x = np.r_[curvature, 0.97, 0.4, -curvature * np.log(1 + np.sqrt(SAVED)), POINTS]
    found, gradient = step(x, SAVED, BAR, [extend])
    np.testing.assert_allclose(found, plain(x), rtol=1e-12)
    np.testing.assert_allclose(gradient, slopes(lambda x: plain(x) @ BAR, x), atol=1e-7)


def test_spreading_is_the_transpose_of_interpolating():
    mass, bar = np.abs(BAR), np.sin(SAVED)
    out, points_bar, mass_bar = spread_and_back(SAVED, POINTS, mass, bar)
    assert out @ bar == pytest.approx(mass @ np.interp(POINTS, SAVED, bar))
    assert out.sum() == pytest.approx(mass.sum())
    np.testing.assert_allclose(mass_bar, np.interp(POINTS, SAVED, bar))
    expected = slopes(lambda points: mass @ np.interp(points, SAVED, bar), POINTS)
    np.testing.assert_allclose(points_bar, expected, atol=1e-7)


@Kernel
def spread_and_back(
    grid: Floats1, points: Floats1, mass: Floats1, bar: Floats1
) -> tuple[Floats1, Floats1, Floats1]:
    out, points_bar, mass_bar = np.zeros(len(grid)), np.zeros(len(points)), np.zeros(len(points))
    interpolation.spread(grid, points, mass, out)
    interpolation.pull_back_spread(grid, points, mass, bar, points_bar, mass_bar)
    return out, points_bar, mass_bar


@pytest.mark.parametrize("curvature", [0.3, 0.99, 1 - 1e-9, 1.0, 1.004, 4.0])
def test_utility_is_smooth_through_the_logarithm(curvature):
    for c in (0.2, 1.0, 7.0):
        assert euler.utility.py_func(c, curvature) == pytest.approx(
            special.boxcox(c, 1 - curvature)
        )
