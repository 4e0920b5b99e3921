"""Survival, present bias, Markov states and rules by covariate, alone and in combination."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plain_saving import crra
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
from scipy.special import entr, ndtr, softmax

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.results.counterfactual import outcomes_at

SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]
WEALTH, AMOUNTS = np.linspace(0.05, 25, 500), 1500


def skill_matrix(name):
    if name == "tauchen":
        means = 0.4 + 0.6 * (np.array([[0], [0.5], [1]]) - 0.4)
        return np.diff(ndtr((np.array([-np.inf, 0.25, 0.75, np.inf]) - means) / 0.5))
    return np.array(SKILL_BANDS if name == "banded" else [[0.8, 0.2], [0.35, 0.65]])


def best(flows, futures, rate):
    """Probabilities, values, and the amounts saved as positions; each [choices, wealth]."""
    totals = flows + rate * futures[:, None]
    values = totals.max(axis=2)
    return softmax(values / LIFE_TRUTH["taste_scale"], axis=0), values, totals.argmax(axis=2)


def long_run(flows, futures, probability, saved):
    flow = np.take_along_axis(flows, saved[..., None], 2)[..., 0]
    worth = flow + LIFE_TRUTH["discount"] * np.take_along_axis(futures, saved, 1)
    return (probability * worth + LIFE_TRUTH["taste_scale"] * entr(probability)).sum(axis=0)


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
        flows = np.stack([0.2 + 1.2 * felicity, 0.2 - p.effort * PRICES[period] + felicity])
        left = life.bequeaths * p.bequest * crra(1 + saving, p.risk_aversion)
        now, first = np.zeros((2, len(skills), 2, len(WEALTH))), []
        for z, skill in enumerate(skills):
            futures = np.tile(left, (2, 2, 1))  # [believed or real, choice, saving]
            for real, work in itertools.product((0, 1), (0, 1)):
                if period < 2 and (work or life.ending != "exit"):
                    alive = 1 - life.mortal * p.frailty * (1 + period / 2 + work / 2)
                    income = np.exp(0.5 * skill + 0.4 * work + 0.3 * shocks) / PRICES[period]
                    ahead = matrix[z] @ later[work * (1 - strong), :, real]
                    living = weights @ np.interp(1.04 * saving + income + 0.4, WEALTH, ahead)
                    futures[real, work] = alive * living + (1 - alive) * left
            for tired, (real, rate) in itertools.product((1, 0), enumerate([expected_bias, bias])):
                open_ = slice(2 - tired)
                odds, values, saved = best(flows[open_], futures[0, open_], rate * p.discount)
                now[tired, z, real] = long_run(flows[open_], futures[real, open_], odds, saved)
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
    table = model.decisions(truth, people)
    searched = [search_life(life, strong)[-1] for strong in (0, 1)]
    *parts, lifetime = (np.hstack([part[..., at] for part in pair]) for pair in zip(*searched))
    tolerances = {"probability": 0.003, "value": 0.003, "consumption": 0.03}
    for (name, tolerance), expected in zip(tolerances.items(), parts):
        np.testing.assert_allclose(table[name], expected.T.ravel(), atol=tolerance)

    problem = model.bind(model.simulate(truth, people=people, seed=0))
    values = as_values(problem.parameters, truth)
    outcomes = outcomes_at(problem, dc.Policy(welfare=True), values)
    assert outcomes["expected lifetime utility"] == pytest.approx(lifetime.mean(), abs=0.002)


@pytest.mark.parametrize("seed", SEEDS)
def test_its_gradient_matches_differences(seed):
    life = Life.drawn(seed)
    people = savers(40).assign(strong=[0, 1] * 20, skill=[0, 0, 1, 1] * 10)
    lives = life.model().simulate(life.truth(), people=people, seed=seed)
    exact, differences = gradient_and_differences(life.model(), life.truth(), lives)
    np.testing.assert_allclose(exact, differences, rtol=1e-4, atol=1e-3)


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


def test_simulated_people_die_as_often_as_they_expect():
    model = saver(periods=3, survival=lambda x, p: 0.9 - 0.4 * x.period)
    truth = {"discount": 0.9, "risk_aversion": 2.0, "consumption_error_sd": 0.1}
    alive = model.simulate(truth, people=savers(4000), seed=0).groupby("period").size() / 4000
    np.testing.assert_allclose(alive, [1, 0.9, 0.45], atol=0.025)
