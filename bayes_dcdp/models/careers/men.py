"""The 1997 sample's columns, as `respy` distributes them or as `dc.datasets` tidies them."""

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.models.careers.published import SCHOOLING_AT_16

_NAMES = {"identifier": "id", "experience_school": "schooling"}
_CODES = {1: "school", 2: "home", 3: "white", 4: "blue", 5: "military"}
# Four types have many local modes. Searches begin near the patient one of this sample, and their
# spread in the discount factor takes some to the impatient one.
STARTS = {
    "white_constant": [9.2, 9.2, 9.6, 9.87],
    "white_wage": [0.0, 0.16, 0.035, 0.04, -0.008],
    "blue_constant": [9.31, 9.31, 9.73, 9.97],
    "blue_wage": [-0.015, 0.025, 0.14, 0.04, -0.0055],
    "military_constant": 8.82,
    "military_wage": [-0.005, 0.27, -0.022],
    "school": [18_400, 61_700, 69_200, 83_200],
    "college": 43_000,
    "graduate": 4000,
    "home": [18_300, 15_000, 27_000, 30_000],
    "shock_sd": [2400, 4000],
    "wage_sd": [0.08, 0.14, 0.25],
    "wage_error_sd": [0.41, 0.4, 0.25],
    "discount": 0.91,
    "type_logit": [-0.8, 1.7, -1.8, 1.8, -1.8, 2.5],
}


def renamed(data: pd.DataFrame) -> pd.DataFrame:
    present = set(map(tidy_name, data.columns))
    names = {old: new for old, new in _NAMES.items() if new not in present}
    return data.rename(columns=lambda name: names.get(tidy_name(name), name))


def checker(data: pd.DataFrame, with_types: bool) -> Checker:
    """In the model's columns. Rows at 15 only record the year before, and are left out."""
    table = Checker(renamed(as_frame(data)))
    if "age" not in table:
        return table
    age = pd.to_numeric(table.table["age"], errors="coerce").to_numpy(float)
    if (age != 15).any():
        table.keep(np.flatnonzero(age != 15))
        age = age[age != 15]
    if "choice" in table and table.table["choice"].dtype.kind in "iuf":
        table.table = table.table.assign(choice=table.table["choice"].replace(_CODES))
    if with_types and "ten_years" not in table and "schooling" in table:
        schooling = pd.to_numeric(table.table["schooling"], errors="coerce")
        at_16 = schooling.where(age == 16).groupby(table.person).transform("max")
        if not (age > 16).all():
            # A fault in schooling itself is reported under that name.
            entered = pd.Series(age == 16).groupby(table.person).transform("any").to_numpy()
            table.table = table.table.assign(ten_years=np.where(entered, at_16 >= 10, np.nan))
    return table


def entrants(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sixteen-year-olds, with schooling drawn as in the sample."""
    shares = pd.Series(SCHOOLING_AT_16) / sum(SCHOOLING_AT_16.values())
    return pd.DataFrame({"schooling": rng.choice(shares.index, count, p=shares)})


def with_ten_years(people: pd.DataFrame) -> pd.DataFrame:
    """Type shares depend on whether a man had ten years of schooling at 16."""
    people = as_frame(people, "people")
    columns = {tidy_name(name): people[name] for name in people}
    at_16 = "age" not in columns or (columns["age"] == 16).all()
    if at_16 and "schooling" in columns and "ten_years" not in columns:
        schooling = pd.to_numeric(columns["schooling"], errors="coerce")
        people["ten_years"] = (schooling >= 10).astype(int)
    return people
