"""Random small models against a plain NumPy solver."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from plain_solver import choice_probabilities
from scipy import stats
from scipy.special import expit, softmax
from small_models import assert_gradient, likelihood_at

import bayes_dcdp as dc

AGENTS = ["exponential", "sophisticated", "naive", "partly_naive"]


class RandomModel:
    def __init__(self, seed, scale=1.0):
        rng = np.random.default_rng(seed)
        self.count, self.choices = int(rng.integers(3, 8)), [2, 3, 4, 5, 9][seed % 5]
        self.periods = None if seed % 3 == 0 else int(rng.integers(3, 7))
        self.agent = AGENTS[seed // 2 % 4] if seed % 2 else "exponential" if seed % 8 else "naive"
        self.types, self.offers, self.noisy = 1 + (seed % 4 == 1), seed % 2 == 0, seed % 7 in (1, 3)
        self.hidden = seed % 5 == 2
        shape = (self.count, self.choices)
        self.base, self.slope, self.tilt = rng.normal(size=(3, *shape))
        self.base *= scale
        self.target = rng.integers(self.count, size=(*shape, 2))
        self.feasible = (rng.random(shape) < 0.85) | (np.arange(self.choices) == 0)
        self.values = {
            "a": 0.7,
            "b": -0.4,
            "move": 0.3,
            "offer": 0.2,
            "sd": 0.8,
            "discount": rng.uniform(0.5, 0.95),
        }
        self.values |= {"present_bias": 0.7} if self.agent != "exponential" else {}
        self.values |= {"naivety": 0.4} if self.agent == "partly_naive" else {}
        self.values |= {"a": [-0.5, 0.7], "type_logit": [0.2, -0.6]} if self.types == 2 else {}
        self.values |= {"misclassification": 0.1} if self.noisy else {}
        self.people = pd.DataFrame(
            {"z": rng.integers(11, size=30) / 5, "s": rng.integers(self.count, size=30)}
        )
        if self.periods:
            self.people["period"] = rng.integers(self.periods - 1, size=30)

    def declared(self):
        def utility(j):
            def function(x, p):
                trend = 0.1 * j * x.period if self.periods else 0
                return (
                    p.a * self.base[x.s, j]
                    + p.b * x.z * self.slope[x.s, j]
                    - pt.exp(p.b) * j
                    + trend
                )

            return function

        def odds(x, p):
            q = pt.sigmoid(p.move * x.z + self.tilt[x.s, x.choice])
            return [1 - q, q]

        names = [f"c{j}" for j in range(self.choices)]
        return dc.DynamicModel(
            periods=range(self.periods) if self.periods else None,
            covariates=["z"],
            states={
                "s": dc.State(
                    range(self.count),
                    next=lambda x: self.target[x.s, x.choice, x.e],
                    hidden=self.hidden,
                )
            },
            shocks={"e": dc.Shock([0, 1], odds)},
            utility={name: utility(j) for j, name in enumerate(names)},
            feasible={name: lambda x, j=j: self.feasible[x.s, j] for j, name in enumerate(names)},
            offers=[
                dc.Offer(
                    ["c1"], lambda x, p: pt.sigmoid(p.offer + x.z), needed=lambda x: x.s % 2 == 0
                )
            ]
            * self.offers,
            outcomes={
                "y": dc.Outcome(
                    lambda x, p: p.a * x.s + x.probability("c0"), lambda x, p: p.sd, when=["c0"]
                )
            },
            parameters={
                "a": dc.Parameter(by_type=self.types == 2),
                "b": "Normal(0, 1)",
                "move": "Normal(0, 1)",
                "offer": "Normal(0, 1)",
                "sd": "HalfNormal(1)",
            },
            agent=self.agent,
            types=dc.Types(2, covariates=["z"]) if self.types == 2 else None,
            misclassification=self.noisy,
            start_at_entry=True,
        )

    def plain_loglik(self, values, data):
        found = []
        for _, rows in data.groupby("id"):
            z, kinds = rows["z"].iloc[0], np.atleast_1d(values["a"])
            shares = softmax([0, np.dot(values["type_logit"], [1, z])]) if self.types == 2 else [1]
            found.append(
                np.log(
                    sum(
                        share * self._history(values, a, z, rows) for share, a in zip(shares, kinds)
                    )
                )
            )
        return np.array(found)

    def _history(self, values, a, z, rows):
        states, choices = np.arange(self.count), np.arange(self.choices)
        q = expit(values["move"] * z + self.tilt)
        transition = sum(
            p[..., None] * (self.target[..., e, None] == states) for e, p in enumerate([1 - q, q])
        )
        arrives = np.where((states % 2 == 0) & self.offers, expit(values["offer"] + z), 1.0)
        menus = [(arrives, self.feasible), (1 - arrives, self.feasible & (choices != 1))]
        bias = values.get("present_bias", 1)
        expected = bias + values.get("naivety", self.agent == "naive") * (1 - bias)
        flow = a * self.base + values["b"] * z * self.slope - np.exp(values["b"]) * choices
        trend = 0.1 * choices * bool(self.periods)
        odds = choice_probabilities(
            lambda t: flow + trend * t,
            transition,
            menus,
            self.periods,
            values["discount"],
            bias,
            expected,
        )
        rate, belief = values.get("misclassification", 0), np.ones(self.count)
        for row in rows.itertuples():
            here = odds[row.period if self.periods else 0]
            belief = belief * (np.isnan(row.s) | (states == row.s))
            if not np.isnan(row.y):
                belief = belief * stats.norm.pdf(row.y, a * states + here[:, 0], values["sd"])
            report = np.where(choices == int(row.choice[1:]), 1 - rate, rate / (self.choices - 1))
            belief = np.einsum("s,sj,sjt->t", belief, here * report, transition)
        return belief.sum()


@pytest.mark.parametrize("seed", range(24))
def test_values_and_gradients_match_the_plain_solver(seed):
    random = RandomModel(seed)
    model = random.declared()
    data = model.simulate(random.values, people=random.people, periods=4, seed=seed)
    np.testing.assert_allclose(
        model.loglik(random.values, data), random.plain_loglik(random.values, data), atol=1e-9
    )
    assert_gradient(model, data, random.values)

    likelihood, x = likelihood_at(model, data[data["id"] < 6], random.values)
    step = 1e-5 * np.random.default_rng(seed).normal(size=len(x))
    ahead, behind = (
        random.plain_loglik(likelihood.values(x + s), data[data["id"] < 6]).sum()
        for s in (step, -step)
    )
    assert likelihood(x)[1] @ step == pytest.approx((ahead - behind) / 2, rel=1e-5, abs=1e-11)


@pytest.mark.parametrize("seed", [2, 4, 7, 11])
def test_utilities_far_beyond_the_range_of_exp(seed):
    random = RandomModel(seed, scale=1500)
    model = random.declared()
    data = model.simulate(random.values, people=random.people, periods=4, seed=seed)
    np.testing.assert_allclose(
        model.loglik(random.values, data), random.plain_loglik(random.values, data), atol=1e-7
    )
    assert_gradient(model, data, random.values, tolerance=1e-4)


@pytest.mark.parametrize("discount", [0.9999, 1.0])
def test_infinite_horizon_at_a_discount_near_one(discount):
    random = RandomModel(6)
    values, model = random.values | {"discount": discount}, random.declared()
    data = model.simulate(values, people=random.people[:5], periods=6, seed=0)
    np.testing.assert_allclose(
        model.loglik(values, data), random.plain_loglik(values, data), atol=1e-9
    )
    assert_gradient(model, data, values, fixed={"discount": 1.0} if discount == 1 else None)


@pytest.mark.parametrize("seed", [1, 2, 3, 10])
def test_the_simulator_draws_from_the_likelihood(seed):
    """At the truth each person's score has mean zero."""
    random = RandomModel(seed)
    model, people = random.declared(), pd.concat([random.people] * 150, ignore_index=True)
    likelihood, x = likelihood_at(
        model, model.simulate(random.values, people=people, periods=4, seed=0), random.values
    )
    scores = np.array(
        [
            likelihood.pointwise(x + step) - likelihood.pointwise(x - step)
            for step in 1e-5 * np.eye(len(x))
        ]
    )
    scores = scores[scores.std(axis=1) > 0]
    assert np.abs(scores.mean(axis=1) / stats.sem(scores, axis=1)).max() < 3.7
