import numpy as np
import pytest
from default_posterior import posterior_and_prior_draws
from scipy.interpolate import CubicSpline
from small_models import TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.inference.geometry.profile import as_dataset, checked_spline, profile
from bayes_dcdp.inference.geometry.ridge import Ridge, resample
from bayes_dcdp.inference.geometry.survey import survey
from bayes_dcdp.inference.posterior.mode_search import find_modes


def shelf(x):
    """Falls all the way, at first hardly at all."""
    return -6 / (1 + np.exp(-3 * x))


def test_a_spline_through_few_knots_invents_no_peak():
    knots, fine = np.array([-4, -1.5, 0, 1, 2, 3]), np.linspace(-4, 3, 141)
    assert CubicSpline(knots, shelf(knots))(fine).max() > 0.5
    found = checked_spline(knots, shelf(knots), shelf, floor=-7)(fine)
    np.testing.assert_allclose(found, shelf(fine), atol=0.1)


def test_nothing_is_maximised_again_on_a_parabola_or_below_the_floor():
    asked = []
    knots = np.linspace(-4.5, 4.5, 11)
    checked_spline(knots, -(knots**2) / 2, asked.append, floor=-7)
    knots = np.array([-4, -1.5, 0, 1, 2, 3])
    checked_spline(knots, shelf(knots), asked.append, floor=5)
    assert not asked


def test_a_height_that_cannot_be_found_is_left_out():
    knots = np.array([-4, -1.5, 0, 1, 2, 3])
    found = checked_spline(knots, shelf(knots), lambda _: -np.inf, floor=-7)
    np.testing.assert_array_equal(found.x, knots)


@pytest.mark.slow
def test_a_coarse_grid_of_two_time_preferences_still_gives_the_maxima(monkeypatch):
    model = training(agent="sophisticated")
    data = model.simulate(TRAINING_TRUTH | {"present_bias": 0.7}, people=trainees(3000), seed=0)
    posterior, prior_draws = posterior_and_prior_draws(model.bind(data))
    monkeypatch.setattr(Ridge, "_refine", lambda _: None)
    ridge = Ridge(posterior, *find_modes(posterior, prior_draws, None), True)
    found = profile(ridge)
    checked = as_dataset(ridge, found)["loglik"]
    plain = checked.copy(data=resample(found.loglik, ridge.knots, ridge.fine()))
    moved = abs(checked - plain).where(checked > checked.max() - 4, 0)
    at = moved.argmax(...)
    fixed = {name: checked[name][index].item() for name, index in at.items()}
    expected = dc.mle(model, data, fixed=fixed, starts=1).loglik
    assert abs(plain[at] - expected) > 0.3
    assert checked[at].item() == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_the_real_panel_has_no_peak_between_its_two(real):
    model = dc.models.WorkMarriage()
    problem = model.bind(real("nlsy79_women.csv"))
    found = survey(*posterior_and_prior_draws(problem), True, None)
    curve = found.profile["loglik"]
    # From `dc.mle` with the discount factor fixed.
    heights = np.interp([0.5, 0.85, 0.95], curve["discount"], curve)
    np.testing.assert_allclose(heights, [-12596.94, -12597.17, -12593.07], atol=0.05)
    assert (np.diff(curve.sel(discount=slice(0, 0.7))) < 0).all()
