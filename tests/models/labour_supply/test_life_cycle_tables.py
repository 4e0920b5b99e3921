"""Profiles, the goodness of fit, responses, and the study of selection."""

import numpy as np
import pandas as pd
import pytest
from plain_pooled_life_cycle import PlainLifeCycle

import bayes_dcdp as dc
from bayes_dcdp.models.labour_supply import replication
from bayes_dcdp.models.labour_supply.life_cycle import goodness
from bayes_dcdp.models.labour_supply.parameters import CURVATURES
from bayes_dcdp.models.labour_supply.survey_moments import moments_of

Model = dc.models.LabourSupply
ROUGH = Model(grid="rough")
TRUTH = Model().published()


@pytest.fixture(scope="module")
def survey():
    return Model().simulate(TRUTH, n=20_000, seed=0, strength=0)


def test_profiles_against_simulated_households_and_plain_means(survey):
    table = Model().profiles(TRUTH, survey)
    z = (table["data"] - table["mean"]) / table["data_se"]
    assert len(z) == 4 * 31 and abs(z.mean()) < 0.4 and 0.8 < z.std() < 1.25
    at_40 = survey[survey["age"] == 40]
    log_wage = np.log(at_40["wage"])
    plain = [at_40["works"].mean(), at_40["hours"].mean(), log_wage.mean(), log_wage.var(ddof=0)]
    np.testing.assert_allclose(table["data"].xs(40, level="age"), plain)


def test_an_age_with_few_people_shows_none_of_their_values(survey):
    few = survey[(survey["age"] != 30) | (survey["household"] < 200)]
    data = ROUGH.profiles(TRUTH, few)["data"].unstack()
    assert data[30].isna().all() and data[31].notna().all()


def test_the_goodness_of_fit_against_plain_statistics(survey):
    table = Model().goodness_of_fit(TRUTH, survey)
    seen = survey.query("25 <= age <= 55")
    older = seen["kids_3_15"] + seen["kids_16_17"] > 0
    plain = {
        "participation_child_3_17": seen["works"][older & (seen["kids_0_2"] == 0)].mean(),
        "participation_no_child": seen["works"][~older & (seen["kids_0_2"] == 0)].mean(),
        "hours_p25": seen["hours"].quantile(0.25),
        "wage_p90": seen["wage"].quantile(0.9),
        "wage_hours_correlation": seen["wage"].corr(seen["hours"]),
    }
    np.testing.assert_allclose(table["data"][list(plain)], list(plain.values()))
    z = ((table["data"] - table["mean"]) / table["data_se"]).dropna()
    assert len(z) == 19 and z.abs().max() < 4, z
    assert ROUGH.goodness_of_fit(TRUTH).at["hours_p10", "data"] == 20  # The paper's.


@pytest.mark.slow
def test_the_datas_errors_against_a_bootstrap_of_households(survey):
    def statistics(data):
        return goodness.of_data(moments_of(data, None), data)

    stated, rng, copies = statistics(survey)["data_se"], np.random.default_rng(0), []
    for _ in range(100):
        counts = rng.poisson(size=survey["household"].max() + 1)[survey["household"]]
        copies.append(statistics(survey.loc[survey.index.repeat(counts)])["data"])
    np.testing.assert_allclose(np.std(copies, axis=0), stated, rtol=0.3)


@pytest.mark.slow
def test_profiles_and_responses_against_a_plain_life_cycle():
    n, seen = 20_000, slice(3, 34)
    before = PlainLifeCycle(TRUTH).live(n)
    ours = Model(grid="fine").responses(TRUTH, 32_768)
    profiles = Model(grid="fine").profiles(TRUTH)["mean"]
    works, hours = before["works"], before["hours"]
    np.testing.assert_allclose(profiles["participation"], works[seen].mean(axis=1), atol=0.01)
    np.testing.assert_allclose(profiles["hours"], np.average(hours, 1, works)[seen], atol=0.3)

    def check(name, new_works, new_hours, among):
        among = np.broadcast_to(among, works.shape)[seen]
        old, new = (works * hours)[seen][among], (new_works * new_hours)[seen][among]
        plain = (new_works - works)[seen][among].mean(), new.sum() / old.sum() - 1
        computed = ours.loc[name, ["extensive", "aggregate_hours"]]
        np.testing.assert_allclose(computed, np.multiply(plain, 10), rtol=0.05, atol=0.01)

    youngest = before["youngest"]
    for name, among in [
        ("youngest child 0 to 2", youngest <= 2),
        ("youngest child 3 to 17", (youngest > 2) & (youngest < 18)),
        ("no child at home", youngest >= 18),
    ]:
        check(f"Frisch, {name}", before["raised_works"], before["raised_hours"], among)
    quartile = 1 + np.argsort(np.argsort(before["wage"][0])) * 4 // n
    for q in (1, 3):
        earned = (works * hours * before["wage"])[:, quartile == q].mean(axis=1)
        tax = 0.1 * np.average(earned, weights=1.015 ** -np.arange(40.0))
        after = PlainLifeCycle(TRUTH, hers=1.1, tax=tax).live(n)
        check(f"Hicksian, initial wage quartile {q}", after["works"], after["hours"], quartile == q)


@pytest.mark.slow
def test_an_estimate_is_solved_with_its_own_options():
    model = Model(steps=3, grid="rough", utility_shifters=True)
    held = {name: value for name, value in TRUTH.items() if name != "leisure_taste"}
    estimate = dc.mle(model, model.moment_table, fixed=held)
    table = Model().profiles(estimate, draws=2)
    np.testing.assert_allclose(table["mean"], model.profiles(estimate.params)["mean"])
    assert (table["q05"] < table["q95"]).all() and "data" not in table
    fit = Model().goodness_of_fit(estimate, draws=1)
    assert fit["matched"].sum() == 9 and fit.at["wealth_to_income", "data"] == 1.84


def test_cohorts_obey_the_mrs_equation_with_their_own_tastes():
    cohorts = {"rich": {"offered_gap": lambda gap: 2 * gap}}
    data = ROUGH.simulate_cohorts(TRUTH, n=2000, seed=0, cohorts=cohorts)
    workers = data.query("works == 1 and children == 0")
    logs = np.log([workers["wage"], (100 - workers["hours"]) / 63, workers["consumption"] / 1400])
    expected = TRUTH["leisure_taste"] - 0.32 * np.log(2) + workers["true_taste"]
    np.testing.assert_allclose(np.array([1, 1.75, -0.76]) @ logs, expected, atol=1e-6)
    assert (
        data["true_taste"].std() == pytest.approx(0.25, abs=0.001) and data["works"].mean() > 0.85
    )
    for wrong, message in [({"cohorts": {"a": {"gap": 1}}}, "gap"), ({"taste_sd": -1}, "taste_sd")]:
        with pytest.raises(dc.InputError, match=message):
            ROUGH.simulate_cohorts(TRUTH, **wrong)


@pytest.mark.slow
def test_instruments_alone_are_biased_by_selection_and_the_correction_removes_most_of_it():
    cohorts = {
        f"{gap} {cost}": {"offered_gap": gap, "fixed_cost": cost}
        for gap in (0.54, 0.72, 0.9)
        for cost in (234, 936)
    }
    data = ROUGH.simulate_cohorts(TRUTH, n=100_000, seed=0, cohorts=cohorts)
    table = replication.selection_study(data, Model(), dc)
    errors = (table["mle"].unstack()[CURVATURES] - pd.Series(TRUTH)[CURVATURES]).abs()
    assert (errors.loc["instruments"] > 0.1).all()
    assert (errors.loc["instruments and selection"] < [0.08, 0.02]).all()
