"""The papers' parameters and results, as the `respy` package records them."""

import math
from typing import Any

import numpy as np

# Of the 1997 sample's 1,373 men, by years of schooling at 16.
SCHOOLING_AT_16 = {7: 13, 8: 58, 9: 277, 10: 922, 11: 103}
SUBSIDIES = {"1994-1": 500, "1994-2": 1000, "1994-3": 2000, "1997": 2000}
# Shares in a, b, school and home, by period.
SHARES = {
    "1994-1": {1: [0.386, 0.116, 0.490, 0.008], 40: [0.230, 0.758, 0.0, 0.012]},
    "1994-2": {1: [0.344, 0.038, 0.575, 0.043], 40: [0.551, 0.390, 0.0, 0.059]},
    "1994-3": {1: [0.169, 0.036, 0.752, 0.043], 40: [0.270, 0.604, 0.0, 0.126]},
}
# Of the subsidy, on lifetime years in school, a and b.
EFFECTS = {
    "1994-1": [1.44, -3.43, 2.19],
    "1994-2": [1.12, -2.71, 2.08],
    "1994-3": [1.67, -1.27, -0.24],
}

_1994 = {
    "a_constant": (9.21, 9.21, 8.0),
    "a_wage": ([0.038, 0.033, -5e-4], [0.04, 0.033, -5e-4], [0.07, 0.055, 0.0]),
    "b_constant": (8.48, 8.2, 7.9),
    "b_wage": (
        [0.07, 0.022, -5e-4, 0.067, -1e-3],
        [0.08, 0.022, -5e-4, 0.067, -1e-3],
        [0.07, 0.055, 0.0, 0.06, 0.0],
    ),
    "school": (0.0, 5000.0, 5000.0),
    "college": (0.0, 5000.0, 5000.0),
    "reentry": (4000.0, 15_000.0, 20_000.0),
    "home": (17_750.0, 14_500.0, 21_500.0),
    "wage_sd": ([0.2, 0.25], [0.4, 0.5], [1.0, 1.0]),
    "shock_sd": ([1500.0, 1500.0], [6000.0, 6000.0], [7000.0, 8500.0]),
    "shock_correlation": ([0.0, 0.0], [0.0, 0.0], [0.5, -0.5]),
}
_BY_TYPE = {
    "white_constant": 8.8043 + np.array([0, -0.0668, -0.4221, -0.4998]),
    "blue_constant": 8.9156 + np.array([0, 0.2996, -0.1223, 0.0756]),
    "school": 43_948.0 + np.array([0, -26_352, -30_541, 226]),
    "home": 16_887.0 + np.array([0, 215, -16_966, -13_128]),
}
# With nine or fewer years of schooling at 16, and with ten or more.
_SHARES = np.array([[0.1751, 0.2396, 0.5015, 0.0838], [0.0386, 0.4409, 0.4876, 0.0329]])


def _in_1997(types: int) -> dict[str, Any]:
    white_blue, white_military, blue_military = -0.3806, -0.3688, 0.4120
    unexplained = math.sqrt((1 - white_blue**2) * (1 - white_military**2))
    partial = (blue_military - white_blue * white_military) / unexplained
    common = {
        "white_wage": [0.0938, 0.1170, 0.0748, 0.0077, -0.000461],
        "blue_wage": [0.0189, 0.0674, 0.1424, 0.1021, -0.001774],
        "military_constant": 8.4704,
        "military_wage": [0.0443, 0.3391, -0.0299],
        "college": 2983.0,
        "graduate": 26_357.0,
        "wage_sd": [0.3301, 0.3329, 0.3308],
        "shock_sd": [2312.0, 13_394.0],
        "shock_correlation": [white_blue, white_military, partial],
        "wage_error_sd": [0.4133, 0.3089, 0.1259],
        "discount": 0.787,
    }
    # Our types are in the order of their taste for school: the paper's 3, 2, 1 and 4.
    order = np.argsort(_BY_TYPE["school"][:types])
    by_type = {name: values[order].squeeze() for name, values in _BY_TYPE.items()}
    if types == 1:
        return common | by_type
    fewer, more = np.log(_SHARES[:, order[1:]] / _SHARES[:, order[:1]])
    return common | by_type | {"type_logit": np.column_stack([fewer, more - fewer]).ravel()}


def estimates(version: str, types: int) -> dict[str, Any]:
    """With fewer than four types, those of the first few."""
    if version == "1997":
        return _in_1997(types)
    common: dict[str, Any] = {name: sets[int(version[-1]) - 1] for name, sets in _1994.items()}
    return common | {"wage_error_sd": [0.2, 0.2], "discount": 0.95}  # The paper has no error.
