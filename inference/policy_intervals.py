"""How often a policy's 90% intervals cover its true effect, and what a policy costs beside its fit."""

import os
import warnings

import numpy as np
import pandas as pd
from common import cpu_seconds, fitted, real, run, timed

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.results.counterfactual import outcomes_at

REPLICATIONS = int(os.environ.get("REPLICATIONS", 200))
TRUTH = {"money": 1.0, "taste": -1.0, "discount": 0.8}
MODEL = dc.DynamicModel(
    periods=range(4),
    covariates=["fee"],
    states={"skill": dc.State(range(5), start=0, next=lambda x: x.skill + x.chose("train"))},
    utility={
        "work": lambda x, p: p.money * 0.5 * x.skill,
        "train": lambda x, p: p.money * (0.5 * x.skill - x.fee) + p.taste,
    },
    parameters={"money": "Normal(0, 3)", "taste": "Normal(0, 5)"},
)
PEOPLE = pd.DataFrame({"fee": np.arange(150) % 3})
HOLIDAY = dc.Policy(covariates={"fee": 0}, announced=1, start=2, end=2)
OUTCOME = "share choosing train"


def _coverage(estimator: object, fixed: dict[str, float], **settings: object) -> None:
    """Of an announced fee holiday, in simulated samples of 150 people."""
    problem = MODEL.bind(MODEL.simulate(TRUTH, people=PEOPLE, seed=0))
    values = as_values(problem.parameters, TRUTH)
    without, within = (
        outcomes_at(problem, arm, values)[OUTCOME] for arm in (HOLIDAY.baseline(), HOLIDAY)
    )
    truth = {"baseline": without, "policy": within, "difference": within - without}
    covered = []
    for seed in range(REPLICATIONS):
        data = MODEL.simulate(TRUTH, people=PEOPLE, seed=seed)
        result = estimator(MODEL, data, fixed=fixed, seed=seed, **settings)
        row = result.counterfactual(HOLIDAY, draws=100).loc[OUTCOME]
        covered.append({n: row[f"{n}_q05"] <= true <= row[f"{n}_q95"] for n, true in truth.items()})
        if (seed + 1) % 10 == 0:
            print(seed + 1, pd.DataFrame(covered).mean().round(3).to_dict(), flush=True)
    print(f"The standard error of each share is {np.sqrt(0.09 / REPLICATIONS):.3f}.")


def estimate() -> None:
    _coverage(dc.mle, {}, starts=1)


def posterior() -> None:
    _coverage(dc.sample, {"discount": 0.8}, draws=200, tune=60, chains=1, progress=False)


def cost() -> None:
    """Delete the fit's checkpoint first, or its time is only that of resuming."""
    began = cpu_seconds()
    fit = fitted("one_type", dc.models.WorkMarriage(), real("nlsy79_women.csv"))
    sampling = cpu_seconds() - began
    for name, policy in {
        "the sample": dc.Policy(options={"offer_scale": 0.75}),
        "the paper's woman": "offer_rate",
    }.items():
        began = cpu_seconds()
        with timed(f"Fewer offers for {name}"):
            fit.counterfactual(policy)
        print(f"That is {(cpu_seconds() - began) / sampling:.2f} of the fit.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.FitWarning)
    run({"estimate": estimate, "posterior": posterior, "cost": cost})
