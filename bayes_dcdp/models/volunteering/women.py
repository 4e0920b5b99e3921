"""The panel: its checks, and each woman's reports as the kernels take them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import with_ids
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.models.volunteering.kernels import layout as at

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
ANSWERS = {
    "responded": at.RESPONDED, "interview_minutes": at.MINUTES, "employment": at.EMPLOYMENT,
    "married": at.MARRIED, "birth": at.BIRTH, "wage": at.WAGE, "husband_wage": at.HUSBAND,
}  # fmt: skip
INTERVIEWS = slice(0, at.WINDOW, 2)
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


@dataclass(frozen=True)
class Sample:
    """Women's answers, as the kernels take them.

    Attributes:
        entry: Each one's first age, counted from 21.
        answers: [women, years, `layout.ANSWERS`], with employment from 0 and wages in logs.
    """

    education: np.ndarray
    entry: np.ndarray
    answers: np.ndarray

    @classmethod
    def of(cls, data: pd.DataFrame) -> "Sample":
        """From a checked panel."""
        person, t = pd.factorize(data["id"])[0], (data["year"] - data["year"].min()).to_numpy()
        answers = np.full((person.max() + 1, at.WINDOW, at.ANSWERS), np.nan)
        answers[:, INTERVIEWS, [at.RESPONDED, at.MINUTES]] = 0
        for name, column in ANSWERS.items():
            answers[person, t, column] = data[name]
        answers[..., at.EMPLOYMENT] -= 1
        answers[..., [at.WAGE, at.HUSBAND]] = np.log(answers[..., [at.WAGE, at.HUSBAND]])
        first = np.unique(person, return_index=True)[1]
        entry = data["age"].to_numpy() - t - at.FIRST_AGE
        return cls(data["education"].to_numpy(int)[first], entry[first].astype(int), answers)

    def __len__(self) -> int:
        return len(self.answers)

    def __getitem__(self, women: np.ndarray) -> "Sample":
        return Sample(self.education[women], self.entry[women], self.answers[women])

    def by_education(self) -> list[np.ndarray]:
        """The positions of the women who share their early years, in order of age."""
        order = np.argsort(self.entry, kind="stable")
        return [order[self.education[order] == level] for level in np.unique(self.education)]

    @property
    def log_density_constants(self) -> np.ndarray:
        """What turns the kernels' densities of log wages into densities of wages."""
        log_wages = self.answers[..., [at.WAGE, at.HUSBAND]]
        return -np.nansum(log_wages + 0.5 * np.log(2 * np.pi), axis=(1, 2))

    def to_panel(self, ids: np.ndarray, first_year: int) -> pd.DataFrame:
        years = np.arange(at.WINDOW)
        data = pd.DataFrame({name: self.answers[..., i].ravel() for name, i in ANSWERS.items()})
        return data.assign(
            id=np.repeat(ids, at.WINDOW),
            year=np.tile(first_year + years, len(self)),
            age=(at.FIRST_AGE + self.entry[:, None] + years).ravel(),
            education=np.repeat(self.education, at.WINDOW),
            employment=data["employment"] + 1,
            wage=np.exp(data["wage"]),
            husband_wage=np.exp(data["husband_wage"]),
        )[list(COLUMNS)]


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
