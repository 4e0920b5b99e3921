"""The MRS equation under each estimator and dependent variable: the paper's Tables 15 to 17."""

import numpy as np
import pandas as pd

from bayes_dcdp.models.labour_supply.distribution import at_percentiles
from bayes_dcdp.models.labour_supply.elasticities import intensive
from bayes_dcdp.models.labour_supply.mrs import Mrs
from bayes_dcdp.models.labour_supply.options import DEPENDENT

STATIC = ["marshallian_hours", "hicksian_hours"]


def at_the_median(theta: float, phi: float, workers: pd.DataFrame) -> pd.Series:
    """Static elasticities of hours. There are none unless both curvatures are positive."""
    if min(theta, phi) <= 0:
        return pd.Series(np.nan, STATIC)
    return at_percentiles(intensive(theta, phi, 0.0, workers)).loc[50, STATIC]


def comparison(mrs: Mrs, workers: pd.DataFrame) -> pd.DataFrame:
    """`mrs` must have been built for GMM, and then serves every estimator."""
    free, rows = mrs.curvatures, {}
    for estimator in ("fuller", "liml", "2sls", "gmm"):
        for dependent in DEPENDENT:
            estimates, covariance = mrs.estimate({}, free, estimator, dependent)
            row: dict[str, float] = {}
            for name, estimate, variance in zip(free, estimates, np.diag(covariance)):
                row |= {name: estimate, f"{name}_se": np.sqrt(variance)}
            elasticities = at_the_median(estimates[0], estimates[-1], workers)
            rows[estimator, dependent] = row | elasticities.to_dict()
    return pd.DataFrame(rows).T.rename_axis(["estimator", "dependent"])
