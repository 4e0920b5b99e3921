"""Binding a model to data for estimation, with their weights, clusters and other columns."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcdp.core.abilities import EstimatedInSteps, HasStandIn
from bayes_dcdp.core.base import Model, Problem, check_model
from bayes_dcdp.core.design import Design
from bayes_dcdp.core.parameters import check_names
from bayes_dcdp.core.population import constant_columns, read_weights
from bayes_dcdp.core.row_traits import row_traits_of
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, warn

_LIKE_A_WEIGHT = re.compile(
    r"(p|f|samp|sample|sampling|survey|person|per|final|fin|pop|panel|hh|fam)?_?(weights?|wgt|wght|wt)"
    r"_?\d*|wtss\w*|finlwt\d*"
)
_NO_WEIGHTS = "the results describe the sample alone, since this model takes no weights"


def bind_for_estimation(
    model: Model,
    data: pd.DataFrame,
    weights: str | None,
    cluster: str | None = None,
    strata: str | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> Problem:
    """The problem, with the survey design in these columns. Its notes are warned of."""
    check_model(model)
    table = model.in_own_names(as_frame(data, "data"))
    named = {"weights": weights, "cluster": cluster, "strata": strata}
    columns = {role: column for role, column in named.items() if column is not None}
    for role, column in columns.items():
        if not isinstance(column, str):
            raise InputError(f"{role} must be the name of a column, not a {type(column).__name__}.")
    # Otherwise a model that takes all other columns as covariates would take these too.
    extra = set(map(tidy_name, columns.values())) - _own_columns(model)
    rest = table.drop(columns=[name for name in table if tidy_name(name) in extra])
    problem = model.bind(rest).given_fixed({} if fixed is None else fixed)
    if columns and not is_sum_over_people(problem):
        raise InputError(
            f"The model {model.name!r} is not estimated from a plain sum over people, so it cannot "
            f"take {' or '.join(columns)}. Leave them out, and fit a part of the sample whose "
            "people are independent and have like weights."
        )
    if weights is None:
        _note_unused_weights(problem, rest)
    else:
        problem = _weighted(problem, table, weights)
    if cluster is not None or strata is not None:
        problem.design = Design.read(table, problem.ids, cluster, strata)
        problem.notes.append(
            f"Standard errors and posterior draws allow for {problem.design.describe()}."
        )
    problem.traits = traits_of(problem, table)
    problem.row_traits = row_traits_of(problem, table)
    check_names(problem.parameters)
    problem.refuse_guesses()
    problem = problem.for_estimation()
    for note in problem.notes:
        warn(note)
    return problem


def _own_columns(model: Model) -> set[str]:
    return set(map(tidy_name, model.columns()))


def is_sum_over_people(problem: Problem) -> bool:
    """Whether it is estimated from one likelihood, with a term for each person."""
    pooled = isinstance(problem, HasStandIn) and not problem.takes_weights
    return not (pooled or isinstance(problem, EstimatedInSteps))


def _note_unused_weights(problem: Problem, table: pd.DataFrame) -> None:
    advice = "pass weights={0!r} (--weights {0})" if is_sum_over_people(problem) else _NO_WEIGHTS
    for name in sorted(set(map(tidy_name, table.columns)) - _own_columns(problem.model)):
        if _LIKE_A_WEIGHT.fullmatch(name):
            problem.notes.append(
                f"The column {name!r} was not used as a survey weight. If it is one, "
                f"{advice.format(name)}; if not, rename or drop it."
            )


def _weighted(problem: Problem, table: pd.DataFrame, column: str) -> Problem:
    given = read_weights(Checker(table), column).reindex(problem.ids)
    notes, noun = problem.notes, problem.model.noun
    if not given.all():
        problem = problem.model.bind(problem.data[problem.data["id"].isin(given.index[given > 0])])
        notes.append(f"A weight of 0 left {noun.counted((given == 0).sum())} out.")
    given = given.reindex(problem.ids)
    problem.survey_weights = (given / given.mean()).rename(column)
    effective = problem.population.effective_size
    problem.notes = [
        *notes,
        f"{noun.many.capitalize()} are weighted by {column!r}, scaled to a mean of 1; the "
        f"{len(given):,} count as {effective:,.0f}. Standard errors are sandwich errors, and "
        "posterior draws are spread to match them.",
    ]
    return problem


def traits_of(problem: Problem, data: pd.DataFrame) -> pd.DataFrame | None:
    """The user's other columns that are constant within a person, for `Problem.traits`."""
    weights = [] if problem.survey_weights is None else [problem.survey_weights.name]
    traits = constant_columns(as_frame(data, "data"), without=[*problem.data.columns, *weights])
    return None if traits.empty else traits[traits.index.isin(problem.data["id"])]
