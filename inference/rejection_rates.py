"""How often the tests reject a true hypothesis, in simulated samples from small models.

python inference/rejection_rates.py [STUDY ...]
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import run

import bayes_dcdp as dc
from bayes_dcdp.checks.restrictions.bootstrap import Bootstrap

SAMPLES, LEVELS = 100, (0.05, 0.1)
FIXED = {"discount": 0.9}


def training(**changes: object) -> dc.DynamicModel:
    return dc.DynamicModel(
        periods=range(5),
        covariates=["fee", "subsidy"],
        states={"skill": dc.State(range(6), start=0, next=lambda x: x.skill + x.chose("train"))},
        utility={
            "work": lambda x, p: 0.5 * x.skill,
            "train": lambda x, p: 0.5 * x.skill + p.taste - p.cost * x.fee + p.effect * x.subsidy,
        },
        parameters=dict.fromkeys(["taste", "cost", "effect"], "Normal(0, 5)"),
    ).with_options(**changes)


def rates(p_values: Callable[[int], dict[str, float]], samples: int) -> pd.DataFrame:
    table = pd.DataFrame(map(p_values, range(samples)))
    return pd.DataFrame({level: (table <= level).mean() for level in LEVELS})


def boundary(samples: int = SAMPLES) -> pd.DataFrame:
    """300 people with no present bias."""
    model, fixed = training(agent="sophisticated"), FIXED | {"effect": 0}
    people = pd.DataFrame({"fee": np.arange(300) % 3, "subsidy": 0})
    truth = {"taste": -0.5, "cost": 0.5, "present_bias": 1} | fixed

    def p_values(seed: int) -> dict[str, float]:
        data = model.simulate(truth, people=people, seed=seed)
        estimate = dc.mle(model, data, fixed=fixed, starts=1)
        return {
            "likelihood ratio": dc.lr_test(estimate, {"present_bias": 1}, starts=1).p_value,
            "Wald": dc.wald_test(estimate, {"present_bias": 1}).p_value,
            "fit": dc.fit_test(estimate, by=["period", "fee"], copies=20, seed=seed).p_value,
        }

    return rates(p_values, samples)


def clusters(samples: int = SAMPLES) -> pd.DataFrame:
    """30 states of 20 weighted people. A state's taste is omitted, and its subsidy has no effect."""
    model, state = training(), np.repeat(np.arange(30), 20)

    def p_values(seed: int) -> dict[str, float]:
        rng = np.random.default_rng([seed, 1])
        fee, luck = rng.integers(0, 3, len(state)), rng.choice([-0.5, 0, 0.5], 30)[state]
        people = pd.DataFrame({"fee": fee - luck, "subsidy": state % 2})
        truth = {"taste": -0.5, "cost": 1, "effect": 0} | FIXED
        data = model.simulate(truth, people=people, seed=seed)
        person = data["id"] - 1
        data = data.assign(fee=fee[person], state=state[person], w=1 + person % 3)
        estimate = dc.mle(model, data, fixed=FIXED, starts=1, weights="w", cluster="state")
        return {
            "likelihood ratio": dc.lr_test(estimate, {"effect": 0}, starts=1).p_value,
            "Wald": dc.wald_test(estimate, {"effect": 0}).p_value,
        }

    return rates(p_values, samples)


def types(samples: int = SAMPLES) -> pd.DataFrame:
    """150 people of one type. Each sample adds one draw to a bootstrap that all of them share."""
    one = dc.DynamicModel(
        periods=range(4),
        states={},
        utility={"home": 0, "work": lambda x, p: p.taste},
        parameters={"taste": "Normal(0, 2)"},
    )
    by_type = {"taste": dc.Parameter("Normal(0, 2)", by_type=True)}
    two = one.with_options(types=dc.Types(2), parameters=by_type)
    observed, simulated = np.empty((2, samples))
    for seed in range(samples):
        data = one.simulate({"taste": 0.3} | FIXED, n=150, seed=seed)
        small, large = (dc.mle(model, data, fixed=FIXED, starts=1) for model in (one, two))
        observed[seed] = 2 * (large.loglik - small.loglik)
        simulated[seed] = Bootstrap(small, large, 1, seed, None).statistic(1)

    def p_values(seed: int) -> dict[str, float]:
        return {"likelihood ratio": (1 + (simulated >= observed[seed]).sum()) / (1 + samples)}

    return rates(p_values, samples)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({f.__name__: lambda study=f: print(study()) for f in (boundary, clusters, types)})
