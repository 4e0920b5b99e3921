"""Counterfactuals and predictive statistics."""

import numpy as np
import pandas as pd
import pytest

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_tensors, as_values
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.models.welfare.experiments import cells
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results.counterfactual import counterfactual

MODEL = dc.models.Welfare()
WOMEN = cells()[2:4].assign(age=28)
WORK, WELFARE, UTILITY = "% of years working", "% of years on welfare", "lifetime utility ($)"


@pytest.fixture(scope="module")
def problem():
    people = pd.concat([WOMEN] * 15).drop(columns="id").assign(last_age=32)
    return MODEL.bind(MODEL.simulate(MODEL.published(), people=people, seed=0))


def solved(problem, policy):
    return problem.scenarios(policy)(as_values(problem.parameters, MODEL.published()))


def exact(scenario):
    return scenario.outcomes(None, 1, Breakdown.whole(scenario.population)).iloc[0]


def table_of(problem, policy, **settings):
    values = as_values(problem.parameters, MODEL.published())
    return counterfactual(problem, [values], policy, **settings)


@pytest.mark.parametrize(
    "policy",
    [
        dc.Policy(options={"workfare": 2}, periods=4),
        dc.Policy(covariates={"benefit_base": 0}, announced=30, start=32, end=33),
        dc.Policy(parameters={"present_bias": 1.0}, start=31),
        dc.Policy(options={"time_limit": 1}, from_last_row=True),
    ],
)
def test_exact_outcomes_are_those_of_simulated_lives(problem, policy):
    scenario = solved(problem, policy)
    lives = pd.concat(scenario.samples(np.random.default_rng(0), 400))
    simulated = [100 * (lives["choice"] == choice).mean() for choice in ("work", "welfare")]
    np.testing.assert_allclose(exact(scenario)[[WORK, WELFARE]], simulated, atol=1.2)


def test_a_time_limit_counts_from_its_start_and_acts_from_its_announcement(problem):
    policy = dc.Policy(options={"time_limit": 1}, announced=30, start=32)
    before, after = (
        pd.concat(solved(problem, arm).samples(np.random.default_rng(0), 50), keys=range(50))
        for arm in (policy.baseline(), policy)
    )
    changed = (before["choice"] != after["choice"]).groupby(after["age"]).any()
    assert changed.idxmax() == 30
    on_welfare = (after["choice"] == "welfare").to_numpy().reshape(-1, 7)
    assert on_welfare[:, 4:].sum(axis=1).max() == 1 < on_welfare.sum(axis=1).max()
    with pytest.raises(dc.InputError, match="permanent surprise"):
        solved(problem, dc.Policy(parameters={"present_bias": 1.0}, announced=30, start=32))


def test_a_policy_leaves_each_womans_type_as_it_was(problem):
    changes = {"schooling": 16, "experience": lambda years: years + 3, "age": 30}
    before, after = (solved(problem, dc.Policy(covariates=given)) for given in ({}, changes))
    np.testing.assert_array_equal(before.starting, after.starting)
    first = after.lives(np.random.default_rng(0)).drop_duplicates("id")
    assert (first[list(changes)] == [16, 3, 30]).all(axis=None)


def test_the_welfare_option_reports_the_same_lifetime_utility(problem):
    woman = WOMEN[:1]
    table = table_of(problem, dc.Policy(people=woman, welfare=True))["baseline"]
    assert table["expected lifetime utility"] == pytest.approx(table[f"{UTILITY}: cell 3"])


def test_weights_count_as_copies_and_groups_average_to_the_whole(problem):
    data = problem.data.assign(schooling=lambda rows: 9 + 3 * (rows["id"] % 2))
    data["weight"] = 1 + data["id"] % 2
    with pytest.warns(dc.FitWarning, match="weighted"):
        weighted = bind_for_estimation(MODEL, data, "weight")
    twice = data[data["weight"] == 2].assign(id=lambda rows: rows["id"] + 100)
    copied = MODEL.bind(pd.concat([data, twice]))

    policy = dc.Policy(options={"time_limit": 2})
    whole = table_of(weighted, policy)["difference"]
    np.testing.assert_allclose(whole, table_of(copied, policy)["difference"])
    groups = table_of(weighted, policy, by="schooling")["difference"]
    np.testing.assert_allclose((groups[9] + 2 * groups[12]) / 3, whole)
    assert abs(groups[9][WORK] - groups[12][WORK]) > 1

    params = as_tensors(problem.parameters, MODEL.published())
    shares = evaluate(*(each.derived(params)["type_shares"][1] for each in (weighted, copied)))
    np.testing.assert_allclose(*shares)
    statistics = weighted.summarise(weighted.data)
    np.testing.assert_allclose(statistics, copied.summarise(copied.data)[statistics.index])
    assert {"transitions", "hazard of leaving welfare"} <= set(statistics.index.levels[0])
