"""`dc.distance_test`: what a restriction adds to the minimum distance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dcdp.checks.restrictions.hypothesis import Hypothesis
from bayes_dcdp.checks.restrictions.reference import Limit
from bayes_dcdp.checks.restrictions.result import (
    HypothesisTest,
    check_estimate,
    is_minimum_distance,
)
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.inference.classical.minimum_distance import (
    DistanceEstimate,
    distance_estimate,
    nearest_structure,
)
from bayes_dcdp.inference.classical.mle import SAME_MAXIMUM
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.runtime.settings import entry_point


@entry_point
def distance_test(estimate: Estimate, restriction: Mapping[str, Any]) -> HypothesisTest:
    """Test a restriction by the rise in the minimum distance, to the same reduced form.

    Args:
        estimate: What `dc.minimum_distance` returns. Its `statistics` test the structure itself.
        restriction: Values, as in `{"work_taste[child]": 0}`.
    """
    check_estimate(estimate, "dc.distance_test")
    if not is_minimum_distance(estimate):
        raise InputError("dc.distance_test takes what dc.minimum_distance returns. Use dc.lr_test.")
    if isinstance(restriction, Estimate):
        raise InputError(
            "Two runs of dc.minimum_distance may weigh different reduced forms, so their distances "
            "cannot be subtracted. Give the larger model's estimate, and the values to test."
        )
    hypothesis = Hypothesis.read(estimate, restriction)
    names, problem = list(hypothesis.values), estimate._problem
    if cause := hypothesis.irregularity():
        raise InputError(f"The test of {hypothesis} has no known distribution, since {cause}.")
    values = by_element(problem.parameters, restriction, strict=True)
    if unmatched := [name for name in names if name not in estimate.table.index]:
        raise InputError(f"The distance does not depend on {listing(unmatched)}. Use dc.lr_test.")
    point = _with_first_stages(estimate)
    restricted = nearest_structure(problem, point.stages, point.first_stages, point.fixed | values)
    statistic = restricted.statistics["distance"] - estimate.statistics["distance"]
    if statistic < -0.02:
        raise InputError(
            "The restricted distance is the shorter, so the estimate is only a local minimum. Use dc.mle."
        )
    several = np.count_nonzero(hypothesis.sides) > 1
    covariance = estimate.covariance.loc[names, names].to_numpy() if several else None
    limit, statistic = Limit(hypothesis.sides, covariance), max(statistic, 0.0)
    return HypothesisTest(
        title=f"Distance-difference test that {hypothesis}",
        statistic=statistic,
        degrees_of_freedom=len(names),
        p_value=limit.p_value(statistic),
        reference=limit.describe(),
    )


def _with_first_stages(estimate: Estimate) -> DistanceEstimate:
    """A file does not hold them, so an estimate that was loaded is made again."""
    if isinstance(estimate._point, DistanceEstimate):
        return estimate._point
    point = distance_estimate(estimate._problem, estimate.fixed)
    if abs(point.loglik - estimate.loglik) > SAME_MAXIMUM:
        raise InputError(
            "A saved estimate does not hold its reduced form, and a new search ended at another "
            "maximum. Run dc.minimum_distance with the same starts and seed, and test its result."
        )
    estimate._point = point
    return point
