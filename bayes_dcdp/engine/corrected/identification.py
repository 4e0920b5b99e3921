"""Refusing to estimate a covariance of shocks that the choices cannot tell.

Choices depend only on differences between values, relative to the s.d. of the differences between
shocks. So unless wages set the scale, some of the covariance's parameters may be traded against
others with no change in any probability. Their scores are then combinations of the others' scores.
"""

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.base import Problem
from bayes_dcdp.engine.corrected.correction import Differences, Vector
from bayes_dcdp.errors import InputError

# The share of a score's length that the others must leave unexplained. It allows for the finer
# solver's error, which leaves a little where there should be none.
_LEAST_OWN_SHARE = 2e-3


def check_scale(
    problem: Problem, covariance: Vector, search: Search, mode: pd.Series, sd: pd.Series
) -> None:
    """`problem` is on the finer solver."""
    of_shocks = Differences(problem.parameters, covariance, search).moving
    if not of_shocks:
        return
    loglik = Differences(problem.parameters, problem.loglik, search)
    # Along a flat direction the s.d. is the prior's, so the steps must be a small share of it.
    scores = pd.DataFrame(loglik.around(mode, sd / 100)[1].T, columns=loglik.moving)
    if not np.isfinite(scores).all(axis=None):
        return
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    redundant = [name for name in of_shocks if _own_share(scores, name) < _LEAST_OWN_SHARE]
    if redundant:
        raise InputError(
            f"The data cannot tell {', '.join(redundant)} from the other parameters. Only "
            "differences between shocks matter, and nothing sets the scale of utility unless wages "
            "are seen and enter it with a known coefficient. Hold as many as that takes with "
            "`fixed`: without wages, every s.d. at 1 and, with two choices, the correlation at 0."
        )


def _own_share(scores: pd.DataFrame, name: str) -> float:
    own, others = scores[name].to_numpy(), scores.drop(columns=name).to_numpy()
    return float(np.linalg.norm(own - others @ np.linalg.lstsq(others, own, rcond=1e-6)[0]))
