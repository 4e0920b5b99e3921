"""Summaries of work and marriage histories, real or simulated."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import Population
from bayes_dcdp.core.summaries import FEWEST_PEOPLE, cell_means, persistence, statistics

CHOICE_TITLES = ["single, at home", "married, at home", "single, working", "married, working"]
BAND = 5  # The years in each of Table 5's intervals.
_SPANS = [f"{first:02d}–{first + BAND - 1:02d}" for first in range(1, 45, BAND)]


def in_data_columns(lives: pd.DataFrame) -> pd.DataFrame:
    """The simulator's one column of choices as `work` and `married`."""
    choice = lives["choice"]
    lives.insert(2, "work", choice.isin(["single_working", "married_working"]).astype(int))
    lives.insert(3, "married", choice.isin(["married_home", "married_working"]).astype(int))
    return lives.drop(columns="choice")


def _after_a_gap(data: pd.DataFrame, unseen: pd.Series) -> pd.Series:
    """Whether a woman has had a missing year, or one of these rows, by each of her rows."""
    return (unseen | (data.groupby("id")["age"].diff() > 1)).groupby(data["id"]).cummax()


def _experience(data: pd.DataFrame, years: pd.Series) -> pd.Series:
    """At the start of each year: as stated, or else counted for as long as every year is seen."""
    woman, work = data["id"], data["work"]
    stated = data.reindex(columns=["experience"])["experience"].astype(float)
    at_first = stated.mask(stated.isna() & (years == 0), 0)
    at_first = at_first.groupby(woman).transform("first", skipna=False)
    counted = at_first + work.fillna(0).groupby(woman).cumsum() - work.fillna(0)
    unseen = work.isna().groupby(woman).shift(fill_value=False)
    return stated.fillna(counted.mask(_after_a_gap(data, unseen)))


def table_5_cells(data: pd.DataFrame, first_age: pd.Series) -> pd.DataFrame:
    """For each row: the `choice`, the band of `years_out_of_school`, and the `experience_band`.

    The last is of her experience when that band of years began, and is empty if that is unknown.
    `first_age` is by id, and is her age in her first year out of school.
    """
    years = data["age"] - data["id"].map(first_age)
    band = years // BAND
    at_start = _experience(data, years).where(years % BAND == 0)
    at_start = at_start.groupby([data["id"], band]).transform("first")
    level = np.maximum(at_start - 1, 0) // BAND

    def named(numbers: pd.Series, names: Sequence[str]) -> pd.Categorical:
        return pd.Categorical.from_codes(numbers.fillna(-1).astype(int), list(names))

    return pd.DataFrame(
        {
            "choice": named(2 * data["work"] + data["married"], CHOICE_TITLES),
            "years_out_of_school": named(band, _SPANS),
            "experience_band": named(level, ["00–05", *_SPANS[1:]]),
        },
        data.index,
    )


def marital_history(data: pd.DataFrame, first_age: pd.Series) -> pd.DataFrame:
    """For each row: whether she weds or parts, and her marriages and divorces so far.

    Only women who are seen from leaving school have one, and it ends at the first year whose
    marital status is not seen.
    """
    is_late = data["age"] > data["id"].map(first_age)
    if "marriage_duration" in data:
        is_late |= data["marriage_duration"] > 0
    unseen = data["married"].isna() | (is_late & ~data["id"].duplicated())
    data = data[~_after_a_gap(data, unseen)]
    woman, married = data["id"], data["married"]
    before = married.groupby(woman).shift(fill_value=0)
    weds, parts = (married > before).astype(int), (married < before).astype(int)
    return data[["id", "age"]].assign(
        weds=weds,
        parts=parts,
        marriages=weds.groupby(woman).cumsum() - weds,
        divorces=parts.groupby(woman).cumsum() - parts,
        years_married=married.groupby(woman).cumsum() - married,
    )


def _survivor(population: Population, rows: pd.DataFrame, time: str, event: str) -> pd.Series:
    """Kaplan and Meier's share who have not had the event by the end of each time.

    `rows` are the years in which women are at risk. Each counts as at risk before her first row
    too, as one who is still in school is of marrying.
    """
    last = rows.drop_duplicates("id", keep="last")
    weight = population.weight_of(last)
    exits = pd.DataFrame({"people": 1, "all": weight, "events": weight * last[event]})
    exits = exits.groupby(last[time].astype(int)).sum()
    exits = exits.reindex(np.unique(rows[time]).astype(int), fill_value=0).rename_axis(time)
    at_risk = exits[::-1].cumsum()[::-1]
    return (1 - exits["events"] / at_risk["all"]).cumprod()[at_risk["people"] >= FEWEST_PEOPLE]


def _choice_tables(
    population: Population, rows: pd.DataFrame, cells: pd.DataFrame
) -> dict[str, pd.Series]:
    """Shares by age, and Table 5."""
    cells = cells.assign(id=rows["id"], age=rows["age"], weight=population.weight_of(rows))
    cells = cells.dropna(subset="choice")
    years, experience = "years_out_of_school", "experience_band"
    # Before the eleventh year there is only one band of experience.
    later = cells[cells[years].cat.codes >= 2]

    def totals(of: pd.DataFrame, by: list[str]) -> pd.DataFrame:
        """The weight of each choice, in the cells that hold enough people."""
        people = of.groupby(by)["id"].nunique()
        weights = of.groupby([*by, "choice"])["weight"].sum().unstack(fill_value=0.0)
        return weights.reindex(columns=CHOICE_TITLES, fill_value=0.0)[people >= FEWEST_PEOPLE]

    by_experience = totals(later, [years, experience])
    band_totals = later.dropna(subset=experience).groupby(years)["weight"].sum()
    in_band = band_totals.reindex(by_experience.index.get_level_values(years)).to_numpy()
    labels = [", ".join(cell) for cell in by_experience.index]
    by_experience.index = pd.Index(labels, name="years out of school, experience")
    tables: dict[str, pd.Series] = {}
    for suffix, table in [
        ("", totals(cells, ["age"])),
        (" (Table 5)", totals(cells, [years]).rename_axis("years out of school")),
        (", by experience", by_experience),
    ]:
        shares = table.div(table.sum(axis=1), axis=0)
        tables |= {f"share {title}{suffix}": shares[title] for title in CHOICE_TITLES}
    return tables | {"share with that experience": by_experience.sum(axis=1) / in_band}


def _marriage_tables(
    population: Population, history: pd.DataFrame, is_new: pd.Series
) -> dict[str, pd.Series]:
    """Figures 6 and 7."""
    history = history.rename(columns={"years_married": "years married"})
    never = history[history["marriages"] == 0]
    first = history[(history["marriages"] == 1) & (history["divorces"] == 0)]
    tables = {}
    for hazard, survivor, rows, time, event in [
        ("hazard of first marriage", "share never married", never, "age", "weds"),
        ("hazard of first divorce", "share still married", first, "years married", "parts"),
    ]:
        new = rows[is_new[rows.index]]
        tables[hazard] = cell_means(population, new, new[event], new[time].astype(int))
        tables[survivor] = _survivor(population, rows, time, event)
    return tables


def summarise(
    population: Population,
    data: pd.DataFrame,
    first_age: pd.Series,
    earnings: Sequence[str] = (),
    earlier: pd.DataFrame | None = None,
) -> pd.Series:
    """Choices by age, Table 5, and the hazards and survivor curves of Figures 6 and 7.

    In a forecast, the same women's `earlier` rows say where each has got to. Of the statistics,
    only the survivor curves include those years.
    """
    whole = data.assign(is_new=True)
    if earlier is not None and len(earlier):
        whole = pd.concat([earlier.assign(is_new=False), whole]).sort_values(["id", "age"])
    whole = whole.reset_index(drop=True)
    is_new = whole["is_new"]
    rows = whole[is_new]
    tables = _choice_tables(population, rows, table_5_cells(whole, first_age)[is_new])
    tables |= _marriage_tables(population, marital_history(whole, first_age), is_new)
    tables |= {
        f"mean {name}": cell_means(population, rows, rows[name], rows["age"]) for name in earnings
    }
    step = int(rows.groupby("id")["age"].diff().fillna(1).mode().iloc[0])
    tables |= persistence(population, rows, rows["work"], rows["age"], {0: "home", 1: "work"}, step)
    return statistics(tables)
