"""What a user's functions can do with `x` and `p`."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.special import log_expit

import bayes_dcdp as dc

WHOLE = np.array([100_000, 100_001, 100_002])
RATES = np.array([0.5, -1.0, 2.0])


def utilities(utility, role):
    """The log-likelihoods of three people who work, with `w` a state, covariate or period."""
    parts = {
        "state": {"states": {"w": dc.State(WHOLE)}},
        "covariate": {"covariates": ["w"]},
        "period": {"periods": WHOLE, "time": "w"},
    }[role]
    model = dc.DynamicModel(
        utility={"home": 0, "work": utility},
        parameters={"rates": dc.Parameter(labels=list("abc"))},
        **{"states": {}, "periods": [0]} | parts,
    )
    data = pd.DataFrame({"id": [1, 2, 3], "period": 0, "w": WHOLE, "choice": "work"})
    return model.loglik({"rates": RATES, "discount": 0.9}, data)


@pytest.mark.parametrize("role", ["state", "covariate", "period"])
@pytest.mark.parametrize("indexes", [False, True])
@pytest.mark.parametrize(
    ("term", "power"),
    [
        (lambda w: w**4 / 1e20, 4),
        (lambda w: w * w * w * w / 1e20, 4),
        (lambda w: np.where(w > 0, w, 1) ** -1 * 1e5, -1),
        (lambda w: pt.maximum(w, 0) ** 4 / 1e20, 4),
        (lambda w: pt.pow(w, -2) * 1e10, -2),
    ],
)
def test_whole_numbers_index_and_take_any_power(role, indexes, term, power):
    def utility(x, p):
        return term(x.w) * (p.rates[x.w - 100_000] * RATES[x.w % 100_000] if indexes else 1)

    expected = (WHOLE / 1e5) ** power * (RATES**2 if indexes else 1)
    np.testing.assert_allclose(utilities(utility, role), log_expit(expected), rtol=1e-10)


def test_a_whole_number_is_not_a_mould_for_results():
    found = utilities(lambda x, p: np.full_like(x.w, 0.5), "state")
    np.testing.assert_allclose(found, log_expit(0.5))


def test_a_function_cannot_edit_the_states():
    def utility(x, p):
        w = x.w
        w -= 100_000
        return p.rates[w] + x.w / 1e5

    np.testing.assert_allclose(utilities(utility, "state"), log_expit(RATES + WHOLE / 1e5))


def test_errors_in_a_function_reach_the_user():
    with pytest.raises(KeyError, match="tax table") as caught:
        utilities(lambda x, p: {}["tax table"], "state")
    assert "the utility of 'work'" in caught.value.__notes__[0]
    with pytest.raises(dc.InputError, match="index 3 is out of bounds"):
        utilities(lambda x, p: p.rates[x.w - 99_999], "state")


def test_a_utility_may_end_in_a_sum_over_an_axis():
    def utility(x, p):
        return (p.rates * (x.w[..., None] - WHOLE)).sum(axis=-1)

    expected = (WHOLE[:, None] - WHOLE) @ RATES
    np.testing.assert_allclose(utilities(utility, "state"), log_expit(expected), rtol=1e-10)
