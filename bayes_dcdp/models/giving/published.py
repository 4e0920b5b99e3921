"""Tables 12 and 13, and invented donors to simulate them with."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.models.giving.donors import Donors

_CHARITIES = [
    "ballet", "symphony", "city_theater", "conservancy", "opera", "phipps", "carnegie",
    "childrens_museum", "public_theater", "zoo", "united_way",
]  # fmt: skip
_PERKS = ["dinners", "tickets", "events", "token_gifts"]
_COVARIATES = [
    "lawyer", "physician", "republican", "democrat", "house_value", "neighbourhood_income",
    "married", "city_resident", "years_in_house",
]  # fmt: skip
_TABLES: dict[int, dict[str, Any]] = {
    12: {
        "charity": [-5.4147, -4.6357, -5.2838, -3.7890, -5.2797, -4.4299, -3.3083, -6.4624, -4.6816, -5.2482],
        "amount": -0.46570,
        "past_giving": 0.13546,
        "perks": [0.19304, -0.28366, 0.15556, -0.05394],
        "board_member": 0.34007,
        "donor": [-0.06731, -0.04747, 0.19925, 0.26938, 0.47166, -0.00426, 0.16173, 0.10261, 0.00644],
    },
    13: {
        "charity": [-5.5302, -4.7683, -5.3669, -3.9061, -5.1875, -4.4975, -3.0659, -6.5816, -4.8091, -5.3754,
                    -4.2028],
        "amount": -0.36180,
        "past_giving": 0.12048,
        "perks": [0.09758, -0.37262, 0.13048, 0.00481],
        "board_member": 0.34878,
        "donor": [0.05715, -0.09542, 0.30464, 0.31912, 0.52466, 0.04715, 0.18538, 0.07790, 0.00496],
    },
}  # fmt: skip


def published(table: int) -> dict[str, Any]:
    labels = {"charity": _CHARITIES, "perks": _PERKS, "donor": _COVARIATES}
    found = {
        name: pd.Series(value, labels[name][: len(value)]) if name in labels else value
        for name, value in _TABLES[table].items()
    }
    return found | {"discount": 1.0}


def invented_donors(n: int, charities: int, rng: np.random.Generator) -> Donors:
    """House values are in millions and neighbourhood incomes in hundreds of thousands."""
    profession, party = rng.random((2, n))
    columns = [
        profession < 0.14,
        profession > 0.9,
        party < 0.15,
        party > 0.84,
        rng.lognormal(np.log(0.25), 0.55, n).round(3),
        rng.lognormal(np.log(0.8), 0.4, n).round(3),
        rng.random(n) < 0.55,
        rng.random(n) < 0.4,
        rng.integers(0, 36, n),
    ]
    covariates = pd.DataFrame({name: column + 0 for name, column in zip(_COVARIATES, columns)})
    return Donors(
        np.arange(1, n + 1), covariates, (rng.random((n, charities)) < 0.015).astype(float)
    )
