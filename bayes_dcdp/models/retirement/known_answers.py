"""Answers found by other means, beside ours. None of them is a figure from the paper."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.summaries import targets

_STANDARD = {"periods": 25, "first_age": 20, "interest": 0.05, "floor": 0.001}
_STANDARD_DATA = {"consumption_error": "levels", "max_wealth": None}
FIVE_NODES = {"income_nodes": 5, "quadrature": "legendre"}
CONSUMPTION_SLACK, PROBABILITY_SLACK, VALUE_SLACK = 0.005, 0.001, 0.001

# Five years left, log utility, a pay of 20, no interest and no shocks: wealth, value, consumption.
WITHOUT_SHOCKS = [(10, 9.816639, 10.0), (50, 11.910805, 22.897775), (100, 14.393339, 20.816159)]
NO_SHOCKS = {
    "discount": 0.98,
    "risk_aversion": 1.0,
    "disutility": 1.0,
    "taste_scale": 0.0,
    "income": [math.log(20), 0.0, 0.0],
    "income_sd": 0.0,
    "consumption_error_sd": 0.5,
}

# At `published()`, for someone who has not retired. The first four answers are with five nodes, by
# `dcegm` 0.1.3 on 4,000 points; the last two for a true normal, by value iteration with 96 nodes.
WITH_SHOCKS = pd.DataFrame(
    [
        (0, 2, 0.1351, 2.0000, 1.0000, 7.7013, 2.000, 1.0000),
        (0, 10, 0.6757, 4.3811, 1.0000, 8.3197, 4.389, 1.0000),
        (0, 40, 2.7030, 3.8605, 0.9756, 10.2584, 3.870, 0.9762),
        (0, 50, 3.3787, 4.0957, 0.7937, 10.9471, 4.101, 0.7959),
        (10, 5, 0.4588, 4.4929, 1.0000, 6.5457, 4.481, 1.0000),
        (10, 30, 2.7526, 4.4096, 0.9816, 7.8838, 4.420, 0.9820),
        (10, 40, 3.6702, 4.7751, 0.7932, 8.4053, 4.781, 0.7948),
        (20, 10, 2.1998, 4.9217, 0.9808, 3.3092, 4.926, 0.9809),
        (20, 20, 4.3995, 6.5552, 0.5547, 3.6578, 6.557, 0.5552),
        (23, 5, 2.5610, 5.0000, 0.6825, 1.3671, 5.000, 0.6818),
        (23, 15, 7.6829, 11.5336, 0.2476, 1.5367, 11.519, 0.2475),
    ],
    columns=[
        "period",
        "wealth",
        "c_retires",
        "c_works",
        "p_work",
        "v_work",
        "c_normal",
        "p_normal",
    ],
)

# With five nodes these rows have this log-likelihood.
FOUR_ROWS_LOGLIK = -3.9867
FOUR_ROWS = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "period": [0, 10, 20, 20],
        "wealth": [40.0, 40.0, 20.0, 10.0],
        "choice": ["work", "retire", "work", "retire"],
        "consumption": [4.0, 3.5, 6.0, 2.5],
        "retired": [0, 0, 0, 1],
    }
)


def _without_shocks(model: Model) -> list[tuple[Any, ...]]:
    model = model.with_options(periods=5, interest=0.0)
    rows, source = [], "closed form"
    for wealth, value, consumption in WITHOUT_SHOCKS:
        found = model.decisions(NO_SHOCKS, pd.DataFrame({"period": [0], "wealth": [wealth]}))
        best, where = found.loc[found["probability"].idxmax()], f"no shocks, wealth {wealth}"
        rows.append((f"value, {where}", value, best["value"], VALUE_SLACK, source))
        rows.append(
            (f"consumption, {where}", consumption, best["consumption"], CONSUMPTION_SLACK, source)
        )
    return rows


def _with_shocks(model: Model) -> list[tuple[Any, ...]]:
    states = WITH_SHOCKS[["period", "wealth"]]
    five, normal = (
        solver.decisions(model.published(), states).set_index("choice")
        for solver in (model.with_options(**FIVE_NODES), model)
    )
    columns = {
        "c_retires": ("consumption if she retires", five.loc["retire", "consumption"], CONSUMPTION_SLACK),
        "c_works": ("consumption if she works", five.loc["work", "consumption"], CONSUMPTION_SLACK),
        "p_work": ("probability of work", five.loc["work", "probability"], PROBABILITY_SLACK),
        "v_work": ("value of work", five.loc["work", "value"], VALUE_SLACK),
        "c_normal": ("consumption if she works", normal.loc["work", "consumption"], CONSUMPTION_SLACK),
        "p_normal": ("probability of work", normal.loc["work", "probability"], PROBABILITY_SLACK),
    }  # fmt: skip
    rows = []
    for column, (title, computed, slack) in columns.items():
        is_normal = column.endswith("normal")
        rule, source = ("normal", "value iteration") if is_normal else ("five nodes", "dcegm 0.1.3")
        for state, ours in zip(WITH_SHOCKS.to_dict("records"), np.asarray(computed)):
            where = f"{rule}, period {state['period']}, wealth {state['wealth']}"
            rows.append((f"{title}, {where}", state[column], ours, slack, source))
    return rows


def replication(model: Model) -> pd.DataFrame:
    """On the model's own grid; the options that the answers fix are put back."""
    model = model.with_options(**_STANDARD, **_STANDARD_DATA)
    loglik = model.with_options(**FIVE_NODES).loglik(model.published(), FOUR_ROWS).sum()
    last = ("log-likelihood of four rows, five nodes", FOUR_ROWS_LOGLIK, loglik, 0.005, "reference")
    return targets([*_without_shocks(model), *_with_shocks(model), last])
