"""Elasticities of a model's outcomes, from two policies that lower and raise something in proportion.

With the outcome y₋ when it is multiplied by 1 − h, and y₊ when it is multiplied by 1 + h,

    elasticity = (y₊ − y₋) / (h (y₊ + y₋)),

whose error is of the order of h².
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import mul
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.parameters import elements_of
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.results.counterfactual import compare_arms
from bayes_dcdp.results.draws import Draws, Spread
from bayes_dcdp.results.subgroups import names_in

STEP = 0.02  # h. Simulated outcomes would be too noisy at a smaller one.
_SHORTEST_STEP = 1e-6


def elasticities(
    problem: Problem,
    draws: Draws,
    name: str,
    start: int | None,
    people: pd.DataFrame | None,
    outcomes: Outcomes | None,
    by: str | Sequence[str] | None,
    seed: int,
    executor: Any,
) -> pd.DataFrame:
    """`Result.elasticities`."""
    part = _part_of(problem, name)
    step = _step_within_bounds(problem, draws, name) if part == "parameters" else STEP
    changes: list[Any] = [{part: {name: partial(mul, 1 + h)}} for h in (-step, step)]

    def table(dates: Policy, by: str | Sequence[str] | None) -> pd.DataFrame:
        lower, higher = (replace(dates, **change) for change in changes)
        arms = compare_arms(problem, draws, (lower, higher), outcomes, by, seed, executor)
        ratio = Spread(
            _elasticity(arms.draws, step),
            None if arms.estimate is None else _elasticity(arms.estimate, step),
        )
        return ratio.named("elasticity")

    if start is None:
        return table(Policy(people=people), by)
    permanent = Policy(people=people, start=start)
    by = ["period", *names_in(by)]
    tables = {"permanent": table(permanent, by)}
    # A parameter such as `discount` holds for all the periods that a person looks ahead to.
    if _is_allowed(problem, replace(permanent, end=start, **changes[0])):
        tables = {"temporary": table(replace(permanent, end=start), by)} | tables
    stacked = pd.concat(tables, names=["rise"])
    # What holds for a whole life has the period "all", and is kept.
    periods = pd.to_numeric(stacked.index.get_level_values("period"), errors="coerce")
    return stacked[~(periods < start)]


def _elasticity[T: (pd.DataFrame, pd.Series)](arms: T, step: float) -> T:
    total = arms["baseline"] + arms["policy"]
    return arms["difference"] / (step * total.where(total != 0))


def _is_allowed(problem: Problem, policy: Policy) -> bool:
    try:
        problem.scenarios(policy)
    except InputError:
        return False
    return True


def _part_of(problem: Problem, name: str) -> str:
    """The field of `Policy` that changes it."""
    parameters = [*problem.parameters, *elements_of(problem.parameters)]
    foreseen = getattr(getattr(problem, "definition", None), "paths", {})
    columns = [column for column in problem.data if column not in ("id", problem.period_column)]
    covariates = [*columns, *foreseen]
    is_both = name in parameters and name in covariates
    if is_both and _is_allowed(problem, Policy(covariates={name: partial(mul, 1)})):
        raise InputError(f"{name!r} is both a parameter and a covariate. Rename one of them.")
    if name not in [*parameters, *covariates]:
        raise unknown("covariate or parameter", name, dict.fromkeys([*covariates, *parameters]))
    return "parameters" if name in parameters else "covariates"


def _step_within_bounds(problem: Problem, draws: Draws, name: str) -> float:
    """Shorter, if a draw is so near a bound as a discount factor may be to 1."""
    step = STEP
    for key, parameter in problem.parameters.items():
        moved = np.array([name in (key, element) for element in parameter.elements(key)])
        values = np.array([np.ravel(point[key]) for point in draws.points])[:, moved, None]
        with np.errstate(all="ignore"):
            room = np.abs(np.array(parameter.bounds)[moved] / values - 1)
        step = min(step, np.nanmin(room / 2, initial=STEP))
    if step < _SHORTEST_STEP:
        raise InputError(
            f"{name!r} is on its boundary, so it cannot both rise and fall. Use counterfactual with "
            "a change in the one direction."
        )
    return float(step)
