"""Whether the model reproduces each family of statistics, such as one share in every period.

A family's discrepancy is D = Σ z² over its cells, where z is a cell's distance from the simulated
copies' mean in their standard deviations. The cells are correlated, so the data's D is judged against
the copies' own, through the scaled χ² with their mean and variance (Satterthwaite's approximation).
"""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_dcdp.errors import Finding, listing
from bayes_dcdp.results.result import Result

LEVEL = 0.002  # Shared among the families. Low, since D's tail is heavier than the χ²'s.
FEWEST_COPIES = 20
_TOPIC, _TOGETHER = "Fit to the data", "all of them together"


def misfit(fit: Result) -> Finding:
    table, simulated = fit.predictive_check(), fit._predictive_dataset()["simulated"].to_numpy()
    simulated = simulated[np.isfinite(simulated).any(axis=1)]
    usable = table["observed"].notna() & (np.isfinite(simulated).sum(axis=0) >= FEWEST_COPIES)
    if not usable.any():
        verdict = "Too few statistics could be simulated to judge the fit."
        return Finding(_TOPIC, False, verdict, "Compare fit.predict() with the data yourself.")
    table = table[usable]
    verdict = f"{table['outside'].sum()} of {len(table)} statistics lie outside their 90% intervals"
    if not (missed := missed_families(table["observed"], simulated[:, usable])):
        return Finding(_TOPIC, True, f"{verdict}, and no family of them is clearly missed.")
    return Finding(
        _TOPIC,
        False,
        f"{verdict}. The model clearly misses {listing(missed)}.",
        "Its intervals are then too confident, and its policies may be wrong. Add what it lacks, "
        "such as types or a cost of switching if it misses transitions, or show the misfit.",
    )


def missed_families(observed: pd.Series, simulated: np.ndarray) -> list[str]:
    """The worst first. `simulated` is [copies, cells], and `observed` is as `summarise` gives it."""
    values = np.vstack([observed, simulated])
    families = observed.groupby(level=["statistic", "axis"], sort=False).indices
    discrepancies = {
        f"'{statistic}' by {axis}": _discrepancy(values[:, cells])
        for (statistic, axis), cells in families.items()
    }
    discrepancies[_TOGETHER] = np.sum(list(discrepancies.values()), axis=0)
    log_p = pd.Series({name: _log_p_value(d[0], d[1:]) for name, d in discrepancies.items()})
    missed = list(log_p[log_p < np.log(LEVEL / len(log_p))].sort_values().index)
    return [name for name in missed if name != _TOGETHER] or missed


def _discrepancy(values: np.ndarray) -> np.ndarray:
    """D for each row of [the data and then the copies, cells]."""
    copies = pd.DataFrame(values[1:])
    centre, scale = copies.mean(), copies.std()
    # A rare event is absent from most copies, and its s.d. would make one occurrence look absurd.
    is_rare = copies.eq(copies.median()).sum() > copies.count() / 2
    scale = scale.mask(is_rare, np.maximum(copies.max() - copies.min(), scale.max()))
    varies = scale > 1e-9 * centre.abs()
    return ((pd.DataFrame(values) - centre) / scale.where(varies)).pow(2).sum(axis=1).to_numpy()


def _log_p_value(observed: float, copies: np.ndarray) -> float:
    if observed <= copies.max() or not copies.var() > 0:
        return 0.0
    scale = copies.var() / (2 * copies.mean())
    return float(stats.chi2.logsf(observed / scale, copies.mean() / scale))
