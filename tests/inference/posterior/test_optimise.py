import numpy as np

from bayes_dcdp.inference.posterior import optimise


def test_a_kink_at_the_maximum_is_not_taken_for_curvature():
    across = np.array([1.0, 2.0])

    def objective(x):
        return -x @ x / 2 - 0.03 * abs(across @ x), -x - 0.03 * np.sign(across @ x) * across

    np.testing.assert_allclose(
        optimise.information(objective, np.zeros(2), np.eye(2)), np.eye(2), atol=1e-6
    )


def test_the_information_exactly_on_a_kink_is_that_beside_it():
    """There `np.sign` gives the mean of the two slopes, so both sides look equally curved."""

    def objective(x):
        return -50 * x @ x - np.abs(x).sum(), -100 * x - np.sign(x)

    found = optimise.information(objective, np.zeros(1), np.array([[100.0]]))
    np.testing.assert_allclose(found, [[100]], rtol=1e-6)
