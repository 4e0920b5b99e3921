"""The repeated cross-sections: their checks, controls and instruments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import InputError

COLUMNS = {
    "household": "may be interviewed more than once",
    "year": "of the interview",
    "quarter": "1 to 4",
    "works": "0 or 1, for the wife",
    "consumption": "non-durable, real dollars a week",
    "hours": "hers, a week; empty or 0 unless she works",
    "wage": "hers, real net dollars an hour; empty unless she works",
    "age": "hers",
    "cohort": "any label for her birth cohort",
    "education": "any label",
    "family_size": "people in the household",
    "kids_0_2": "children of those ages; likewise kids_3_15 and kids_16_17",
    "elderly": "members over 65; optional",
    "white": "0 or 1; optional",
    "region": "any label; optional",
    "husband_employed": "0 or 1; for the selection correction",
    "husband_earnings": "real dollars a week; for the selection correction",
    "real_rate": "the real return since last quarter, as a fraction; for step 2",
}
KIDS = ["kids_0_2", "kids_3_15", "kids_16_17"]
_MOST_LABELS = 60


def _any_label(table: Checker, column: str) -> None:
    cells = table.table.get(column, pd.Series(dtype=object)).dropna()
    numeric = pd.api.types.is_numeric_dtype(cells)
    labels = sorted(set(cells if numeric else cells.astype(str).str.strip()))
    if len(labels) > _MOST_LABELS:
        table.problems.append(
            f"Column {column!r} has {len(labels)} values. Group them into at most {_MOST_LABELS}."
        )
    elif numeric:
        table.number(column)
    else:
        table.label(column, list({label.lower(): label for label in labels}.values()) or [""])


def check_choices(table: Checker, working: np.ndarray | bool = True) -> None:
    """Consumption, hours and the wage."""
    table.number("consumption", 1, 100_000, remedy="it is in dollars a week, and must be positive")
    hours = table.number("hours", 0, 100, optional=True)
    wage = table.number(
        "wage", 0, 10_000, positive=True, optional=True, remedy="it is in dollars an hour"
    )
    for name in ("hours", "wage"):
        if name in table:
            table.report(
                working & table.table[name].isna().to_numpy(),
                name,
                "is needed for a woman who works; fill it in or drop the row",
            )
    table.report(
        working & ((hours == 0) | (hours > 99)),
        "hours",
        "must be above 0 and at most 99 of the week's 100 for a woman who works",
    )
    table.report(
        np.logical_not(working) & (hours > 0), "hours", "must be empty or 0 where works is 0"
    )
    table.report(np.logical_not(working) & (wage > 0), "wage", "must be empty where works is 0")


def check_survey(
    table: Checker, selection: bool, rates: bool, instruments: Sequence[str]
) -> pd.DataFrame:
    table.time = "year"
    period = 4 * table.number("year", 1900, 2200, integer=True) + table.number(
        "quarter", 1, 4, integer=True
    )
    order = np.lexsort((period, table.person))
    table.keep(order)
    period = period[order]
    table.report(
        ~table.first & (np.diff(period, prepend=0) == 0),
        "quarter",
        "repeats; keep one row per household and quarter",
    )
    works = table.flag("works")
    if not np.isnan(works).any():
        check_choices(table, works == 1)
    table.number("age", 15, 100)
    table.number("family_size", 1, 30, integer=True)
    for name in [*KIDS, "elderly"] if "elderly" in table else KIDS:
        table.number(name, 0, 20, integer=True)
    if "white" in table:
        table.flag("white")
    for name in ["cohort", "education", *(["region"] if "region" in table else [])]:
        _any_label(table, name)
    if selection:
        employed = table.flag("husband_employed")
        earnings = table.number("husband_earnings", 0, 1e6, optional=True)
        if "husband_earnings" in table:
            table.report(
                (employed == 1) & ~(earnings > 0),
                "husband_earnings",
                "must be positive where husband_employed is 1",
            )
    if rates:
        rate = pd.Series(
            table.number("real_rate", -0.2, 0.2, remedy="it is a fraction a quarter, such as 0.004")
        )
        table.report(
            (rate - rate.groupby(period).transform("median")).abs().to_numpy() > 1e-9,
            "real_rate",
            "must be the same for everyone in a quarter",
        )
    for name in instruments:
        table.number(name)
    return table.finish()


def period_of(data: pd.DataFrame) -> np.ndarray:
    quarters = (4 * data["year"] + data["quarter"]).to_numpy()
    return quarters - quarters.min()


def shifters(data: pd.DataFrame) -> np.ndarray:
    return np.column_stack(
        [np.log(data["family_size"]), data[KIDS].sum(axis=1) > 0, data[KIDS]]
    ).astype(float)


def dummies(labels: pd.Series | np.ndarray) -> np.ndarray:
    """Without the first."""
    codes = pd.factorize(labels, sort=True)[0]
    return (codes[:, None] == np.arange(1, codes.max() + 1)).astype(float)


def trend(values: np.ndarray, degree: int) -> np.ndarray:
    """Polynomials without a constant, scaled so that they are far from collinear."""
    return legvander(2 * (values - values.min()) / max(np.ptp(values), 1e-9) - 1, degree)[:, 1:]


def groups_of(data: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    codes, pairs = pd.factorize(pd.MultiIndex.from_frame(data[["cohort", "education"]]), sort=True)
    return codes, [f"cohort {cohort}, education {education}" for cohort, education in pairs]


def controls(data: pd.DataFrame) -> np.ndarray:
    """The five shifters come first, and then the constant."""
    parts = [
        shifters(data),
        np.ones(len(data)),
        trend(data["age"].to_numpy(), 4),
        data.filter(["elderly", "white"]),
    ]
    parts += [dummies(data[name]) for name in ("region", "quarter", "year") if name in data]
    return np.column_stack([*parts, dummies(groups_of(data)[0])]).astype(float)


def grouped_instruments(data: pd.DataFrame, degree: int) -> tuple[np.ndarray, list[str]]:
    """Each cohort and education's own trend, but for the largest group's, which the years stand for."""
    (group, names), period = groups_of(data), period_of(data)
    if len(names) < 2:
        raise InputError(
            "The instruments are trends by cohort and education, so they need at least two such groups."
        )
    others = np.delete(np.arange(len(names)), np.bincount(group).argmax())
    found = np.zeros((len(data), len(others), degree))
    for i, g in enumerate(others):
        found[group == g, i] = trend(period[group == g], degree)
    return found.reshape(len(data), -1), [
        f"the trend of {names[g]}" for g in others for _ in range(degree)
    ]
