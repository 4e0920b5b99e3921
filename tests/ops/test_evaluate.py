import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from pytensor.link.vm import VMLinker
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.utils import until
from scipy import special

from bayes_dcdp.ops.evaluate import evaluate, interpret, interpret_gradient

# All of PyTensor's rewrites, without the wait for a compiler.
REWRITING = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run").excluding("fusion")
RATES, AMOUNTS = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.0, 0.5, 4.0])
SQUARE = np.arange(9.0).reshape(3, 3) / 7 - 0.4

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


@pytest.fixture(autouse=True)
def without_a_c_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_the_interpreter_agrees_with_pytensor(expression):
    x = pt.tensor(shape=(3, 4))
    outputs = [expression(x), pt.grad((expression(x) ** 2).sum(), x)]
    ours, theirs = interpret([x], outputs), pytensor.function([x], outputs, mode="FAST_COMPILE")
    for value in np.random.default_rng(0).normal(size=(3, 3, 4)):
        for found, expected in zip(ours(value), theirs(value)):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def agree(expression, points, mode=REWRITING):
    """In value and gradient with PyTensor, which PyMC has stabilise before it differentiates."""
    x = pt.tensor(shape=np.shape(points[0]))
    cost = rewrite_pregrad(expression(x).sum())
    theirs = pytensor.function([x], [cost, pt.grad(cost, x)], mode=mode)
    ours = interpret_gradient([x], expression(x).sum())
    for point in points:
        expected = theirs(point)
        assert all(np.isfinite(part).all() for part in expected)
        for found, wanted in zip(ours(point), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-9)
        (constant,) = evaluate(expression(pt.constant(np.float64(point))).sum())
        np.testing.assert_allclose(constant, expected[0], rtol=1e-9)


def in_a_scan(x):
    def step(item, total):
        return total + pt.log(1 - pt.sigmoid(item))

    return pytensor.scan(step, x[None], pt.zeros((), "float64"), return_updates=False)


def in_an_op(x):
    inner = x.type()
    return pytensor.OpFromGraph([inner], [pt.log(1 - pt.sigmoid(inner))])(x)


UNSTABLE = {
    "log(1 - sigmoid)": (lambda x: pt.log(1 - pt.sigmoid(x)), 50),
    "log(sigmoid)": (lambda x: pt.log(pt.sigmoid(x)), -800),
    "log(1 + exp)": (lambda x: pt.log(1 + pt.exp(x)), 800),
    "log(1 + x)": (lambda x: pt.log(1 + x), 1e-20),
    "log(1 - exp)": (lambda x: pt.log(1 - pt.exp(x)), -1e-20),
    "log(exp)": (lambda x: pt.log(pt.exp(x)), 800),
    "log(exp + exp)": (lambda x: pt.log(pt.exp(x) + pt.exp(2 * x)), 800),
    "log(sum(exp))": (lambda x: pt.log(pt.exp(x * RATES).sum()), 8000),
    "log(softmax)": (lambda x: pt.log(pt.special.softmax(x * RATES)[0]), 8000),
    "log(erfc)": (lambda x: pt.log(pt.erfc(x)), 30),
    "log(1 - erf)": (lambda x: pt.log(1 - pt.erf(x)), 10),
    "exp - 1": (lambda x: pt.exp(x) - 1, 1e-20),
    "1 - sigmoid": (lambda x: 1 - pt.sigmoid(x), 50),
    "1 + erf": (lambda x: 1 + pt.erf(x), -10),
    "logistic": (
        lambda x: x + pt.exp((x * RATES) @ RATES) / (1 + pt.exp((x * RATES) @ RATES)),
        8e3,
    ),
    "log(logistic)": (lambda x: pt.log(1 / (1 + pt.exp(-x))), -800),
    "shares": (lambda x: RATES * (pt.exp(x * RATES) / pt.exp(x * RATES).sum()) * x, 8000),
    "sigmoid * exp": (lambda x: x + pt.sigmoid(x) * pt.exp(-x), -800),
    "switch * log": (lambda x: pt.where(AMOUNTS > 0, x, 0) * pt.log(AMOUNTS), 2),
    "in a scan": (in_a_scan, 50),
    "in an op": (in_an_op, 50),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_formulas_are_stabilised_as_by_pytensor(name):
    expression, extreme = UNSTABLE[name]
    agree(expression, [float(extreme)])


def test_a_ratio_of_exponentials_does_not_overflow():
    x = pt.tensor(shape=(2,))
    value, gradient = interpret_gradient([x], pt.exp(x[0]) / pt.exp(x[1]))([801.0, 800.0])
    np.testing.assert_allclose([value, *gradient], [np.e, np.e, -np.e])


def test_stabilising_does_not_make_a_number_of_zero_over_zero():
    risk = pt.constant(np.float64(1))
    crra = (pt.exp((1 - risk) * pt.log(RATES)) - 1) / (1 - risk)
    assert np.isnan(evaluate(crra)[0]).all()


GUARDED = {
    "crra": lambda b, c, ok: pt.where(ok, (c ** (1 - b) - 1) / (1 - b), -2),
    "nested": lambda b, c, ok: pt.where(ok, pt.where(AMOUNTS > 1, pt.log(b * c), b / c), b),
    "under a sum": lambda b, c, ok: pt.where(ok, (pt.log(c) * b * RATES[:, None]).sum(0), 0),
    "indexed": lambda b, c, ok: pt.sqrt(b * c)[ok],
    "floored": lambda b, c, ok: pt.where(ok, pt.maximum(b * pt.log(c), -50), 0),
    "ifelse": lambda b, c, ok: pytensor.ifelse(b < 0, (b * pt.log(c)).sum(), b**2),
}


@pytest.mark.parametrize("name", GUARDED)
def test_a_branch_that_is_not_taken_leaves_the_gradient_alone(name):
    b, taken = pt.dscalar(), AMOUNTS > 0
    harmless = GUARDED[name](b, np.where(taken, AMOUNTS, 1), taken).sum()
    expected = interpret([b], [harmless, pt.grad(harmless, b)])
    found = interpret_gradient([b], GUARDED[name](b, AMOUNTS, taken).sum())
    for value in np.linspace(1.5, 3, 25):  # Past the point where guards become the habit.
        np.testing.assert_allclose(found(value), expected(value), rtol=1e-12)


def test_an_undefined_gradient_stays_undefined():
    x = pt.dscalar()
    assert not np.isfinite(interpret_gradient([x], pt.sqrt(x * x * x))(0.0)[1])


def two_by_two(x):
    return pt.outer(x[:2], x[:2]) + np.eye(2)


CHANGING = {
    "slice": lambda x: pt.constant(RATES)[: 1 + 2 * (x[0] > 0)].mean() * x,
    "mask": lambda x: x[x > 0].sum() / (1 + x[x > 0].size) + x[x < 0].set(1.0) ** 2,
    "length": lambda x: pt.ones((1 + (x[0] > 0),)).sum() * pt.arange(2 + x.argmax()).mean() * x,
    "reshape": lambda x: x.reshape((1 + (x[0] > 0), -1)).mean(axis=0)[0] ** 2,
    "repeat": lambda x: pt.repeat(x, 1 + (x > 0)).mean() ** 2,
    "position": lambda x: x[x.argmin()] * pt.sort(x)[1:] + x[pt.searchsorted(RATES[:3], x)][1:],
    "ifelse": lambda x: pytensor.ifelse(x[0] > 0, x[:1], 2 * x[1:][: x.argmax() + 1]).mean() ** 2,
    "until": lambda x: pytensor.scan(
        lambda total: (total + x[0] ** 2 + 0.1, until(total > 2)),
        outputs_info=pt.zeros((), "float64"),
        n_steps=30,
        return_updates=False,
    ).mean(),
    "linear algebra": lambda x: (
        pt.linalg.solve(two_by_two(x), x[2:]) @ pt.linalg.cholesky(two_by_two(x))
        + pt.linalg.det(two_by_two(x)) * pt.linalg.inv(two_by_two(x))[0]
    ),
    "integers": lambda x: x * (pt.floor(3 * x).astype("int64") // 2 % 3 + (x > 0) / np.int8(3)),
}


@pytest.mark.parametrize("name", CHANGING)
def test_shapes_and_paths_may_depend_on_values(name):
    agree(CHANGING[name], [[1.5, -1, 2.5, 0.25], [-0.5, 0.15, -2, 3], [0.7, 2, 1, 0.3]])


def test_truths_are_counted_when_added_to_a_number():
    x = pt.dvector()
    count = pt.add(x > 0, x > 1, (x > 2).astype("int8"))
    np.testing.assert_array_equal(interpret([x], [count])([-1, 0.5, 1.5, 2.5])[0], [0, 1, 2, 3])


@pytest.mark.parametrize(
    "around", [lambda x: x, lambda x: x[x > 0], lambda x: pytensor.ifelse(x[0] > 0, x, -x)]
)
def test_a_sum_may_have_any_number_of_terms(around):
    x, rates = pt.dvector(), np.linspace(0.1, 2, 35)
    inner = around(x)
    cost = pt.log(sum(pt.exp(rate * inner) for rate in rates)).sum()
    value, gradient = interpret_gradient([x], cost)([0.5])
    np.testing.assert_allclose(value, special.logsumexp(rates / 2))
    np.testing.assert_allclose(gradient, special.softmax(rates / 2) @ rates)


def test_ifelse_does_not_run_the_other_branch():
    x = pt.dscalar()
    branching = pytensor.ifelse(x < 1, CheckAndRaise(KeyError)(x, x < 1), 2 * x)
    assert interpret([x], [branching])(3.0) == [6.0]
    assert interpret_gradient([x], branching)(3.0) == [6.0, 2.0]
    assert evaluate(graph_replace(branching, {x: pt.constant(np.float64(3))})) == [6.0]


class BeyondTheTable(Exception):
    pass


@pytest.mark.parametrize("around", [lambda x: x, lambda x: pytensor.ifelse(x > 0, x, -x)])
def test_an_error_comes_out_as_itself_and_does_no_harm(around):
    x = pt.dscalar()
    function = interpret_gradient([x], around(CheckAndRaise(BeyondTheTable, "too rich")(x, x < 1)))
    for _ in range(2):  # While tracing, and after.
        with pytest.raises(BeyondTheTable, match="too rich"):
            function(2.0)
        assert function(0.5) == [0.5, 1.0]


def test_a_users_op_may_return_any_length():
    above = pytensor.wrap_py([pt.dvector], [pt.dvector])(lambda x: x[x > 0])
    x = pt.dvector()
    function = interpret([x], [above(x).mean()])
    assert [function(point) for point in ([1, -1], [1, 2])] == [[1.0], [1.5]]


def test_shared_variables_are_read_at_every_call():
    x, rates = pt.dscalar(), pytensor.shared(np.array([1.0, 3.0]))
    function = interpret_gradient([x], (x * rates).mean())
    assert function(2.0) == [4.0, 2.0]
    rates.set_value(np.array([1.0, 2.0, 12.0]))
    assert function(2.0) == [10.0, 5.0]


UNARY = [
    pt.sin, pt.tanh, pt.sigmoid, pt.softplus, pt.neg, pt.transpose,
    lambda a: pt.exp(pt.tanh(a)) - 1,
    lambda a: pt.log(1 + a**2),
    lambda a: pt.log(1 - pt.sigmoid(a)),
    lambda a: pt.clip(a, -0.37, 0.83),
    lambda a: pt.where(a > 0.01, pt.log(a), a),
    lambda a: pt.special.log_softmax(a, axis=0),
    lambda a: a.sum(axis=0, keepdims=True),
    lambda a: a.mean(axis=1)[:, None],
    lambda a: a[::-1].cumsum(axis=1),
    lambda a: a[np.array([0, -1, 0])],
    lambda a: a[:1, -1:],
    lambda a: a[0].set(2.0),
    lambda a: a[np.array([0, 0]), -1].inc(a[0, 0]),
    lambda a: a[a > 0.1].sum() + a,
    lambda a: a.T.reshape(a.type.shape),
    lambda a: a * pt.floor(a + 0.123).astype("int32"),
]  # fmt: skip
BINARY = [
    pt.add, pt.sub, pt.mul,
    lambda a, b: a / (1 + pt.exp(pt.tanh(b))),
    lambda a, b: pt.where(a > b + 0.0123, a, 2 * b),
    lambda a, b: pt.log(pt.exp(a) + pt.exp(b)),
    lambda a, b: (a + SQUARE) @ (b + SQUARE) / 4,
    lambda a, b: pt.concatenate([a + SQUARE, b + SQUARE])[1:4],
]  # fmt: skip
LEAVES = [lambda x: x, lambda x: x[:1], lambda x: x[1:2, 2:], lambda x: pt.constant(SQUARE)]
expressions = st.recursive(
    st.tuples(st.sampled_from(LEAVES)),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


def built(expression, x):
    function, *parts = expression
    return function(*(built(part, x) for part in parts)) if parts else function(x)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(BINARY), expressions, expressions)
def test_random_expressions_agree_with_pytensor(join, first, second):
    x = pt.tensor(shape=(3, 3))
    cost = (built((join, first, second), x) * SQUARE + x).sum()
    ours = interpret_gradient([x], cost)
    theirs = pytensor.function([x], [cost, pt.grad(cost, x)], mode=REWRITING)
    for point in np.random.default_rng(0).normal(size=(3, 3, 3)):
        (value, gradient), (expected, slope) = ours(point), theirs(point)
        np.testing.assert_allclose(value, expected, rtol=1e-9)
        # Where a guard defeats PyTensor, finite differences are the judge.
        for i, j in np.argwhere(np.isnan(slope)):
            step = np.zeros((3, 3))
            step[i, j] = 1e-6
            slope[i, j] = (theirs(point + step)[0] - theirs(point - step)[0]) / 2e-6
        np.testing.assert_allclose(gradient, slope, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGING)
def test_the_same_holds_against_machine_code(name):
    agree(CHANGING[name], [[1.5, -1, 2.5, 0.25], [-0.5, 0.15, -2, 3]], mode="NUMBA")
