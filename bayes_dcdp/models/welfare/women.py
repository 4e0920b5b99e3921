"""Checking the panel, and drawing a synthetic sample of first rows."""

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame

AGES = range(12, 35)
CHOICES = ["welfare", "work", "home"]
TRAITS = ["benefit_base", "benefit_per_child", "schooling"]
# Table A2: each state's annual benefit is base + per child × children.
BENEFITS = np.array([
    (2380.45, 1238.01), (2467.68, 1301.31), (2962.66, 1203.84), (2979.62, 1280.44),
    (3128.33, 1340.02), (3493.63, 1186.81), (3541.08, 1251.03), (3985.20, 1212.98),
    (4348.62, 1098.98), (4358.47, 1318.76), (4279.58, 1419.96), (4509.59, 1368.62),
    (4183.05, 1539.27), (4592.94, 1343.95), (4511.30, 1411.63), (5005.98, 1480.68),
    (4988.00, 1577.07), (5634.63, 1661.86), (5317.42, 1851.81), (6264.03, 1613.01),
])  # fmt: skip
_FIRST_AGE_WEIGHTS = np.array([47, 42, 67, 78, 51, 42, 30, 28, 20, 22, 16, 14, 10, 8, 8])


def _check_situation(table: Checker, cap: int) -> tuple[np.ndarray, np.ndarray]:
    """Children, constants, and what first rows must say of the past; the last two are returned."""
    remedy = "raise the option max_children, or top-code the column"
    children = table.number("children", 1, cap, integer=True, remedy=remedy)
    change = np.diff(children, prepend=np.nan)
    impossible = ~table.first & ((change < 0) | (change > 1))
    table.report(impossible, "children", "can only rise, by one a year at most")
    table.constant("schooling", table.number("schooling", 0, 25))
    for name in TRAITS[:2]:
        table.constant(name, table.number(name, 0, 100_000, remedy="it is in dollars a year"))
    experience = table.number("experience", 0, 30, integer=True, optional=True)
    previous = table.label("previous_choice", CHOICES, optional=True)
    for name in ("experience", "previous_choice"):
        if name in table:
            table.report(table.first & table.empty(name), name, "is needed in her first row")
    return experience, previous


def _order(table: Checker, gaps: str) -> None:
    table.order_by("age", AGES[0], AGES[-1], gaps, "the model's horizon is 34, so drop later rows")


def check_first_rows(people: pd.DataFrame, cap: int) -> pd.DataFrame:
    people = as_frame(people, "people")
    table = Checker(people.assign(id=people.get("id", np.arange(1, len(people) + 1))), "woman")
    table.report(~table.first, "id", "repeats; people needs one row per woman")
    _order(table, "error")
    _check_situation(table, cap)
    if "last_age" in table:
        table.number("last_age", AGES[0], AGES[-1], integer=True)
    return table.finish().astype({"experience": int})


def check_panel(table: Checker, cap: int, gaps: str) -> pd.DataFrame:
    """The checked rows, with experience and the previous choice filled in throughout."""
    _order(table, gaps)
    choice = table.label("choice", CHOICES)
    wage = table.number("wage", 0, 1e7, positive=True, optional=True)
    idle = np.isin(choice, [0, 2])
    table.report(~np.isnan(wage) & idle, "wage", "must be empty unless the choice is work")
    experience, previous = _check_situation(table, cap)
    first, works = table.first, (choice == 1).astype(int)
    so_far = pd.Series(works).groupby(table.person).cumsum().to_numpy() - works
    implied = experience[first][table.person] + so_far
    lagged = np.where(first, previous, np.roll(choice, 1))
    if (choice >= 0).all():
        advice = (
            "disagrees with her earlier choices; correct it, or leave it empty after her first row"
        )
        table.report(np.abs(experience - implied) > 0, "experience", advice)
        table.report((previous >= 0) & (previous != lagged), "previous_choice", advice)
    data = table.finish()
    return data.assign(experience=implied.astype(int), previous_choice=np.array(CHOICES)[lagged])


def synthetic_women(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """First rows drawn to resemble Tables 1 and A1; the paper's own are not available."""
    age = rng.choice(np.arange(16, 31), n, p=_FIRST_AGE_WEIGHTS / _FIRST_AGE_WEIGHTS.sum())
    schooling = np.round(rng.normal(np.minimum(age - 7, 11.8), 1.4))
    experience, lag = rng.binomial(np.maximum(age - 19, 0), 0.3), rng.random(n)
    idle = np.where(rng.random(n) < 0.1, "welfare", "home")
    base, per_child = BENEFITS[rng.integers(len(BENEFITS), size=n)].T
    return pd.DataFrame(
        {
            "age": age,
            "last_age": np.maximum(rng.integers(24, 35, n), age),
            "children": 1 + (rng.random(n) < 0.1),
            "experience": experience,
            "previous_choice": np.where((experience > 0) & (lag < 0.6), "work", idle),
            "schooling": np.clip(schooling, 6, np.minimum(age - 6, 16)).astype(int),
            "benefit_base": base,
            "benefit_per_child": per_child,
        }
    )
