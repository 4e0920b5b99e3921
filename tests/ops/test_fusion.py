import itertools

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op

from bayes_dcdp.ops import fusion
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.ops.traced import Traced, call, steps_behind
from bayes_dcdp.ops.tracing import Tracer, as_function

AWKWARD = [np.nan, -np.inf, -800, -2.5, -1, -1e-20, 0, 1e-20, 0.3, 1, 2, 800, np.inf]
ON_TRUTHS = (np.bitwise_and, np.bitwise_or, np.invert)
FUNCTIONS = [*fusion._ARITHMETIC, *fusion._LOGIC]


def arity(function):
    named = {"where": 3, "neg": 1, "softplus": 1}
    return getattr(function, "nin", None) or named.get(function.__name__, 2)


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
@np.errstate(all="ignore")
def test_every_operation_agrees_with_numpy_on_awkward_numbers(function):
    numbers = [False, True] if function in ON_TRUTHS else AWKWARD
    cases = np.array(list(itertools.product(numbers, repeat=arity(function))))
    for chunk in np.array_split(cases, len(cases) // fusion.SMALL + 1):
        arguments = [Traced(column, known=False) for column in chunk.T]
        results = fusion.fused([call(function, *arguments)])
        assert function not in [step.function for step in steps_behind(results)][:1]
        (found,), expected = as_function(arguments, results)(*chunk.T), function(*chunk.T)
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, rtol=1e-15)


def small_and_large(x):
    """Small steps before, between and after ones that are not fused."""
    square = pt.exp(x).reshape((2, 3)) @ x.reshape((3, 2))
    counts = pt.zeros(5)[[0, 3, 3, 0, 3, 1]].inc(x * square[0, 1])
    large = np.linspace(0, 1, 400)[:, None] * counts
    truths = (x > 0).reshape((3, 2))
    return [
        pt.erfc(large.sum(axis=0) / 100) * counts + square.max(axis=1).min(),
        x[1:4].inc(truths.any(axis=1) * x[0]).reshape((1, 2, 3)).sum(axis=(0, 2)),
        truths.all(),
        truths.sum(axis=0),
    ]


def test_fusing_changes_the_steps_and_not_the_results():
    x, points = pt.tensor(shape=(6,)), np.random.default_rng(0).normal(size=(20, 6))
    outputs = small_and_large(x)
    outputs.append(pt.grad(outputs[0].sum() + outputs[1].prod(), x))
    tracer = Tracer([x], points[:1])
    results = tracer.run(outputs)
    fused = fusion.fused(results)
    assert len(steps_behind(fused)) < len(steps_behind(results))
    plain, quick = (as_function(tracer.arguments, some) for some in (results, fused))
    for point in points:
        for found, expected in zip(quick(point), plain(point), strict=True):
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
            np.testing.assert_allclose(found, expected, rtol=1e-11)


class Positives(Op):
    """Wrongly claims that there are always two."""

    def make_node(self, x):
        return Apply(self, [x], [pt.tensor(shape=(2,))])

    def perform(self, node, inputs, storage):
        storage[0][0] = inputs[0][inputs[0] > 0]


def test_an_op_that_breaks_its_declared_shape_does_not_reach_the_kernel():
    x = pt.tensor(shape=(3,))
    function = interpret([x], [pt.exp(Positives()(x)) + x[0]])
    np.testing.assert_allclose(function([1, 2, -1])[0], np.exp([1, 2]) + 1)
    with pytest.raises(ValueError, match="changed in size"):
        function([1, -2, -1])
