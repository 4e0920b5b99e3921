"""Checking the panel, and drawing a synthetic sample of first rows."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import with_ids
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.engine.panels.people import fill_constant

AGES = range(12, 35)
CHOICES = ["welfare", "work", "home"]
TRAITS = ["benefit_base", "benefit_per_child", "schooling"]
LAGS = ["on_welfare", "worked"]  # The states that stand for the previous choice.
YEARS_USED = "years_on_welfare"  # A state under a time limit.
MOST_EXPERIENCE = 30
_HORIZON = "the model's horizon is 34, so drop later rows"
# Table A2: each state's annual benefit is base + per child × children.
BENEFITS = np.array([
    (2380.45, 1238.01), (2467.68, 1301.31), (2962.66, 1203.84), (2979.62, 1280.44),
    (3128.33, 1340.02), (3493.63, 1186.81), (3541.08, 1251.03), (3985.20, 1212.98),
    (4348.62, 1098.98), (4358.47, 1318.76), (4279.58, 1419.96), (4509.59, 1368.62),
    (4183.05, 1539.27), (4592.94, 1343.95), (4511.30, 1411.63), (5005.98, 1480.68),
    (4988.00, 1577.07), (5634.63, 1661.86), (5317.42, 1851.81), (6264.03, 1613.01),
])  # fmt: skip
_FIRST_AGE_WEIGHTS = np.array([47, 42, 67, 78, 51, 42, 30, 28, 20, 22, 16, 14, 10, 8, 8])


def _as_lags(previous: np.ndarray) -> dict[str, np.ndarray]:
    """From the position of last year's choice, which is negative where it is not known."""
    return {name: np.where(previous < 0, np.nan, previous == i) for i, name in enumerate(LAGS)}


def _check_situation(table: Checker, cap: int, optional: bool) -> tuple[np.ndarray, ...]:
    """Children, experience and the previous choice, which only later rows may leave empty."""
    remedy = "raise the option max_children, or top-code the column"
    children = table.number("children", 1, cap, integer=True, optional=optional, remedy=remedy)
    fill_constant(table, "schooling", table.number("schooling", 0, 25, optional=True))
    for name in TRAITS[:2]:
        benefit = table.number(name, 0, 100_000, optional=True, remedy="it is in dollars a year")
        fill_constant(table, name, benefit)
    experience = table.number("experience", 0, MOST_EXPERIENCE, integer=True, optional=True)
    previous = table.label("previous_choice", CHOICES, optional=True)
    for name in ["children"] * optional + ["experience", "previous_choice"]:
        if name in table:
            table.report(table.first & table.empty(name), name, "is needed in her first row")
    return children, experience, previous


def first_rows(people: pd.DataFrame, cap: int, key: str | None = "id") -> pd.DataFrame:
    """A table of women, or of situations if there is no `key`, with the declared model's states."""
    people = as_frame(people, "people")
    table = Checker(with_ids(people) if key else people, "woman", key)
    table.number("age", AGES[0], AGES[-1], integer=True, remedy=_HORIZON)
    previous = _check_situation(table, cap, optional=False)[2]
    table.finish()
    lags = pd.DataFrame(_as_lags(previous), table.clean.index).reindex(range(len(people)))
    others = people.loc[:, [tidy_name(name) not in LAGS for name in people.columns]]
    return others.assign(**{name: lags[name].to_numpy() for name in LAGS})


def check_histories(table: Checker, cap: int, gaps: str) -> None:
    """Give the table the declared model's states, as far as her earlier rows tell them."""
    table.order_by("age", AGES[0], AGES[-1], gaps, _HORIZON)
    choice = table.label("choice", CHOICES, optional=gaps == "sum")
    wage = table.number("wage", 0, 1e7, positive=True, optional=True)
    idle = np.isin(choice, [0, 2])
    table.report(~np.isnan(wage) & idle, "wage", "must be empty unless the choice is work")
    children, experience, previous = _check_situation(table, cap, optional=gaps == "sum")
    years = np.where(table.first, np.nan, table.clean["age"].diff())
    born = np.diff(children, prepend=np.nan)
    impossible = ~table.first & ((born < 0) | (born > 2 * years))
    table.report(impossible, "children", "can only rise, by two a year at most")

    lagged = np.where(years == 1, np.roll(choice, 1), -1)
    worked = pd.Series(np.where(lagged < 0, np.nan, lagged == 1))
    given = ~np.isnan(experience)
    since_given = worked.mask(given, experience).groupby(np.cumsum(given)).cumsum(skipna=False)
    advice = "disagrees with her earlier choices; correct it, or leave it empty after her first row"
    table.report(np.abs(since_given.diff() - worked).to_numpy() > 0, "experience", advice)
    table.report((previous >= 0) & (lagged >= 0) & (previous != lagged), "previous_choice", advice)
    table.finish()
    previous = np.maximum(previous, lagged)
    table.clean["previous_choice"] = pd.Series(CHOICES).reindex(previous).to_numpy()
    table.table = table.table.assign(experience=since_given.to_numpy(), **_as_lags(previous))


def in_data_columns(lives: pd.DataFrame) -> pd.DataFrame:
    """Simulated lives, with the previous choice in place of the states that stand for it."""
    previous = np.select([lives[name] == 1 for name in LAGS], CHOICES[:2], CHOICES[2])
    columns = ["id", "age", "choice", "wage", "children", "experience", "previous_choice"]
    return lives.assign(previous_choice=previous).filter([*columns, *TRAITS, "type"])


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
