"""Every kind of shock, offers, survival, present bias, Markov states and rules, in combination."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plain_saving import crra, sophisticated_lives
from saving_models import (
    LIFE_TRUTH,
    PRICES,
    SKILL_BANDS,
    SKILLS,
    Life,
    gradient_and_differences,
    saver,
    savers,
)
from scipy import stats
from scipy.special import entr, logsumexp, ndtr, softmax
from small_models import likelihood_at

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.engine.simulation.simulate import Simulator, World
from bayes_dcdp.engine.simulation.starts import starts_of
from bayes_dcdp.solvers.normal import hermite

SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]
WEALTH, AMOUNTS = np.linspace(0.05, 25, 500), 1500


def skill_matrix(name):
    if name == "tauchen":
        means = 0.4 + 0.6 * (np.array([[0], [0.5], [1]]) - 0.4)
        return np.diff(ndtr((np.array([-np.inf, 0.25, 0.75, np.inf]) - means) / 0.5))
    return np.array(SKILL_BANDS if name == "banded" else [[0.8, 0.2], [0.35, 0.65]])


def nested_logit(values, nesting):
    """Probabilities, and the mean of the chosen shock. All but the first choice share a nest."""
    scale = LIFE_TRUTH["taste_scale"]
    within = softmax(values[1:] / (scale * nesting), axis=0)
    inclusive = np.stack(
        [values[0] / scale, nesting * logsumexp(values[1:] / (scale * nesting), 0)]
    )
    rest, jobs = softmax(inclusive, axis=0)
    shock = entr(rest) + entr(jobs) + jobs * nesting * entr(within).sum(axis=0)
    return np.vstack([rest, jobs * within]), scale * shock


def independent_probit(values, sd):
    """The same for independent normal shocks, by integrating over the chosen one's."""
    z, weights = hermite(41).T
    probability, shock = [], 0
    for j in range(len(sd)):
        lead = values[j] + sd[j] * z[:, None, None] - np.delete(values, j, axis=0)
        wins = ndtr(lead / np.delete(sd, j)[:, None]).prod(axis=1)
        probability.append(weights @ wins)
        shock += sd[j] * (weights * z) @ wins
    return np.array(probability), shock


def equivalent_sd():
    """Of three independent shocks whose differences have the variances of `Life`'s."""
    sd, (r01, r02, partial) = np.array(LIFE_TRUTH["shock_sd"]), LIFE_TRUTH["shock_correlation"]
    r12 = r01 * r02 + partial * np.sqrt((1 - r01**2) * (1 - r02**2))
    apart = [
        sd[i] ** 2 + sd[j] ** 2 - 2 * r * sd[i] * sd[j]
        for i, j, r in [(1, 2, r12), (0, 2, r02), (0, 1, r01)]
    ]
    return np.sqrt(sum(apart) / 2 - apart)


def choose(life, values, period, tired):
    """Probabilities as [choices, wealth], and the mean of the chosen shock."""
    arrival, probability, shock = LIFE_TRUTH["arrival"], 0, 0
    of_work = (arrival if life.offers else 0) if tired else 1
    of_nights = arrival * (1 - period / 4) if life.offers else 1
    for work, nights in itertools.product((0, 1), (0, 1)):
        weight = abs(1 - work - of_work) * abs(1 - nights - of_nights)
        menu = np.where(np.array([[1], [work], [nights]]), values, -1e12)
        if life.shocks == "normal":
            odds, mean = independent_probit(menu, equivalent_sd())
        else:
            odds, mean = nested_logit(menu, LIFE_TRUTH["jobs_nesting"] ** (life.shocks == "nested"))
        probability, shock = probability + weight * odds, shock + weight * mean
    return probability, shock


def search_life(life, strong):
    """`Life` written out again, and solved by trying every amount saved.

    By the first period's skill: probabilities, values, consumption and lifetime utility.
    """
    p, skills, matrix = pd.Series(LIFE_TRUTH), SKILLS[life.skill].values, skill_matrix(life.skill)
    bias = 1 if life.agent == "exponential" else p.present_bias
    expected_bias = {"naive": 1, "partly_naive": bias + p.naivety * (1 - bias)}.get(
        life.agent, bias
    )
    shocks = np.linspace(-4, 4, 81)[:, None]
    weights = softmax(-(shocks[:, 0] ** 2) / 2)
    later = None  # [tired, skill, what she believes or will get, wealth]
    for period in (2, 1, 0):
        saving = np.linspace(-0.3 * (life.ending == "debt" and period < 2), 12, AMOUNTS)
        spent = WEALTH[:, None] - saving
        felicity = np.where(spent > 0, crra(np.maximum(spent, 1e-9), p.risk_aversion), -1e9)
        tastes = np.array([[0.2], [0.2 - p.effort * PRICES[period]], [-p.effort]])
        flows = tastes[..., None] + np.array([1.2, 1, 1])[:, None, None] * felicity
        left = life.bequeaths * p.bequest * crra(1 + saving, p.risk_aversion)
        now, first = np.zeros((2, len(skills), 2, len(WEALTH))), []
        for z, skill in enumerate(skills):
            futures = np.tile(left, (2, 3, 1))  # [believed or real, choice, saving]
            for real, (j, pay) in itertools.product((0, 1), enumerate([0, 0.4, 0.7])):
                if period < 2 and (j or life.ending != "exit"):
                    alive = 1 - life.mortal * p.frailty * (1 + period / 2 + (j == 1) / 2)
                    income = np.exp(0.5 * skill + pay + 0.3 * shocks) / PRICES[period]
                    ahead = matrix[z] @ later[(j == 1) * (1 - strong), :, real]
                    living = weights @ np.interp(1.04 * saving + income + 0.4, WEALTH, ahead)
                    futures[real, j] = alive * living + (1 - alive) * left
            for real, rate in enumerate([expected_bias, bias]):
                saved = (flows + rate * p.discount * futures[0, :, None]).argmax(axis=2)
                flow = np.take_along_axis(flows, saved[..., None], 2)[..., 0]
                ahead = p.discount * np.take_along_axis(futures, saved[None], 2)
                values = flow + rate * ahead[0]
                for tired in (1, 0):
                    odds, shock = choose(life, values, period, tired)
                    now[tired, z, real] = (odds * (flow + ahead[real])).sum(axis=0) + shock
            first.append((odds, values, WEALTH - saving[saved], now[0, z, 1]))
        later = now
    return first


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_life_cycle_agrees_with_a_search(seed):
    life, at = Life.drawn(seed), slice(20, 160, 10)
    model, truth = life.model(), life.truth()
    people = pd.merge(
        pd.DataFrame({"strong": [0, 1]}), pd.Series(WEALTH[at], name="wealth"), "cross"
    )
    people = people.assign(period=0, skill=1)
    table = DecisionTable(model, people)(truth)
    searched = [search_life(life, strong)[-1] for strong in (0, 1)]
    *parts, lifetime = (np.hstack([part[..., at] for part in pair]) for pair in zip(*searched))
    tolerances = {"probability": 0.003, "value": 0.003, "consumption": 0.03}
    for (name, tolerance), expected in zip(tolerances.items(), parts):
        np.testing.assert_allclose(table[name], expected.T.ravel(), atol=tolerance)

    simulator, values = (
        Simulator(starts_of(model, people), 3),
        as_values(model.all_parameters, truth),
    )
    world = World(simulator, values, simulator.starts.probabilities(values))
    np.testing.assert_allclose(world.lifetime_utility()[0], lifetime, atol=0.003)


@pytest.mark.parametrize("seed", SEEDS)
def test_its_likelihood_has_its_decisions_its_gradient_and_its_simulator(seed):
    life = Life.drawn(seed)
    model = life.model(grid_points=64, income_nodes=5, max_wealth=50)
    truth, people = life.truth(), savers(1000).assign(strong=[0, 1] * 500, skill=[0, 0, 1, 1] * 250)
    simulator = Simulator(starts_of(model, people), 3)  # On the model's own grid.
    lives = simulator.run(as_values(model.all_parameters, truth), np.random.default_rng(seed))
    few = lives[lives["id"] % 25 == 0]

    rows = DecisionTable(model, few)(truth).merge(few, on=["id", "period", "choice"])
    density = stats.norm.logpdf(rows["consumption_y"], rows["consumption_x"], 0.1)
    expected = (np.log(rows["probability"]) + density).groupby(rows["id"]).sum()
    given_moves = model.with_options(fit_transitions=False)
    np.testing.assert_allclose(given_moves.loglik(truth, few), expected, atol=0.01)

    exact, differences = gradient_and_differences(model, truth, few)
    np.testing.assert_allclose(exact, differences, rtol=1e-4, atol=1e-3)

    # At the truth each person's score has mean zero.
    fixed = {"shock_correlation": truth["shock_correlation"]} if life.shocks == "normal" else {}
    likelihood, x = likelihood_at(model, lives, truth, fixed)
    steps = 1e-5 * np.eye(len(x))
    scores = np.array([likelihood.pointwise(x + s) - likelihood.pointwise(x - s) for s in steps])
    assert (np.abs(scores.mean(axis=1)) <= 3.7 * stats.sem(scores, axis=1)).all()


def test_nests_and_offers_may_differ_by_type():
    life = Life("partly_naive", "banded", True, True, "debt", "nested", True)
    by_type = {"jobs_nesting": [0.4, 0.9], "arrival": [0.8, 0.3]}
    parameters = dict.fromkeys(by_type, dc.Parameter("Beta(2, 2)", by_type=True))
    alone = life.model(start_at_entry=True, grid_points=64, income_nodes=5)
    model = alone.with_options(parameters=parameters, types=dc.Types(2, ordered_by="jobs_nesting"))
    truth = life.truth() | by_type | {"type_shares": [0.3, 0.7]}
    lives = model.simulate(truth, people=savers(30).assign(strong=0, skill=1), seed=0)
    each = [
        alone.loglik(life.truth() | dict(zip(by_type, own)), lives)
        for own in zip(*by_type.values())
    ]
    np.testing.assert_allclose(model.loglik(truth, lives), logsumexp(each, 0, [[0.3], [0.7]]), 1e-9)
    np.testing.assert_allclose(*gradient_and_differences(model, truth, lives), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("choices", "tolerance"), [(2, 1e-8), (5, 0.003)])
def test_normal_shocks_to_any_number_of_choices(choices, tolerance):
    sd, tastes = np.linspace(0.5, 1, choices), np.cos(np.arange(choices))
    utility = {f"c{j}": taste for j, taste in enumerate(tastes)}
    model = saver(periods=2, utility=utility, normal_shocks=dc.NormalShocks(correlated=False))
    truth = {"discount": 0.9, "risk_aversion": 2.0, "shock_sd": sd}
    states = pd.DataFrame({"period": [0], "wealth": 3.0})
    table = model.decisions(truth, states)
    probability, shock = independent_probit(tastes[:, None], sd)
    np.testing.assert_allclose(table["probability"], probability[:, 0], atol=tolerance)
    alone = saver(periods=2).decisions({"discount": 0.9, "risk_aversion": 2.0}, states)
    expected = tastes + alone["value"].item() + 0.9 * (tastes @ probability + shock)
    np.testing.assert_allclose(table["value"], expected, atol=tolerance)
    truth["consumption_error_sd"] = 0.1
    lives = model.simulate(truth, people=savers(20), seed=0)
    np.testing.assert_allclose(*gradient_and_differences(model, truth, lives), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("agent", "naivety"), [("sophisticated", 0), ("naive", 1), ("partly_naive", 0.4)]
)
@pytest.mark.parametrize(("years", "bias", "rho"), [(60, 0.7, 2.0), (40, 0.5, 1.0), (8, 0.9, 0.5)])
def test_without_income_a_mortal_consumes_a_known_share(agent, naivety, years, bias, rho):
    """If next period's self consumes a share κ, V' = u'(c') (κ + (1 − κ) / β̃)."""
    discount, alive, expected = 0.95, 0.97, bias + naivety * (1 - bias)

    def share(own_bias, later):
        growth = (own_bias * discount * alive * 1.02 * (later + (1 - later) / expected)) ** (
            1 / rho
        )
        return 1 / (1 + growth / (1.02 * later))

    later = 1.0
    for _ in range(years - 2):
        later = share(expected, later)
    params = {"discount": discount, "risk_aversion": rho, "present_bias": bias}
    params |= {"naivety": naivety} if agent == "partly_naive" else {}
    states = pd.DataFrame({"period": 0, "wealth": [0.5, 20.0]})
    table = saver(periods=years, agent=agent, survival=alive).decisions(params, states)
    np.testing.assert_allclose(table["consumption"], share(bias, later) * states["wealth"], 1e-5)


@pytest.mark.parametrize(
    ("parts", "bias"),
    [
        ({"periods": 20}, 0.95),
        ({"periods": 6}, 0.4),
        ({"periods": 12, "income": dc.Income(0, lambda x, p: 0.3 * (x.period < 5))}, 0.9),
        (
            {
                "periods": 10,
                "states": {"z": SKILLS["banded"]},
                "income": dc.Income(lambda x, p: x.z),
            },
            0.9,
        ),
    ],
)
def test_a_sophisticate_with_a_long_certain_income_is_refused(parts, bias):
    """Two coarse grids agree here, and are out by 4% or more."""
    earner = {"income": dc.Income(0), "budget": lambda x, p: 1.03 * x.saving + x.income}
    model = saver(**earner | parts, agent="sophisticated")
    truth = {
        "discount": 0.97,
        "risk_aversion": 2.0,
        "consumption_error_sd": 0,
        "present_bias": bias,
    }
    with pytest.raises(dc.InputError, match="little or no lognormal risk"):
        model.simulate(truth, people=savers(5).assign(z=0), seed=0)


def test_in_a_short_life_her_jumps_are_resolved():
    model = saver(periods=6, budget=lambda x, p: 1.03 * x.saving + 1, agent="sophisticated")
    truth = {"discount": 0.97, "risk_aversion": 2.0, "consumption_error_sd": 0, "present_bias": 0.7}
    lives = model.simulate(truth, people=savers(200), seed=0)
    exact = sophisticated_lives(savers(200)["wealth"].to_numpy(), 6, 0.7, 0.97, 2.0, 1.03)
    assert np.quantile(np.abs(lives["consumption"] / exact.ravel() - 1), 0.99) < 0.01


def test_simulated_people_die_as_often_as_they_expect():
    model = saver(periods=3, survival=lambda x, p: 0.9 - 0.4 * x.period)
    truth = {"discount": 0.9, "risk_aversion": 2.0, "consumption_error_sd": 0.1}
    alive = model.simulate(truth, people=savers(4000), seed=0).groupby("period").size() / 4000
    np.testing.assert_allclose(alive, [1, 0.9, 0.45], atol=0.025)
