"""Coverage of 90% intervals after a first step and under survey weights, on simulated samples."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import flat, real, run, simulated_women

import bayes_dcdp as dc

SAMPLES, POSTERIORS = 200, 60
SHORT = {"draws": 200, "tune": 60, "chains": 1, "progress": False}


def covers(result: Any, truth: pd.Series) -> pd.Series:
    table = result.summary().loc[truth.index]
    if isinstance(result, dc.Fit):
        return truth.between(table["q05"], table["q95"])
    return (table["mle"] - truth).abs() < 1.645 * table["mle_se"]


def coverage(truth: pd.Series, **estimators: Callable[[int], Any]) -> None:
    table = {}
    for name, estimate in estimators.items():
        count = POSTERIORS if name == "posterior" else SAMPLES
        table[f"{name} ({count})"] = sum(covers(estimate(s), truth) for s in range(count)) / count
    print(pd.DataFrame(table).round(2))


def as_if_known(estimate: dc.Estimate) -> dict[str, float]:
    """A value that differs from the data's own estimate, however slightly, counts as known."""
    return {name: value * (1 + 1e-7) for name, value in estimate.fixed.items()}


def first_step() -> None:
    """Children matter three times as much as published, so that the birth probit's error does."""
    model = dc.models.WorkMarriage()
    values = flat(model.demo(0).truth)
    values[values.index.str.endswith("utility[child]")] *= 3
    truth = values[["discount", "married_utility[baseline]"]]
    fixed = values.drop(truth.index)[lambda v: ~v.index.str.startswith("birth")].to_dict()
    women = simulated_women(300).assign(
        education=12, nonwhite=False, south=False, age=27, last_age=33
    )
    estimates: dict[int, dc.Estimate] = {}

    def sample(seed: int) -> pd.DataFrame:
        return model.simulate(values.to_dict(), people=women, seed=seed).assign(first_age=27)

    def carried(seed: int) -> dc.Estimate:
        estimates[seed] = dc.mle(model, sample(seed), fixed=fixed, starts=1)
        return estimates[seed]

    coverage(
        truth,
        mle=carried,
        mle_omitting_it=lambda s: dc.mle(
            model, sample(s), fixed=as_if_known(estimates[s]), starts=1
        ),
        posterior=lambda s: dc.sample(model, sample(s), fixed=fixed, seed=s, **SHORT),
    )


def real_panel() -> None:
    model, women = dc.models.WorkMarriage(), real("nlsy79_women.csv")
    carried = dc.mle(model, women)
    ratio = (
        carried.table["mle_se"] / dc.mle(model, women, fixed=as_if_known(carried)).table["mle_se"]
    )
    print(
        f"Standard errors grow by {ratio.median():.4f}, and at most {ratio.max():.4f} ({ratio.idxmax()})"
    )


def weights() -> None:
    """Those who train in the first period are six times as likely to be in the survey."""
    model = dc.DynamicModel(
        periods=range(6),
        covariates=["fee"],
        states={"skill": dc.State(range(7), start=0, next=lambda x: x.skill + x.chose("train"))},
        utility={
            "work": lambda x, p: p.pay * x.skill,
            "train": lambda x, p: p.pay * x.skill - p.cost * x.fee + p.taste,
        },
        parameters=dict.fromkeys(["pay", "cost", "taste"], "Normal(0, 3)"),
    )
    truth = pd.Series({"pay": 0.5, "cost": 1.0, "taste": -1.0, "discount": 0.8})

    def sample(seed: int) -> pd.DataFrame:
        data = model.simulate(truth, people=pd.DataFrame({"fee": np.arange(2000) % 3}), seed=seed)
        weight = np.where(data.groupby("id")["choice"].transform("first") == "train", 1, 6)
        chance = np.random.default_rng([seed, 1]).random(2001)[data["id"]]
        return data.assign(w=weight)[chance < 1 / weight]

    coverage(
        truth,
        mle=lambda s: dc.mle(model, sample(s), weights="w", starts=1),
        mle_unweighted=lambda s: dc.mle(model, sample(s), starts=1),
        posterior=lambda s: dc.sample(model, sample(s), weights="w", seed=s, **SHORT),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({study.__name__: study for study in (first_step, real_panel, weights)})
