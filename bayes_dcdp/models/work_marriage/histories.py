"""Summaries of work and marriage histories, real or simulated."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.summaries import statistics

LAST_AGE = 35  # Where Table 6 takes stock.


def in_data_columns(lives: pd.DataFrame) -> pd.DataFrame:
    """The simulator's one column of choices as `work` and `married`."""
    choice = lives["choice"]
    lives.insert(2, "work", choice.isin(["single_working", "married_working"]).astype(int))
    lives.insert(3, "married", choice.isin(["married_home", "married_working"]).astype(int))
    return lives.drop(columns="choice")


def _marital_history(data: pd.DataFrame) -> pd.DataFrame:
    """For each row: whether she was married last year, and marriages and divorces so far."""
    woman = data["id"]
    before = data["married"].groupby(woman).shift(fill_value=0)
    weds, parts = (data["married"] > before).astype(int), (data["married"] < before).astype(int)
    return pd.DataFrame(
        {
            "weds": weds,
            "parts": parts,
            "marriages": weds.groupby(woman).cumsum() - weds,
            "divorces": parts.groupby(woman).cumsum() - parts,
            "years_married": data["married"].groupby(woman).cumsum() - data["married"],
        }
    )


def summarise(data: pd.DataFrame, earnings: list[str]) -> pd.Series:
    """Choices by age and by years out of school (Table 5), and the hazards of Figures 6 and 7."""
    history = _marital_history(data)
    band = data.groupby("id").cumcount() // 5 * 5
    band = (band + 1).map(lambda year: f"{year:02d}–{year + 4:02d}").rename("years out of school")
    tables = {}
    for axis in (data["age"], band):
        for married, status in enumerate(["single", "married"]):
            for work, activity in enumerate(["at home", "working"]):
                chosen = (data["married"] == married) & (data["work"] == work)
                title = f"share {status}, {activity}" + (" (Table 5)" if axis is band else "")
                tables[title] = chosen.groupby(axis).mean()
    never = history["marriages"] == 0
    tables["hazard of first marriage"] = history["weds"][never].groupby(data["age"]).mean()
    first = history[(history["marriages"] == 1) & (history["divorces"] == 0)]
    duration = first["years_married"].rename("years married")
    tables["hazard of first divorce"] = first["parts"].groupby(duration).mean()
    tables |= {f"mean {name}": data[name].groupby(data["age"]).mean() for name in earnings}
    return statistics(tables)


def life_at_35(lives: pd.DataFrame) -> dict[str, float]:
    """The columns of Table 6."""
    history = _marital_history(lives)
    woman = lives["id"]
    marriages, divorces = (history[event].groupby(woman).sum() for event in ("weds", "parts"))
    first_marriage = lives["age"].where(lives["married"] == 1, np.inf).groupby(woman).min()
    return {
        "never married": (marriages == 0).mean(),
        "never divorced, if married": (divorces[marriages > 0] == 0).mean(),
        "never remarried, if divorced": (marriages[divorces > 0] == 1).mean(),
        "years worked before 35": lives["work"][lives["age"] < LAST_AGE].sum() / len(marriages),
        "years worked through 35": lives["work"].sum() / len(marriages),
        "median age at marriage, if married": first_marriage[marriages > 0].median(),
        "median age at marriage, all women": min(first_marriage.median(), LAST_AGE + 1),
    }
