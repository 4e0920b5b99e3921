"""`retirement` with its default options, by value iteration. It shares no code with the package."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicSpline
from scipy.special import boxcox, expit, softmax

PERIODS, FIRST_AGE, GROSS = 25, 20, 1.05
STEP = 0.02
WEALTH = STEP * np.arange(1, 7501)
MOST_SPENT = 3500  # In steps.
SHOCKS = np.linspace(-5, 5, 101)


def _retiree(params: dict[str, Any], years: int, wealth: np.ndarray) -> np.ndarray:
    discount, rho, ahead = params["discount"], params["risk_aversion"], np.arange(years)
    growth = (discount * GROSS) ** (ahead / rho)
    spent = wealth[:, None] * growth / (growth / GROSS**ahead).sum()
    return boxcox(spent, 1 - rho) @ discount**ahead


def _search(utility: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Value and consumption: the best of all whole steps, then a parabola through its neighbours."""
    padded = np.r_[later[::-1], np.full(MOST_SPENT - 1, -np.inf)]
    values = sliding_window_view(padded, MOST_SPENT)[::-1] + utility
    rows, best = np.arange(len(later)), values.argmax(axis=1)
    value, shift = values[rows, best], np.zeros(len(later))
    centre = np.clip(best, 1, np.minimum(rows, MOST_SPENT - 1) - 1)[2:]
    low, middle, high = (values[rows[2:], centre + k] for k in (-1, 0, 1))
    slope, bend = (high - low) / 2, np.minimum(high + low - 2 * middle, -1e-300)
    move = np.clip(-slope / bend, -1, 1)
    value[2:], shift[2:] = middle + slope * move + bend * move**2 / 2, centre + move - best[2:]
    return value, STEP * (best + shift + 1)


def retirement_by_search(params: dict[str, Any], states: pd.DataFrame) -> np.ndarray:
    """[states, 2]: consumption if she works, and the probability that she does."""
    rho, scale = params["risk_aversion"], params["taste_scale"]
    utility, later = boxcox(WEALTH[:MOST_SPENT], 1 - rho), np.zeros(len(WEALTH))
    found = np.empty((PERIODS, len(WEALTH), 2))
    for period in reversed(range(PERIODS)):
        if period == PERIODS - 1:
            works, spent = boxcox(WEALTH, 1 - rho), WEALTH
        else:
            works, spent = _search(utility, params["discount"] * later)
        works = works - params["disutility"]
        retires = _retiree(params, PERIODS - period, WEALTH)
        found[period] = np.column_stack([spent, expit((works - retires) / scale)])

        worth = CubicSpline(WEALTH, scale * np.logaddexp(works / scale, retires / scale))
        log_pay = np.polyval(np.asarray(params["income"])[::-1], FIRST_AGE + period)
        arrival = GROSS * (WEALTH - STEP) + np.exp(log_pay + params["income_sd"] * SHOCKS)[:, None]
        # Past the top, the option of working is taken to be worth what it is at the top.
        beyond = np.geomspace(WEALTH[-1], 100 * WEALTH[-1], 2000)
        gain = np.interp(arrival, beyond, _retiree(params, PERIODS - period, beyond)) - retires[-1]
        later = softmax(-(SHOCKS**2) / 2) @ (worth(np.minimum(arrival, WEALTH[-1])) + gain)
    return found[states["period"], np.rint(states["wealth"] / STEP).astype(int) - 1]
