"""What a classical estimator finds. `results.estimate` has what users can then do with it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.optimise import Point

TWO_STEP_METHODS = {"hotz_miller": "Hotz and Miller", "npl": "Nested pseudo-likelihood"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimated:
    """The figures, which `dc.Estimate` describes. They hold no data, and are saved as they are."""

    params: dict[str, Any]
    loglik: float
    loglik_parts: dict[str, float]
    table: pd.DataFrame
    covariance: pd.DataFrame
    maxima: pd.DataFrame
    fixed: dict[str, float]
    warnings: list[str]
    notes: list[str]
    data_hash: str
    gradients: int
    seconds: float
    people: int = 0
    rows: int = 0
    refinements: int = 0
    method: str = "full"
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    statistics: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Irregular:
    """The directions in which a maximum of the likelihood is not a peak.

    Attributes:
        boundary: Whether each coordinate is on its boundary.
        undetermined: [coordinates, directions] along which there is no standard error, each as
            long as the default priors' scales.
        design_effect: The mean ratio of the estimates' variance to the Hessian's.
    """

    likelihood: Likelihood
    best: Point
    boundary: np.ndarray
    undetermined: np.ndarray
    design_effect: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PointEstimate(Estimated):
    """Attributes:
    problem: As it was estimated: weighted, and on its final solver.
    joint_covariance: `covariance` with any first step's estimates, and with nothing left empty
        that `irregular` accounts for. By default `covariance` itself.
    """

    problem: Problem
    joint_covariance: pd.DataFrame | None = None
    irregular: Irregular | None = None
