import numpy as np
import pandas as pd
import pytest
from small_models import TESTS, assert_gradient

import bayes_dcdp as dc
from bayes_dcdp.models.volunteering.likelihoods.summaries import chi_square
from bayes_dcdp.models.volunteering.parameters import changed
from bayes_dcdp.results.counterfactual import counterfactual

Model = dc.models.Volunteering


def women(n, education=1):
    return pd.DataFrame({"education": np.resize(education, n), "age": 25 + np.arange(n) % 27})


@pytest.fixture(scope="module")
def panel():
    """One education keeps the simulations to four cells."""
    return Model().simulate(changed({"crra_exponent": 0.285}), people=women(1500), seed=0)


def stored(name):
    return dc.load(TESTS / "formats" / f"fit_{name}.nc")


@pytest.mark.parametrize(
    "name",
    [
        "v1_volunteering_synthetic",
        "v1_volunteering_sml",
        "v1_volunteering_reweighted",
        "v2_volunteering",
        "v3_volunteering",
    ],
)
def test_stored_fits_open_whole(name):
    fit = stored(name)
    first = fit.idata["log_likelihood"]["history"][0, 0].sum()
    assert first == pytest.approx(fit.record["first_draw_loglik"])
    if "reweighted" not in name:  # Which now evaluates the quadratic that it was adjusted to.
        fit._verify_model()
    assert len(fit.predict(seed=0)) == len(fit.data)
    assert fit.summary().loc["crra_exponent", "sd"] > 0 and fit.model.free != "all"


@pytest.mark.parametrize("name", ["v1_volunteering_synthetic", "v3_volunteering"])
def test_the_gradient_of_a_stored_approximation(name):
    class Anchored(Model):
        def bind(self, data):
            return stored(name)._problem

    assert_gradient(Anchored(), None, changed({}))


def test_the_summaries_tell_the_true_values_from_others(panel):
    sample, truth = Model().bind(panel).sample, {"crra_exponent": 0.285}
    misfit, freedom = chi_square(sample, changed(truth), 16, seed=0)
    assert abs(misfit - freedom) < 4 * np.sqrt(2 * freedom)
    assert chi_square(sample, changed(truth | {"income_share": 0.35}), 16, seed=0)[0] > 2 * freedom


def test_hidden_states_are_those_behind_the_reports():
    exact = {f"{name}_error": 1e-9 for name in ("employment", "stray", "marriage", "birth")}
    values = changed(exact | {"wage_error_sd": 1e-6})
    data = Model().simulate(values, n=300, seed=0, hidden=True)
    for name in ("employment", "married", "birth", "wage"):
        said = data.dropna(subset=name)
        np.testing.assert_allclose(said[name], said[f"true_{name}"], rtol=1e-4)
    wages = data.query("true_employment == 4").groupby("type")["true_wage"].median()
    assert list(wages.sort_values().index[-3:]) == ["type0", "type2", "type3"]
    reports = Model().simulate(values, n=300, seed=0)
    pd.testing.assert_frame_equal(data[reports.columns], reports)


def test_table_12_returns_the_coefficients_that_made_the_wages():
    lives = Model().simulate(changed({}), n=400, seed=0, hidden=True)
    lives = lives[["id", "age", "education", "type"]].join(
        lives.filter(like="true_").rename(columns=lambda name: name[5:])
    )
    lives["wage"] = np.exp(9 + 0.4 * (lives["education"] == 2) - 0.7 * (lives["type"] == "type1"))
    found = pd.Series(Model().selection(lives)).filter(like="log wage")
    expected = (
        found.index.str.split(": ").str[1].map({"constant": 9, "education2": 0.4, "type1": -0.7})
    )
    np.testing.assert_allclose(found, expected.fillna(0), atol=1e-6)


def test_a_missing_wave_is_non_response_and_row_order_is_irrelevant(panel):
    model, data = Model(reweighted=8), panel[panel["id"] <= 20].copy()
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
    assert table.loc["Table 9, share full_time", "sigmas_as_sd"] == pytest.approx(0.337, abs=0.015)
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
