"""Simulated surveys, and the statistics of the predictive check."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.summaries import cell_means, persistence, statistics
from bayes_dcdp.models.volunteering import histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import STATES, TYPES
from bayes_dcdp.models.volunteering.women import Sample

FIRST_YEAR = 2000


def true_states(life: np.ndarray, ages: np.ndarray) -> pd.DataFrame:
    """A row for each year of [women, years, `layout.FIELDS`], in the survey's codes and units."""
    year, age = life.reshape(-1, at.FIELDS).T.astype(float), ages.ravel()
    return pd.DataFrame(
        {
            "employment": year[at.EMPLOYMENT].astype(int) + 1,
            "married": year[at.MARRIED].astype(int),
            "birth": np.where(age <= at.LAST_CONCEPTION, year[at.BIRTH], np.nan),
            "children": year[at.CHILDREN_BORN].astype(int),
            "young_children": year[at.YOUNG].astype(int),
            "older_children": year[at.OLD].astype(int),
            "wage": np.where(year[at.EMPLOYMENT] > 1, np.exp(year[at.WAGE]), np.nan),
            "husband_wage": np.where(year[at.MARRIED] == 1, np.exp(year[at.HUSBAND]), np.nan),
        }
    )


def draw_panel(
    values: Values, draws: int, women: pd.DataFrame, rng: np.random.Generator, hidden: bool
) -> pd.DataFrame:
    """Each woman lives her own life from 21, by the paper's hard maximum, and reports five years."""
    education, entry = women["education"].to_numpy(int), women["age"].to_numpy(int) - at.FIRST_AGE
    types = histories.draw_types(values, education, entry, rng)
    life = histories.draw_windows(values, draws, at.TYPES * education + types, entry, rng)
    sample = Sample(education, entry, histories.draw_answers(values, life, entry, rng))
    panel = sample.to_panel(women["id"].to_numpy(), FIRST_YEAR)
    if not hidden:
        return panel
    truth = true_states(life, panel["age"].to_numpy()).add_prefix("true_")
    return panel.assign(type=np.array(TYPES)[types].repeat(at.WINDOW)).join(truth)


def true_panel(
    values: Values, draws: int, women: pd.DataFrame, types: np.ndarray, rng: np.random.Generator,
    first_year: int,
) -> pd.DataFrame:  # fmt: skip
    """Their five years as they truly are, with each one's `type`."""
    education, entry = women["education"].to_numpy(int), women["age"].to_numpy(int) - at.FIRST_AGE
    life = histories.draw_windows(values, draws, at.TYPES * education + types, entry, rng)
    years = np.tile(np.arange(at.WINDOW), len(women))
    panel = pd.DataFrame(
        {
            "id": women["id"].to_numpy().repeat(at.WINDOW),
            "year": first_year + years,
            "age": at.FIRST_AGE + entry.repeat(at.WINDOW) + years,
            "education": education.repeat(at.WINDOW),
            "type": np.array(TYPES)[types].repeat(at.WINDOW),
            "responded": 1,
        }
    )
    return panel.join(true_states(life, panel["age"].to_numpy()))


def summarise(population: Population, data: pd.DataFrame) -> pd.Series:
    """Wages are medians, since the misclassified report absurd ones."""
    band = (data["age"] // 5 * 5).clip(upper=50)
    names: dict[Hashable, str] = dict(enumerate(STATES, 1))
    state = data["employment"].map(names).rename("state")
    giving = data["employment"].isin([2, 5, 6]).where(state.notna())
    interviews = data[state.notna()]
    work = persistence(
        population, interviews, interviews["employment"], interviews["year"], names, 2
    )
    marriage = persistence(
        population, data, data["married"], data["year"], {0: "single", 1: "married"}
    )

    def means(values: pd.Series, by: pd.Series) -> pd.Series:
        return cell_means(population, data, values, by)

    def medians(column: str, by: pd.Series) -> pd.Series:
        return data[column].groupby(by).median()[means(data[column], by).index]

    return statistics(
        {
            "share of reports": state.value_counts(normalize=True).reindex(STATES, fill_value=0),
            "transitions in two years": work["transitions"],
            "share volunteering by age": means(giving, band),
            "share volunteering by education": means(giving, data["education"]),
            "share married": means(data["married"], band),
            **{f"marriage: {title}": table for title, table in marriage.items()},
            "share conceiving": means(data["birth"], band),
            "median wage ($)": medians("wage", state),
            "median husband's wage ($)": medians("husband_wage", band),
            "share responding": means(data["responded"], data["year"]),
        }
    )
