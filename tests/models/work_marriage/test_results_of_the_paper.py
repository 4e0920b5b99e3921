"""Tables 5 and 6, the survivor curves, the static model and the wage elasticities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.models.work_marriage import histories, replication
from bayes_dcdp.models.work_marriage.women import representative
from bayes_dcdp.results.counterfactual import counterfactual

Model = dc.models.WorkMarriage


@pytest.fixture(scope="module")
def panel():
    """Women who leave school at 18 or 21, and are last seen between 26 and 37."""
    index = np.arange(120)
    women = representative(120).assign(age=18 + 3 * (index % 5 == 0), last_age=26 + index % 12)
    return Model().simulate(Model().published(), people=women, seed=0)


def summary(data, weights=None, **others):
    first_age = data.groupby("id")["age"].first()
    population = Population.of(first_age.index, weights)
    return histories.summarise(population, data, first_age, **others).droplevel("axis")


def test_table_5_by_experience_against_a_plain_count(panel):
    spans = []
    for _, woman in panel.groupby("id"):
        if 6 <= woman["work"][:10].sum() <= 10:
            spans.append(woman[10:15])
    rows, ours = pd.concat(spans), summary(panel)
    assert ours["share married, working, by experience", "11–15, 06–10"] == pytest.approx(
        (rows["work"] * rows["married"]).mean()
    )
    assert ours["share with that experience", "11–15, 06–10"] == pytest.approx(
        len(rows) / panel.groupby("id").cumcount().between(10, 14).sum()
    )


def test_experience_is_unknown_after_a_gap_unless_it_is_stated(panel):
    woman = panel.query("id == 12 and age != 20").assign(work=1)
    first_age = pd.Series({12: 18})
    band = histories.table_5_cells(woman, first_age)["experience_band"]
    assert band.isna().equals(woman["age"] >= 23)
    stated = histories.table_5_cells(woman.assign(experience=woman["age"] - 18), first_age)
    assert list(stated["experience_band"].iloc[[8, 9, 14]]) == ["00–05", "06–10", "11–15"]


def test_survivor_curves_are_kaplan_and_meiers(panel):
    weddings, divorces = [], []
    for _, woman in panel.groupby("id"):
        married, age = woman["married"].to_numpy(), woman["age"].to_numpy()
        weddings.append((age[married.argmax()], False) if married.any() else (age[-1], True))
        spell = married[married.argmax() :]
        if married.any():
            divorces.append((len(spell) - 1, True) if spell.all() else (spell.argmin(), False))
    ours = summary(panel)
    for name, spells in [("share never married", weddings), ("share still married", divorces)]:
        curve = stats.ecdf(stats.CensoredData.right_censored(*zip(*spells))).sf
        assert len(ours[name]) > 8
        np.testing.assert_allclose(ours[name], curve.evaluate(ours[name].index.astype(int)))


def test_a_weight_counts_as_copies_of_a_woman(panel):
    twice = pd.concat([panel, panel.query("id <= 60").assign(id=lambda rows: rows["id"] + 120)])
    weighted = summary(panel, np.repeat([2, 1], 60))
    np.testing.assert_allclose(weighted, summary(twice)[weighted.index])


def test_a_forecast_knows_who_has_married_already_and_late_entrants_have_no_first_marriage(panel):
    problem = Model().bind(panel)
    whole, later = problem.summarise(panel), problem.summarise(panel.query("age >= 26"))
    for name in ["hazard of first marriage", "share married, working, by experience"]:
        np.testing.assert_allclose(later[name], whole[name][later[name].index])

    late = Model().bind(panel.query("id <= 12 and 22 <= age <= 24").assign(first_age=21))
    assert "hazard of first marriage" not in late.summarise(late.data)
    copy = late.replicate(as_values(late.parameters, Model().published()), np.random.default_rng(0))
    assert set(copy) == set(late.data)


def test_the_static_column_implies_table_a2():
    static = Model().published(discount=0)
    printed = {  # With their standard errors.
        ("married_utility", "child"): (1.347, 0.162),
        ("married_utility", "education"): (0.035, 0.086),
        ("married_utility", "potential_experience_squared"): (-0.013, 0.003),
        ("work_utility", "education"): (0.288, 0.026),
        ("work_utility", "worked_last_year"): (1.692, 0.108),
        ("married_work_utility", "worked_last_year"): (2.541, 0.083),
        ("married_work_utility", "experience"): (0.246, 0.046),
        ("married_work_utility", "marriage_duration"): (0.097, 0.026),
    }
    for (equation, term), (value, error) in printed.items():
        assert static[equation][term] == pytest.approx(value, abs=error)
    assert static["discount"] == 0
    with pytest.raises(dc.InputError, match="discount"):
        Model().published(discount=0.5)


def test_only_a_woman_who_looks_ahead_tells_a_temporary_rise_from_a_lasting_one(panel):
    problem, woman = Model().bind(panel), representative(1).assign(age=18)
    rise = {"work_utility[baseline]": lambda utility: utility + 0.2}
    lasting = dc.Policy(parameters=rise, people=woman, start=19, periods=2)
    draws = [as_values(problem.parameters, Model().published(d)) for d in (0, 0.85)]
    permanent, temporary = (
        counterfactual(problem, draws, policy, by="period", summary=False)["difference"][19]
        for policy in (lasting, replace(lasting, end=19))
    )
    working = permanent.filter(like="_working").sum(axis=1)
    np.testing.assert_allclose(permanent["share working"], working)
    assert temporary["share working"][0] == pytest.approx(working[0])
    assert 0 < temporary["share working"][1] < working[1]


def test_table_6s_outcomes_pool_copies_and_are_only_for_whole_lives(panel):
    problem = Model().bind(panel.query("id <= 3"))
    draws = [as_values(problem.parameters, Model().published())]
    scenario = problem.scenarios(dc.Policy(people=representative(1)))(draws[0])
    everyone = Breakdown.whole(scenario.population)
    ours = scenario.outcomes(np.random.default_rng(0), 9, everyone).iloc[0]
    lives = list(scenario.samples(np.random.default_rng(0), 9))
    ages = [min(life["age"][life["married"] == 1], default=36) for life in lives]
    assert ours["median age at marriage, all women"] == np.median(ages) != np.mean(ages)
    midlife = counterfactual(problem, draws, dc.Policy(from_last_row=True, periods=2))
    assert "share married" in midlife.index and "never married" not in midlife.index


def test_elasticities_against_choice_probabilities():
    model = Model(form="structural")
    params = model.published()
    women = representative(2).assign(age=[18, 22], education=[12, 16], manufacturing_wage=30.0)
    data = women.assign(id=[1, 2], work=1, married=1, child=0, earnings=9.0, husband_earnings=9.0)
    table = model.elasticities(params, data)

    def working(rise):
        raised = params | {"earnings[baseline]": params["earnings"]["baseline"] + rise}
        return model.decisions(raised, women)["probability"].to_numpy().reshape(2, 4)[:, 2:].sum(1)

    before, after = working(0), working(2)
    earnings = -5.746 + 1.379 * women["education"] - 0.127 * women["age"] - 0.019 * 30
    total = table["total"]
    assert total["earnings"] == pytest.approx(np.mean((after / before - 1) * earnings / 2))
    assert total["earnings, ratio of means"] == pytest.approx(
        (after.sum() / before.sum() - 1) * earnings.mean() / 2
    )
    through = table["through marriage"]
    assert through["husband_earnings"] < 0 < through["earnings"]
    older = model.elasticities(params, data, age=22).at["earnings", "total"]
    assert older == pytest.approx((after[1] / before[1] - 1) * earnings[1] / 2)
    with pytest.raises(dc.InputError, match="No woman is seen at age 30"):
        model.elasticities(params, data, age=30)


@pytest.mark.slow
def test_an_estimates_elasticities_have_intervals_and_its_weights():
    model = Model(form="structural", births="joint")
    truth = model.published()
    women = representative(60).assign(last_age=19 + np.arange(60) % 9)
    data = model.simulate(truth, people=women, seed=0).assign(w=lambda rows: 1 + (rows["id"] <= 30))
    fixed = {name: value for name, value in truth.items() if name != "income_utility"}
    estimate = dc.mle(model, data, fixed=fixed, weights="w", starts=1)
    table = model.elasticities(estimate, draws=20)
    twice = pd.concat([data, data.query("id <= 30").assign(id=lambda rows: rows["id"] + 60)])
    np.testing.assert_allclose(table["mean"], model.elasticities(estimate.params, twice).stack())
    assert (table["q05"] < table["q95"]).all()
    np.testing.assert_allclose(model.elasticities(estimate, data, draws=20), table)


@pytest.mark.slow
def test_the_replication_agrees_with_an_independent_computation_and_shows_its_misses():
    table = Model().replication().set_index("target")
    independent = np.array([
        [0.077, 0.471, 0.439, 9.99, 21], [0.040, -0.031, 0.030, 2.55, 1], [-0.049, 0.098, -0.068, -2.88, -1],
        [0.014, 0.072, 0.014, -0.05, 1], [0.163, -0.153, 0.158, -0.32, 2], [0.051, -0.061, 0.058, 2.77, 0],
        [0.046, 0.042, 0.090, 0.34, 0],
    ])  # fmt: skip
    ours = table.filter(like="Table 6", axis=0)["computed"].to_numpy().reshape(7, 6)[:, :5]
    assert (np.abs(ours - independent) <= [0.01, 0.01, 0.01, 0.1, 0.1]).all(), ours
    missed = table["note"].str.startswith("miss")
    assert missed["Table 6, nonwhite: change in never married"]
    assert missed["Elasticity of working to earnings, mean of elasticities: total"]
    assert not missed.filter(regex="^(Static|Dynamic|Table 5, years (0|11))").any()


def test_experiments_have_the_papers_signs():
    rows = replication.table_6(replication.Experiments(Model(form="structural")), lives=3000)
    large = [row[1:3] for row in rows if "years worked" in row[0] and abs(row[1]) > 2]
    assert len(large) == 4
    np.testing.assert_allclose(*zip(*large), atol=0.5)


def test_the_hypothesis_that_the_types_two_tastes_are_independent():
    model = Model(types=4)
    (dependence,) = model.restrictions().values()
    assert dependence(model.published()) == pytest.approx(0.126 * 0.335 - 0.431 * 0.108)
    independent = np.outer([0.7, 0.3], [0.2, 0.8]).ravel()
    assert dependence({"type_shares": independent}) == pytest.approx(0)


@pytest.mark.slow
def test_the_restricted_model_is_rejected_only_where_tastes_have_direct_effects():
    model = Model(form="structural")
    restriction, truth = model.restrictions()["no_direct_effects"], model.demo(0).truth
    index = np.arange(2000)
    education = 12 + 4 * (index % 2)
    women = pd.DataFrame({"age": education + 6, "last_age": 36, "education": education})
    women = women.assign(nonwhite=index // 2 % 2, south=index // 4 % 2)

    def tested(params):
        data = model.simulate(params, people=women, seed=0)
        estimate = dc.minimum_distance(model, data, fixed={"discount": 0.85}, starts=1)
        return dc.distance_test(estimate, restriction), dc.wald_test(estimate, restriction)

    distance, wald = tested(truth | restriction)
    assert distance.degrees_of_freedom == 12 and distance.p_value > 0.01
    assert distance.statistic == pytest.approx(wald.statistic, rel=0.2)
    assert tested(truth)[0].p_value < 1e-6
