"""Simulation-based calibration of small versions of the exact-likelihood models, as one table.

Each has a few free parameters, time preferences among them, with the rest held at the published
values. Truths are drawn from the priors below, so posterior intervals should cover exactly 90%.
"""

import sys
import warnings
from typing import Any

import pandas as pd
from common import flat, simulated_women

import bayes_dcdp as dc
from bayes_dcdp.models.welfare.experiments import cells

REPLICATIONS = {"work_marriage": 100, "giving": 100, "welfare": 100, "replacement": 800}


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
    return model, model.simulate(truth, people=women, seed=0), truth, priors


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


def main() -> None:
    warnings.simplefilter("ignore")
    tables = {}
    for study in (work_marriage, giving, welfare, replacement):
        if sys.argv[1:] and study.__name__ not in sys.argv:
            continue
        model, data, truth, priors = study()
        fixed = flat(truth).drop(list(priors)).to_dict()
        count = REPLICATIONS[study.__name__]
        found = dc.calibrate(
            model, data, priors=priors, fixed=fixed, replications=count, chains=1, tune=80
        )
        print(study.__name__, f"{found.record['seconds']:.0f} s:", found.finding.verdict)
        tables[study.__name__] = found.summary()
    print(pd.concat(tables).round(3))


if __name__ == "__main__":
    main()
