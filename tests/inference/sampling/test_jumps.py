import numpy as np
import pytest

from bayes_dcdp.inference.sampling.jumps import unexplained_change


def normal(x):
    return -0.5 * x @ x, -x


def test_a_smooth_density_is_explained_by_its_gradient_and_a_staircase_is_not():
    def staircase(x):
        return normal(x)[0] + 0.7 * (np.floor(10 * x[0]) % 2), -x

    assert unexplained_change(normal, 3) < 1e-12
    assert unexplained_change(staircase, 3) == pytest.approx(0.7)


@pytest.mark.parametrize("edge", [0.5, -np.inf])
def test_the_edge_of_the_support_is_not_a_jump(edge):
    assert unexplained_change(lambda x: normal(x) if x[0] < edge else (-np.inf, x), 3) < 1e-12
