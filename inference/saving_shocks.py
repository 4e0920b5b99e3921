"""What nests, offers and normal shocks add to the gradient of a model with saving.

    python inference/saving_shocks.py

Each figure is a CPU time on one core, as a multiple of the plain logit's with as many choices.
"""

from typing import Any

import numpy as np
import pandas as pd
from benchmark import interleaved
from own_models import functions

import bayes_dcdp as dc

VALUES = {
    "discount": 0.95,
    "risk_aversion": 1.5,
    "consumption_error_sd": 0.1,
    "effort": 0.25,
    "taste_scale": 0.15,
    "taste_sd": 0.2,
    "long_nesting": 0.6,
}


def hours(choices: int, **features: Any) -> Any:
    names = [f"hours{j}" for j in range(choices)]
    shares = dict(zip(names, np.linspace(0, 1, choices)))
    return dc.SavingModel(
        periods=range(25),
        utility={name: lambda x, p, s=share: -p.effort * s for name, share in shares.items()},
        income=dc.Income(lambda x, p: sum(0.6 * s * x.chose(n) for n, s in shares.items()), 0.3),
        budget=lambda x, p: 1.03 * x.saving + x.income,
        parameters={"effort": "HalfNormal(1)"},
        consumption_error="logs",
    ).with_options(**features)


def normal(choices: int) -> dict[str, Any]:
    shocks = dc.NormalShocks(covariance=lambda p: p.taste_sd**2 * np.eye(choices))
    return {"normal_shocks": shocks, "parameters": {"taste_sd": "HalfNormal(1)"}}


def multiple(choices: int, **features: Any) -> float:
    people = pd.DataFrame({"wealth": np.random.default_rng(0).uniform(0.5, 10, 200)})
    gradients = []
    for model in (hours(choices), hours(choices, **features)):
        values = {name: VALUES[name] for name in model.all_parameters}
        data = model.simulate(values, people=people, seed=0)
        gradients.append(functions(model, data, values)[1])
    plain, featured = interleaved(gradients)
    return featured / plain


if __name__ == "__main__":
    print(f"A nest: {multiple(3, nests={'long': ['hours1', 'hours2']}):.1f}")
    print(f"An offer: {multiple(3, offers=[dc.Offer(['hours2'], 0.8)]):.1f}")
    for count in (2, 3, 4):
        print(f"Normal shocks to {count} choices: {multiple(count, **normal(count)):.1f}")
