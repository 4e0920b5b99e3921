"""Keane and Wolpin's models, declared with nothing but the interface that users have."""

from dataclasses import replace
from functools import partial
from typing import Any

from bayes_dcdp.core.parameters import DISCOUNT, Parameter
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.declare.parts import State, Types
from bayes_dcdp.models.careers.men import STARTS

MOST_SCHOOLING = 20
# The last age at which every state is solved.
FULL_UNTIL = {"coarse": 27, "medium": 35, "fine": 43}
# What each log wage depends on besides schooling: years in an occupation, or their square.
WAGES_1994 = {"a": ["a", "a_squared"], "b": ["a", "a_squared", "b", "b_squared"]}
WAGES_1997 = {
    "white": ["white", "blue", "military", "white_squared"],
    "blue": ["white", "blue", "military", "blue_squared"],
    "military": ["military", "military_squared"],
}


def _log_wage(job: str, terms: list[str], x: Any, p: Any) -> Any:
    slopes = p[f"{job}_wage"]
    total = slopes[0] * x.schooling
    for i, term in enumerate(terms, start=1):
        years = x[f"years_{term.removesuffix('_squared')}"]
        total = total + slopes[i] * (years**2 if term.endswith("_squared") else years)
    return total + p[f"{job}_constant"]


def _school(early: bool, x: Any, p: Any) -> Any:
    further = p.reentry * (1 - x.in_school) if early else p.graduate * (x.schooling >= 16)
    return p.school - p.college * (x.schooling >= 12) - further


def _years_in(choice: str, periods: int) -> State:
    return State(range(periods), start=0, next=lambda x: x[f"years_{choice}"] + x.chose(choice))


def _knots(kind: str, age: int) -> dict[str, list[int]] | None:
    """School's reward drops at 12 years and at 16, which puts corners in the value."""
    if age <= FULL_UNTIL[kind]:
        return None
    if kind == "fine" or (kind == "medium" and age <= 48):
        schooling = [10, 12, 12, 14, 16, 16, 18]
        years, military = [2, 4, 6, 8, 10, 13, 16, 19, 23, 28, 34, 41], [2, 4, 6, 8, 11, 15, 21, 32]
    elif kind == "medium" or age <= 40:
        schooling = [12, 12, 16]
        years, military = [3, 6, 9, 12, 15, 19, 24, 31, 40], [2, 4, 6, 9, 13, 22]
    else:
        schooling = [12, 12]
        years, military = [4, 8, 12, 16, 21, 28, 37], [3, 6, 10, 20]
    jobs = {"years_white": years, "years_blue": years, "years_military": military}
    return {"schooling": schooling} | jobs


def _parameters(wages: dict[str, list[str]], early: bool, types: int) -> dict[str, Parameter]:
    parameters, typed = {}, types > 1
    square = "Normal(-0.0005, 0.002)" if early else "Normal(-0.01, 0.02)"
    for job, terms in wages.items():
        slopes = {"schooling": "Normal(0.05, 0.1)"}
        slopes |= {term: square if "squared" in term else "Normal(0.05, 0.15)" for term in terms}
        parameters[f"{job}_constant"] = Parameter(
            "Normal(8.7, 1)",
            by_type=typed and job != "military",
            description="Mean log wage with no schooling or experience",
        )
        parameters[f"{job}_wage"] = Parameter(
            slopes, widen=False, description="What a year adds to it"
        )
    level, cost = "Normal(10000, 20000)", "Normal(5000, 20000)"
    parameters["school"] = Parameter(
        level, by_type=typed, description="A year of school, in dollars"
    )
    parameters["college"] = Parameter(cost, description="Its cost from 12 years of schooling on")
    if early:
        parameters["reentry"] = Parameter(cost, description="Its cost after a year out of school")
    else:
        parameters["graduate"] = Parameter(cost, description="Its further cost from 16 years on")
    parameters["home"] = Parameter(level, by_type=typed, description="A year at home, in dollars")
    parameters["shock_sd"] = Parameter("LogNormal(9, 1)", start=10_000)
    if types < 4:
        return parameters
    parameters |= {
        "wage_sd": Parameter("LogNormal(-1, 1)"),
        "wage_error_sd": Parameter("LogNormal(-1.5, 1)"),
    }
    parameters |= {"discount": DISCOUNT, "type_logit": Parameter("Normal(0, 2)")}
    return {name: replace(parameters[name], start=STARTS[name]) for name in parameters}


def fields(
    early: bool, types: int, horizon: int, nodes: int | None, knots: str, gaps: str
) -> dict[str, Any]:
    """The arguments of `DynamicModel`, for the 1994 paper if `early` and otherwise for 1997's."""
    wages = WAGES_1994 if early else WAGES_1997
    states = {
        "schooling": State(
            range(MOST_SCHOOLING + 1),
            start=10 if early else None,
            next=lambda x: x.schooling + x.chose("school"),
        ),
        **{f"years_{choice}": _years_in(choice, horizon) for choice in wages},
    }
    if early:
        states["in_school"] = State([0, 1], start=1, next=lambda x: x.chose("school"))
    return {
        "periods": range(1, 1 + horizon) if early else range(16, 16 + horizon),
        "time": "period" if early else "age",
        "states": states,
        "utility": {
            **dict.fromkeys(wages, 0.0),
            "school": partial(_school, early),
            "home": lambda x, p: p.home,
        },
        "feasible": {"school": lambda x: x.schooling < MOST_SCHOOLING},
        "normal_shocks": NormalShocks(
            wages={job: partial(_log_wage, job, terms) for job, terms in wages.items()},
            measurement_error=True,
            correlated=[("a", "b"), ("school", "home")] if early else [tuple(wages)],
            nodes=nodes,
            knots=None if early or knots == "all" else partial(_knots, knots),
        ),
        "parameters": _parameters(wages, early, types),
        "types": Types(types, covariates=["ten_years"], ordered_by="school") if types > 1 else None,
        "gaps": gaps,
    }
