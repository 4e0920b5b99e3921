"""`dc.mle` and `dc.minimum_distance`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.arguments import check_option
from bayes_dcdp.errors import warn
from bayes_dcdp.inference.classical.estimate import TWO_STEP_METHODS, PointEstimate
from bayes_dcdp.inference.classical.minimum_distance import distance_estimate
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.runtime.settings import entry_point


@entry_point
def mle(
    model: Model,
    data: pd.DataFrame,
    *,
    fixed: Mapping[str, Any] | None = None,
    method: str = "full",
    starts: int = 4,
    seed: int = 0,
    executor: Any = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
) -> Estimate:
    """Maximise the likelihood, refining the model's grids and nodes if they would move the estimates.

    Args:
        model: A built-in model or a `DynamicModel`.
        data: A table in the model's columns.
        fixed: Values by parameter or element, as in `{"discount": 0.95, "offer[south]": 0}`.
        method: `"full"` solves the model at every trial value. `"hotz_miller"` and `"npl"` (nested
            pseudo-likelihood) begin from the data's choice frequencies instead, in one search.
        starts: How many searches; they spread over the weakly identified parameters. If they end
            at different maxima, one more starts from the highest towards each of the others.
        seed: For the starting points.
        executor: A Dask client or other executor for the searches; by default local cores.
        weights: A column of survey weights, constant for a person.
        cluster: A column, constant for a person, that groups people who may share shocks.
        strata: A column, constant for a person, of the strata in which the sample was drawn.
    """
    check_option("method", method, ["full", *TWO_STEP_METHODS])
    problem = bind_for_estimation(model, data, weights, cluster, strata, fixed)
    if method != "full":
        from bayes_dcdp.inference.classical.two_step import (
            two_step_estimate,  # It loads the engine.
        )

        return _announced(problem, two_step_estimate(problem, fixed, method))
    return _announced(problem, estimate_problem(problem, fixed, starts, seed, executor))


@entry_point
def minimum_distance(
    model: Model,
    data: pd.DataFrame,
    *,
    fixed: Mapping[str, Any] | None = None,
    starts: int = 4,
    seed: int = 0,
    executor: Any = None,
) -> Estimate:
    """The three-stage estimator, for models that have one.

    The estimates are in the column `mle`, so that `dc.compare` takes them. Standard errors come
    from the joint covariance of the first two stages, clustered by person, and `statistics` holds
    the distance test of the over-identifying restrictions. The arguments are those of `dc.mle`,
    and the searches are for the first stage's maximum.
    """
    problem = bind_for_estimation(model, data, None)
    return _announced(problem, distance_estimate(problem, fixed, starts, seed, executor))


def _announced(problem: Problem, point: PointEstimate) -> Estimate:
    for message in point.warnings:
        warn(message)
    return Estimate._of(problem.model, point)
