import copy

import numpy as np
import pytest
from small_models import QUICK, training

import bayes_dcdp as dc


def test_compare_flags_a_prior_that_disagrees(fit, data):
    estimate = dc.mle(training(), data)
    table = dc.compare(fit, estimate)
    assert (table["flag"] == "").all() and (table["contraction"] > 0.8).all()
    np.testing.assert_allclose(table["sd_over_se"], 1, atol=0.2)
    pulled = dc.sample(training(), data, priors={"money": "Normal(2, 0.05)"}, **QUICK)
    assert (
        "above the MLE" in (flag := dc.compare(pulled, estimate).loc["money", "flag"])
        and "prior disagrees" in flag
    )
    few = data[data["id"] <= 6]
    vague = dc.compare(dc.sample(training(), few, **QUICK), dc.mle(training(), few))
    assert vague.loc["discount", "flag"] and not vague["flag"].str.contains("disagrees").any()
    with pytest.raises(dc.InputError, match="different data"):
        dc.compare(fit, dc.mle(training(), data[:600]))


def test_a_prior_that_moves_nothing_is_not_blamed(fit, data):
    """As a flat prior on a share near zero, whose 95% interval leaves the MLE out."""
    estimate, far = dc.mle(training(), data, starts=1), copy.copy(fit)
    far.idata = fit.idata.copy()
    prior = fit.idata["prior"].to_dataset()
    shift = 100 * np.sign(dc.compare(fit, estimate).loc["money", "gap"])
    far.idata["prior"] = prior.assign(money=prior["money"] + shift)
    estimate.table.loc["taste", "mle_se"] /= 2
    flag = dc.compare(far, estimate).loc["taste", "flag"]
    assert "times the standard error" in flag and "disagrees" not in flag
