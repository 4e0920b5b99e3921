"""When each woman left school, which is where the model's lives begin.

Age less years of schooling is 6 to 8 for most women in their first year out of school. In the two
NLSY79 samples it is 9 or more for up to a quarter of them, 10 or more for up to 8%, 12 or more for
under 1%, and 14 or more for one woman in 3,000.
"""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.panels.people import fill_constant
from bayes_dcdp.errors import InputError

USUAL_GAP, SURELY_LATE = 7, 14
_MOST_SHARE = {9: 0.35, 10: 0.12, 12: 0.02}  # Of school leavers, by the least gap.


def stated_first_ages(table: Checker) -> np.ndarray | None:
    """Each woman's `first_age`, if the table has that column."""
    if "first_age" not in table:
        return None
    fill_constant(
        table, "first_age", table.number("first_age", 12, 44, integer=True, optional=True)
    )
    too_late = table.clean["first_age"] > table.clean["age"]
    table.report(
        too_late.to_numpy(), "first_age", "cannot be after her first row; drop her years in school"
    )
    return table.finish()["first_age"].to_numpy(int)[table.first]


def first_ages(table: Checker) -> np.ndarray:
    """Without the column, a woman leaves school in her first row, unless that is beyond belief."""
    stated = stated_first_ages(table)
    if stated is not None:
        return stated
    age, education = table.finish()[["age", "education"]].to_numpy(int)[table.first].T
    late = (age - education >= SURELY_LATE) & table.empty("experience")[table.first]
    return np.where(late, np.maximum(education + USUAL_GAP, 12), age)


def any_late(women: pd.DataFrame) -> bool:
    """Whether these first rows say that some woman has been out of school for a year already."""
    past = women.reindex(columns=["first_age", "experience", "marriage_duration"])
    past["first_age"] = women["age"] - past["first_age"]
    return bool((past > 0).any(axis=None))


def refuse_late_entrants(women: pd.DataFrame, has_types: bool) -> None:
    """No one row shows that a woman is seen late, but a sample can show that many are."""
    gap = women["age"] - women["education"]
    for least, share in _MOST_SHARE.items():
        late = int((gap >= least).sum())
        if stats.binom.sf(late - 1, len(gap), share) < 1e-3:
            history = (
                ""
                if has_types
                else ", or the columns experience, marriage_duration and worked_last_year"
            )
            raise InputError(
                f"{late:,} of {len(gap):,} women are first seen at an age {least} or more above their "
                "years of education, too many to be just out of school. Add the column first_age, "
                f"with each one's age in her first year out of school (education + 6, if unknown){history}."
            )
