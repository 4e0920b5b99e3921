"""Refusing a declaration whose parts make no sense, or cannot go together."""

import math

from bayes_dcdp.core.parameters import (
    Parameter,
)
from bayes_dcdp.data.arguments import check_count, check_option, is_finite_number
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.declare.fields import Fields
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.declare.ordering import matrix_in_order
from bayes_dcdp.errors import InputError

MAX_NORMAL_CHOICES, MOST_INTERPOLATION_NODES = 12, 20
_RESERVED = ("choice", "chose", "type", "probability")
_LIKELIHOOD_PARTS = ("choices", "transitions")


def check_consistency(model: Fields) -> None:
    _check_codes(model)
    _check_endings(model)
    _check_nests(model)
    _check_misclassification(model)
    offered = [choice for offer in model.offers for choice in offer.choices]
    with_outcomes = [choice for outcome in model.outcomes.values() for choice in outcome.when or ()]
    model.among([*model.feasible, *offered, *with_outcomes])  # It refuses unknown choices.
    for name, count in model.interpolated.items():
        check_option("interpolate", name, model.covariates)
        check_count("The number of interpolation nodes", count, 2, MOST_INTERPOLATION_NODES)
    years = model.period_years
    if years is not None and not (is_finite_number(years) and years > 0):
        raise InputError(f"period_years must be a positive number, not {years!r}.")
    _ = model.paths  # Laying them out checks them.
    for name in set(model.heterogeneity.groups).intersection(model.person_columns):
        raise InputError(f"{name!r} cannot be both a group and a covariate. Copy the column.")
    if model.normal_shocks:
        _check_normal_shocks(model, model.normal_shocks)


def _check_codes(model: Fields) -> None:
    codes = model.choice_codes
    text = all(isinstance(code, str) and code and code == code.strip() for code in codes)
    numbers = all(isinstance(code, bool) or is_finite_number(code) for code in codes)
    if not (text or numbers):
        raise InputError(
            f"The data cannot tell the choices as {codes}. Use all numbers, or all text with "
            "no blank at either end, as the choices' names or in `codes`."
        )
    if len(codes) != len(model.utility) or len(set(codes)) != len(codes):
        raise InputError("codes needs one distinct value for each choice.")
    if len(set(map(str, model.choices))) != len(codes):
        raise InputError(f"The choices {model.choices} need names that read differently.")


def check_names(model: Fields) -> None:
    variables = [model.time, *model.states, *model.shocks, *model.person_columns, *model.outcomes]
    variables += [*model.foreseen, *model.key_columns, *model.recorded_columns]
    names = ["id", model.choice, *variables]
    taken = [name for name in variables if name in _RESERVED]
    taken += [name for name in model.outcomes if name in _LIKELIHOOD_PARTS]
    if model.types and model.choice == "type":
        taken.append("type")
    for name in names:
        if not isinstance(name, str) or not tidy_name(name):
            raise InputError(f"Columns and states need text as names, not {name!r}.")
        if name in taken or names.count(name) > 1:
            raise InputError(f"The name {name!r} is reserved or used twice. Choose another.")
    unseen = [name for name, shock in model.shocks.items() if not shock.observed]
    columns: dict[str, str] = {}
    for name in (name for name in names if name not in unseen):
        other = columns.setdefault(tidy_name(name), name)
        if other != name:
            raise InputError(
                f"The names {other!r} and {name!r} would be one column, as columns are "
                "matched whatever their case and spacing. Rename one."
            )


def _check_endings(model: Fields) -> None:
    for choice in model.terminal:
        model.index_of(choice)
    if model.periods is None and model.terminal_value is not None:
        raise InputError(
            "terminal_value is paid after the last period, so it needs `periods`. What a "
            "terminal choice pays belongs in that choice's utility."
        )
    if model.periods is None and model.foreseen:
        raise InputError("Foreseen covariates need `periods`: an infinite horizon has no time.")
    if model.steady_state and (model.periods is not None or model.terminal or model.survival):
        raise InputError(
            "steady_state needs lives without end: no horizon, terminal choice or survival."
        )
    alive = model.survival
    is_probability = isinstance(alive, int | float) and 0 < alive <= 1
    if not (alive is None or callable(alive) or is_probability):
        raise InputError(
            f"survival must be a function, or a number above 0 and at most 1, not {alive!r}."
        )
    for name, declared in model.foreseen.items():
        if model.terminal and declared.hold_last and "id" in declared.by:
            raise InputError(
                f"With terminal choices, hold_last would make what a person foresees of "
                f"{name!r} depend on when she stopped. Give each path up to the horizon."
            )


def _check_nests(model: Fields) -> None:
    nested = [choice for choices in model.nests.values() for choice in choices]
    for choice in nested:
        model.index_of(choice)
        if nested.count(choice) > 1:
            raise InputError(f"The choice {choice!r} is nested twice. Keep it in one nest.")
    for name, choices in model.nests.items():
        if len(choices) < 2:
            raise InputError(f"The nest {name!r} needs two choices or more; leave others out.")


def _check_misclassification(model: Fields) -> None:
    rule = model.misclassification
    if rule and not (callable(rule) or isinstance(rule, bool | tuple)):
        raise InputError("misclassification must be True, a matrix or a function.")
    if rule and model.counted is not None:
        raise InputError(
            "`counted` cannot be combined with misclassification: a choice that is left out "
            "is taken as given, and a report does not give it. Empty those choices instead."
        )


def _check_normal_shocks(model: Fields, shocks: NormalShocks) -> None:
    groups = () if isinstance(shocks.correlated, bool) else shocks.correlated
    grouped = [choice for group in groups for choice in group]
    for choice in [*shocks.wages, *grouped]:
        model.index_of(choice)
        if grouped.count(choice) > 1:
            raise InputError(f"The choice {choice!r} is correlated twice. Join its groups.")
    if len(model.choices) > MAX_NORMAL_CHOICES:
        raise InputError(f"Normal shocks allow at most {MAX_NORMAL_CHOICES} choices.")
    if model.nests:
        raise InputError(
            "`nests` describe how Gumbel shocks are correlated, so they cannot go with normal "
            "ones. Use `correlated` instead."
        )
    if shocks.knots is not None and model.periods is None:
        raise InputError(
            "`knots` need `periods`. Cubic interpolation has negative weights, so with no "
            "horizon the Bellman equation need not have a solution, or only one."
        )
    if not callable(shocks.knots):
        shocks.knots_at(model, model.first_time)
    if not callable(shocks.covariance):
        matrix_in_order("The covariance", shocks.covariance, model.choices)


def check_redeclared(name: str, default: Parameter, declared: Parameter) -> None:
    """A parameter of the normal shocks must keep its labels, and its range."""
    if declared.labels != default.labels:
        raise InputError(f"{name!r} has the labels {', '.join(default.labels)}, in that order.")
    least, most = default.bounds[0]
    if any(lower < least or upper > most for lower, upper in declared.bounds):
        limits = f"lower={least:g}" + (f", upper={most:g}" if math.isfinite(most) else "")
        raise InputError(f"The prior of {name!r} allows impossible values. Pass {limits} with it.")
