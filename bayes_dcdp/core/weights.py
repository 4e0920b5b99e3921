"""Survey weights: reading them, and the population that they stand for."""

import re
import warnings

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import EstimatedInSteps, HasStandIn
from bayes_dcdp.core.base import Model, Problem, check_model
from bayes_dcdp.core.parameters import check_names
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import FitWarning, InputError

_LIKE_A_WEIGHT = re.compile(
    r"(p|f|samp|sample|sampling|survey|person|per|final|fin|pop|panel|hh|fam)?_?(weights?|wgt|wght|wt)"
    r"|wtss\w*|finlwt\d*"
)


def bind_for_estimation(model: Model, data: pd.DataFrame, weights: str | None) -> Problem:
    """The problem, with the column `weights` as its survey weights. Its notes are warned of."""
    check_model(model)
    problem = _unweighted(model, data) if weights is None else _weighted(model, data, weights)
    check_names(problem.parameters)
    for note in problem.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return problem


def _own_columns(model: Model) -> set[str]:
    return set(map(tidy_name, model.columns()))


def _unweighted(model: Model, data: pd.DataFrame) -> Problem:
    problem = model.bind(data)
    for name in sorted(set(map(tidy_name, as_frame(data, "data").columns)) - _own_columns(model)):
        if _LIKE_A_WEIGHT.fullmatch(name):
            problem.notes.append(
                f"The column {name!r} was not used as a survey weight. If it is one, pass "
                f"weights={name!r} (--weights {name}); if not, rename or drop it."
            )
    return problem


def _weighted(model: Model, data: pd.DataFrame, column: str) -> Problem:
    if not isinstance(column, str):
        raise InputError(f"weights must be the name of a column, not a {type(column).__name__}.")
    # Otherwise a model that takes all other columns as covariates would take this one too.
    table = as_frame(data, "data")
    extra = [n for n in table if tidy_name(n) in {tidy_name(column)} - _own_columns(model)]
    problem = model.bind(table.drop(columns=extra))
    pooled = isinstance(problem, HasStandIn) and not problem.takes_weights
    if pooled or isinstance(problem, EstimatedInSteps):
        raise InputError(
            f"The model {model.name!r} is not estimated from a plain sum over people, so it cannot "
            "take weights. Leave them out, or resample the people in proportion to them."
        )
    given = _read(table, column).reindex(problem.ids)
    if not given.any():
        raise InputError(f"Every weight in {column!r} is 0. Give some people a positive weight.")
    notes = problem.notes
    if not given.all():
        problem = model.bind(problem.data[problem.data["id"].isin(given.index[given > 0])])
        notes.append(f"{(given == 0).sum():,} people have a weight of 0 and were left out.")
    given = given.reindex(problem.ids) / given.max()
    problem.survey_weights = (given / given.mean()).rename(column)
    effective = given.sum() ** 2 / (given**2).sum()
    problem.notes = [
        *notes,
        f"People are weighted by {column!r}, scaled to a mean of 1; the {len(given):,} count as "
        f"{effective:,.0f}. Standard errors are sandwich errors, and posterior draws are spread "
        "to match them. Strata and clusters are not allowed for.",
    ]
    return problem


def _read(data: pd.DataFrame, column: str) -> pd.Series:
    table = Checker(data)
    values = table.constant(column, table.number(column, 0, remedy="a weight cannot be negative"))
    return pd.Series(values, table.finish()["id"][table.first].to_numpy())


def population(problem: Problem) -> Problem:
    """As many people, drawn in proportion to their weights by systematic sampling."""
    if problem.survey_weights is None:
        return problem
    weights = problem.survey_weights
    drawn = weights.index[np.searchsorted(weights.cumsum(), np.arange(len(weights)) + 0.5)]
    # New ids, so that nothing given by the old ones is matched to the wrong person.
    copies = pd.Series([f"{person} ({k})" for k, person in enumerate(drawn)], drawn)
    rows = problem.data.set_index("id").loc[drawn]
    sizes = problem.data["id"].value_counts().reindex(drawn)
    return problem.model.bind(rows.reset_index(drop=True).assign(id=np.repeat(copies.array, sizes)))
