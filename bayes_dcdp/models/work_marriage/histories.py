"""Summaries of work and marriage histories, real or simulated."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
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


def outcomes(
    scenario: Scenario, rng: np.random.Generator, copies: int, by: Breakdown
) -> pd.DataFrame:
    """A policy's default outcomes: `life_at_35`, averaged over copies of the women."""
    tables = [life_at_35(lives, by) for lives in scenario.samples(rng, copies)]
    return tables[0] if copies == 1 else pd.concat(tables).groupby(level=0).mean()


def life_at_35(lives: pd.DataFrame, by: Breakdown) -> pd.DataFrame:
    """The columns of Table 6, from simulated lives, which are in order and have no gaps.

    A policy calls this several times at each draw, so it keeps to NumPy.
    """
    ids, age, work, married = (lives[name].to_numpy() for name in ("id", "age", "work", "married"))
    is_first = np.r_[True, ids[1:] != ids[:-1]]
    first = np.flatnonzero(is_first)
    change = married - np.where(is_first, 0, np.roll(married, 1))
    weddings, divorces = (np.add.reduceat(1 * (change == way), first) for way in (1, -1))
    married_at = np.minimum.reduceat(np.where(married == 1, age, LAST_AGE + 1), first)
    women = pd.DataFrame({"id": ids[first]})
    (group,), weight = by.cells(women), by.population.weight_of(women)
    groups, everyone = np.unique(group), np.ones(len(first), dtype=bool)

    def mean(values: np.ndarray, among: np.ndarray = everyone) -> np.ndarray:
        total, size = (np.bincount(group, weight * among * x)[groups] for x in (values, 1))
        return total / np.where(size > 0, size, np.nan)

    def median(among: np.ndarray) -> list[float]:
        return [
            float(np.quantile(married_at[at], 0.5, weights=weight[at], method="inverted_cdf"))
            if at.any()
            else np.nan
            for at in among & (group == groups[:, None])
        ]

    return pd.DataFrame(
        {
            "never married": mean(weddings == 0),
            "never divorced, if married": mean(divorces == 0, weddings > 0),
            "never remarried, if divorced": mean(weddings == 1, divorces > 0),
            "years worked before 35": mean(np.add.reduceat(work * (age < LAST_AGE), first)),
            "years worked through 35": mean(np.add.reduceat(work, first)),
            "median age at marriage, if married": median(weddings > 0),
            "median age at marriage, all women": median(everyone),
        },
        groups,
    )
