"""How the elasticities differ between households: the paper's Table 7 and Figure 3.

Each summary takes a table from `elasticities.intensive`, with a row for each working woman, and
gives a row for each point of the distribution and a column for each elasticity.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_dcdp.errors import InputError

PERCENTILES, BAND = (10, 25, 50, 75, 90), 5
FEWEST_HOUSEHOLDS = 100  # Five in a band.
AXES = ("percentile", "hours", "wage")
_CURVE_POINTS, _CURVE_RANGE = 25, (0.02, 0.98)
Summary = Callable[[pd.DataFrame], pd.DataFrame]


def at_percentiles(elasticities: pd.DataFrame) -> pd.DataFrame:
    """Means within five-point bands around percentiles of the Marshallian elasticity.

    For the elasticities of hours, households are ranked by the Marshallian one of hours, and for
    those of consumption by the Marshallian one of consumption.
    """
    ranks = 100 * (np.arange(len(elasticities)) + 0.5) / len(elasticities)
    in_band = np.abs(ranks - np.array(PERCENTILES)[:, None]) <= BAND / 2
    means = {}
    for outcome in ("hours", "consumption"):
        order = np.argsort(elasticities[f"marshallian_{outcome}"].to_numpy())
        bands = [order[members] for members in in_band]
        for name, column in elasticities.filter(like=f"_{outcome}").items():
            means[name] = [column.to_numpy()[band].mean() for band in bands]
    return pd.DataFrame(means, pd.Index(PERCENTILES, name="percentile"))


def _local_linear_weights(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """W, such that W y is the local linear regression of y on x at these points.

    The kernel is normal, with Silverman's bandwidth. Hours are often reported in fives, so it is
    widened where it would not reach two distinct values of x.
    """
    distinct = np.unique(x)
    second_nearest = np.partition(np.abs(distinct - points[:, None]), 1, axis=1)[:, 1:2]
    bandwidth = np.maximum(1.06 * x.std() * len(x) ** -0.2, second_nearest / 2)
    distance = x - points[:, None]
    kernel = np.exp(-0.5 * (distance / bandwidth) ** 2)
    first, second = ((kernel * distance**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights = kernel * (second - first * distance)
    return weights / weights.sum(axis=1, keepdims=True)


def _along(column: pd.Series) -> Summary:
    """Smoothed means from the 2nd to the 98th percentile of hours, or of log wages."""
    low, high = column.quantile(_CURVE_RANGE)
    if low == high:
        raise InputError(f"These households do not differ in {column.name}, so there is no curve.")
    spacing, scale = (np.geomspace, np.log) if column.name == "wage" else (np.linspace, np.asarray)
    points = np.unique(spacing(low, high, _CURVE_POINTS).round(2).clip(0.01))
    weights = _local_linear_weights(scale(column.to_numpy()), scale(points))

    def smoothed(elasticities: pd.DataFrame) -> pd.DataFrame:
        index = pd.Index(points, name=column.name)
        return pd.DataFrame(weights @ elasticities.to_numpy(), index, elasticities.columns)

    return smoothed


def summary_by(axis: str, households: pd.DataFrame) -> Summary:
    if len(households) < FEWEST_HOUSEHOLDS:
        raise InputError(
            f"A distribution needs at least {FEWEST_HOUSEHOLDS} women who work, and there are "
            f"{len(households)}. For each one's own elasticities, use model.elasticities."
        )
    return at_percentiles if axis == "percentile" else _along(households[axis])
