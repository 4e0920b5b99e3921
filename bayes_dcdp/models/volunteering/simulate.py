"""Simulated surveys, and the statistics of the predictive check."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.summaries import cell_means, persistence, statistics
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import STATES, TYPES
from bayes_dcdp.models.volunteering.women import to_panel

_MOST_AT_ONCE = 4096


def _lives_by_cell(
    values: Values, draws: int, cell: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of women of one cell, each with the lives that they lead from 21."""
    coefficients.validate(values)
    behaviour = coefficients.behaviour(values)
    for c in np.unique(cell):
        members = np.flatnonzero(cell == c)
        for who in np.array_split(members, -(-len(members) // _MOST_AT_ONCE)):
            tiles = histories.tiles_for(len(who))
            yield who, histories.draw_lives(behaviour[[c]], draws, tiles, rng)[0]


def draw_panel(
    values: Values, draws: int, women: pd.DataFrame, rng: np.random.Generator, first_year: int = 2000,
    **survey: np.ndarray,
) -> pd.DataFrame:  # fmt: skip
    """Each woman lives her own life from 21, by the paper's hard maximum, and reports five years."""
    education, entry = women["education"].to_numpy(), women["age"].to_numpy() - at.FIRST_AGE
    shares = coefficients.women_shares(values, women)
    cell = at.TYPES * education + draw_categories(shares.T, rng.random(len(women)))
    reporting = coefficients.reporting(values)
    rows = np.empty((len(women), at.COLUMNS))
    for who, path in _lives_by_cell(values, draws, cell, rng):
        (rows[who],) = histories.draw_reports(
            reporting, path, education[who[0]], entry[None, who], rng, **survey
        )
    return to_panel(rows, women["id"].to_numpy(), first_year)


def true_panel(
    values: Values, draws: int, women: pd.DataFrame, types: np.ndarray, rng: np.random.Generator,
    first_year: int,
) -> pd.DataFrame:  # fmt: skip
    """The same five years as they truly are, with her `type` and her number of `children`."""
    education, years = women["education"].to_numpy(), np.arange(at.WINDOW)
    ages = women["age"].to_numpy()[:, None] + years
    windows = np.empty((at.FIELDS, len(women), at.WINDOW))
    for who, path in _lives_by_cell(values, draws, at.TYPES * education + types, rng):
        history = np.arange(len(who))[:, None]
        windows[:, who] = histories.by_history(path)[:, history, ages[who] - at.FIRST_AGE]
    life, age = windows.reshape(at.FIELDS, -1), ages.ravel()
    return pd.DataFrame(
        {
            "id": women["id"].to_numpy().repeat(at.WINDOW),
            "year": np.tile(first_year + years, len(women)),
            "age": age,
            "education": education.repeat(at.WINDOW),
            "type": np.array(TYPES)[types].repeat(at.WINDOW),
            "responded": 1,
            "employment": life[at.EMPLOYMENT].astype(int) + 1,
            "married": life[at.MARRIED].astype(int),
            "birth": np.where(age <= at.LAST_CONCEPTION, life[at.CONCEIVES], np.nan),
            "children": life[at.STOCK].astype(int),
            "wage": np.where(life[at.EMPLOYMENT] > 1, np.exp(life[at.WAGE]), np.nan),
            "husband_wage": np.where(life[at.MARRIED] == 1, np.exp(life[at.HUSBAND]), np.nan),
        }
    )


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
