"""The posteriors that give no prior."""

import numpy as np
import pandas as pd
import pytest
from small_models import TESTS

import bayes_dcdp as dc
from bayes_dcdp.results.to_prior import carried_prior


def unavailable():
    raise dc.InputError("The fit was loaded without its model.")


def carry(draws, converged, names=None):
    record = {
        "model": "invented",
        "data_hash": "0",
        "period_years": 1,
        "chains": 2,
        "findings": [{"passed": converged}],
        "bounds": dict.fromkeys(draws, (None, None)),
        "simplexes": [],
        "weak": ["a"],
    }
    return carried_prior(draws, record, names, unavailable)


@pytest.fixture
def draws():
    return pd.DataFrame(
        np.random.default_rng(0).normal(size=(400, 11)), columns=list("abcdefghijk")
    )


def test_chains_that_disagree_are_refused_and_short_ones_warned_of(draws):
    draws.loc[200:, "b"] += 3
    with pytest.raises(dc.InputError, match="disagree about b"):
        carry(draws, converged=False, names=["a", "b"])
    assert carry(draws, converged=False, names=["a", "c"]).names == ("a", "c")
    fit = dc.load(TESTS / "formats/fit_v1.nc")
    fit.record["findings"][0]["passed"] = True
    fit.record["findings"].append({"topic": "Anchor", "passed": False, "verdict": "It failed."})
    with pytest.warns(dc.FitWarning, match="not converged"):
        fit.to_prior("replacement_cost")


def test_many_parameters_tied_to_a_weak_one_need_the_ridge(draws):
    with pytest.raises(dc.InputError, match="ties 10 parameters to a"):
        carry(draws, converged=True)
    assert len(carry(draws, converged=True, names=list("abcdefghij")).names) == 10
