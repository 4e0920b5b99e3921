import numpy as np
import pytest
from small_models import assert_gradient, assert_recovers

import bayes_dcdp as dc

MODEL = dc.models.Replacement()


@pytest.mark.parametrize(
    ("discount", "estimates", "errors", "full"),
    [
        (0.9999, [10.0750, 2.2930], [1.582, 0.639], -3304.155),
        (0, [7.6358, 71.5133], [0.7197, 13.778], -3306.028),
    ],
)
@pytest.mark.parametrize("first_month", [True, False])
def test_table_ix(real, discount, estimates, errors, full, first_month):
    buses = real("rust_buses.csv").query("group == 4")
    found = dc.mle(MODEL, buses if first_month else buses.dropna(), fixed={"discount": discount})
    np.testing.assert_allclose(found.table["mle"][:2], estimates, atol=2e-4)
    np.testing.assert_allclose(found.table["se_outer_product"][:2], errors, atol=1e-3)
    assert found.loglik == pytest.approx(full, abs=2e-3)
    if discount:
        assert found.loglik_parts["choices"] == pytest.approx(-163.584, abs=1e-3)


def test_table_ix_with_the_groups_pooled(real):
    estimate = dc.mle(MODEL, real("rust_buses.csv"), fixed={"discount": 0.9999})
    np.testing.assert_allclose(estimate.table["mle"][:2], [9.7558, 2.6275], atol=2e-4)
    assert estimate.loglik == pytest.approx(-6055.250, abs=2e-3)


def test_gradient_and_recovery():
    truth = MODEL.published()
    buses = MODEL.simulate(truth, n=300, seed=0)
    assert_gradient(MODEL, buses[buses["id"] < 20], truth)
    assert_recovers(dc.mle(MODEL, buses, fixed={"discount": 0.9999}), truth)
