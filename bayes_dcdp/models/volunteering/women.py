"""The panel: its checks, and each woman's reports as one row for the kernels."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import with_ids
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.models.volunteering.histories import ASSUMED_MINUTES
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.reports import ITEMS

COLUMNS = {
    "id": "the woman",
    "year": "five years for everyone; the first, third and fifth have interviews",
    "age": "rises with the year; 21 to 51 in the first year",
    "education": "0 for under 12 years, 1 for 12 to 15, 2 for 16 or more; constant",
    "responded": "0 or 1 in interview years; a missing row counts as 0",
    "interview_minutes": "the previous interview's length, in the last year; otherwise 0 or empty",
    "employment": "1 none, 2 volunteer, 3 part-time, 4 full-time, 5 is 3 and 2, 6 is 4 and 2",
    "married": "0 or 1, in any year",
    "birth": "0 or 1 for conceiving that year; empty after 45",
    "wage": "2005 dollars a year, if she reports paid work",
    "husband_wage": "2005 dollars a year, if she reports being married",
}
_BY_INTERVIEW = {
    "responded": at.R_RESPONDED, "interview_minutes": at.R_MINUTES, "employment": at.R_EMPLOYMENT,
    "wage": at.R_WAGE, "husband_wage": at.R_HUSBAND,
}  # fmt: skip
_BY_YEAR = {"married": at.R_MARRIED, "birth": at.R_BIRTH}
_LAST_ENTRY = at.FIRST_AGE + at.ENTRIES - 1


def _check_calendar(table: Checker) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place in the five years, and her age."""
    table.time = "year"
    table.keep(np.lexsort((table.number("year", 1900, 2200, integer=True), table.person)))
    year = table.clean["year"].to_numpy(float)
    repeated = ~table.first & (np.diff(year, prepend=np.nan) == 0)
    table.report(repeated, "year", "repeats; keep one row per woman and year")
    t = year - np.nanmin(year, initial=np.inf)
    advice = "must be within five years of the earliest; renumber each window from one year"
    table.report(t >= at.WINDOW, "year", advice)
    age = table.number("age", at.FIRST_AGE, at.LAST_AGE, integer=True)
    entry = age - t
    uneven = np.abs(entry - entry[table.first][table.person]) > 0
    table.report(uneven, "age", "must rise by one each year")
    outside = table.first & (t < at.WINDOW) & ((entry < at.FIRST_AGE) | (entry > _LAST_ENTRY))
    advice = f"must be from {at.FIRST_AGE} to {_LAST_ENTRY} in the panel's first year; drop her"
    table.report(outside, "age", advice)
    return t, age


def _check_education(table: Checker) -> np.ndarray:
    return table.number("education", 0, 2, integer=True, remedy=COLUMNS["education"])


def _check_wage(table: Checker, name: str) -> np.ndarray:
    """A misclassified woman's simulated wage is absurd by design, so only the median has limits."""
    wage = table.number(name, 0, positive=True, optional=True)
    seen = wage[wage > 0]
    if seen.size >= 20 and not 2000 < np.median(seen) < 500_000:
        table.problems.append(
            f"Column {name!r} has median {np.median(seen):.4g}; it must be in dollars a year."
        )
    return wage


def check_panel(table: Checker) -> pd.DataFrame:
    t, age = _check_calendar(table)
    table.constant("education", _check_education(table))
    interview, between = t % 2 == 0, t % 2 == 1
    responded = table.flag("responded", optional=True)
    unanswered = interview & np.isnan(responded) & ("responded" in table)
    table.report(unanswered, "responded", "must be 0 or 1 in interview years")
    table.report(between & (responded == 1), "responded", "must be empty or 0 between interviews")
    minutes = np.zeros(len(t))
    if "interview_minutes" in table:
        minutes = np.nan_to_num(table.number("interview_minutes", 0, 600, optional=True))
        early = (t < at.WINDOW - 1) & (minutes > 0)
        table.report(early, "interview_minutes", "belongs in the last year's row only")
    else:
        table.notes.append(
            "The data have no interview_minutes, so non-response does not depend on them."
        )
    employment = table.number("employment", 1, 6, integer=True, optional=True)
    married, birth = table.flag("married", optional=True), table.flag("birth", optional=True)
    late = (birth == 1) & (age > at.LAST_CONCEPTION)
    table.report(late, "birth", "must be empty after 45, when the model allows none")
    wage, his = _check_wage(table, "wage"), _check_wage(table, "husband_wage")
    unasked = between | (responded == 0)
    for name, given in [("employment", employment), ("wage", wage), ("husband_wage", his)]:
        table.report(~np.isnan(given) & unasked, name, "must be empty unless she gave an interview")
    table.report(~np.isnan(wage) & (employment < 3), "wage", "must be empty without paid work")
    single = married == 0
    table.report(~np.isnan(his) & single, "husband_wage", "must be empty where married is 0")
    data = table.finish()
    return data.assign(
        responded=data["responded"].where(interview), interview_minutes=minutes,
        birth=data["birth"].where(age <= at.LAST_CONCEPTION),
    )[list(COLUMNS)]  # fmt: skip


def to_rows(data: pd.DataFrame) -> np.ndarray:
    """[women, columns] from a checked panel."""
    person, t = pd.factorize(data["id"])[0], (data["year"] - data["year"].min()).to_numpy()
    rows = np.full((person.max() + 1, at.COLUMNS), np.nan)
    rows[:, at.R_RESPONDED : at.R_WAGE] = 0
    values = data.assign(
        employment=data["employment"] - 1,
        wage=np.log(data["wage"]),
        husband_wage=np.log(data["husband_wage"]),
    )
    for name, column in _BY_INTERVIEW.items():
        rows[person[t % 2 == 0], column + t[t % 2 == 0] // 2] = values[name].to_numpy()[t % 2 == 0]
    for name, column in _BY_YEAR.items():
        rows[person, column + t] = values[name]
    rows[person, at.R_EDUCATION] = data["education"]
    rows[person, at.R_ENTRY] = data["age"] - t - at.FIRST_AGE
    return rows


def to_panel(rows: np.ndarray, ids: np.ndarray, first_year: int = 2000) -> pd.DataFrame:
    t, columns = np.arange(at.WINDOW), {}
    for name, column in _BY_INTERVIEW.items():
        columns[name] = np.where(t % 2 == 0, rows[:, column + t // 2], np.nan).ravel()
    columns |= {name: rows[:, column + t].ravel() for name, column in _BY_YEAR.items()}
    data = pd.DataFrame(columns).assign(
        id=np.repeat(ids, at.WINDOW), year=np.tile(first_year + t, len(rows)),
        age=(at.FIRST_AGE + rows[:, [at.R_ENTRY]] + t).ravel().astype(int),
        education=np.repeat(rows[:, at.R_EDUCATION], at.WINDOW).astype(int),
        interview_minutes=np.nan_to_num(columns["interview_minutes"]), employment=columns["employment"] + 1,
        wage=np.exp(columns["wage"]), husband_wage=np.exp(columns["husband_wage"]),
    )  # fmt: skip
    return data[list(COLUMNS)]


class Sample:
    """The women's reports, grouped by education and entry age.

    Attributes:
        order, spans: What sorts the rows by group, and where each group then starts.
        sorted: The rows in that order and the spans, as the kernel `match` takes them.
        education, entry, counts: Of each group that has women.
        minutes, blanks: Interview lengths and rates of missing answers, for simulated reports.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        key = (rows[:, at.R_EDUCATION] * at.ENTRIES + rows[:, at.R_ENTRY]).astype(int)
        self.order = np.argsort(key, kind="stable")
        starts = at.ENTRIES * np.arange(3)[:, None] + np.arange(at.ENTRIES + 1)
        self.spans = np.searchsorted(key[self.order], starts)
        self.sorted = rows[self.order], self.spans
        keys, self.group, self.counts = np.unique(key, return_inverse=True, return_counts=True)
        self.education, self.entry = np.divmod(keys, at.ENTRIES)
        after = rows[rows[:, at.R_RESPONDED + 1] == 1, at.R_MINUTES + 2]
        self.minutes = after if len(after) else ASSUMED_MINUTES
        self.blanks = self._blank_rates()

    def _blank_rates(self) -> np.ndarray:
        """[items, whether she gave the interview that would have asked]."""
        rows, t = self.rows, np.arange(at.WINDOW)
        responded = rows[:, at.R_RESPONDED : at.R_MINUTES]
        work, wage, his = (rows[:, c : c + 3] for c in (at.R_EMPLOYMENT, at.R_WAGE, at.R_HUSBAND))
        married, birth = rows[:, at.R_MARRIED + t], rows[:, at.R_BIRTH + t]
        fertile = at.FIRST_AGE + rows[:, [at.R_ENTRY]] + t <= at.LAST_CONCEPTION
        wives = (married[:, ::2] == 1) & (responded == 1)
        asked = [responded == 1, work > 1, wives, np.ones_like(fertile), fertile]
        rates = np.zeros((len(ITEMS), 2))
        for item, (answers, due) in enumerate(zip([work, wage, his, married, birth], asked)):
            covering = responded[:, (t + 1) // 2] if item > 2 else responded
            for flag in (0, 1):
                pool = np.isnan(answers[due & (covering == flag)])
                rates[item, flag] = pool.sum() / max(len(pool), 1)
        return rates


def assumed_women(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """The paper does not print its sample's composition; these ages match its Tables 2 and 3."""
    return pd.DataFrame(
        {"education": rng.choice(3, n, p=[0.10, 0.58, 0.32]), "age": rng.integers(25, 52, n)}
    )


def check_first_rows(people: pd.DataFrame) -> pd.DataFrame:
    table = Checker(with_ids(as_frame(people, "people")), "woman")
    _check_education(table)
    table.number("age", at.FIRST_AGE, _LAST_ENTRY, integer=True)
    table.report(~table.first, "id", "repeats; people takes one row for each woman")
    return table.finish()
