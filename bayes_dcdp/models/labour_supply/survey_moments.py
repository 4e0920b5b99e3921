"""Those of step 3's moments that a survey supports, with their covariance; the rest from a table.

The variance of wage growth needs a long panel, to tell lasting shocks from errors of measurement,
so it can come only from the table.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply import design, targets
from bayes_dcdp.models.labour_supply.life_cycle import survey_statistics as statistics
from bayes_dcdp.models.labour_supply.life_cycle.environment import HIS_HOURS, WEEKS_A_YEAR
from bayes_dcdp.models.labour_supply.life_cycle.survey_statistics import (
    FEWEST,
    OLDEST,
    YOUNGEST,
    Statistic,
    ages_of,
    husbands_earnings,
)
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions

MIDDLE, _LEAST_FORTUNE = 40, 0.1


def _wage_gap(data: pd.DataFrame, seen: np.ndarray, workers: np.ndarray) -> Statistic | None:
    his_wage = husbands_earnings(data) / HIS_HOURS
    hers = statistics.mean(np.log(data["wage"].to_numpy()), workers)
    his = statistics.mean(np.log(his_wage), seen & (his_wage > 0))
    if hers is None or his is None:
        return None
    gap = np.exp(hers.value - his.value)
    return Statistic(gap, gap * (hers.errors - his.errors))


def _wage_growth(
    data: pd.DataFrame, age: np.ndarray, workers: np.ndarray
) -> list[Statistic | None]:
    """From the age effects in workers' log wages; cohorts, if known, have effects of their own."""
    ages, every_age = age[workers], np.arange(YOUNGEST, OLDEST + 1)
    parts = [ages[:, None] == every_age]
    if "cohort" in data:
        parts.append(design.dummies(data["cohort"][workers]))
    log_wage = np.log(data["wage"].to_numpy()[workers])
    regression = statistics.Regression(design.side_by_side(*parts), log_wage, workers)

    def between(first: int, last: int) -> Statistic | None:
        if min((ages == first).sum(), (ages == last).sum()) < FEWEST:
            return None
        difference = (every_age == last).astype(float) - (every_age == first)
        return regression.contrast(difference / (last - first))

    return [between(YOUNGEST, MIDDLE), between(MIDDLE, OLDEST)]


def _wealth_to_income(data: pd.DataFrame, seen: np.ndarray) -> Statistic | None:
    if "net_worth" not in data:
        return None
    hers = (data["wage"] * data["hours"]).fillna(0).to_numpy()
    earnings, net_worth = WEEKS_A_YEAR * (hers + husbands_earnings(data)), data["net_worth"]
    known = seen & (earnings > 0) & net_worth.notna().to_numpy()
    wealth = statistics.quantile(net_worth.to_numpy(), known, 0.5)
    income = statistics.quantile(earnings, known, 0.5)
    # Where most report one figure, such as zero, the median has no usable standard error.
    if wealth is None or income is None or not wealth.errors.any():
        return None
    if np.quantile(np.abs(net_worth[known]), 0.99) < _LEAST_FORTUNE * income.value:
        raise InputError(
            f"Hardly any couple's net_worth is above {_LEAST_FORTUNE:.0%} of a typical year's "
            "earnings. It must be in dollars, not thousands."
        )
    ratio = wealth.value / income.value
    return Statistic(ratio, (wealth.errors - ratio * income.errors) / income.value)


def _statistics(data: pd.DataFrame) -> dict[str, Statistic]:
    (age, seen), works = ages_of(data), data["works"].to_numpy()
    workers, log_wage = seen & (works == 1), np.log(data["wage"].to_numpy())
    if workers.sum() < FEWEST:
        raise InputError(
            f"The moments are for women aged {YOUNGEST} to {OLDEST}, and only {workers.sum()} of "
            "them work in these data. Give a whole table as the option moments."
        )
    moments = {
        "hours": statistics.mean(data["hours"].to_numpy(), workers),
        "participation": statistics.mean(works, seen),
        "wage_gap": _wage_gap(data, seen, workers),
        "wealth_to_income": _wealth_to_income(data, seen),
    }
    if "kids_0_2" in data:
        with_infant = seen & (data["kids_0_2"].to_numpy() > 0)
        moments["participation_child_0_2"] = statistics.mean(works, with_infant)
    starters = workers & (age == YOUNGEST)
    if starters.any():
        squares = (log_wage - log_wage[starters].mean()) ** 2
        moments["initial_wage_variance"] = statistics.mean(squares, starters)
    growth = _wage_growth(data, age, workers)
    moments["wage_growth_under_40"], moments["wage_growth_over_40"] = growth
    return {name: moment for name, moment in moments.items() if moment is not None}


def moments_of(
    data: pd.DataFrame, table: pd.DataFrame | None, *, table_first: bool = False
) -> pd.DataFrame:
    """The moments that the survey or the table gives, with a column `source`.

    Where both give one, the survey's is used unless `table_first`. The table's errors are
    independent of the survey's.
    """
    table = targets.paper_moments()[:0] if table is None else table
    own = _statistics(data)
    if table_first:
        own = {name: moment for name, moment in own.items() if name not in set(table["moment"])}
    given = table[~table["moment"].isin(own)]
    names = [*own, *given["moment"]]
    if "hours" not in names or "participation" not in names:
        raise InputError(
            "The life cycle needs mean hours and the share who work, and one of them never varies "
            "in these data. Give it in a table, as the option moments."
        )
    blocks = [statistics.covariance(own.values(), data["household"])] if own else []
    blocks += [targets.covariance_of(given)] if len(given) else []
    order = [name for name in targets.MOMENTS if name in names]
    values = pd.Series([*(moment.value for moment in own.values()), *given["value"]], names)
    covariance = pd.DataFrame(linalg.block_diag(*blocks), names, names).loc[order, order]
    moments = targets.checked_moments(targets.as_table(values[order], covariance), complete=False)
    moments.insert(3, "source", ["survey" if name in own else "table" for name in order])
    return moments


def survey_table(model: LabourSupplyOptions, data: pd.DataFrame) -> pd.DataFrame:
    """Only `survey_moments=True` prefers the survey to the user's table, or borrows the paper's."""
    data = data if model.survey_inputs else data.drop(columns="net_worth", errors="ignore")
    if model.survey_moments:
        return moments_of(data, model.moment_table)
    own = model.moments if isinstance(model.moments, pd.DataFrame) else None
    return moments_of(data, own, table_first=True)
