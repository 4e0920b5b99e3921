"""The parameters, the paper's estimates and the default priors. Money is in 2005 dollars."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dcdp.core.parameters import (
    Parameter,
    Unit,
    as_values,
    by_element,
    elements_of,
    labelled,
    units_of,
)
from bayes_dcdp.errors import InputError, unknown

TYPES = ["type0", "type1", "type2", "type3"]
STATES = [
    "home",
    "volunteer",
    "part_time",
    "full_time",
    "part_time_volunteer",
    "full_time_volunteer",
]


_CENTRES: dict[str, Callable[[float], float]] = {
    "Normal": float,
    "LogNormal": math.log,
    "LogitNormal": lambda p: math.log(p / (1 - p)),
}


def _described(kind: str, text: str, values: Any, spread: Any) -> Parameter:
    """Priors are centred on the published values, on the real, log or logit scale."""
    labels = list(values) if isinstance(values, dict) else []
    numbers = [values[label] for label in labels] or [values]
    spreads = np.resize(spread, len(numbers))
    priors = [f"{kind}({_CENTRES[kind](x):.6g}, {sd:g})" for x, sd in zip(numbers, spreads)]
    start = numbers if labels else values
    return Parameter(priors, labels=labels, start=start, widen=False, description=text)


def _wage(constant: float, education: list[float], types: list[float]) -> dict[str, float]:
    labels = ["constant", "education1", "education2", *TYPES[1:]]
    return dict(zip(labels, [constant, *education, *types]))


_TYPE_LOGIT = {
    f"{kind}:{term}": value
    for kind, values in [
        ("type1", [-1.078, -0.268, 0.269, 0.032]),
        ("type2", [0.497, -0.071, 0.006, 0.005]),
        ("type3", [-0.133, 0.159, -0.236, 0.003]),
    ]
    for term, value in zip(["constant", "education1", "education2", "entry_age"], values)
}
# Table 8 prints variances and the entries below the diagonal.
_CHOLESKY = {
    "l11": math.sqrt(1.416), "l21": 0.058, "l22": math.sqrt(1.853 - 0.058**2), "l31": -0.113, "l32": -0.090,
    "l33": math.sqrt(0.036 - 0.113**2 - 0.090**2), "l43": 0.012, "l44": math.sqrt(0.030 - 0.012**2),
}  # fmt: skip

_BEHAVIOUR: list[tuple[Any, ...]] = [
    ("volunteer_return_part_time", "Normal", "Log part-time wage per year of volunteering", 0.083, 0.05),
    ("volunteer_return_full_time", "Normal", "Log full-time wage per year of volunteering", 0.024, 0.05),
    ("benefit", "LogNormal", "Income without paid work", 2064.0, 1),
    ("effort", "Normal", "Multiplies the utility of consumption; 1 at home",
     dict(zip(STATES[1:], [0.978, 0.981, 0.915, 0.960, 0.879])), 0.15),
    ("income_share", "LogitNormal", "A wife's share of household income", 0.551, 0.5),
    ("marriage_duration", "Normal", "Utility per year already married", -0.051, 0.15),
    ("children_utility", "Normal", "Of the stock of children",
     {"children": 15.318, "squared": -3.276, "married": 13.666, "married_squared": -2.575}, [8, 2, 8, 2]),
    ("part_time_wage", "Normal", "Log offer",
     _wage(7.504, [0.427, 0.768], [-1.093, 0.601, 1.185])
     | {"part_time": 0.163, "part_time_squared": -0.010, "full_time": -0.007},
     [1] + [0.5] * 5 + [0.05, 0.005, 0.02]),
    ("full_time_wage", "Normal", "Log offer",
     _wage(8.398, [0.486, 1.010], [-1.624, 0.664, 1.265])
     | {"part_time": 0.029, "full_time": 0.031, "full_time_squared": -0.0008},
     [1] + [0.5] * 5 + [0.02, 0.02, 0.001]),
    ("husband_wage", "Normal", "Log offer, by her education and age",
     {"constant": 8.145, "education1": 0.488, "education2": 0.842, "age": 0.081, "age_squared": -0.0009},
     [1.5, 0.5, 0.5, 0.03, 0.0004]),
    ("husband_sd", "LogNormal", "Of his log wage",
     {"effect": math.sqrt(0.362), "innovation": math.sqrt(0.042)}, 0.5),
    ("husband_persistence", "LogitNormal", "Of his wage shock", 0.414, 1),
    ("warm_glow", "Normal", "Utility of volunteering",
     {"constant": -1.407, "education1": 2.809, "education2": 3.417, "age": -0.0003, "young": -0.924,
     "old": 2.809},
     [3, 2, 2, 0.05, 2, 2]),
    ("child_cost", "LogNormal", "Of a birth, and per young child by what she does",
     {"birth": 29071.0, "home": 19913.0, "part_time": 21882.0, "full_time": 26819.0, "volunteering": 5106.0},
     0.75),
    ("older_child_cost", "LogNormal", "Relative to a young child's", 1.446, 0.3),
    ("future_value", "Normal", "Of each stock two years on (equation 17)",
     {"volunteering": 0.071, "part_time": 0.170, "full_time": 0.713, "marriage": -0.006, "children": 1.381},
     [0.5, 0.5, 0.5, 0.1, 2]),
    ("full_time_offer", "LogitNormal", "Chance of one, after a year at home or only part-time",
     {"home": 0.93, "part_time": 0.95}, 1),
    ("marriage_offer", "LogitNormal", "Chance of a suitor", 0.089, 0.75),
    ("shock_cholesky", "Normal", "Of the shocks to home, warm glow and the two wages", _CHOLESKY,
     [0.4, 0.3, 0.4, 0.05, 0.05, 0.04, 0.05, 0.04]),
    ("discount", "LogitNormal", "Discount factor per year", 0.95, 1),
    ("type_logit", "Normal", "Log odds against type 0; entry age counts from 25", _TYPE_LOGIT, [1, 1, 1, 0.05]),
]  # fmt: skip
_REPORTING: list[tuple[Any, ...]] = [
    ("employment_error", "LogitNormal", "Chance of a wrong report: 2 as 5, 4 as 3 or 5 as 6; and 6 as 5",
     {"usual": 0.2072, "full_time_volunteer": 0.178}, 1),
    ("stray_error", "LogitNormal", "Chance of each other wrong report, from states 1 and 3 and from the rest",
     {"home_or_part_time": 0.0009, "other": 0.0007}, 1),
    ("marriage_error", "LogitNormal", "Chance of a wrong report, by true state",
     {"single": 0.0849, "married": 0.0356}, 1),
    ("birth_error", "LogitNormal", "Chance of a wrong report", 0.018, 1),
    ("wage_error_sd", "LogNormal", "Of the reported log wage, by true state",
     {"unpaid": 8.095, "part_time": 1.026, "full_time": 0.453}, 0.5),
    ("husband_error_sd", "LogNormal", "Of his, by true state", {"single": 9.949, "married": 0.658}, 0.5),
    ("non_response", "Normal", "Log odds, by true state",
     {"constant": -1.114, "volunteers": 0.774, "part_time": -0.917, "full_time": -0.182, "married": -1.606,
      "young": 0.284, "old": -1.412, "minutes": -0.042}, [1] * 7 + [0.05]),
]  # fmt: skip
_TYPICAL_CONSUMPTION, _PUBLISHED_EXPONENT = 30_000, 0.273


def pace(exponent: Any) -> Any:
    """The marginal utility of log consumption at a typical level, relative to the paper's."""
    return _TYPICAL_CONSUMPTION ** (exponent - _PUBLISHED_EXPONENT)


def _pace_of_effort(exponent: Any) -> Any:
    """Effort multiplies utility, which is that marginal utility over the exponent."""
    return exponent / _PUBLISHED_EXPONENT


def _parameters() -> dict[str, Parameter]:
    """The exponent scales all utility from consumption, so tastes in utils would speak for it.

    Their priors are therefore in units that keep pace with it, and say how much consumption a
    taste is worth. Costs have positive priors, but may be given any value.
    """
    exponent = Parameter(
        "Beta(3, 7)", lower=-math.inf, upper=math.inf, start=_PUBLISHED_EXPONENT, neutral=True,
        description="The power of consumption in utility",
    )  # fmt: skip
    parameters = {"crra_exponent": exponent}
    parameters |= {name: _described(*rest) for name, *rest in _BEHAVIOUR + _REPORTING}
    taste, effort = Unit("crra_exponent", pace), Unit("crra_exponent", _pace_of_effort, origin=1.0)
    for name in ("marriage_duration", "children_utility", "warm_glow", "future_value", "effort"):
        units = dict.fromkeys(
            parameters[name].labels or [""], effort if name == "effort" else taste
        )
        parameters[name] = replace(parameters[name], units=units)
    in_utils = dict.fromkeys(["l11", "l21", "l22"], taste)
    parameters["shock_cholesky"] = replace(parameters["shock_cholesky"], units=in_utils)
    parameters["child_cost"] = replace(parameters["child_cost"], lower=-math.inf)
    return parameters


PARAMETERS = _parameters()
ELEMENTS = elements_of(PARAMETERS)
UNITS = units_of(PARAMETERS)
REPORTING = [element for name, *_ in _REPORTING for element in PARAMETERS[name].elements(name)]
# Each default prior's s.d., on the real, log or logit scale.
SPREADS = np.concatenate(
    [[0.14], *(np.resize(sd, PARAMETERS[name].size) for name, *_, sd in _BEHAVIOUR + _REPORTING)]
)
COSTS = PARAMETERS["child_cost"].elements("child_cost")
MIXING = PARAMETERS["type_logit"].elements("type_logit")
_CORE = [*ELEMENTS[:3], *MIXING[::4]]
_GLOW = [e for e in PARAMETERS["warm_glow"].elements("warm_glow") if e != "warm_glow[age]"]
_WAGES = ["part_time_wage[constant]", "full_time_wage[constant]"]
_FURTHER = ["effort[full_time]", "child_cost[volunteering]"]
_STANDARD = [*ELEMENTS[:3], *MIXING, *_WAGES, *_GLOW, *_FURTHER]
SETS = {"core": _CORE, "standard": _STANDARD, "reporting": REPORTING, "all": ELEMENTS}


def published() -> dict[str, Any]:
    return labelled(PARAMETERS, {name: parameter.start for name, parameter in PARAMETERS.items()})


def changed(numbers: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The published values, with some replaced."""
    return as_values(PARAMETERS, published() | by_element(PARAMETERS, numbers, strict=True))


def keeping_pace(numbers: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The same, with the tastes and efforts that are not given scaled to suit the exponent."""
    paper = by_element(PARAMETERS, published(), strict=True)
    exponent = changed(numbers)["crra_exponent"]
    scaled = {element: unit.natural(paper[element], exponent) for element, unit in UNITS.items()}
    return changed(scaled | by_element(PARAMETERS, numbers, strict=True))


def free_elements(free: Any) -> set[str]:
    known = SETS | {name: p.elements(name) for name, p in PARAMETERS.items()}
    known |= {element: [element] for element in ELEMENTS}
    names = [name.strip() for name in free.split(",")] if isinstance(free, str) else free
    if not isinstance(names, Sequence):
        raise InputError(f"The option free takes names of parameters or of sets, not {free!r}.")
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown("name in the option free", name, known)
    return {element for name in names for element in known[name]}
