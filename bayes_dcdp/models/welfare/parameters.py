"""The parameters, their default priors and the paper's estimates. Money is in 1987 dollars."""

import math
from dataclasses import replace
from typing import Any

from bayes_dcdp.core.mixture import type_labels
from bayes_dcdp.core.parameters import DISCOUNT, NAIVETY, PRESENT_BIAS, Parameter, labelled

TYPES = type_labels(3)
TYPE_TERMS = ["constant", "age", "schooling", "experience", "on_welfare", "worked"]


def _normals(*scales: float) -> list[str]:
    return [f"Normal(0, {scale})" for scale in scales]


_SHARED = {
    "stigma": Parameter(
        "Normal(5000, 10000)", by_type=True, description="Cost of entering welfare"
    ),
    "home_production": Parameter(
        "Normal(5000, 10000)", by_type=True, description="Value of a year out of work"
    ),
    "home_by_children": Parameter(
        _normals(3000, 1000),
        labels=["children", "children_squared"],
        description="What children add to it",
    ),
    "home_persistence": Parameter(
        "Normal(0, 5000)", by_type=True, description="Of staying at home a further year"
    ),
    "skill": Parameter(
        "Normal(0.5, 1)",
        by_type=True,
        ordered=True,
        start=[0.2, 0.6, 1.0],
        description="Log wage over $2,500",
    ),
    "wage": Parameter(
        _normals(0.1, 0.3, 0.03, 0.5, 0.5),
        labels=["schooling", "experience", "experience_squared", "any_experience", "out_of_work"],
        widen=False,
        description="Log wage",
    ),
    # The data barely reach age 35, so these priors must do most of the work.
    "terminal_value": Parameter(
        _normals(10000, 10000, 2000, 500, 10000, 10000),
        labels=[
            "children",
            "children_squared",
            "experience",
            "experience_squared",
            "on_welfare",
            "worked",
        ],
        widen=False,
        description="Value at 35",
    ),
    "welfare_sd": Parameter(
        "LogNormal(8.5, 1)", start=5000, description="S.d. of the shock to welfare"
    ),
    "home_sd": Parameter("LogNormal(8.5, 1)", start=5000, description="S.d. of the shock to home"),
    "wage_sd": Parameter("LogNormal(-1, 1)", start=0.4, description="S.d. of the log wage"),
    "shock_correlation": Parameter(
        "TruncatedNormal(0, 0.5, -0.95, 0.95)",
        lower=-0.99,
        upper=0.99,
        description="Between the two shocks",
    ),
    "type_logit": Parameter(
        _normals(10, 0.5, 1, 1, 2, 2) * 2,
        labels=[f"{label}:{term}" for label in TYPES[1:] for term in TYPE_TERMS],
        widen=False,
        description="Log odds against the first type, from her first row",
    ),
    "fertility": Parameter(
        labels=["constant", "age", "children", "on_welfare", "working"],
        widen=False,
        description="Logit of a birth; estimated first",
    ),
    "discount": DISCOUNT,
}
# Whether it is below 1 is the paper's question. So it may exceed 1, and its prior gives even odds.
_PRESENT_BIAS = replace(PRESENT_BIAS, prior="LogNormal(0, 1)", upper=math.inf, start=0.6)

# Tables 3 and 4 as the model card reads them: sophisticated, naive, exponential.
_COLUMNS: dict[str, Any] = {
    "present_bias": (0.33802, 0.355, 1.0),
    "discount": (0.87507, 0.868, 0.41488),
    "stigma": ([8126.19, 10242.01, 12697.25], [8277.46, 10350.20, 12533.69], [7537.04, 10100.9, 13333.2]),
    "home_production": ([4565.06, 6547.94, 12149.5], [4588.88, 6557.07, 12054.63], [2484.69, 4432.11, 9858.23]),
    "home_by_children": ([-603.29, 124.92], [-608.39, 121.58], [84.83, -36.21]),
    "home_persistence": ([2209.48, 3502.66, 2126.86], [2224.98, 3492.15, 2182.17], [2684.97, 3324.79, 1729.53]),
    "skill": ([0.16329, 0.6121, 1.10907], [0.1672, 0.61628, 1.12299], [0.12881, 0.59176, 1.11547]),
    "wage": (
        [0.02153, 0.12252, -0.00623, 0.06681, -0.23105],
        [0.02166, 0.12142, -0.00605, 0.06742, -0.23694],
        [0.01995, 0.13513, -0.00736, 0.09352, -0.22702],
    ),
    "terminal_value": (
        [2618.55, -8918.7, 235.24, 378.36, 8707.61, 6151.05],
        [2496.75, -8638.95, 231.11, 374.21, 8725.00, 6260.41],
        [794.52, -8938.74, 62.74, -54.47, 2617.59, 1544.06],
    ),
    "welfare_sd": (5656.61, 5708.50, 5262.40),
    "home_sd": (4116.96, 4074.99, 4168.06),
    "wage_sd": (0.3726, 0.3707, 0.3751),
    "type_logit": (
        [-1.070, -0.0406, 0.133, 0.227, 0.398, 0.062, -5.627, -0.360, 0.9322, 0.314, -0.640, -0.13387],
        [-1.179, -0.0385, 0.139, 0.221, 0.406, 0.0576, -5.562, -0.356, 0.918, 0.318, -0.463, -0.144],
        [-1.842, 0.0067, 0.129, 0.217, 0.0865, 0.0131, -3.948, -0.687, 1.303, 0.1055, -0.526, 0.575],
    ),
    "fertility": ([-0.811, -0.044, -0.077, 0.094, -0.494],) * 3,
}  # fmt: skip
_ROOT_COVARIANCE = (2849.19, 2861.02, 3046.77)  # Printed as negative covariances.


def parameters_of(agent: str) -> dict[str, Parameter]:
    extra = {"present_bias": _PRESENT_BIAS} if agent != "exponential" else {}
    return _SHARED | extra | ({"naivety": NAIVETY} if agent == "partly_naive" else {})


def published(agent: str) -> dict[str, Any]:
    """The paper has no partly naive agent: she gets the sophisticated column, half naive."""
    column = {"naive": 1, "exponential": 2}.get(agent, 0)
    estimates = {name: values[column] for name, values in _COLUMNS.items()} | {"naivety": 0.5}
    covariance = -(_ROOT_COVARIANCE[column] ** 2)
    estimates["shock_correlation"] = covariance / (estimates["welfare_sd"] * estimates["home_sd"])
    parameters = parameters_of(agent)
    by_type = {name: replace(p, labels=TYPES) for name, p in parameters.items() if p.by_type}
    return labelled(parameters | by_type, estimates)
