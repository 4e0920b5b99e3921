from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special
from small_models import QUICK, TESTS, assert_gradient, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.models.volunteering.kernels.reports import summarise
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, SETS, changed
from bayes_dcdp.models.volunteering.women import to_rows
from bayes_dcdp.results.counterfactual import counterfactual

Model = dc.models.Volunteering
SYNTHETIC = partial(Model, likelihood="synthetic")


def women(n, education=1):
    return pd.DataFrame({"education": np.resize(education, n), "age": 25 + np.arange(n) % 27})


@pytest.fixture(scope="module")
def panel():
    """One education keeps the simulations to four cells."""
    return Model().simulate(changed({"crra_exponent": 0.285}), people=women(1500), seed=0)


def stored(name):
    return dc.load(TESTS / "formats" / f"fit_v1_volunteering_{name}.nc")


@pytest.mark.parametrize("name", ["synthetic", "sml", "reweighted"])
def test_fits_of_the_first_release_open_whole(name):
    fit = stored(name)
    assert fit.model.likelihood == ("synthetic" if name == "synthetic" else "sml")
    first = fit.idata["log_likelihood"]["history"][0, 0].sum()
    assert first == pytest.approx(fit.record["first_draw_loglik"])
    if name != "reweighted":  # Which now evaluates the quadratic that it was adjusted to.
        fit._verify_model()
    assert (
        len(fit.predict(seed=0)) == len(fit.data) and fit.summary().loc["crra_exponent", "sd"] > 0
    )


def test_summaries_by_hand():
    rows = pd.DataFrame(
        {
            "id": 1, "year": range(2000, 2005), "age": range(46, 51), "education": 2, "birth": np.nan,
            "responded": [1, None, 1, None, 1], "employment": [6, None, 3, None, 1],
            "married": [0, 1, 1, None, 1],
            "wage": np.exp([11.1, np.nan, 9.1, np.nan, np.nan]),
            "husband_wage": np.exp([np.nan, np.nan, 11.9, np.nan, 20]),
        }
    )  # fmt: skip
    (found,) = summarise(to_rows(Model().bind(rows).data))[0]
    u = special.softmax(-((1 / 6 - np.array([-1, -0.2, 0.45, 1.05])) ** 2) / 0.32)
    core = [1, 0, 1, 0, 0, 1, -1, 0, 0, 0.5, 0.75, 0, 0.5, u[0], u[2], u[3]]
    np.testing.assert_allclose(found[:23], [*core, 1, 0.25, 1, 1, 1, u[1], 0.25], atol=1e-12)
    np.testing.assert_allclose(found[-7:], [*core[10:], 0.5 / 6], atol=1e-12)


@pytest.mark.slow
def test_the_synthetic_posterior_recovers_and_says_what_it_is(panel):
    posterior = dc.sample(SYNTHETIC(free="core", histories=3072), panel, **QUICK)
    table = posterior.summary()
    assert (
        abs(table.loc["crra_exponent", "mean"] - 0.285)
        < 3 * table.loc["crra_exponent", "sd"]
        < 0.015
    )
    assert table.loc["risk_aversion", "mean"] == pytest.approx(
        1 - table.loc["crra_exponent", "mean"]
    )
    assert table.filter(like="type_shares", axis=0)["mean"].sum() == pytest.approx(1)
    assert any("not the paper's" in note for note in posterior.record["notes"])
    assert len(posterior.record["fixed"]) == len(ELEMENTS) - 6 and len(SETS["standard"]) == 24
    passed = {finding.topic: finding.passed for finding in posterior.findings}
    assert all(
        passed[topic] for topic in ("Anchor", "Simulation noise", "Summaries", "Numerical error")
    )


def test_the_gradient_of_the_synthetic_likelihood():
    class Anchored(Model):
        def bind(self, data):
            return stored("synthetic")._problem

    assert_gradient(Anchored(), None, changed({}))


def test_a_far_anchor_trips_its_guard(panel):
    model = SYNTHETIC(free="crra_exponent", histories=256, anchors=1, start={"crra_exponent": 0.25})
    assert any("from the anchor" in message for message in dc.mle(model, panel).warnings)


@pytest.mark.slow
def test_too_few_histories_trip_the_noise_guard():
    model = SYNTHETIC(free="crra_exponent", histories=256)
    data = model.simulate(model.published(), people=women(9000), seed=0)
    assert any("simulation noise" in message for message in dc.mle(model, data).warnings)


def test_a_wrong_held_value_trips_the_chi_square(panel):
    found = dc.mle(
        SYNTHETIC(free="crra_exponent", histories=256, anchors=2),
        panel,
        fixed={"marriage_offer": 0.2},
    )
    assert any("chi-square" in message for message in found.warnings)


@pytest.mark.slow
def test_the_synthetic_estimate_recovers_the_exponent(panel):
    found = dc.mle(SYNTHETIC(free="crra_exponent", histories=256, anchors=3), panel)
    assert_recovers(found, {"crra_exponent": 0.285})
    assert found.table.loc["crra_exponent", "mle_se"] < 0.004


def test_a_prior_frees_a_parameter_and_the_reporting_process_needs_sml(panel):
    with pytest.raises(dc.InputError, match=r"birth_error.*likelihood='sml'"):
        dc.sample(SYNTHETIC(), panel, priors={"birth_error": "Beta(2, 100)"}, progress=False)


def test_a_missing_wave_is_non_response_and_row_order_is_irrelevant(panel):
    model, data = Model(likelihood="sml", reweighted=8), panel[panel["id"] <= 20].copy()
    wave = (data["id"] == 3) & (data["year"] == 2002)
    data.loc[wave, ["employment", "married", "birth", "wage", "husband_wage"]] = np.nan
    data.loc[wave, "responded"] = 0
    shuffled = data[~wave].sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(*(model.loglik(model.published(), d) for d in (data, shuffled)))


@pytest.mark.parametrize(
    ("column", "year", "value", "message"),
    [
        ("employment", 2000, 7, "from 1 to 6"),
        ("employment", 2001, 3, "unless she gave an interview"),
        ("education", 2000, 12, "0 for under 12"),
        ("married", 2003, -1, "missing code"),
        ("responded", 2002, None, "interview years"),
        ("age", 2003, 40, "rise by one"),
        ("year", 2003, 2002, "repeats"),
        ("year", 2003, 2009, "five years"),
        ("wage", 2000, 0, "positive"),
        ("birth", 2004, 1, "after 45"),
    ],
)
def test_impossible_codes_name_the_woman(panel, column, year, value, message):
    data = panel[panel["id"] <= 30].copy()
    data.loc[(data["id"] == 22) & (data["year"] == year), column] = value
    with pytest.raises(dc.InputError, match=f"{message}.*woman 22"):
        Model().bind(data)


def test_wages_in_thousands_and_impossible_parameters_are_refused(panel):
    with pytest.raises(dc.InputError, match="dollars a year"):
        Model().bind(panel.assign(wage=panel["wage"] / 1000))
    with pytest.raises(dc.InputError, match="true report"):
        Model().simulate(changed({"stray_error": 0.3}))


@pytest.mark.slow
def test_replication_agrees_with_an_independent_implementation_and_prints_its_misses():
    table = Model().replication().set_index("target")
    independent = {
        "Share of type 1": (0.122, 0.003), "Share of type 3": (0.228, 0.003),
        "Table 9, share home": (0.100, 0.012), "Table 9, share full_time": (0.278, 0.015),
        "Table 9, share part_time_volunteer at 50 to 55": (0.261, 0.02),
        "Table 10, stays full_time": (0.468, 0.03),
        "Table 11, married": (0.703, 0.02), "Table 11, birth": (0.056, 0.003),
        "Table 11, separating": (0.071, 0.005),
        "Table 11, part-time wage ($)": (32_000, 1600), "Table 11, husband's wage ($)": (62_700, 3100),
        "Table 13, baseline, children": (0.530, 0.03),
        "Table 13, baseline, lifetime earnings ($)": (283_000, 11_000),
        "Table 13, warm_glow_only, share volunteering": (0.276, 0.015),
        "Table 13, tax_credit, share volunteering": (0.478, 0.015),
        "Table 13, no_volunteering, share full_time": (0.525, 0.02),
        "Table 13, % gain in lifetime earnings from the tax credit": (8.2, 1.5),
    }  # fmt: skip
    for target, (value, slack) in independent.items():
        assert table.loc[target, "computed"] == pytest.approx(value, abs=slack), target
    assert table.loc["Table 9, share full_time", "note"].startswith("miss")


def test_schooling_changes_nobodys_type_and_lives_are_free_of_misreports(panel):
    problem, draws = Model().bind(panel), [changed({})] * 2
    college = dc.Policy(covariates={"education": 2})

    def outcomes(lives):
        types = lives["type"].value_counts(normalize=True).to_dict()
        return types | {"wage": lives.loc[lives["age"].between(30, 45), "wage"].mean()}

    table = counterfactual(problem, draws, college, outcomes=outcomes)
    assert (table["difference"].drop("wage") == 0).all()
    by_age = counterfactual(problem, draws, college, by="age").xs("accepted wage ($)", level=1)
    arms = ["baseline", "policy"]
    np.testing.assert_allclose(table.loc["wage", arms], by_age.loc[30:45, arms].mean(), rtol=0.06)

    # Where types do not depend on education, there is nothing for a policy to get wrong.
    level = {
        f"type_logit[type{k}:education2]": changed({})["type_logit"][4 * k - 3] for k in (1, 2, 3)
    }
    same, expected = (
        counterfactual(problem, [v], college)["policy"] for v in (draws[0], changed(level))
    )
    pd.testing.assert_series_equal(same, expected)
