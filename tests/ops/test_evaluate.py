import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayes_dcdp.ops.evaluate import interpret

EXPRESSIONS = [
    lambda x: pt.special.softmax(x.T, axis=0)[[0, 0, 2], 1:] * x[0, :2],
    lambda x: pt.zeros((5, 4))[[1, 1, 3]].inc(x) + x[1].set(2.0).sum(axis=0),
    lambda x: pt.concatenate([x, x**2], axis=1).reshape((2, -1)) @ pt.tile(x[0], 3),
    lambda x: pt.clip(x, -0.5, 0.5) * pt.softplus(x) + pt.switch(x > 0, x, 0.0) + pt.erfc(x).max(),
    lambda x: (
        x * pt.reciprocal(pt.constant(np.int64(4))) * pt.reciprocal((x > 0).astype("int64") + 2)
    ),
    lambda x: x[x > 0].sum() + x[x > 0].shape[0],  # Its shape depends on the values.
    lambda x: (
        pt.stack([x[0, 0], x[1, 1]]).prod() + x.dimshuffle(1, "x", 0).cumsum(axis=2) / np.int8(3)
    ),
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_the_interpreter_agrees_with_pytensor(expression):
    x = pt.tensor(shape=(3, 4))
    outputs = [expression(x), pt.grad((expression(x) ** 2).sum(), x)]
    ours, theirs = interpret([x], outputs), pytensor.function([x], outputs, mode="FAST_COMPILE")
    for value in np.random.default_rng(0).normal(size=(3, 3, 4)):
        for found, expected in zip(ours(value), theirs(value)):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
