"""The parameters of the three steps, their default priors and the paper's estimates."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Parameter, Values, labelled, slope_prior
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions

SHIFTERS = ["log_family_size", "any_child", "kids_0_2", "kids_3_15", "kids_16_17"]
_TABLE_3_SHIFTERS = dict(zip(SHIFTERS, [-0.32, 0.07, 0.15, 0.06, -0.02]))
CURVATURES = ["leisure_curvature", "consumption_curvature"]
CALIBRATED = [
    "leisure_taste", "childcare_cost", "fixed_cost", "offered_gap", "wage_shock_sd", "initial_wage_sd",
    "wage_growth", "experience_return", "discount",
]  # fmt: skip
FIRST_BIRTHS = {  # Footnote 18: the shares of women by their age at the first birth.
    "none": 0.16, "19": 0.27, "22": 0.12, "24": 0.11, "26": 0.05, "28": 0.05, "30": 0.05, "32": 0.05,
    "34": 0.14,
}  # fmt: skip
HUSBAND_SHOCK_SD = 0.077
OMITTED_TASTE = 0.66  # What the paper's ψ0 needs to reproduce its mean hours.
USUAL_LEISURE, USUAL_CONSUMPTION = 63.0, 1400.0
_POSITIVE = [
    *CURVATURES, "offered_gap", "wage_shock_sd", "initial_wage_sd", "husband_wage",
    "husband_shock_sd", "husband_initial_sd",
]  # fmt: skip


def named_shifters(model: LabourSupplyOptions) -> Sequence[str]:
    """Before any data are seen."""
    return SHIFTERS if model.shifters is None else model.shifters


def centring(theta: Any, phi: Any) -> Any:
    """log α less the log wage at which a woman whose family spends $1,400 a week works 37 hours."""
    return theta * math.log(USUAL_LEISURE) - phi * math.log(USUAL_CONSUMPTION)


def curvatures(p: Any) -> tuple[Any, Any]:
    """θ and φ, which are one under CES utility."""
    return p.get("leisure_curvature", p["consumption_curvature"]), p["consumption_curvature"]


def age_terms(p: Mapping[str, Any]) -> tuple[Any, Any]:
    """The paper's ι1 and ι2, from the slopes at 32 and 48."""
    if "wage_growth" not in p:
        return np.float64(0), np.float64(0)
    square = (p["wage_growth"][1] - p["wage_growth"][0]) / 32
    return p["wage_growth"][0] - 64 * square, square


def validate(values: Values) -> None:
    for name in _POSITIVE:
        if values.get(name, 1) <= 0:
            raise InputError(f"Parameter {name!r} must be positive.")


def with_births(params: Any, parameters: Mapping[str, Parameter]) -> Any:
    """`first_births` may be left out of a user's values, and is then the paper's."""
    if not isinstance(params, Mapping | pd.Series):
        return params
    if "first_births" in parameters:
        given = any(str(name).startswith("first_births") for name in params.keys())  # noqa: SIM118
        return params if given else {**params, "first_births": FIRST_BIRTHS}
    papers = np.array_equal(pd.Series(params.get("first_births")), list(FIRST_BIRTHS.values()))
    return {k: v for k, v in params.items() if k != "first_births"} if papers else params


def _positive(median: float, spread: float, text: str) -> Parameter:
    return Parameter(f"LogNormal({math.log(median):.3g}, {spread})", start=median, description=text)


def _normal(priors: dict[str, tuple[float, float]], text: str) -> Parameter:
    texts = [f"Normal({mean}, {sd})" for mean, sd in priors.values()]
    return Parameter(
        texts, labels=[label for label in priors if label], widen=False, description=text
    )


def _taste_shifters(shifters: Sequence[str], columns: pd.DataFrame | None) -> Parameter:
    """The paper's shifters have known units. The prior of any other follows its column's spread.

    A column whose mean is m s.d. from zero moves the constant by about m. The constant's prior
    allows ten times that, so that the column's origin has no say in its coefficient.
    """
    priors, variance = dict.fromkeys(shifters, "Normal(0, 1)"), 3.0**2
    for name, column in () if columns is None else columns.items():
        if name not in SHIFTERS:
            priors[name] = slope_prior(1, column)
            variance += (10 * column.mean() / column.std()) ** 2
    priors = {"constant": f"Normal(3, {math.sqrt(variance):.4g})"} | priors
    return Parameter(priors, widen=False, description="ψ, with a centred constant; step 1")


def parameters_of(
    model: LabourSupplyOptions, shifters: Sequence[str], columns: pd.DataFrame | None = None
) -> dict[str, Parameter]:
    """`shifters` are the taste shifters in use, and `columns` their values in a survey."""
    # The life cycle needs a concave utility; the Euler equation alone does not.
    gamma = Parameter(
        "Normal(0, 3)",
        lower=0 if 3 in model.run else None,
        widen=False,
        start=1,
        description="γ; step 2",
    )
    found = {
        "leisure_curvature": _positive(1, 1, "θ; step 1"),
        "consumption_curvature": _positive(1, 1, "φ; step 1"),
        "taste_shifters": _taste_shifters(shifters, columns),
        "intertemporal_curvature": gamma,
        "participation_utility": _normal({"": (0, 1)}, "η, in log utility when she works; step 2"),
        "leisure_taste": _normal({"": (3, 1)}, "The life cycle's ψ0, centred; step 3"),
        "childcare_cost": _positive(1000, 1.5, "p, dollars a quarter; step 3"),
        "fixed_cost": _positive(500, 1.5, "F, dollars a quarter; step 3"),
        "offered_gap": _positive(0.7, 0.5, "Her offered wage over his at 22; step 3"),
        "wage_shock_sd": _positive(0.06, 0.5, "Of her permanent annual shock; step 3"),
        "initial_wage_sd": _positive(0.5, 0.5, "Of her log wage at 22; step 3"),
        "wage_growth": _normal(
            {"age32": (0.01, 0.05), "age48": (0, 0.05)}, "Of her offered log wage, a year; step 3"
        ),
        "experience_return": _positive(0.012, 1, "Log wage gained in a year of work; step 3"),
        "discount": Parameter(
            "Normal(0.98, 0.03)", lower=0.8, upper=1.1, start=0.99, description="β, a year; step 3"
        ),
        "depreciation": _positive(0.07, 1, "Log wage lost in an idle year"),
        "interest_rate": Parameter("Uniform(-0.1, 0.2)", description="Real, a year"),
        "husband_wage": _positive(15, 0.5, "An hour at 22, for 40 hours"),
        "husband_growth": _normal(
            {"age": (0.07, 0.05), "age_squared": (0, 0.001)}, "Of his log earnings"
        ),
        "husband_shock_sd": _positive(0.08, 0.5, "Of his permanent annual shock"),
        "husband_initial_sd": _positive(0.5, 0.5, "Of his log earnings at 22"),
        "wage_correlation": Parameter("Uniform(-0.95, 0.95)", description="Of the two shocks"),
        "pension": _positive(0.7, 0.5, "Over his last earnings"),
        "first_births": Parameter(
            "Dirichlet(1)", labels=list(FIRST_BIRTHS), description="Shares, by her age at the first"
        ),
    }
    unused = ["wage_growth"] if model.experience else ["experience_return", "depreciation"]
    unused += [] if model.participation_term else ["participation_utility"]
    unused += [] if model.survey_inputs else ["first_births"]
    return {
        name: p
        for name, p in found.items()
        if name not in unused and (name != "leisure_curvature" or model.utility != "ces")
    }


def published(model: LabourSupplyOptions) -> dict[str, Any]:
    """Tables 3, 4, 5 and 19; Table 20 for CES utility and Table 22 with experience.

    A shifter that the paper does not have is zero.
    """
    shifters = named_shifters(model)
    theta, phi, gamma = (0.83, 0.83, 3.04) if model.utility == "ces" else (1.75, 0.76, 2.07)
    taste, care, cost, gap = (4.13, 5820, 315, 0.78) if model.experience else (4.20, 967, 468, 0.72)
    found = {
        "leisure_curvature": theta, "consumption_curvature": phi,
        # The paper does not print the survey's constant; this one gives Table 7's median household.
        "taste_shifters": [3.48, *(_TABLE_3_SHIFTERS.get(name, 0.0) for name in shifters)],
        "intertemporal_curvature": 0.0 if model.utility == "separable" else gamma,
        "participation_utility": 0.0,
        "leisure_taste": taste + OMITTED_TASTE - centring(1.75, 0.76), "childcare_cost": care,
        "fixed_cost": cost,
        "offered_gap": gap, "wage_shock_sd": 0.063, "initial_wage_sd": 0.5,
        "wage_growth": 0.052 - 2 * 0.0006 * np.array([32, 48]),
        "experience_return": 4 * 0.003, "depreciation": 4 * 0.017, "discount": 0.99, "interest_rate": 0.015,
        "husband_wage": 15.0, "husband_growth": [0.0684, -0.00065],
        "husband_shock_sd": HUSBAND_SHOCK_SD,
        "husband_initial_sd": 0.54, "wage_correlation": 0.25, "pension": 0.7,
        "first_births": list(FIRST_BIRTHS.values()),
    }  # fmt: skip
    return labelled(parameters_of(model, shifters), found)
