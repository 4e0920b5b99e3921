"""Those of step 3's moments that a survey supports, with their covariance; the rest from a table.

Each estimate comes with every row's share of its error, and these are summed within households.
The variance of wage growth needs a long panel, to tell lasting shocks from errors of measurement,
and wealth is not among the columns, so those two always come from the table.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.models.labour_supply import design, instrumental, targets

YOUNGEST, MIDDLE, OLDEST = 25, 40, 55
FEWEST = 30  # Rows behind a mean.
Estimate = tuple[float, np.ndarray]


def _mean(values: np.ndarray, among: np.ndarray) -> Estimate | None:
    if among.sum() < FEWEST or np.ptp(values[among]) == 0:
        return None
    mean = values[among].mean()
    return mean, np.where(among, values - mean, 0) / among.sum()


def _wage_gap(data: pd.DataFrame, seen: np.ndarray, workers: np.ndarray) -> Estimate | None:
    """The model's husbands all work 40 hours."""
    if "husband_earnings" not in data:
        return None
    earns = (data["husband_earnings"] > 0) & (data.get("husband_employed", 1) == 1)
    hers = _mean(np.log(data["wage"].to_numpy()), workers)
    his = _mean(
        np.log(data["husband_earnings"].where(earns).to_numpy() / 40), seen & earns.to_numpy()
    )
    if hers is None or his is None:
        return None
    gap = np.exp(hers[0] - his[0])
    return gap, gap * (hers[1] - his[1])


def _wage_growth(data: pd.DataFrame, age: np.ndarray, workers: np.ndarray) -> list[Estimate | None]:
    """From the age effects in workers' log wages; cohorts, if known, have effects of their own."""
    ages, log_wage = age[workers], np.log(data["wage"].to_numpy()[workers])
    parts = [ages[:, None] == np.arange(YOUNGEST, OLDEST + 1)]
    if "cohort" in data:
        parts.append(design.dummies(data["cohort"][workers]))
    regressors = design.side_by_side(*parts)
    basis, products = instrumental.partialler(regressors), design.cross_product(regressors)
    inverse = basis.T @ basis
    coefficients = inverse @ (regressors.T @ log_wage)
    residuals = log_wage - regressors @ coefficients

    def between(first: int, last: int) -> Estimate | None:
        contrast = np.zeros(len(coefficients))
        contrast[[first - YOUNGEST, last - YOUNGEST]] = np.array([-1, 1]) / (last - first)
        tied_to_cohorts = np.abs(contrast @ inverse @ products - contrast).max() > 1e-6
        if tied_to_cohorts or min((ages == first).sum(), (ages == last).sum()) < FEWEST:
            return None
        errors = np.zeros(len(data))
        errors[workers] = regressors @ (inverse @ contrast) * residuals
        return contrast @ coefficients, errors

    return [between(YOUNGEST, MIDDLE), between(MIDDLE, OLDEST)]


def _estimates(data: pd.DataFrame) -> dict[str, Estimate]:
    age, works = np.floor(data["age"].to_numpy()), data["works"].to_numpy()
    seen = (age >= YOUNGEST) & (age <= OLDEST)
    workers, log_wage = seen & (works == 1), np.log(data["wage"].to_numpy())
    if workers.sum() < FEWEST:
        raise InputError(
            f"The moments are for women aged {YOUNGEST} to {OLDEST}, and only {workers.sum()} of "
            "them work in these data. Give a whole table as the option moments."
        )
    found = {
        "hours": _mean(data["hours"].to_numpy(), workers),
        "participation": _mean(works, seen),
        "wage_gap": _wage_gap(data, seen, workers),
    }
    if "kids_0_2" in data:
        found["participation_child_0_2"] = _mean(works, seen & (data["kids_0_2"].to_numpy() > 0))
    starters = workers & (age == YOUNGEST)
    if starters.any():
        found["initial_wage_variance"] = _mean(
            (log_wage - log_wage[starters].mean()) ** 2, starters
        )
    found["wage_growth_under_40"], found["wage_growth_over_40"] = _wage_growth(data, age, workers)
    return {name: estimate for name, estimate in found.items() if estimate is not None}


def moments_of(data: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """All nine, with a column `source`. The table's errors are independent of the survey's."""
    estimates = _estimates(data)
    rest = [name for name in targets.MOMENTS if name not in estimates]
    absent = [name for name in rest if name not in set(table["moment"])]
    if absent:
        raise InputError(
            f"This survey cannot give {listing(absent)}. Add rows for them to the option moments."
        )
    errors = np.column_stack([errors for _, errors in estimates.values()])
    sums = instrumental.sums_by(pd.factorize(data["household"])[0], errors)
    given = table[table["moment"].isin(rest)]
    names = [*estimates, *given["moment"]]
    values = pd.Series([*(value for value, _ in estimates.values()), *given["value"]], names)
    blocks = linalg.block_diag(sums.T @ sums, targets.covariance_of(given))
    covariance = pd.DataFrame(blocks, names, names).loc[targets.MOMENTS, targets.MOMENTS]
    found = targets.checked_moments(targets.as_table(values[targets.MOMENTS], covariance))
    found.insert(3, "source", ["table" if name in rest else "survey" for name in targets.MOMENTS])
    return found
