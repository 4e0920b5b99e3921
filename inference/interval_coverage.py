"""Simulation-based calibration of small versions of the models that have one likelihood.

    python inference/interval_coverage.py [MODEL ...]

Each has a few free parameters, time preferences among them, with the rest held at the published
values. Truths are drawn from the priors below, so posterior intervals should cover exactly 90%.
The study `clusters` is of another sort: its truth is fixed, and its people share shocks.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from common import flat, run, simulated_women
from later_intervals import SHORT, coverage

import bayes_dcdp as dc
from bayes_dcdp.models.welfare.experiments import cells
from bayes_dcdp.results import assemble

REPLICATIONS = {"replacement": 800, "careers": 400}  # And 100 for the rest.


def work_marriage() -> tuple[Any, ...]:
    model = dc.models.WorkMarriage()
    truth = model.demo(0).truth
    women = simulated_women(300).assign(
        education=16, age=32, last_age=44
    )  # A short life is quick to solve.
    priors = {
        "discount": "Beta(8, 2)",
        "work_utility[worked_last_year]": "Normal(1.8, 0.3)",
        "married_utility[child]": "Normal(0.9, 0.3)",
    }
    return model, model.simulate(truth, people=women, seed=0).assign(first_age=32), truth, priors


def giving() -> tuple[Any, ...]:
    model = dc.models.Giving()
    priors = {
        "amount": "Normal(-0.5, 0.05)",
        "past_giving": "Normal(0.05, 0.02)",
        "perks[dinners]": "Normal(0.2, 0.2)",
    }
    return model, model.simulate(model.published(), n=300, seed=0), model.published(), priors


def welfare() -> tuple[Any, ...]:
    model = dc.models.Welfare()
    women = pd.concat([cells()[2:4]] * 60).drop(columns="id").assign(age=28)
    priors = {
        "present_bias": "Beta(2, 1.5)",
        "wage_sd": "LogNormal(-1, 0.2)",
        "stigma[type1]": "Normal(8000, 1500)",
    }
    return model, model.simulate(model.published(), people=women, seed=0), model.published(), priors


def replacement() -> tuple[Any, ...]:
    model = dc.models.Replacement()
    priors = {
        "replacement_cost": "Normal(9, 1)",
        "maintenance_cost": "LogNormal(1.4, 0.3)",
        "discount": "Beta(100, 2)",
    }
    return model, model.simulate(model.published(), n=37, seed=0), model.published(), priors


def careers() -> tuple[Any, ...]:
    model = dc.models.Careers(version="1994-3", horizon=4)
    priors = {
        "discount": "Beta(8, 2)",
        "a_constant": "Normal(8, 0.2)",
        "wage_sd[a]": "LogNormal(0, 0.15)",
    }
    return model, model.simulate(model.published(), n=150, seed=0), model.published(), priors


def retirement() -> tuple[Any, ...]:
    model = dc.models.Retirement(periods=8, grid_points=128, income_nodes=11)
    priors = {
        "discount": "Beta(38, 2)",
        "risk_aversion": "LogNormal(0.6, 0.15)",
        "disutility": "LogNormal(-1, 0.3)",
    }
    return model, model.simulate(model.published(), n=100, seed=0), model.published(), priors


def volunteering() -> tuple[Any, ...]:
    """Its approximation is made afresh for each sample, so this calibrates that too."""
    priors = {
        "crra_exponent": "Normal(0.273, 0.015)",
        "volunteer_return_part_time": "Normal(0.083, 0.02)",
        "marriage_offer": "Beta(18, 180)",
    }
    model = dc.models.Volunteering(free=list(priors), histories=2048)
    women = pd.DataFrame({"education": 1, "age": 22 + np.arange(100) % 2})
    truth = model.published()
    return model, model.simulate(truth, people=women, seed=0), truth, priors


def clusters() -> None:
    """A subsidy for training varies by state, and so does a taste for it that the model omits.

    The truth is the model that fits the whole population best, as found in 20,000 states.
    """
    model = dc.DynamicModel(
        periods=range(3),
        covariates=["fee", "subsidy"],
        states={"skill": dc.State(range(4), start=0, next=lambda x: x.skill + x.chose("train"))},
        utility={
            "work": lambda x, p: 0.3 * x.skill,
            "train": lambda x, p: 0.3 * x.skill + p.taste - p.cost * x.fee + p.effect * x.subsidy,
        },
        parameters=dict.fromkeys(["taste", "cost", "effect"], "Normal(0, 5)"),
    )
    fixed = {"discount": 0.9}
    luck = [-0.7, -0.3, 0, 0.3, 0.7]

    def survey(seed: int, states: int, treated: int, size: int, strata: int = 1) -> pd.DataFrame:
        """With several strata, the taste differs between them too, and weights are 1 or 3."""
        rng, state = np.random.default_rng(seed), np.repeat(np.arange(states), size)
        stratum = state % strata
        taste = rng.choice(luck, states)[state] + 0.5 * (strata > 1) * (stratum % 3 - 1)
        fee, subsidy = rng.integers(0, 3, len(state)), 1.0 * (state < treated)
        people = pd.DataFrame({"fee": fee - taste, "subsidy": subsidy})  # The cost is 1.
        data = model.simulate(
            {"taste": 0, "cost": 1, "effect": 0.5} | fixed, people=people, seed=seed
        )
        columns = {"fee": fee, "state": state, "stratum": stratum, "w": 1 + 2 * (stratum % 2)}
        return data.assign(**{name: values[data["id"] - 1] for name, values in columns.items()})

    def study(
        states: int, treated: int, strata: int = 1, also: str = "", /, **columns: str
    ) -> None:
        print(f"{states} states, {treated} treated, in {strata} strata")
        scale, weights = 20_000 // states, columns.get("weights")
        plain = partial(dc.mle, model, fixed=fixed, starts=1, weights=weights)
        truth = plain(survey(10**6, scale * states, scale * treated, 6, strata)).table["mle"]
        draw = cache(partial(survey, states=states, treated=treated, size=30, strata=strata))
        given = {"fixed": fixed, "cluster": "state", **columns}
        estimators = {
            "mle": lambda seed: dc.mle(model, draw(seed), starts=1, **given),
            "posterior": lambda seed: dc.sample(model, draw(seed), seed=seed, **given, **SHORT),
            "mle_unclustered": lambda seed: plain(draw(seed)),
        }
        coverage(truth, **{name: own for name, own in estimators.items() if name in ("mle", also)})

    assemble.PREDICTIVE_DRAWS = 2  # They would take most of the time.
    study(50, 25, 1, "mle_unclustered")
    study(10, 5, 1, "posterior")
    study(50, 3)
    study(48, 24, 12, strata="stratum", weights="w")


def calibrate(study: Callable[[], tuple[Any, ...]]) -> None:
    model, data, truth, priors = study()
    fixed, count = flat(truth).drop(list(priors)).to_dict(), REPLICATIONS.get(model.name, 100)
    found = dc.calibrate(
        model, data, priors=priors, fixed=fixed, replications=count, chains=1, tune=80
    )
    print(found, f"{found.record['seconds']:.0f} s", sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = work_marriage, giving, welfare, replacement, careers, retirement, volunteering
    run({study.__name__: partial(calibrate, study) for study in studies} | {"clusters": clusters})
