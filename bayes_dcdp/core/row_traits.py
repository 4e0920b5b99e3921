"""The user's own columns that change over a life, kept so that outcomes can be grouped by them."""

import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame, index_as_columns
from bayes_dcdp.data.spelling import tidy_name

MOST_GROUPS = 500


def row_traits_of(problem: Problem, data: pd.DataFrame) -> pd.DataFrame | None:
    """With `id` and the period, the other columns that change and take few enough values.

    Periods that were read from dates cannot be matched to the user's rows, and give none.
    """
    time, table = problem.period_column, index_as_columns(as_frame(data, "data"))
    weights = [] if problem.survey_weights is None else [problem.survey_weights.name]
    constant = [] if problem.traits is None else problem.traits.columns
    taken = set(map(tidy_name, [*problem.data.columns, *constant, *weights]))
    names = [n for n in table if tidy_name(n) not in taken and table[n].nunique() <= MOST_GROUPS]
    if time is None or time not in problem.data or not names:
        return None
    checked = Checker(table)
    periods = checked.table.get(tidy_name(time))
    if periods is None or not pd.api.types.is_numeric_dtype(periods):
        return None
    rows = table.loc[checked.clean.index, names].assign(id=checked.clean["id"], **{time: periods})
    return problem.data[["id", time]].merge(rows.drop_duplicates(["id", time]), how="left")
