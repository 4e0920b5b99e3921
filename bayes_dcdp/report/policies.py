"""The policies that a report shows: those asked for, or as many of the model's as are quick."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_dcdp.core.policy import Policy
from bayes_dcdp.errors import InputError
from bayes_dcdp.results.counterfactual import as_policy
from bayes_dcdp.results.result import Result
from bayes_dcdp.runtime.settings import entry_point

DRAWS = 200  # For policies that were asked for, as in `fit.counterfactual`.
ENOUGH_DRAWS, FEWEST_DRAWS, MOST_POLICIES = 100, 40, 6
# Unasked, policies may take this share of the sampling time, within these bounds. All are
# seconds of processor time, so that a busy machine writes the same report as an idle one.
SHARE, LEAST_SECONDS, MOST_SECONDS = 0.08, 12.0, 60.0


@dataclass(frozen=True)
class Experiments:
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # From `fit.counterfactual`.
    draws: int = 0
    left_out: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)  # With the reason.


@entry_point
def run_policies(
    fit: Result,
    policies: str | Sequence[str] | Mapping[str, Any] | None,
    executor: Any = None,
    strict: bool = True,
) -> Experiments:
    """`None` stands for the model's own, as far as time allows.

    Unless `strict`, a policy that was asked for and fails is recorded, like one of those.
    """
    if policies is None:
        if not fit._can_solve:
            return Experiments()
        spent = fit.record.get("processor_seconds", fit.record["seconds"])
        return _within(fit, min(max(SHARE * spent, LEAST_SECONDS), MOST_SECONDS))
    experiments = Experiments(draws=_count(fit))
    for title, policy in _titled(fit, policies).items():
        try:
            experiments.tables[str(title)] = fit.counterfactual(
                policy, draws=DRAWS, executor=executor
            )
        except InputError as error:
            if strict:
                raise
            experiments.refused[str(title)] = str(error)
    return experiments


def _count(fit: Result) -> int:
    return len(fit._draws(DRAWS).values)


def _titled(fit: Result, policies: Any) -> Mapping[str, Any]:
    if isinstance(policies, Mapping):
        return policies
    names = [policies] if isinstance(policies, str) else policies
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(
            "policies takes names from model.policies(), or policies by title, as in "
            '{"No fee": dc.Policy(covariates={"fee": 0})}.'
        )
    return {name: as_policy(fit.model, name) for name in names}


def _seconds_a_draw(fit: Result, policy: Policy, affordable: float) -> float:
    """From what two more draws add, so that setting up and compiling are not counted.

    If one draw is `affordable` even with those, there is no need to know more.
    """

    def seconds(draws: int) -> float:
        began = time.process_time()
        fit.counterfactual(policy, draws=draws)
        return time.process_time() - began

    if (at_most := seconds(1)) <= affordable:
        return at_most
    return max(seconds(3) - seconds(1), 0) / 2


def _within(fit: Result, seconds: float) -> Experiments:
    """The clock decides only which policies appear and with how many draws, and both are stated."""
    named = fit.model.policies()
    tried = list(named)[:MOST_POLICIES]
    tables: dict[str, pd.DataFrame] = {}
    refused: dict[str, str] = {}
    draws, deadline = 0, math.inf
    costs: list[float] = []
    for name in tried:
        if time.process_time() + min(costs, default=0) * draws > deadline:
            break
        try:
            affordable = (deadline - time.process_time()) / (draws + 1) if draws else 0.0
            cost = _seconds_a_draw(fit, named[name], affordable)
            costs.append(cost)
            if not draws:  # The clock starts once the solver is loaded.
                quick = cost * ENOUGH_DRAWS * len(tried) < seconds / 2
                draws = min(ENOUGH_DRAWS if quick else FEWEST_DRAWS, _count(fit))
                deadline = time.process_time() + seconds
            if time.process_time() + cost * draws <= deadline:
                tables[name] = fit.counterfactual(named[name], draws=draws)
            elif not tables:  # The model itself is slow, and even timing the rest would tell.
                break
        except InputError as error:  # Some of a paper's experiments do not suit every fit.
            refused[name] = str(error)
    left_out = [name for name in named if name not in tables and name not in refused]
    return Experiments(tables, draws, left_out, refused)
