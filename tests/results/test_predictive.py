import numpy as np
import pytest
from small_models import training

import bayes_dcdp as dc


def test_prior_predictive(data):
    wide = dc.prior_predictive(training(), data, draws=40)
    wrong = dc.prior_predictive(
        training(), data, priors={"taste": "Normal(8, 0.1)", "money": "Normal(1, 0.1)"}, draws=40
    )
    shares = "share choosing train"
    assert not wide["outside"].xs(shares).any() and wrong["outside"].xs(shares).all()


def test_the_prior_predictive_check_is_of_the_weighted_population(data):
    weighted = data.assign(w=1 + 9 * (data["fee"] == 0))
    table = dc.prior_predictive(training(), weighted, draws=2, weights="w")
    first = weighted[weighted["period"] == 0]
    assert table["observed"]["share choosing train", "period", "0"] == pytest.approx(
        np.average(first["choice"] == "train", weights=first["w"])
    )
