"""Policies evaluated at posterior draws, with common random numbers."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import LIFETIME_UTILITY, Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.runtime.parallel import cores, run_all, single_blas_thread

_REMOTE_BATCHES = 8


def _as_policy(problem: Problem, policy: Any) -> Policy:
    if isinstance(policy, str):
        named = problem.model.policies()
        if policy not in named:
            raise unknown("policy", policy, named)
        return named[policy]
    if isinstance(policy, Mapping | pd.Series):
        return Policy(parameters=dict(policy))
    if not isinstance(policy, Policy):
        raise InputError(
            "A policy must be a dc.Policy, a dictionary of parameter changes or a name."
        )
    return policy


def _batch(
    problem: Problem, policy: Policy, outcomes: Outcomes | None, items: list[tuple[int, Values]]
) -> list[tuple[pd.Series, ...]]:
    arms = [problem.experiment(arm, outcomes) for arm in (policy.baseline(), policy)]
    return [tuple(arm(values, seed) for arm in arms) for seed, values in items]


def counterfactual(
    problem: Problem,
    draws: Sequence[Values],
    policy: Any,
    outcomes: Outcomes | None,
    seed: int,
    executor: Any,
) -> pd.DataFrame:
    """Each draw has shocks of its own, so the means are free of simulation noise and the
    intervals include that of one sample of these people."""
    check_count("seed", seed, 0)
    policy = _as_policy(problem, policy)
    seeds = np.random.default_rng(seed).integers(2**62, size=len(draws)).tolist()
    items = list(zip(seeds, draws))
    # Each batch builds both arms anew, so there are no more of them than workers.
    size = -(-len(items) // (cores() if executor is None else _REMOTE_BATCHES))
    batches = [items[i : i + size] for i in range(0, len(items), size)]
    with single_blas_thread():
        found = run_all(partial(_batch, problem, policy, outcomes), batches, executor)
    baseline, changed = (
        pd.DataFrame([pair[arm] for batch in found for pair in batch]) for arm in (0, 1)
    )
    if policy.welfare and LIFETIME_UTILITY not in changed:
        raise InputError(
            f"The model {problem.model.name!r} does not report lifetime utility. Drop welfare and money."
        )
    # Nobody makes a choice that one arm lacks; any other outcome that it lacks is unknown.
    names = changed.columns.union(baseline.columns, sort=False)
    shares = [name for name in names if str(name).startswith("share choosing ")]
    for arm in (baseline, changed):
        arm[[name for name in shares if name not in arm]] = 0.0
    columns: dict[str, pd.Series] = {}
    for name, values in [
        ("baseline", baseline),
        ("policy", changed),
        ("difference", changed - baseline),
    ]:
        columns |= {
            name: values.mean(),
            f"{name}_q05": values.quantile(0.05),
            f"{name}_q95": values.quantile(0.95),
        }
    return pd.DataFrame(columns).reindex(names).rename_axis("outcome")
