"""Simulated surveys, and the statistics of the predictive check."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import STATES
from bayes_dcdp.models.volunteering.women import to_panel

_MOST_AT_ONCE = 4096


def draw_panel(
    values: Values, draws: int, women: pd.DataFrame, rng: np.random.Generator, first_year: int = 2000,
    **survey: np.ndarray,
) -> pd.DataFrame:  # fmt: skip
    """Each woman lives her own life from 21, by the paper's hard maximum."""
    coefficients.validate(values)
    education, entry = women["education"].to_numpy(), women["age"].to_numpy() - at.FIRST_AGE
    shares = coefficients.women_shares(values, women)
    cell = at.TYPES * education + draw_categories(shares.T, rng.random(len(women)))
    behaviour, reporting = coefficients.behaviour(values), coefficients.reporting(values)
    rows = np.empty((len(women), at.COLUMNS))
    for c in np.unique(cell):
        members = np.flatnonzero(cell == c)
        for who in np.array_split(members, -(-len(members) // _MOST_AT_ONCE)):
            tiles, entries = histories.tiles_for(len(who)), entry[None, who]
            path, _ = histories.draw_lives(behaviour[[c]], draws, tiles, rng)
            (rows[who],) = histories.draw_reports(
                reporting, path, c // at.TYPES, entries, rng, **survey
            )
    return to_panel(rows, women["id"].to_numpy(), first_year)


def summarise(data: pd.DataFrame) -> pd.Series:
    """Wages are medians, since the misclassified report absurd ones."""
    band = (data["age"] // 5 * 5).clip(upper=50)
    state = data["employment"].dropna().map(lambda code: STATES[int(code) - 1]).rename("state")
    stays = (data["employment"] - data.groupby("id")["employment"].shift(-2)).dropna() == 0
    giving = data["employment"].dropna().isin([2, 5, 6])
    shares = state.value_counts(normalize=True).reindex(STATES, fill_value=0)
    return statistics(
        {
            "share of reports": shares,
            "same state two years on": stays.groupby(state).mean(),
            "share volunteering by age": giving.groupby(band).mean(),
            "share volunteering by education": giving.groupby(data["education"]).mean(),
            "share married": data["married"].groupby(band).mean(),
            "share conceiving": data["birth"].groupby(band).mean().dropna(),
            "median wage ($)": data["wage"].groupby(state).median().dropna(),
            "median husband's wage ($)": data["husband_wage"].groupby(band).median(),
            "share responding": data["responded"].groupby(data["year"]).mean().dropna(),
        }
    )
