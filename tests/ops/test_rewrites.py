"""What PyTensor makes of an expression is what a model's user gets."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import expit, log_expit
from small_models import HELD, TRIAL, choices, logit

import bayes_dcdp as dc


def test_a_guard_at_zero_consumption_leaves_estimates_and_draws_as_they_should_be():
    rng = np.random.default_rng(0)
    c = rng.choice([0, 0.25, 0.5, 1, 2, 4, 8], 600)
    works = rng.random(600) < expit(0.5 + np.where(c > 0, 1 - 1 / np.maximum(c, 0.25), -2))

    def model(base):
        def utility(x, p):
            return p.taste + pt.where(x.c > 0, (base(x.c) ** (1 - p.risk) - 1) / (1 - p.risk), -2)

        return logit(utility, {"taste": "Normal(0, 3)", "risk": "Normal(0.5, 1)"}, ["c"])

    guarded, harmless = model(lambda c: c), model(lambda c: np.where(c > 0, c, 1))
    data = choices(works, c=c)
    found, expected = (
        dc.mle(m, data, fixed=HELD, starts=1).summary()[["mle", "mle_se"]]
        for m in (guarded, harmless)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    risk, error = expected.loc["risk"]
    assert risk == pytest.approx(2, abs=3 * error)
    assert dc.sample(guarded, data, **TRIAL).summary().loc["risk", "mean"] == pytest.approx(
        risk, abs=error
    )


def test_the_log_of_one_less_a_sigmoid_is_stable():
    index = np.array([1.0, 20.0, 50.0])
    model = logit(lambda x, p: pt.log(1 - pt.sigmoid(p.b * x.index)), ["b"], ["index"])
    found = model.loglik({"b": 1.0, **HELD}, choices([1, 1, 1], index=index))
    np.testing.assert_allclose(found, log_expit(log_expit(-index)))


def doubled_by_a_scan(b):
    return pytensor.scan(lambda total: total + b, None, b, n_steps=1, return_updates=False)[-1]


@pytest.mark.parametrize(
    ("slope", "factor"),
    [
        (lambda b: b * pt.constant(np.array([1.0, 2.0, 3.0]))[: 1 + 2 * (b > 0.3)].mean(), 2),
        (lambda b: pytensor.ifelse(b > 0, 3 * b, b), 3),
        (doubled_by_a_scan, 2),
    ],
)
def test_a_utility_may_take_a_path_that_depends_on_a_parameter(slope, factor):
    works = np.arange(100) % 5 > 0
    found = dc.mle(logit(lambda x, p: slope(p.b), ["b"]), choices(works), fixed=HELD, starts=1)
    np.testing.assert_allclose(
        factor * found.summary().loc["b", ["mle", "mle_se"]], [np.log(4), 0.25], rtol=1e-4
    )
