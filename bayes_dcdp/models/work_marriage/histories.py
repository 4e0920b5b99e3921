"""Summaries of work and marriage histories, real or simulated."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.core.summaries import cell_means, persistence, statistics

LAST_AGE = 35  # Where Table 6 takes stock.


def in_data_columns(lives: pd.DataFrame) -> pd.DataFrame:
    """The simulator's one column of choices as `work` and `married`."""
    choice = lives["choice"]
    lives.insert(2, "work", choice.isin(["single_working", "married_working"]).astype(int))
    lives.insert(3, "married", choice.isin(["married_home", "married_working"]).astype(int))
    return lives.drop(columns="choice")


def _marital_history(data: pd.DataFrame) -> pd.DataFrame:
    """For each row: whether she weds or parts, and her marriages and divorces so far.

    A woman's history ends at the first year whose marital status is not seen.
    """
    unseen = data["married"].isna() | (data.groupby("id")["age"].diff() > 1)
    data = data[~unseen.groupby(data["id"]).cummax()]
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


def summarise(population: Population, data: pd.DataFrame, earnings: list[str]) -> pd.Series:
    """Choices by age and by years out of school (Table 5), and the hazards of Figures 6 and 7."""
    band = (data["age"] - data.groupby("id")["age"].transform("first")) // 5 * 5
    band = (band + 1).map(lambda year: f"{year:02d}–{year + 4:02d}").rename("years out of school")
    choice, tables = 2 * data["work"] + data["married"], {}
    for axis in (data["age"], band):
        for married, status in enumerate(["single", "married"]):
            for work, activity in enumerate(["at home", "working"]):
                chosen = (choice == 2 * work + married).where(choice.notna())
                title = f"share {status}, {activity}" + (" (Table 5)" if axis is band else "")
                tables[title] = cell_means(population, data, chosen, axis)
    history = _marital_history(data)
    never = history[history["marriages"] == 0]
    tables["hazard of first marriage"] = cell_means(population, never, never["weds"], never["age"])
    first = history[(history["marriages"] == 1) & (history["divorces"] == 0)]
    duration = first["years_married"].astype(int).rename("years married")
    tables["hazard of first divorce"] = cell_means(population, first, first["parts"], duration)
    tables |= {
        f"mean {name}": cell_means(population, data, data[name], data["age"]) for name in earnings
    }
    step = int(data.groupby("id")["age"].diff().fillna(1).mode().iloc[0])
    tables |= persistence(population, data, data["work"], data["age"], {0: "home", 1: "work"}, step)
    return statistics(tables)


def life_at_35(lives: pd.DataFrame, by: Breakdown) -> pd.DataFrame:
    """The columns of Table 6."""
    events = _marital_history(lives).assign(
        early_work=lives["work"] * (lives["age"] < LAST_AGE),
        work=lives["work"],
        married_at=lives["age"].where(lives["married"] == 1, LAST_AGE + 1),
    )
    grouped = events.groupby("id", sort=False)
    women = grouped[["weds", "parts", "early_work", "work"]].sum().reset_index()
    married, divorced = women["weds"] > 0, women["parts"] > 0
    age, weight = grouped["married_at"].min().to_numpy(), by.population.weight_of(women)
    (group,) = by.cells(women)

    def median(counts: np.ndarray) -> pd.Series:
        rows = pd.Series(group[counts]).groupby(group[counts]).indices
        ages, weights = age[counts], weight[counts]
        return pd.Series(
            {
                g: np.quantile(ages[at], 0.5, weights=weights[at], method="inverted_cdf")
                for g, at in rows.items()
            }
        )

    return pd.DataFrame(
        {
            "never married": by.mean(women, ~married),
            "never divorced, if married": by.mean(women, (~divorced).where(married)),
            "never remarried, if divorced": by.mean(women, (women["weds"] == 1).where(divorced)),
            "years worked before 35": by.mean(women, women["early_work"]),
            "years worked through 35": by.mean(women, women["work"]),
            "median age at marriage, if married": median(married.to_numpy()),
            "median age at marriage, all women": median(np.ones(len(women), dtype=bool)),
        }
    )
