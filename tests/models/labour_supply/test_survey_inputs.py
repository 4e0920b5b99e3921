"""What step 3 reads from a survey: its moments, and the inputs that the paper takes from elsewhere."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from small_models import assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.space import held_values
from bayes_dcdp.models.labour_supply import targets
from bayes_dcdp.models.labour_supply.survey import KIDS
from bayes_dcdp.models.labour_supply.survey_moments import moments_of

Model = dc.models.LabourSupply
QUICK = Model(steps=[1, 3], trend_degree=1, selection=False, grid="rough")
HUSBANDS = {
    "husband_wage": 19.0,
    "husband_growth": pd.Series({"age": 0.05, "age_squared": -0.0004}),
    "husband_initial_sd": 0.4,
    "husband_shock_sd": 0.09,
    "wage_correlation": -0.2,
}
BIRTHS = [0.3, 0.05, 0.05, 0.1, 0.2, 0.1, 0.1, 0.05, 0.05]
# A country that is unlike the paper's in every input that a survey can give.
TRUTH = Model().published() | HUSBANDS
TRUTH |= {"interest_rate": 0.03, "discount": 0.975, "first_births": BIRTHS}


@pytest.fixture(scope="module")
def survey():
    return Model().simulate(TRUTH, n=20_000, seed=0)


@pytest.fixture(scope="module")
def problem(survey):
    return QUICK.bind(survey)


def husbands_estimates(problem):
    """With their standard errors, by Gauss and Newton."""
    (step,), values = problem.outside.steps, as_values(problem.parameters, Model().published())
    own = {name: problem.parameters[name] for name in step.parameters}
    numbers = pd.Series(by_element(own, {name: values[name] for name in own}, True))
    numbers = numbers[[element for name, p in own.items() for element in p.elements(name)]]
    for _ in range(8):
        residuals, blocks = step.linearised(values | as_values(own, numbers))
        inverse = np.linalg.inv(np.hstack(list(blocks.values())))
        numbers -= inverse @ residuals
    return numbers, pd.Series(np.linalg.norm(inverse, axis=1), numbers.index)


def test_the_inputs_of_another_country_are_recovered(problem):
    estimates, errors = husbands_estimates(problem)
    z = (estimates - pd.Series(by_element(problem.parameters, HUSBANDS, True))) / errors
    assert len(z.dropna()) == 6 and z.abs().max() < 3, z
    held = problem.held(set(problem.parameters))
    assert held["interest_rate"] == pytest.approx(0.03) and held["pension"] == 0.7
    np.testing.assert_allclose(held["first_births"], BIRTHS, atol=0.03)
    (listed,) = [note for note in PriorSet(problem, None, None).notes if "US values" in note]
    assert "pension = 0.7" in listed and "husband" not in listed and "interest" not in listed


def test_real_husbands_against_linearmodels(real):
    data = real("cex_couples.csv")
    problem = QUICK.bind(data)
    estimates, errors = husbands_estimates(problem)
    men = data.query("age <= 55 and husband_employed == 1")
    cohorts, age = pd.get_dummies(men["cohort"], drop_first=True, dtype=float), men["age"] + 0.5
    regressors = np.column_stack([age**0, age - 22, age**2 - 22**2, cohorts - cohorts.mean()])
    plain = IV2SLS(np.log(men["husband_earnings"].to_numpy() / 40), regressors, None, None).fit()
    level, slope, square = plain.params[:3]
    np.testing.assert_allclose(estimates[:3], [np.exp(level), slope + 0.077**2 / 2, square])
    np.testing.assert_allclose(errors[:3], plain.std_errors[:3] * [np.exp(level), 1, 1], rtol=1e-6)
    assert any("too near zero to give husband_shock_sd" in note for note in problem.notes)


def test_what_the_columns_cannot_give_is_held_and_listed(survey):
    bare = survey.drop(columns=["husband_earnings", *KIDS, "net_worth"])
    problem = QUICK.bind(bare)
    held = problem.held(set(problem.parameters))
    (listed,) = [note for note in PriorSet(problem, None, None).notes if "US values" in note]
    for name in [*HUSBANDS, "first_births", "childcare_cost", "offered_gap"]:
        assert name in held and f"{name} = " in listed
    # Without wealth, patience stays the paper's whatever the survey's interest rate is.
    assert held["discount"] * 1.03 == pytest.approx(0.99 * 1.015)
    assert held_values(problem, {"interest_rate": 0.015}, set())["discount"] == 0.99


@pytest.mark.parametrize(
    ("column", "factor", "message"),
    [("husband_earnings", 52 / 12, "dollars a week"), ("net_worth", 1e-3, "not thousands")],
)
def test_money_in_other_units_is_refused(survey, column, factor, message):
    with pytest.raises(dc.InputError, match=message):
        QUICK.bind(survey.assign(**{column: factor * survey[column]}))


def test_a_fit_saved_without_the_option_keeps_the_papers_inputs(survey):
    options = QUICK.with_options(moments="paper").options()
    del options["survey_inputs"]
    problem = Model.restore(options).bind(survey)
    assert problem.outside is None and "first_births" not in problem.parameters
    assert problem.held({"husband_wage"}) == {"husband_wage": 15}


def test_later_births_lower_the_participation_of_older_women():
    early, late = (
        QUICK.profiles(TRUTH | {"first_births": np.eye(9)[kind]})["mean"]["participation"]
        for kind in (2, 8)
    )
    assert early[25] < late[25] - 0.05 and early[37] > late[37] + 0.05
    without = {name: value for name, value in Model().published().items() if name != "first_births"}
    assert QUICK.profiles(without).equals(QUICK.profiles(Model().published()))


def test_too_many_free_parameters_are_refused():
    model = Model(steps=3, free="pension")
    with pytest.raises(dc.InputError, match="10 parameters and only 9 moments"):
        dc.mle(model, model.moment_table)
    assert "pension" not in held_values(model.bind(model.moment_table), {}, {"pension"})
    with pytest.raises(dc.InputError, match="depreciation"):
        Model(free=["depreciation"])


@pytest.mark.slow
def test_a_freed_input_is_recovered_if_the_moments_identify_it():
    model, truth = Model(steps=3, free=["pension"], grid="rough"), Model().published()
    moments = model.simulate(truth | {"pension": 0.3}, seed=0)
    estimate = dc.mle(model, moments, fixed={"discount": 0.99})
    assert_recovers(estimate, {"pension": 0.3})
    assert dc.wald_test(estimate, {"pension": 0.7}).p_value < 0.05  # Where the search began.
    with pytest.raises(dc.InputError, match="cannot tell pension"):
        dc.mle(model, moments, fixed={"wage_shock_sd": 0.063})


@pytest.mark.slow
def test_every_step_recovers_another_country_from_its_survey(survey):
    known = {name: TRUTH[name] for name in ("leisure_curvature", "consumption_curvature")}
    truth = {name: value for name, value in TRUTH.items() if name != "first_births"}
    assert_recovers(dc.mle(Model(trend_degree=1), survey, fixed=known), truth)


def test_the_surveys_moments_against_plain_means(survey):
    table = Model().moments_of(survey.drop(columns="cohort"))
    seen = survey.query("25 <= age <= 55")
    couples, log_wage = seen.query("husband_employed == 1"), np.log(seen["wage"])
    by_age, his = log_wage.groupby(seen["age"]).mean(), couples["husband_earnings"]
    income = 52 * (his + (couples["wage"] * couples["hours"]).fillna(0))
    expected = [
        seen["hours"].mean(), seen["works"].mean(), seen.query("kids_0_2 > 0")["works"].mean(),
        np.exp(log_wage.mean() - np.log(his / 40).mean()), log_wage[seen["age"] == 25].var(ddof=0),
        (by_age[40] - by_age[25]) / 15, (by_age[55] - by_age[40]) / 15,
        couples["net_worth"].median() / income.median(),
    ]  # fmt: skip
    np.testing.assert_allclose(table["value"], expected, rtol=1e-8)
    assert set(targets.MOMENTS) - set(table["moment"]) == {"wage_growth_variance"}


@pytest.mark.slow
def test_their_covariance_against_a_bootstrap_of_households(problem):
    data, rng, copies = problem.data, np.random.default_rng(0), []
    table = moments_of(data, None)
    for _ in range(120):
        counts = rng.poisson(size=data["household"].max() + 1)[data["household"]]
        copies.append(moments_of(data.loc[data.index.repeat(counts)], None)["value"])
    np.testing.assert_allclose(np.std(copies, axis=0), table["se"], rtol=0.2)
    stated = table[table["moment"]].to_numpy()
    assert np.abs(np.corrcoef(copies, rowvar=False) - stated).max() < 0.3
    assert np.abs(np.triu(stated, 1)).max() > 0.3


def test_a_table_comes_first_unless_survey_moments_is_set(survey):
    given = pd.DataFrame(
        {"moment": ["wage_growth_variance", "wealth_to_income"], "value": [0.005, 1], "se": 0.01}
    )
    for survey_moments, source in [(None, "table"), (True, "survey")]:
        model = Model(moments=given, survey_moments=survey_moments)
        sources = model.moments_of(survey).set_index("moment")["source"]
        assert list(sources[["hours", *given["moment"]]]) == ["survey", "table", source]
