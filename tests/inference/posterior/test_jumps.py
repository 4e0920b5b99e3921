import numpy as np
import pytest

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.jumps import refuse_jumps, unexplained_change

FRAME = np.zeros(3), np.eye(3)


def normal(x):
    return -0.5 * x @ x, -x


def test_a_smooth_density_is_explained_by_its_gradient_and_a_staircase_is_not():
    def staircase(x):
        return normal(x)[0] + 0.7 * (np.floor(10 * x[0]) % 2), -x

    assert unexplained_change(normal, *FRAME) < 1e-12
    assert unexplained_change(staircase, *FRAME) == pytest.approx(0.7)
    with pytest.raises(InputError, match=r"jumps.*Smooth it"):
        refuse_jumps(staircase, *FRAME, "Smooth it.")


@pytest.mark.parametrize("edge", [0.5, -np.inf])
def test_the_edge_of_the_support_is_not_a_jump(edge):
    assert unexplained_change(lambda x: normal(x) if x[0] < edge else (-np.inf, x), *FRAME) < 1e-12
