import numpy as np
import pytest

from bayes_dcdp.inference.sampling.metric import axes_from


def test_a_normals_covariance_is_found_far_better_than_its_draws_alone_show_it():
    rng, size = np.random.default_rng(0), 40
    root = np.eye(size) + rng.normal(0, 0.06, (size, size))
    covariance = root @ root.T
    draws = rng.standard_normal((200, size)) @ root.T
    axes = axes_from(draws, -draws @ np.linalg.inv(covariance))

    def ratios(estimate):
        return np.linalg.eigvals(np.linalg.solve(covariance, estimate)).real

    np.testing.assert_allclose(ratios(axes @ axes.T), 1, atol=0.15)
    assert ratios(np.cov(draws.T)).max() > 1.8


def test_across_two_modes_the_unit_suits_each_of_them():
    rng = np.random.default_rng(0)
    offsets = rng.standard_normal((1000, 1))
    axes = axes_from(offsets + rng.choice([-10, 10], (1000, 1)), -offsets)
    assert abs(axes.item()) == pytest.approx(np.sqrt(2), rel=0.1)


def test_too_few_draws_give_no_axes_and_a_stuck_chain_gives_unit_ones():
    assert axes_from(np.ones((29, 10)), np.ones((29, 10))) is None
    axes = axes_from(np.ones((100, 10)), np.ones((100, 10)))
    np.testing.assert_allclose(axes @ axes.T, np.eye(10), atol=1e-12)
