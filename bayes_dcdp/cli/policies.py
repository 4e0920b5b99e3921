"""Policies as flags and study files state them: a model's own by name, or changes by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayes_dcdp.cli.flags import check_numbers
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import by_element, elements_of
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.errors import InputError, unknown

Stated = dict[str, str | dict[str, Any]]  # By title.
_PARTS = ("parameters", "options", "covariates", "dates")
DATES = ("start", "announced", "end", "periods", "from_last_row")


def stated_in_study(given: Any, problems: list[str]) -> Stated:
    if isinstance(given, list):
        if all(isinstance(name, str) for name in given):
            return {name: name for name in given}
    elif isinstance(given, dict) and all(
        isinstance(item, str | dict) and item for item in given.values()
    ):
        return given
    problems.append(
        'policies must be a list of the model\'s, as in policies = ["half_price"], or tables of '
        "changes, as in [policies.cheap] followed by replacement_cost = 5."
    )
    return {}


def build_policy(problem: Problem, stated: str | Mapping[str, Any]) -> Policy:
    """Checked as far as it can be without solving the model."""
    from bayes_dcdp.results.counterfactual import as_policy

    if isinstance(stated, str):
        return as_policy(problem.model, stated)
    parts: dict[str, dict[str, Any]] = {part: {} for part in _PARTS}
    named = stated.get("policy") if isinstance(stated.get("policy"), str) else None
    for name, value in stated.items():
        if name == "policy" and named is not None:
            continue
        part, _, rest = name.partition(".")
        if name in _PARTS and isinstance(value, dict):
            parts[name] |= value
        elif part in _PARTS and rest:
            parts[part][rest] = value
        else:
            parts[_part_of(problem, name)][name] = value
    for name, value in parts["parameters"].items():
        check_numbers(name, value)
    for name, value in parts["covariates"].items():
        if not isinstance(value, str | int | float):
            raise InputError(f"The covariate {name!r} takes one value for everyone, not {value!r}.")
    changes: dict[str, Any] = {part: parts[part] for part in _PARTS[:-1]}
    if named is not None and any(changes.values()):
        raise InputError(
            f"The model's policy {named!r} can be given dates, but no further changes."
        )
    policy = Policy(**changes) if named is None else build_policy(problem, named)
    if not (named or any(changes.values())):
        raise InputError("The policy has dates and no change. Add one, or name a `policy`.")
    policy = dated(policy, parts["dates"])
    if not policy.options:  # Otherwise the changed model may have other parameters.
        by_element(problem.parameters, policy.parameters, strict=True)
    problem.scenarios(policy)
    return policy


def dated(policy: Policy, dates: Mapping[str, Any]) -> Policy:
    """With these of `DATES` in place of its own. A surprise that is moved is still a surprise."""
    for name in dates:
        if name not in DATES:
            raise unknown("date of a policy", name, DATES)
    surprise: dict[str, Any] = {"announced": None} if policy.announced == policy.start else {}
    return replace(policy, **{**surprise, **dates})


def _part_of(problem: Problem, name: str) -> str:
    known = {
        "parameters": [*problem.parameters, *elements_of(problem.parameters)],
        "options": list(problem.model.options()),
        "covariates": list(problem.data.columns),
    }
    matches = [part for part in known if name in known[part]]
    if not matches and name in DATES:
        return "dates"
    if not matches:
        names = dict.fromkeys(item for items in known.values() for item in items)
        raise unknown("parameter, option or covariate", name, names)
    if len(matches) > 1:
        raise InputError(
            f"{name!r} is among the {matches[0]} and the {matches[1]}. Say which to change: "
            f"{matches[0]}.{name} or {matches[1]}.{name}."
        )
    return matches[0]


def build_policies(problem: Problem, stated: Stated | None) -> dict[str, Policy] | None:
    if stated is None:
        return None
    return {title: build_policy(problem, policy) for title, policy in stated.items()}
