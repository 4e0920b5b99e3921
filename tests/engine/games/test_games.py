import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from plain_game import (
    CROWD,
    DEMAND,
    RACE,
    crowd,
    plain_equilibrium,
    plain_race,
    race,
    race_markets,
)
from scipy.special import comb
from small_models import assert_gradient, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.models.entry.published import DUOPOLY
from bayes_dcdp.models.entry.replication import duopoly
from bayes_dcdp.results.counterfactual import counterfactual

GAME = duopoly()
HELD = {"scrap": 0.1, "discount": 0.9}


def effect(game, data, params, policy, **settings):
    problem = game.bind(data)
    return counterfactual(problem, [as_values(problem.parameters, params)], policy, **settings)


@pytest.fixture(scope="module")
def equilibria():
    return dict(list(GAME.equilibria(DUOPOLY).groupby("equilibrium")))


@pytest.fixture(scope="module")
def unstable(equilibria):
    """Simulated from equilibrium (ii)."""
    return GAME.simulate(DUOPOLY, 400, seed=0, periods=25, equilibrium=equilibria[2])


@pytest.mark.parametrize("periods", [None, 3])
def test_decisions_agree_with_a_plain_solver(periods):
    game = race(periods=periods and range(periods))
    states = pd.MultiIndex.from_product(
        [range(periods or 1), [0, 1], [1, 2]], names=["period", "lead", "demand"]
    ).to_frame(index=False)
    table = game.decisions(RACE, states.assign(wage=1.5))
    plain = plain_race(RACE, 1.5, periods)
    for (t, *state, player), rows in table.groupby(["period", "lead", "demand", "player"]):
        expected = plain[t][tuple(state), int(player == "follower")]
        np.testing.assert_allclose(rows[["probability", "value"]].T, expected, atol=1e-8)


def test_normal_shocks_agree_with_a_plain_solver():
    def payoff(state, profile):
        was, now = np.array(state), np.array(profile)
        return np.where(now, 1.2 - 0.8 * now[::-1] - 0.2 * (1 - was), 0.1 * was)

    states = [(0, 0), (0, 1), (1, 0), (1, 1)]
    (plain,) = plain_equilibrium(
        states, lambda s: [range(2)] * 2, payoff, lambda s, a: {tuple(a): 1}, 0.5, normal=True
    )
    rows = pd.DataFrame(states, columns=["one_before", "two_before"])
    table = GAME.decisions(DUOPOLY | {"rivalry": 0.8, "discount": 0.5}, rows)
    expected = np.hstack([plain[state, i] for state in states for i in (0, 1)])
    np.testing.assert_allclose(table[["probability", "value"]].T, expected, atol=1e-8)


@pytest.mark.parametrize("periods", [None, range(4)])
def test_gradient_with_types_gaps_and_an_estimated_chain(periods):
    game = race(periods=periods, types=dc.Types(2)).with_options(
        parameters={"prize": dc.Parameter(by_type=True)},
        states={"demand": dc.Markov([1, 2], start=1)},
    )
    truth = RACE | {"prize": [0.5, 1.5], "type_shares": [0.4, 0.6]}
    truth |= {"demand_from_1": DEMAND[0], "demand_from_2": DEMAND[1]}
    data = game.simulate(truth, people=race_markets(30), periods=4, seed=0)
    data = data.assign(leader=data["leader"].mask(data.index % 5 == 2))[data.index % 8 != 1]
    assert_gradient(game, data, truth)


def test_identical_players_have_the_likelihood_of_named_ones():
    firms = ["a", "b", "c"]
    named = dc.models.Entry(firms=firms, size_moves=DEMAND)
    params = {k: v for k, v in CROWD.items() if k != "profit"} | {"fixed_profit": [-0.6] * 3}
    data = named.simulate(params, 40, seed=0, periods=3)
    now, before = data[firms].to_numpy(), data[[f"{f}_before" for f in firms]].to_numpy()
    entered, stayed, were_in = (now > before).sum(1), (now * before).sum(1), before.sum(1)
    counts = data[["id", "year", "size"]].assign(
        firms_active=now.sum(1), firms_active_before=were_in, firms_active_from_out=entered
    )
    ways = pd.Series(np.log(comb(were_in, stayed) * comb(3 - were_in, entered)))
    expected = named.loglik(params, data) + ways.groupby(data["id"]).sum()
    np.testing.assert_allclose(crowd(3).loglik(CROWD, counts), expected, atol=1e-9)
    # Totals alone sum over the entries and exits that agree with them.
    totals = pd.DataFrame({"id": range(4), "firms_active": range(4)})
    totals = totals.assign(year=0, size=1, firms_active_before=2)
    assert np.exp(crowd(3).loglik(CROWD, totals)).sum() == pytest.approx(1)
    assert_gradient(crowd(3), counts.drop(columns="firms_active_from_out"), CROWD)


def test_the_states_of_identical_players_grow_with_their_number():
    game = crowd(20)
    assert len(game.long_run(CROWD)) == 2 * 21
    data = game.simulate(CROWD, 150, seed=1, periods=5)
    assert_recovers(dc.mle(game, data, fixed={"discount": 0.9}, starts=1), CROWD)


def test_all_five_equilibria_of_the_duopoly(equilibria):
    first = [0.7326, 0.6135, 0.8002, 0.7515], [0.2757, 0.4204, 0.2228, 0.2938]
    second = [0.6153, 0.3123, 0.8309, 0.6060], [0.5281, 0.8398, 0.3031, 0.5776]
    third = [0.5756, 0.3045, 0.8423, 0.5948], [0.5756, 0.8423, 0.3045, 0.5948]
    exchanged = [np.array(one)[::-1, [0, 2, 1, 3]] for one in (second, first)]
    listed = [
        rows.query("choice == 'active'")["probability"].to_numpy().reshape(4, 2).T
        for rows in equilibria.values()
    ]
    np.testing.assert_allclose(listed, [first, second, third, *exchanged], atol=6e-5)
    with pytest.warns(dc.FitWarning, match="at least . equilibria"):
        GAME.simulate(DUOPOLY, 5, periods=2)


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5])
def test_the_likelihood_is_of_the_equilibrium_nearest_the_data(equilibria, number):
    rows = equilibria[number]
    data = GAME.simulate(DUOPOLY, 300, seed=number, periods=20, equilibrium=rows)
    table = rows.assign(chose=1 * (rows["choice"] == "active"))
    made = data.melt(["one_before", "two_before"], ["one", "two"], "player", "chose")
    expected = np.log(made.merge(table)["probability"]).sum()
    assert GAME.loglik(DUOPOLY, data).sum() == pytest.approx(expected, abs=1e-7)


def test_an_unstable_equilibrium_is_recovered_in_any_order_but_not_by_npl(unstable):
    with pytest.warns(dc.FitWarning, match="equilibria at the estimate"):
        estimate = dc.mle(GAME, unstable, fixed=HELD)
    assert_recovers(estimate, DUOPOLY)
    assert_gradient(GAME, unstable, DUOPOLY)
    problem = GAME.bind(unstable)
    points = [as_values(problem.parameters, DUOPOLY | {"rivalry": r}) for r in (2.4, 0.5, 4, 2.3)]
    np.testing.assert_array_equal(
        problem.total_logliks(points), problem.total_logliks(points[::-1])[::-1]
    )
    assert_recovers(dc.mle(GAME, unstable, fixed=HELD, method="hotz_miller"), DUOPOLY)
    with pytest.warns(dc.FitWarning, match="not consistent"):
        npl = dc.mle(GAME, unstable, fixed=HELD, method="npl")
    assert abs(npl.params["rivalry"] - 2.4) > 4 * npl.table.loc["rivalry", "mle_se"]


def test_a_policy_follows_the_fitted_equilibrium_and_says_what_else_there_is(equilibria, unstable):
    start = pd.DataFrame({"one_before": [0], "two_before": [1]})
    rows = equilibria[2]
    for cost in (0.25, 0.3):
        near = GAME.equilibria(DUOPOLY | {"entry_cost": cost}).groupby("equilibrium")
        gaps = near["probability"].apply(
            lambda p, old=rows: np.abs(p.values - old["probability"].values).max()
        )
        rows = near.get_group(gaps.idxmin())
    expected = rows.merge(start).query("choice == 'active'")["probability"]
    policy = dc.Policy(parameters={"entry_cost": 0.3}, people=start, periods=1)
    with pytest.warns(dc.FitWarning, match="Under the policy the game has at least"):
        table = effect(GAME, unstable, DUOPOLY, policy)
    np.testing.assert_allclose(table["policy"].filter(like="share choosing"), expected, atol=1e-8)
    subsidy = dc.Policy(options={"players": {"two": {"out": 0, "active": 5}}})
    with pytest.raises(dc.InputError, match="fitted equilibrium ends"):
        effect(GAME, unstable, DUOPOLY, subsidy)


@pytest.mark.parametrize("periods", [None, range(5)])
def test_policies_change_covariates_and_payoffs_and_take_dates(periods):
    game, people = race(periods=periods), race_markets(2)
    data = game.simulate(RACE, people=race_markets(20), periods=3, seed=0)
    policy = dc.Policy(
        parameters={"prize": 2.0}, covariates={"wage": lambda w: w / 2}, people=people, periods=4
    )
    always = effect(game, data, RACE, policy, by="period")
    changed = dc.Policy(people=people / 2, periods=4)
    expected = effect(game, data, RACE | {"prize": 2.0}, changed, by="period")
    np.testing.assert_allclose(always["policy"], expected["baseline"], atol=1e-9)
    surprise = effect(game, data, RACE, replace(policy, start=2), by="period")["difference"]
    assert surprise.loc[[0, 1]].abs().max() < 1e-9 < surprise.loc[2].abs().max() - 0.01
    announced = effect(game, data, RACE, replace(policy, start=2, announced=1), by="period")
    assert announced["difference"].loc[0].abs().max() < 1e-9
    assert announced["difference"].loc[1].abs().max() > 0.01


def test_a_policy_may_change_the_players_and_reports_their_joint_value():
    game, start = crowd(2), pd.DataFrame({"size": [1], "firms_active_before": [1]})
    data = game.simulate(CROWD, 20, seed=0, periods=3)
    policy = dc.Policy(options={"players": crowd(1).players}, people=start, periods=1, welfare=True)
    table = effect(game, data, CROWD, policy)
    for arm, count in [("baseline", 2), ("policy", 1)]:
        rows = crowd(count).decisions(CROWD, start)
        active = rows.query("choice == 'active'")["probability"].sum()
        value = np.log(np.exp(rows["value"]).groupby(rows["before"]).sum()).sum()
        np.testing.assert_allclose(table[arm].iloc[[0, -1]], [active, value])


def test_simulated_lives_agree_with_the_exact_outcomes():
    data = race().simulate(RACE, people=race_markets(4000), periods=4, seed=0)
    exact = effect(race(), data, RACE, {"cost": 0.3})["baseline"]
    simulated = [(data["leader"] == 2).mean(), data["follower"].mean(), data["lead"].mean()]
    names = ["share choosing push: leader", "share choosing copy: follower", "mean lead"]
    np.testing.assert_allclose(exact[names], simulated, atol=0.015)


def test_a_game_travels_and_cannot_be_edited(unstable):
    problem = pickle.loads(pickle.dumps(GAME.bind(unstable)))
    pd.testing.assert_series_equal(
        problem.model.loglik(DUOPOLY, unstable), GAME.loglik(DUOPOLY, unstable)
    )
    with pytest.raises(TypeError, match="cannot be edited"):
        GAME.players["three"] = {}


def test_errors_name_their_cause(unstable):
    def refused(match, function, *arguments, **named):
        with pytest.raises(dc.InputError, match=match):
            function(*arguments, **named)

    refused("Column 'two' is missing", GAME.bind, unstable.drop(columns="two"))
    refused("Column 'two' must be one of 0, 1", GAME.bind, unstable.assign(two=2))
    refused("cannot follow", GAME.bind, unstable.assign(two=1 - unstable["two"]))
    refused("No equilibrium", GAME.loglik, DUOPOLY | {"discount": 1.0}, unstable)
    refused("too large", dc.models.Entry, firms=[f"f{i}" for i in range(30)])
    large = dc.models.Entry(firms=list("abcdefghij"))
    refused("too large", large.simulate, large.published())
    refused("two choices", race, choice_shocks="normal")
    refused("used twice", race, covariates=["leader"])
    refused("markets=", race().equilibria, RACE)
    refused("just one", GAME.simulate, DUOPOLY, periods=2, equilibrium=GAME.equilibria(DUOPOLY))
    vector = GAME.with_options(parameters={"scrap": dc.Parameter(labels=["a", "b"])})
    refused("one number for each state", vector.bind, unstable)


def test_messages_speak_of_markets(unstable):
    with pytest.warns(dc.FitWarning, match="weight of 0 left 1 market out"):
        bind_for_estimation(GAME, unstable.assign(w=1.0 * (unstable["id"] > 1)), "w")
    with pytest.raises(dc.InputError, match="one row per market"):
        GAME.simulate(DUOPOLY, people=unstable, periods=1)
