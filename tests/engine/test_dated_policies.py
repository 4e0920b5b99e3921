"""Dated policies in models with more to them, against plain calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, logsumexp, softmax
from scipy.stats import norm

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.results.counterfactual import counterfactual

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
DATES = {"announced": 0, "start": 1, "end": 1}


def static(prior="Normal(0, 3)", **changes):
    """Nothing carries over, so each period's share is a logit of that period's utility."""
    parts = {
        "periods": range(3),
        "covariates": ["tax"],
        "states": {},
        "utility": {"home": 0, "work": lambda x, p: 3 * p.taste - x.tax},
        "parameters": {"taste": prior},
    }
    return dc.DynamicModel(**parts | changes)


def share_working(model, values, policy):
    rows = {"id": 1, "period": range(3), "choice": "work", "tax": 1.0, "school": 14}
    problem = model.bind(pd.DataFrame(rows))
    draws = [as_values(problem.parameters, values | {"discount": 0.9})]
    table = counterfactual(problem, draws, policy, by="period")
    return table.xs("share choosing work", level="outcome")["policy"]


@pytest.mark.parametrize(
    ("prior", "shifted"),
    [
        ("Normal(0, 3)", lambda centre, shift: centre + shift),
        ("HalfNormal(3)", lambda centre, shift: centre * np.exp(shift)),
        ("Beta(2, 2)", lambda centre, shift: expit(logit(centre) + shift)),
    ],
)
def test_people_keep_their_own_part_of_a_parameter_that_a_dated_policy_changes(prior, shifted):
    model = static(
        prior,
        random_coefficients=dc.RandomCoefficients(["taste"]),
        varies={"taste": dc.Varies(covariates={"school": 12})},
    )
    values = {"taste": 0.2, "taste_sd": 0.5, "taste_effect": [0.1]}
    shares = share_working(model, values, dc.Policy(parameters={"taste": 0.6}, **DATES))
    tastes = shifted(np.array([[0.2], [0.6], [0.2]]), 0.5 * NODES + 0.1 * 2)
    np.testing.assert_allclose(shares, expit(3 * tastes - 1) @ WEIGHTS / WEIGHTS.sum())


def test_a_dated_policy_may_give_a_foreseen_covariate_as_an_option():
    utility = {"home": 0, "work": lambda x, p: p.taste - x.levy}
    model = static(foreseen={"levy": [0, 0, 0]}, utility=utility)
    policy = dc.Policy(options={"foreseen": {"levy": [1, 2, 3]}}, **DATES)
    np.testing.assert_allclose(share_working(model, {"taste": 0}, policy), expit([0, -2, 0]))


def test_what_is_permanent_in_a_person_cannot_change_at_a_date():
    typed = static(dc.Parameter("Normal(0, 3)", by_type=True), types=dc.Types(2))
    values = {"taste": [0, 1], "type_shares": [0.5, 0.5]}
    with pytest.raises(dc.InputError, match="cannot change 'type_shares'"):
        share_working(typed, values, dc.Policy(parameters={"type_shares": [0.1, 0.9]}, start=1))
    varied = static(varies={"taste": dc.Varies(covariates={"school": 12})})
    values = {"taste": 0, "taste_effect": [0.1]}
    with pytest.raises(dc.InputError, match="cannot change 'school'"):
        share_working(varied, values, dc.Policy(covariates={"school": 16}, start=1))


PERIODS = 4
SCHEDULES = [
    ({"start": 2}, [0, 0, 1, 1], 2),
    ({"start": 2, "announced": 1}, [0, 0, 1, 1], 1),
    ({"start": 1, "announced": 0, "end": 2}, [0, 1, 1, 0], 0),
]


def under_tax(estimate, dates, **people):
    crowd = pd.DataFrame({"tax": 0.0, **people}, range(5_000))
    policy = dc.Policy(covariates={"tax": 1}, people=crowd, **dates)
    return estimate.counterfactual(policy, by="period", draws=2)["policy"].unstack()


def plain_wage_earners(pay, taxes, announced):
    """The share who work. The shock to home is integrated exactly, and the wage's by quadrature."""
    shock, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, years = weights / weights.sum(), np.arange(PERIODS + 1)[:, None]

    def probabilities(taxes):
        value, by_period = np.zeros(PERIODS + 1), []
        for tax in taxes[::-1]:
            home = 1.4 + 0.9 * value
            ahead = 0.9 * np.append(value[1:], value[-1])
            gap = (np.exp(pay + 0.2 * years + 0.4 * shock) + (ahead - tax - home)[:, None]) / 0.6
            by_period.append(norm.cdf(gap) @ weights)
            value = home + 0.6 * (gap * norm.cdf(gap) + norm.pdf(gap)) @ weights
        return by_period[::-1]

    before, after = probabilities(np.zeros(PERIODS)), probabilities(taxes)
    mass, shares = np.eye(PERIODS + 1)[0], []
    for t in range(PERIODS):
        workers = mass * (after if t >= announced else before)[t]
        shares.append(workers.sum())
        mass = mass - workers + np.roll(workers, 1)
    return shares


@pytest.mark.slow
def test_an_estimates_dated_policies_with_normal_shocks_are_the_plain_calculation():
    model = static(
        periods=range(PERIODS),
        states={"years": dc.State(range(5), start=0, next=lambda x: x.years + x.chose("work"))},
        utility={"work": lambda x, p: -x.tax, "home": 1.4},
        normal_shocks=dc.NormalShocks(
            wages={"work": lambda x, p: p.pay + 0.2 * x.years}, correlated=False
        ),
        parameters={"pay": "Normal(0, 1)"},
    )
    fixed = {"discount": 0.9, "wage_sd": 0.4, "shock_sd": 0.6}
    data = model.simulate({"pay": 0.1} | fixed, people=pd.DataFrame({"tax": np.zeros(60)}), seed=0)
    estimate = dc.mle(model, data, fixed=fixed, starts=1)
    for dates, taxes, announced in SCHEDULES:
        expected = plain_wage_earners(estimate.params["pay"], taxes, announced)
        shares = under_tax(estimate, dates)["share choosing work"]
        np.testing.assert_allclose(shares, expected, atol=0.008)


def plain_savers(effort, taxes, announced):
    """The share who work, and mean consumption, by a search over a grid of saving rates."""
    grid, rates = np.geomspace(0.02, 40, 300), np.linspace(0, 0.99, 400)
    saving, work = grid[:, None] * rates, np.arange(2)
    shock, weights = np.polynomial.hermite_e.hermegauss(9)

    def rules(taxes):
        value, by_period = np.zeros(len(grid)), []
        for tax in taxes[::-1]:
            income = np.exp(0.6 * work[:, None] - tax + 0.3 * shock)
            wealth = 1.03 * saving[..., None, None] + income
            ahead = np.interp(np.log(wealth), np.log(grid), value) @ weights / weights.sum()
            worth = np.log(grid[:, None] - saving)[..., None] - effort * work + 0.9 * ahead
            best = worth.max(axis=1) / 0.3
            by_period.append((softmax(best, axis=1)[:, 1], rates[worth.argmax(axis=1)]))
            value = 0.3 * logsumexp(best, axis=1)
        return by_period[::-1]

    before, after = rules(np.zeros(PERIODS)), rules(taxes)
    rng, wealth, means = np.random.default_rng(0), np.full(200_000, 2.0), []
    for t, tax in enumerate(taxes):
        probability, rate = (after if t >= announced else before)[t]
        works = rng.random(len(wealth)) < np.interp(wealth, grid, probability)
        saved = wealth * np.choose(works, [np.interp(wealth, grid, each) for each in rate.T])
        means.append((works.mean(), (wealth - saved).mean()))
        wealth = 1.03 * saved + np.exp(0.6 * works - tax + 0.3 * rng.standard_normal(len(wealth)))
    return np.transpose(means)


@pytest.mark.slow
def test_an_estimates_dated_policies_with_saving_are_the_plain_calculation():
    model = dc.SavingModel(
        periods=range(PERIODS),
        covariates=["tax"],
        utility={"home": 0, "work": lambda x, p: -p.effort},
        income=dc.Income(log_mean=lambda x, p: 0.6 * x.chose("work") - x.tax, log_sd=0.3),
        budget=lambda x, p: 1.03 * x.saving + x.income,
        parameters={"effort": "Normal(0, 1)"},
        consumption_error="logs",
    )
    fixed = {"discount": 0.9, "risk_aversion": 1, "taste_scale": 0.3, "consumption_error_sd": 0.1}
    people = pd.DataFrame({"tax": np.zeros(60), "wealth": 2.0})
    data = model.simulate({"effort": 0.4} | fixed, people=people, seed=0)
    estimate = dc.mle(model, data, fixed=fixed, starts=1)
    for dates, taxes, announced in SCHEDULES:
        shares, consumption = plain_savers(estimate.params["effort"], taxes, announced)
        table = under_tax(estimate, dates, wealth=2.0)
        np.testing.assert_allclose(table["share choosing work"], shares, atol=0.008)
        np.testing.assert_allclose(table["mean consumption"], consumption, rtol=0.01)
