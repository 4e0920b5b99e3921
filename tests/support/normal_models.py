"""A small model with normal shocks: two trades with wages, and home."""

import numpy as np
import pandas as pd

import bayes_dcdp as dc

TRUTH = {
    "pay": 0.3, "growth": 0.2, "taste": 1.2, "wage_sd": [0.5, 0.3], "shock_sd": [0.8],
    "shock_correlation": [0.4, -0.3, 0.2], "wage_error_sd": [0.3, 0.4], "discount": 0.9,
}  # fmt: skip
TYPED = TRUTH | {"taste": [0.8, 1.6], "type_shares": [0.4, 0.6]}
SHOCKS = dc.NormalShocks(
    wages={
        "trade": lambda x, p: p.pay - 0.4 + p.growth * x.skill,
        "labour": lambda x, p: p.pay + 0.02 * x.period,
    },
    measurement_error=True,
)


def trades(periods=4, **changes):
    """The unpaid choice is in the middle, so the solver has to reorder them."""
    return dc.DynamicModel(
        periods=range(periods),
        covariates=["fee"],
        states={
            "skill": dc.State(range(periods), start=0, next=lambda x: x.skill + x.chose("trade"))
        },
        utility={"trade": lambda x, p: -x.fee, "home": lambda x, p: p.taste, "labour": 0},
        feasible={"labour": lambda x: x.skill < 2},
        parameters={"pay": "Normal(0, 1)", "growth": "Normal(0, 0.3)", "taste": "Normal(0, 2)"},
        normal_shocks=SHOCKS,
    ).with_options(**changes)


def typed(**changes):
    taste = dc.Parameter("Normal(0, 2)", by_type=True)
    return trades(types=dc.Types(2), parameters={"taste": taste}, **changes)


def people(n):
    return pd.DataFrame({"fee": np.resize([0.0, 0.3, 0.6], n)})


def covariance():
    """TRUTH's, in the order trade, home, labour."""
    last = 0.4 * -0.3 + 0.2 * np.sqrt((1 - 0.4**2) * (1 - 0.3**2))
    sd = np.array([0.5, 0.8, 0.3])
    return np.array([[1, 0.4, -0.3], [0.4, 1, last], [-0.3, last, 1]]) * np.outer(sd, sd)
