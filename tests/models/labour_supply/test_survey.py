"""The columns that each step needs, and the moments that a survey gives."""

import numpy as np
import pandas as pd
import pytest

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.models.labour_supply import design, targets
from bayes_dcdp.models.labour_supply.parameters import SHIFTERS
from bayes_dcdp.models.labour_supply.survey import HUSBAND, KIDS

Model = dc.models.LabourSupply
TRUTH = Model().published()


@pytest.fixture(scope="module")
def survey():
    return Model().simulate(TRUTH, n=10_000, seed=0, strength=5)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("hours", 101, "from 0 to 100"), ("hours", -3, "from 0 to 100"), ("hours", 0, "above 0"),
        ("wage", 0, "positive"), ("wage", None, "needed"), ("consumption", 0, "positive"),
        ("real_rate", 0.1, "same for everyone"), ("works", 0, "where works is 0"), ("quarter", 5, "1 to 4"),
    ],
)  # fmt: skip
def test_impossible_values_name_the_household(survey, column, value, message):
    data, row = survey.copy(), survey["works"].idxmax()
    data.loc[row, column] = value
    with pytest.raises(dc.InputError, match=f"{message}.*household {data.loc[row, 'household']}"):
        Model().bind(data)


def test_collinear_instruments_and_short_surveys_are_refused(survey):
    noise = np.random.default_rng(0).standard_normal((2, len(survey)))
    with pytest.raises(dc.InputError, match=r"collinear.*starting with (a|b|c)\."):
        Model(steps=1, instruments=["a", "b", "c"]).bind(
            survey.assign(a=noise[0], b=noise[1], c=noise.sum(axis=0))
        )
    with pytest.raises(dc.InputError, match=r"collinear.*trend of cohort"):
        Model(steps=1).bind(survey[survey["year"] == 1990])
    with pytest.raises(dc.InputError, match="24 quarters"):
        Model(steps=[1, 2], trend_degree=1).bind(
            survey.query("1990 <= year <= 1993 and 1930 <= cohort <= 1950")
        )


def test_moments_are_checked():
    table = targets.paper_moments()
    with pytest.raises(dc.InputError, match="no row for hours"):
        Model(moments=table[1:], survey_moments=False)
    with pytest.raises(dc.InputError, match=r"0\.999 for participation"):
        Model(moments=table.replace(0.684, 68.4))
    with pytest.raises(dc.InputError, match="positive definite"):
        Model(moments=table.assign(**dict.fromkeys(targets.MOMENTS, 1)))


def test_missing_shifters_are_dropped_aloud_unless_they_were_named(survey):
    data = survey.drop(columns=[*KIDS, "real_rate"]).assign(children=survey[KIDS].sum(axis=1))
    model = Model(steps=1, trend_degree=1)
    with pytest.warns(dc.FitWarning, match="kids_0_2, kids_3_15, kids_16_17 were dropped"):
        found = model.loglik(TRUTH, data)
    named, kept = model.with_options(shifters=SHIFTERS[:2]), TRUTH["taste_shifters"][:3]
    assert found.item() == pytest.approx(
        named.loglik(TRUTH | {"taste_shifters": kept}, survey).item()
    )
    with pytest.raises(dc.InputError, match="kids_0_2"):
        model.with_options(shifters=["kids_0_2"]).bind(data)


def test_only_a_later_steps_columns_suggest_the_first_step(survey):
    with pytest.raises(dc.InputError, match=r"(?s)real_rate.*steps=1"):
        Model(steps=[1, 2]).bind(survey.drop(columns="real_rate"))
    with pytest.raises(dc.InputError, match="wage") as error:
        Model(steps=[1, 2]).bind(survey.drop(columns=["real_rate", "wage"]))
    assert "steps=1" not in str(error.value)


def test_own_columns_in_every_role_give_what_the_defaults_do(survey):
    usual = Model(steps=1, trend_degree=1).bind(survey)
    data, trends = usual.data, design.grouped_instruments(usual.data, 1)[0].toarray()
    instruments = {f"z{i}": column for i, column in enumerate(trends.T)}
    own = data.drop(columns=[*KIDS, *HUSBAND, "family_size"]).assign(
        **instruments,
        **dict(zip("abcde", design.shifter_columns(data, SHIFTERS).to_numpy().T)),
        job=np.where(data["husband_employed"], "employed", "idle"),
        pay=np.log(data["husband_earnings"].clip(1)),
    )
    model = Model(
        steps=1, shifters="a,b,c,d,e", instruments=list(instruments), excluded=["job", "pay"]
    )
    for found, expected in zip(model.bind(own).mrs.tastes(TRUTH), usual.mrs.tastes(TRUTH)):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)
    assert model.bind(own).mrs.loglik(TRUTH) == pytest.approx(usual.mrs.loglik(TRUTH), abs=1e-3)
    bare = own[["household", "works", "consumption", "hours", "wage", "z0", "z1", "z2"]]
    assert Model(steps=1, instruments="z0,z1,z2", selection=False).bind(bare).shifters == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shifters": ["a"], "instruments": ["a"]}, "one role"),
        ({"shifters": ["wage"]}, "explains"),
        ({"excluded": []}, "selection=False"),
        ({"steps": [1, 3], "survey_moments": False}, "needs the option moments"),
        ({"steps": [1, 2, 3], "participation_term": True}, "not in the life cycle"),
        ({"instruments": ["a"], "instrument_set": "years"}, "not both"),
        ({"steps": 3, "survey_moments": True}, "moments_of"),
    ],
)
def test_options_that_conflict(options, message):
    with pytest.raises(dc.InputError, match=message):
        Model(**options)


@pytest.mark.parametrize(
    ("change", "steps", "why"),
    [
        (lambda data: data, (1, 2, 3), "and step 3 (the life cycle)."),
        (lambda data: data.drop(columns="real_rate"), (1, 3), "lack the column 'real_rate'"),
        (lambda data: data.drop(columns="age"), (1, 2), "lack the column 'age'"),
        (lambda data: data.query("1990 <= year <= 1994 and 1940 <= cohort <= 1960"), (1, 3), "24 quarters"),
        (lambda data: data.assign(age=data["age"] + 35), (1, 2), "aged 25 to 55"),
    ],
)  # fmt: skip
def test_every_step_that_the_data_allow_runs(survey, change, steps, why):
    problem = Model(trend_degree=1).bind(change(survey))
    assert problem.model.steps == steps and why in " ".join(problem.notes)
    # As when a saved fit is opened with its data.
    pd.testing.assert_frame_equal(problem.model.bind(change(survey)).data, problem.data)


def test_the_life_cycle_waits_for_a_curvature_that_is_not_identified(real):
    problem = Model().bind(real("cex_couples.csv"))
    assert problem.given_fixed({}).model.steps == (1,)
    assert problem.given_fixed({"leisure_curvature": 1.75}).model.steps == (1, 3)


def test_what_is_held_is_listed_with_the_value_in_use():
    model = Model(steps=3)
    priors = PriorSet(
        model.bind(model.moment_table), {"pension": "Beta(14, 6)"}, {"interest_rate": 0.03}
    )
    own, papers = priors.notes
    assert "interest_rate = 0.03" in own and "husband_wage = 15" in papers
    assert "pension" in priors.space.free and "pension =" not in own + papers
    assert "interest_rate =" not in papers


def test_a_policy_needs_the_third_step(survey):
    model = Model(steps=1)
    with pytest.raises(dc.InputError, match="rests on step 3"):
        model.bind(survey).scenarios(model.policies()["free_childcare"])


@pytest.mark.slow
def test_a_shifters_prior_ignores_its_origin_and_units(survey):
    model, short = Model(steps=1, shifters=["z"]), {"chains": 1, "draws": 30, "tune": 30, "seed": 0}
    z = survey["kids_0_2"]
    plain, moved = (
        dc.sample(model, survey.assign(z=column), progress=False, **short).summary()
        for column in (z, 5 + z / 100)
    )
    slope = "taste_shifters[z]"
    assert moved.at[slope, "mean"] / 100 == pytest.approx(plain.at[slope, "mean"], rel=0.1)
