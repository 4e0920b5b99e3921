import json

import numpy as np
import pandas as pd
import pytest
from small_models import ROOT, assert_gradient, assert_recovers

import bayes_dcdp as dc

CASE = ROOT / "tests" / "cases" / "entry"
GIVEN = json.loads((CASE / "case.json").read_text())
MODEL, TRUTH = dc.models.Entry(**GIVEN["options"]), GIVEN["parameters"]
HELD = {"discount": 0.95}


@pytest.fixture(scope="module")
def markets():
    return pd.read_csv(CASE / "data.csv")


@pytest.fixture
def clubs(real):
    real("clubstore_county.csv")
    return dc.datasets.load("wholesale_clubs")


def test_the_independent_case(markets):
    expected = pd.read_csv(CASE / "expected.csv")["loglik"]
    np.testing.assert_allclose(MODEL.loglik(TRUTH, markets), expected, atol=1e-9, rtol=0)
    assert_gradient(MODEL, markets, TRUTH)


def test_an_empty_choice_is_summed_over(markets):
    one = markets[markets["id"] == 1]

    def ending_with(choice):
        return MODEL.loglik(TRUTH, one.assign(north=[*one["north"][:-1], choice])).item()

    assert ending_with(np.nan) == pytest.approx(np.logaddexp(ending_with(0), ending_with(1)))


def test_steady_states_of_five_firms_and_the_duopolys_equilibria():
    exact = [3.6780, 2.7669, 1.9961, 2.7302, 2.7906, 2.8025, 1.7176, 1.2300, 5]
    table = dc.models.Entry().replication()
    np.testing.assert_allclose(table["computed"], exact, atol=6e-5)
    assert not table["note"].str.contains("miss").any()


def test_the_wholesale_clubs(clubs):
    model = dc.models.Entry()
    estimate = dc.mle(model, clubs, fixed=HELD, starts=1)
    authors = [-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497]
    np.testing.assert_allclose(estimate.table["mle"], authors, atol=1e-5)
    assert estimate.loglik == pytest.approx(-1639.1302, abs=1e-4) and not estimate.warnings
    firms = estimate.counterfactual("no_rivalry", draws=40).loc["mean number choosing active"]
    np.testing.assert_allclose(firms[["baseline", "policy"]], [0.3510, 0.4000], atol=1e-4)
    assert 0 < firms["difference_q05"] < firms["difference"] < firms["difference_q95"]
    npl = dc.mle(model, clubs, fixed=HELD, method="npl")
    authors = [-0.1346, -0.1286, -0.1967, 0.1055, 0.1385]
    np.testing.assert_allclose(npl.table["mle"][:5], authors, atol=5e-5)
    # A plain NumPy iteration to 1e-12 gives this, which is 0.00008 above the authors' figure.
    assert npl.params["entry_cost"] == pytest.approx(8.861575, abs=2e-6)
    assert not npl.warnings


@pytest.mark.slow
def test_a_fit_recovers_the_truth_and_reopens_with_its_equilibrium(tmp_path):
    data = MODEL.simulate(TRUTH, 150, seed=0, periods=6)
    held = {"discount": 0.9}
    assert_recovers(dc.mle(MODEL, data, fixed=held, starts=1), TRUTH)
    fit = dc.sample(MODEL, data, fixed=held, draws=60, tune=30, chains=1, seed=0, progress=False)
    assert fit.idata["log_likelihood"].sizes["person"] == 150
    assert "Equilibria" in [finding.topic for finding in fit.findings]
    fit.save(tmp_path / "fit.nc")
    reopened, states = dc.load(tmp_path / "fit.nc", data=data), data.head(2)
    pd.testing.assert_frame_equal(reopened.decisions(states, 3), fit.decisions(states, 3))
    assert list(reopened.predict(0).columns) == list(data.columns)


@pytest.mark.parametrize(
    "options",
    [
        {"firms": []},
        {"firms": ["a", "a"]},
        {"firms": ["size"]},
        {"size_moves": [[0.5, 0.4], [0, 1]]},
    ],
)
def test_faulty_options_are_refused(options):
    with pytest.raises(dc.InputError):
        dc.models.Entry(**options)
