"""Small saving models that between them have every part that can be declared."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, shapes_of
from bayes_dcdp.declare.declaration import AGENTS
from bayes_dcdp.ops.evaluate import interpret_named

PERIODS = 4
HOUSEHOLD_TRUTH = {
    "discount": 0.93,
    "risk_aversion": 1.7,
    "taste_scale": 0.08,
    "consumption_error_sd": 0.1,
    "effort": 0.25,
    "leisure": 0.2,
    "pay": 1.0,
    "pay_sd": 0.3,
    "interest": 0.04,
    "limit": 0.5,
    "floor": 0.8,
    "bequest": 2.0,
    "shift": 1.5,
    "illness": 0.3,
}


def household(**changes):
    """Saving earns less as it grows; illness costs money and makes work harder."""
    parts = {
        "periods": PERIODS,
        "utility": {"rest": 0, "work": lambda x, p: -p.effort * (1 + x.ill)},
        "multiplier": {"rest": lambda x, p: pt.exp(p.leisure)},
        "states": {"ill": dc.State([0, 1], start=0, next=lambda x: x.falls_ill)},
        "shocks": {"falls_ill": dc.Shock([0, 1], lambda x, p: [1 - p.illness, p.illness])},
        "income": dc.Income(
            lambda x, p: p.pay + 0.05 * x.period, lambda x, p: p.pay_sd, when="work"
        ),
        "budget": lambda x, p: (
            x.saving + p.interest * 10 * pt.arcsinh(x.saving / 10) + x.income - 0.4 * x.falls_ill
        ),
        "borrowing_limit": lambda x, p: p.limit,
        "floor": lambda x, p: p.floor,
        "bequest": dc.Bequest(lambda x, p: p.bequest, lambda x, p: p.shift),
        "parameters": dict.fromkeys(list(HOUSEHOLD_TRUTH)[4:], "Normal(0, 2)"),
        "consumption_error": "logs",
        "income_nodes": 5,
    }
    return dc.SavingModel(**parts | changes)


def saver(**changes):
    """One choice and no income, which has a closed form."""
    parts = {"periods": 6, "utility": {"live": 0}, "budget": lambda x, p: 1.02 * x.saving}
    return dc.SavingModel(**parts | changes)


def savers(n):
    return pd.DataFrame({"wealth": np.linspace(0.3, 15, n)})


def gradient_and_differences(model, params, data, step=1e-7):
    """Of a reweighted log-likelihood, so that the incoming cotangent matters; by element."""
    problem = model.bind(data)
    weights = np.linspace(0.5, 1.5, len(problem.ids))

    def build(p):
        total = problem.loglik(p) @ weights
        return [total, *pt.grad(total, list(p.values()), disconnected_inputs="ignore")]

    function = interpret_named(shapes_of(problem.parameters), build)
    values = as_values(problem.parameters, params)
    differences = []
    for name, value in values.items():
        for unit in np.eye(value.size):
            change = step * unit.reshape(value.shape) * np.clip(np.abs(value), 1e-3, 1)
            up, down = (function(values | {name: value + s * change})[0] for s in (1, -1))
            differences.append((up - down) / (2 * change.sum()))
    return np.concatenate([np.ravel(part) for part in function(values)[1:]]), np.array(differences)


LIFE_TRUTH = {
    "discount": 0.95,
    "risk_aversion": 1.6,
    "taste_scale": 0.3,
    "consumption_error_sd": 0.1,
    "effort": 0.3,
    "frailty": 0.15,
    "bequest": 1.5,
    "present_bias": 0.7,
    "naivety": 0.4,
    "arrival": 0.6,
    "jobs_nesting": 0.4,
    "shock_sd": [0.4, 0.3, 0.5],
    "shock_correlation": [0.1, 0.2, 0.3],
    "skill_from_0": [0.8, 0.2],
    "skill_from_1": [0.35, 0.65],
    "skill_mean": 0.4,
    "skill_persistence": 0.6,
    "skill_sd": 0.5,
}
PRICES, SKILL_BANDS = [1.0, 1.3, 0.8], [[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]]
SKILLS = {
    "estimated": dc.Markov([0, 1]),
    "banded": dc.Markov([0, 0.5, 1], SKILL_BANDS),
    "tauchen": dc.AR1([0, 0.5, 1], binned=False),
}


@dataclass(frozen=True)
class Life:
    """Three periods of rest, work or night work, with features that can be drawn in any combination."""

    agent: str
    skill: str
    mortal: bool
    bequeaths: bool
    ending: str  # "debt" lets her borrow, and "exit" makes rest terminal.
    shocks: str  # "logit", "nested" or "normal".
    offers: bool

    @classmethod
    def drawn(cls, seed):
        """Twelve seeds in a row have every agent with every kind of shock."""
        rng = np.random.default_rng(seed)
        mortal, bequeaths = rng.random(2) < 0.7
        skill, ending = rng.choice(list(SKILLS)), rng.choice(["debt", "exit"])
        agent, shocks = AGENTS[seed % 4], ["normal", "nested", "logit"][seed % 3]
        offers = seed % 5 < 3
        return cls(agent, str(skill), bool(mortal), bool(bequeaths), str(ending), shocks, offers)

    def model(self, **changes):
        """Work tires those who are not `strong`. The tired need an offer of it, or cannot work."""

        def survival(x, p):
            return 1 - p.frailty * (1 + x.period / 2 + x.chose("work") / 2)

        offers = [
            dc.Offer("work", lambda x, p: p.arrival, needed=lambda x: x.tired == 1),
            dc.Offer("nights", lambda x, p: p.arrival * (1 - x.period / 4)),
        ]
        parts = {
            "periods": 3,
            "utility": {
                "rest": 0.2,
                "work": lambda x, p: 0.2 - p.effort * x.price,
                "nights": lambda x, p: -p.effort,
            },
            "multiplier": {"rest": 1.2},
            "states": {
                "tired": dc.State([0, 1], start=0, next=lambda x: x.chose("work") * (1 - x.strong)),
                "skill": SKILLS[self.skill],
            },
            "feasible": {} if self.offers else {"work": lambda x: x.tired == 0},
            "offers": offers if self.offers else [],
            "nests": {"jobs": ["work", "nights"]} if self.shocks == "nested" else {},
            "normal_shocks": dc.NormalShocks() if self.shocks == "normal" else None,
            "covariates": ["strong"],
            "foreseen": {"price": PRICES},
            "income": dc.Income(
                lambda x, p: 0.5 * x.skill + 0.4 * x.chose("work") + 0.7 * x.chose("nights"), 0.3
            ),
            "budget": lambda x, p: 1.04 * x.saving + x.income / x.price + 0.4,
            "borrowing_limit": 0.3 * (self.ending == "debt"),
            "terminal": ["rest"] * (self.ending == "exit"),
            "survival": survival if self.mortal else None,
            "bequest": dc.Bequest(lambda x, p: p.bequest, 1) if self.bequeaths else None,
            "agent": self.agent,
            "parameters": dict.fromkeys(["effort", "frailty", "bequest"], "HalfNormal(1)")
            | {"arrival": "Beta(2, 2)"},
        }
        return dc.SavingModel(**parts | changes)

    def truth(self):
        return {name: LIFE_TRUTH[name] for name in self.model().all_parameters}
