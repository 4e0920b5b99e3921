"""Tables 5, 6, 22 and 23: the moments, and statistics that no step matches, at ages 25 to 55."""

import numpy as np
import pandas as pd

from bayes_dcdp.models.labour_supply import targets
from bayes_dcdp.models.labour_supply.life_cycle import survey_statistics as statistics
from bayes_dcdp.models.labour_supply.life_cycle.environment import Inputs, Shape
from bayes_dcdp.models.labour_supply.life_cycle.households import (
    AGE,
    SEEN,
    Economy,
    Lives,
    weighted_quantiles,
)
from bayes_dcdp.models.labour_supply.life_cycle.survey_statistics import Statistic

HOUSEHOLDS = 16_384
PERCENTILES = {"hours": [10, 25, 50, 75, 90], "wage": [10, 50, 90]}
# The data columns of Tables 6 and 22, and the two shares that the paper quotes in section 5.4.
PAPERS_DATA = {
    "participation_child_3_17": 0.682, "participation_no_child": 0.755, "hours_p10": 20,
    "hours_p25": 35, "hours_p50": 40, "hours_p75": 40, "hours_p90": 48, "wage_p10": 8.16,
    "wage_p50": 15.05, "wage_p90": 29.23, "wage_hours_correlation": 0.33,
    "worked_over_80_percent": 0.53, "worked_under_20_percent": 0.09,
    "wage_growth_while_idle": -0.05,
}  # fmt: skip


def _cross_section(lives: Lives) -> dict[str, float]:
    choices, children = lives.choices, lives.by_children()
    seen = np.broadcast_to(SEEN, choices.works.shape)
    figures = {}
    for name, group in [("child_3_17", "youngest child 3 to 17"), ("no_child", "no child at home")]:
        among = seen & children[group]
        figures[f"participation_{name}"] = choices.works[among].mean() if among.any() else np.nan
    works, columns = choices.works[seen], {"hours": choices.hours[seen], "wage": choices.wage[seen]}
    for name, levels in PERCENTILES.items():
        quantiles = weighted_quantiles(columns[name], works, [level / 100 for level in levels])
        figures |= {f"{name}_p{level}": value for level, value in zip(levels, quantiles)}
    covariance = np.cov(columns["wage"], columns["hours"], aweights=works)
    figures["wage_hours_correlation"] = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    return figures


def _careers(lives: Lives) -> dict[str, float]:
    """Shares of the years from 25 to 54; and a year's change in log wages over spells at home."""
    age = AGE[:, 0]
    share = lives.worked[(age >= 25) & (age <= 54)].mean(axis=0)
    woman, year = np.nonzero((lives.worked & SEEN).T)
    returns = (np.diff(woman) == 0) & (np.diff(year) > 1)
    change = np.diff(np.log(lives.choices.wage[year, woman]))[returns]
    return {
        "worked_over_80_percent": (share > 0.8).mean(),
        "worked_under_20_percent": (share < 0.2).mean(),
        "always_worked_before_52": lives.worked[age < 52].all(axis=0).mean(),
        "wage_growth_while_idle": change.sum() / np.diff(year)[returns].sum(),
    }


def of_life_cycle(inputs: Inputs, shape: Shape, count: int = HOUSEHOLDS) -> pd.Series:
    economy = Economy(inputs, shape)
    lives = economy.live(count)
    figures = dict(zip(targets.MOMENTS, economy.moments)) | _cross_section(lives) | _careers(lives)
    return pd.Series(figures).rename_axis("statistic")


def _correlation(x: np.ndarray, y: np.ndarray, among: np.ndarray) -> Statistic | None:
    if among.sum() < statistics.FEWEST or not (np.ptp(x[among]) and np.ptp(y[among])):
        return None
    x, y = ((values - values[among].mean()) / values[among].std() for values in (x, y))
    correlation = (x * y)[among].mean()
    errors = x * y - correlation * (x**2 + y**2) / 2
    return Statistic(correlation, np.where(among, errors, 0) / among.sum())


def _of_survey(data: pd.DataFrame) -> pd.DataFrame:
    seen, works = statistics.ages_of(data)[1], data["works"].to_numpy()
    workers, children = seen & (works == 1), statistics.children_of(data)
    figures = {}
    if children is not None:
        figures["participation_no_child"] = statistics.mean(works, seen & (children == 0))
    if children is not None and "kids_0_2" in data:
        older = (children > 0) & (data["kids_0_2"].to_numpy() == 0)
        figures["participation_child_3_17"] = statistics.mean(works, seen & older)
    columns = {name: data[name].to_numpy() for name in PERCENTILES}
    for name, levels in PERCENTILES.items():
        for level in levels:
            figures[f"{name}_p{level}"] = statistics.quantile(columns[name], workers, level / 100)
    figures["wage_hours_correlation"] = _correlation(columns["wage"], columns["hours"], workers)
    return statistics.with_errors(figures.values(), data["household"]).set_axis(list(figures))


def of_data(moments: pd.DataFrame, survey: pd.DataFrame | None) -> pd.DataFrame:
    """`data` and `data_se` by statistic. The paper's moments bring its other statistics along."""
    parts = [moments.set_index("moment")[["value", "se"]].set_axis(["data", "data_se"], axis=1)]
    if survey is not None:
        parts.append(_of_survey(survey))
    elif np.array_equal(moments["value"], targets.paper_moments()["value"]):
        parts.append(pd.DataFrame({"data": PAPERS_DATA}))
    return pd.concat(parts)
