"""The paper's Tables 7, 15 to 17 and 21, beside ours at its estimates.

Its survey is not distributed. The elasticities depend only on the curvatures and on workers'
consumption, hours and wages, so they are worked out for a stand-in: hours and wages at the
percentiles of Table 6's data, and consumption as among the real couples of the model card.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import make_interp_spline

from bayes_dcdp.models.labour_supply.distribution import PERCENTILES, at_percentiles
from bayes_dcdp.models.labour_supply.elasticities import intensive
from bayes_dcdp.models.labour_supply.normalisations import STATIC, at_the_median

_WORKERS = 2**14
# Table 6's data, by percentile. The paper's sample has no one who works under 5 hours.
_HOURS = {10: 20, 25: 35, 50: 40, 75: 40, 90: 48}
_WAGES = {10: 8.16, 50: 15.05, 90: 29.23}
_FEWEST_HOURS, _WAGE_WITH_HOURS = 5, 0.33
# Of the real couples' log consumption: its mean and s.d., and its correlations with log hours and wages.
_CONSUMPTION, _CONSUMPTION_WITH = (6.43, 0.35), (0.05, 0.29)
_NOTE = "for stand-in households"
_SLACK = 0.05  # Or that share of the paper's figure, if it is over 1.

# By θ, φ and γ, and then by elasticity. Those of consumption are printed only at the quartiles.
_PRINTED: dict[tuple[str, float, float, float], dict[str, list[float]]] = {
    ("Table 7", 1.75, 0.76, 2.07): {
        "marshallian_hours": [-0.14, 0.01, 0.18, 0.39, 0.79],
        "hicksian_hours": [0.38, 0.44, 0.54, 0.69, 1.16],
        "frisch_hours": [0.80, 0.80, 0.87, 1.00, 1.92],
        "interest_hours": [0.78, 0.76, 0.81, 0.93, 1.82],
        "marshallian_consumption": [0.82, 1.05, 1.30],
        "hicksian_consumption": [0.43, 0.52, 0.61],
        "frisch_consumption": [0.04, 0.05, 0.05],
        "interest_consumption": [-1.17, -1.19, -1.20],
    },
    ("Table 21, separable", 1.75, 0.76, 0.0): {
        "frisch_hours": [0.84, 0.83, 0.90, 1.04, 1.98],
        "interest_consumption": [-1.31, -1.31, -1.31],
    },
    ("Table 21, CES", 0.83, 0.83, 3.04): {
        "marshallian_hours": [-0.24, -0.04, 0.21, 0.54, 1.11],
        "hicksian_hours": [0.48, 0.60, 0.77, 1.04, 1.62],
        "frisch_hours": [1.08, 1.16, 1.33, 1.66, np.nan],  # Our copy of the table lacks the last.
        "interest_hours": [0.83, 0.85, 0.93, 1.13, 1.89],
        "marshallian_consumption": [0.91, 1.07, 1.23],
        "hicksian_consumption": [0.63, 0.72, 0.80],
        "frisch_consumption": [0.32, 0.37, 0.42],
        "interest_consumption": [-0.59, -0.58, -0.57],
    },
}
# θ and φ, and the Marshallian and Hicksian elasticities of hours at the median.
_BY_ESTIMATOR = {
    "Table 15, GMM of the wage": (0.46, 0.61, 0.55, 1.19),
    "Table 15, GMM of leisure": (13.8, 0.17, 0.09, 0.11),
    "Table 15, GMM of consumption": (0.13, 1.38, -0.17, 0.77),
    "Table 16, Fuller of leisure": (1.84, 0.76, 0.17, 0.53),
    "Table 16, Fuller of consumption": (1.75, 0.77, 0.18, 0.54),
    "Table 17, Fuller with yearly instruments": (1.93, 0.76, 0.17, 0.51),
    "Table 17, GMM with yearly instruments": (0.08, 0.52, 1.08, 1.97),
}


def stand_in_workers() -> pd.DataFrame:
    """Each variable is a piecewise linear function of one of three correlated normals."""
    correlation = np.eye(3)
    correlation[0, 1:] = correlation[1:, 0] = _CONSUMPTION_WITH
    correlation[1, 2] = correlation[2, 1] = _WAGE_WITH_HOURS
    scores = stats.qmc.MultivariateNormalQMC(np.zeros(3), correlation, rng=0).random(_WORKERS).T

    def through(percentiles: dict[int, Any], score: np.ndarray) -> np.ndarray:
        knots = stats.norm.ppf(np.array(list(percentiles)) / 100)
        return np.exp(make_interp_spline(knots, np.log(list(percentiles.values())), k=1)(score))

    return pd.DataFrame(
        {
            "consumption": np.exp(_CONSUMPTION[0] + _CONSUMPTION[1] * scores[0]),
            "hours": through(_HOURS, scores[1]).clip(_FEWEST_HOURS, 99),
            "wage": through(_WAGES, scores[2]),
        }
    )


def static_rows(workers: pd.DataFrame | None = None) -> list[tuple[Any, ...]]:
    """As `core.summaries.targets` takes them; by default for the stand-in workers."""
    note = _NOTE if workers is None else ""
    workers = stand_in_workers() if workers is None else workers
    figures = []
    for (table, theta, phi, gamma), printed in _PRINTED.items():
        ours = at_percentiles(intensive(theta, phi, gamma, workers))
        for name, values in printed.items():
            levels = PERCENTILES if len(values) == len(PERCENTILES) else PERCENTILES[1:-1]
            for level, value in zip(levels, values):
                figures.append((f"{table}, {name}, percentile {level}", value, ours[name][level]))
    for title, (theta, phi, *printed_medians) in _BY_ESTIMATOR.items():
        medians = at_the_median(theta, phi, workers)
        for name, value in zip(STATIC, printed_medians):
            figures.append((f"{title}, {name} at its curvatures", value, medians[name]))
    return [
        (title, paper, computed, _SLACK * max(abs(paper), 1), note)
        for title, paper, computed in figures
        if not np.isnan(paper)
    ]
