"""The repeated cross-sections: the columns that each step needs, and their checks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import listing
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import SHIFTERS

COLUMNS = {
    "household": "may be interviewed more than once",
    "year": "of the interview; for the default instruments and step 2",
    "quarter": "1 to 4; without it the data are yearly",
    "works": "0 or 1, for the wife",
    "consumption": "non-durable, real dollars a week",
    "hours": "hers, a week; empty or 0 unless she works",
    "wage": "hers, real net dollars an hour; empty unless she works",
    "age": "hers; a control, and needed for survey_moments",
    "cohort": "any label for her birth cohort; for the default instruments and step 2",
    "education": "any label; for the default instruments",
    "family_size": "people in the household; for the default shifters",
    "kids_0_2": "children of those ages; likewise kids_3_15 and kids_16_17; for the default shifters",
    "children": "under 18; gives any_child if their ages are unknown",
    "elderly": "members over 65; optional",
    "white": "0 or 1; optional",
    "region": "any label; optional",
    "husband_employed": "0 or 1; for the default selection correction",
    "husband_earnings": "real dollars a week; likewise, and for the survey's wage gap",
    "net_worth": "the couple's, in real dollars; optional, for step 3's wealth over income",
    "real_rate": "the real return since the last quarter or year, as a fraction; for step 2",
}
KIDS = ["kids_0_2", "kids_3_15", "kids_16_17"]
HUSBAND = ("husband_employed", "husband_earnings")
_COUNTS = {"family_size": (1, 30)} | dict.fromkeys([*KIDS, "children", "elderly"], (0, 20))
_LABELS = ("cohort", "education", "region")
_MOST_LABELS = 60


def sources_of(shifter: str, data: Checker | pd.DataFrame) -> list[str]:
    """The columns that a taste shifter is made from."""
    if shifter == "log_family_size" and ("family_size" in data or shifter not in data):
        return ["family_size"]
    if shifter == "any_child" and all(name in data for name in KIDS):
        return KIDS
    if shifter == "any_child" and shifter not in data:
        return ["children"]
    return [shifter]


def shifters_in_use(model: LabourSupplyOptions, data: Checker | pd.DataFrame) -> list[str]:
    """The user's, or else those of the paper's that the data have."""
    if model.shifters is not None:
        return list(model.shifters)
    usable = [name for name in SHIFTERS if name not in (model.excluded or ())]
    return [name for name in usable if all(source in data for source in sources_of(name, data))]


def _any_label(table: Checker, column: str) -> None:
    cells = table.table.get(column, pd.Series(dtype=object)).dropna()
    numeric = pd.api.types.is_numeric_dtype(cells)
    labels = sorted(set(cells.unique() if numeric else map(str, cells.unique())))
    if len(labels) > _MOST_LABELS:
        table.problems.append(
            f"Column {column!r} has {len(labels)} values. Group them into at most {_MOST_LABELS}."
        )
    elif numeric:
        table.number(column)
    else:
        table.label(column, list({label.lower(): label for label in labels}.values()) or [""])


def _check_consumption(table: Checker) -> None:
    table.number("consumption", 1, 100_000, remedy="it is in dollars a week, and must be positive")


def check_workers(table: Checker) -> None:
    """The consumption, hours and wages of women who work. A column `works` drops the others."""
    if "works" in table:
        table.keep(np.flatnonzero(table.flag("works") == 1))
    _check_consumption(table)
    _check_hours_and_wage(table, True)


def _check_hours_and_wage(table: Checker, working: np.ndarray | bool) -> None:
    hours = table.number("hours", 0, 100, optional=True)
    wage = table.number(
        "wage", 0, 10_000, positive=True, optional=True, remedy="it is in dollars an hour"
    )
    for name in ("hours", "wage"):
        if name in table:
            complaint = "is needed for a woman who works; fill it in or drop the row"
            table.report(working & table.empty(name), name, complaint)
    idle = np.logical_not(working)
    table.report(
        working & ((hours == 0) | (hours > 99)),
        "hours",
        "must be above 0 and at most 99 of the week's 100 for a woman who works",
    )
    table.report(idle & (hours > 0), "hours", "must be empty or 0 where works is 0")
    table.report(idle & (wage > 0), "wage", "must be empty where works is 0")


def _copies(table: Checker) -> np.ndarray:
    found = np.zeros(len(table.person), bool)
    several = np.bincount(table.person)[table.person] > 1
    found[several] = pd.util.hash_pandas_object(table.table[several], index=False).duplicated()
    return found


def _order_interviews(table: Checker, needs_year: bool) -> np.ndarray:
    """Sort each household's rows by time, and return their periods."""
    period = np.zeros(len(table.person))
    if needs_year or "year" in table:
        table.time = "year"
        period = table.number("year", 1900, 2200, integer=True)
    if "quarter" in table:
        period = 4 * period + table.number("quarter", 1, 4, integer=True)
    order = np.lexsort((period, table.person))
    table.keep(order)
    if "quarter" in table and "year" in table:
        repeats = ~table.first & (np.diff(period[order], prepend=0) == 0)
        table.report(repeats, "quarter", "repeats; keep one row per household and quarter")
    elif "household" in table:  # Without full dates, only a copy of a row is surely a mistake.
        copies = _copies(table)
        table.report(copies, "household", "repeats with all else the same; keep one row")
    return period[order]


def _check_rate(table: Checker, period: np.ndarray) -> None:
    unit, most, usual = ("quarter", 0.2, 0.004) if "quarter" in table else ("year", 0.5, 0.015)
    remedy = f"it is a fraction a {unit}, such as {usual}"
    rate = pd.Series(table.number("real_rate", -most, most, remedy=remedy))
    differs = (rate - rate.groupby(period).transform("median")).abs().to_numpy() > 1e-9
    table.report(differs, "real_rate", f"must be the same for everyone in a {unit}")


def _check_column(table: Checker, name: str) -> None:
    if name in _COUNTS:
        table.number(name, *_COUNTS[name], integer=True)
    elif name == "age":
        table.number(name, 15, 100)
    elif name in ("white", "husband_employed"):
        table.flag(name)
    elif name == "husband_earnings":
        table.number(name, 0, 1e6, optional=True)
    elif name in _LABELS or table.holds_only_text(name):
        _any_label(table, name)
    else:
        table.number(name)


def _check_columns(table: Checker, needed: Sequence[str], optional: Sequence[str]) -> None:
    for name in dict.fromkeys([*needed, *(name for name in optional if name in table)]):
        if name not in table.clean:
            _check_column(table, name)
    if all(name in table.clean and name in table for name in HUSBAND):
        employed, earnings = (table.clean[name].to_numpy() for name in HUSBAND)
        complaint = "must be positive where husband_employed is 1"
        table.report((employed == 1) & ~(earnings > 0), "husband_earnings", complaint)


def _check_work(table: Checker, with_consumption: bool = True) -> None:
    works = table.flag("works")
    if with_consumption:
        _check_consumption(table)
    if not np.isnan(works).any():
        _check_hours_and_wage(table, works == 1)


def _check_first_step(table: Checker, model: LabourSupplyOptions) -> None:
    _check_work(table)
    shifters = shifters_in_use(model, table)
    needed = [source for name in shifters for source in sources_of(name, table)]
    needed += model.instruments or ["cohort", "education"]
    if model.selection:
        needed += model.excluded or HUSBAND
    _check_columns(table, needed, ["age", "elderly", "white", *_LABELS])
    if not model.instruments and not all(name in table for name in ("year", "cohort", "education")):
        table.problems.append(
            "The default instruments follow groups by cohort and education over the years. Without "
            "those columns, name your own with the option instruments."
        )
    if model.selection and not model.excluded and not all(name in table for name in HUSBAND):
        table.problems.append(
            "By default the husband's earnings and employment identify who works. Without them, "
            "name other columns with the option excluded, or set selection=False."
        )
    dropped = [name for name in SHIFTERS if name not in (*shifters, *(model.excluded or ()))]
    if model.shifters is None and dropped:
        table.notes.append(
            f"The default taste shifters {listing(dropped)} were dropped, as the data lack their "
            f"columns. That leaves {listing(shifters) or 'none'}; name others with the option shifters."
        )
    if "age" not in table:
        table.notes.append("There is no column 'age', so tastes are not allowed to vary with age.")
    if "year" in table and "quarter" not in table:
        table.notes.append("There is no column 'quarter', so the data were taken as yearly.")


def _check_moment_columns(table: Checker, with_wealth: bool = True) -> None:
    _check_columns(table, ["age"], ["cohort", "kids_0_2", *HUSBAND])
    if with_wealth and "net_worth" in table and "net_worth" not in table.clean:
        table.number("net_worth", -1e10, 1e12, optional=True)


def lacking_for(step: int, table: Checker, model: LabourSupplyOptions) -> list[str]:
    """The absent columns without which step 2 or step 3 cannot run."""
    needed = {2: ["year", "cohort", "real_rate"], 3: [] if model.moments is not None else ["age"]}
    return [name for name in needed[step] if name not in table]


def check_survey(table: Checker, model: LabourSupplyOptions) -> pd.DataFrame:
    period = _order_interviews(table, needs_year=not model.instruments)
    _check_first_step(table, model)
    first_step_runs = not table.problems
    if 2 in model.run:
        _check_columns(table, ["year", "cohort"], [])
        _check_rate(table, period)
    if 3 in model.run and model.uses_survey_moments:
        _check_moment_columns(table, model.survey_inputs)
    if 3 in model.run and model.survey_inputs:
        _check_columns(table, [], ["age", "cohort", *KIDS, "children", *HUSBAND])
        if "real_rate" in table and "year" in table and 2 not in model.run:
            _check_rate(table, period)
    if first_step_runs and table.problems:
        table.problems[-1] += (
            " Only a later step needs this: the option steps=1 (--option steps=1) would run."
        )
    return table.finish()


def check_for_moments(table: Checker) -> pd.DataFrame:
    """Only what the survey's moments need."""
    _order_interviews(table, needs_year=False)
    _check_work(table, with_consumption=False)
    _check_moment_columns(table)
    _check_columns(table, [], [*KIDS, "children"])
    return table.finish()
