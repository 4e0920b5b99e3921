"""`dc.wald_test`: the distance r'V⁻¹r of the estimates from a restriction r(θ) = 0."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.checks.restrictions.hypothesis import (
    Hypothesis,
    first_step_elements,
    free_coordinates,
    numbers_of,
)
from bayes_dcdp.checks.restrictions.reference import Limit
from bayes_dcdp.checks.restrictions.result import (
    HypothesisTest,
    check_estimate,
    is_likelihood_maximum,
)
from bayes_dcdp.core.parameters import labelled
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.settings import entry_point

Function = Callable[[dict[str, Any]], Any]
_STEP = 1e-4  # In standard errors.


@entry_point
def wald_test(estimate: Estimate, restriction: Mapping[str, Any] | Function) -> HypothesisTest:
    """Test a restriction from the estimates' covariance, with weights, clusters and first steps.

    Args:
        estimate: What `dc.mle` or `dc.minimum_distance` returns.
        restriction: Values, as in `{"present_bias": 1}`, or a function from the parameters to one
            or more numbers that are 0 under the hypothesis, as in `lambda p: p["a"] - p["b"]`.
    """
    check_estimate(estimate, "dc.wald_test")
    with single_blas_thread():
        if callable(restriction):
            title, (gaps, covariance) = "the function is 0", _linearised(estimate, restriction)
            whiten = whitener(covariance)
            limit = Limit(np.zeros(len(whiten)), design=estimate._problem.design)
        else:
            hypothesis = Hypothesis.read(estimate, restriction)
            title, gaps, limit = str(hypothesis), hypothesis.gaps, _limit(hypothesis)
            assert limit.covariance is not None
            whiten = whitener(limit.covariance)
    design = limit.design
    if design and len(gaps) >= design.degrees_of_freedom:
        raise InputError(
            f"{design.describe()} are too few to test {len(gaps)} restrictions at once. Test fewer."
        )
    statistic = float(np.square(whiten @ gaps).sum())
    return HypothesisTest(
        title=f"Wald test that {title}",
        statistic=statistic,
        degrees_of_freedom=len(limit.sides),
        p_value=limit.p_value(statistic, wald=True),
        reference=limit.describe(wald=True),
    )


def _limit(hypothesis: Hypothesis) -> Limit:
    estimate, names = hypothesis.estimate, list(hypothesis.values)
    if cause := hypothesis.irregularity():
        raise InputError(
            f"Wald's test of {hypothesis} has no known distribution, since {cause}. Fix that "
            "parameter, or use dc.lr_test, which then simulates its own."
        )
    if hypothesis.sides.any() and is_likelihood_maximum(estimate):
        return hypothesis.limit(needs_covariance=True)
    covariance = _covariance(estimate, names)
    return Limit(hypothesis.sides, covariance, design=estimate._problem.design)


def _covariance(estimate: Estimate, names: list[str]) -> np.ndarray:
    covariance = estimate.covariance.reindex(index=names, columns=names).to_numpy()
    if lacking := [name for name, variance in zip(names, np.diag(covariance)) if not variance > 0]:
        raise InputError(
            f"{listing(lacking)} has no standard error, so Wald's test cannot use it; the "
            "estimate's warnings say why. Try dc.lr_test."
        )
    return covariance


def _linearised(estimate: Estimate, function: Function) -> tuple[np.ndarray, np.ndarray]:
    """The function's values and their covariance, by the delta method."""
    parameters, point = estimate._problem.parameters, pd.Series(numbers_of(estimate))

    def at(numbers: pd.Series) -> np.ndarray:
        values = {
            n: numbers[p.elements(n)].to_numpy() if p.labels else numbers[n]
            for n, p in parameters.items()
        }
        result = np.ravel(function(labelled(parameters, values)))
        if result.dtype.kind not in "iuf" or not (result.size and np.isfinite(result).all()):
            raise InputError(
                "The function must return finite numbers that are 0 under the hypothesis, as "
                "lambda p: p['a'] - p['b'] does, and not a comparison."
            )
        return result.astype(float)

    gaps, derivatives = at(point), {}
    errors = estimate.table["mle_se"].reindex(point.index)
    for name in point.dropna().index:
        step = _STEP * (errors[name] if errors[name] > 0 else max(abs(point[name]), 1e-2) / 100)
        shift = step * (point.index == name)
        if (derivative := (at(point + shift) - at(point - shift)) / (2 * step)).any():
            derivatives[name] = derivative
    _refuse_first_steps(estimate, list(derivatives))
    names = [name for name in derivatives if name not in estimate.fixed]
    if not names:
        raise InputError("The function depends on no parameter that was estimated.")
    jacobian, covariance = (
        np.array([derivatives[name] for name in names]).T,
        _covariance(estimate, names),
    )
    variance = jacobian @ covariance @ jacobian.T
    whiten = whitener(variance)
    nearest = point.copy()
    nearest[names] -= covariance @ jacobian.T @ whiten.T @ whiten @ gaps
    _refuse_boundaries(estimate, nearest, names)
    return gaps, variance


def _refuse_first_steps(estimate: Estimate, names: list[str]) -> None:
    if early := [name for name in names if name in first_step_elements(estimate)]:
        raise InputError(
            f"{listing(early)} was estimated in a first step, and the estimate's covariance leaves "
            "it out. Estimate everything together to test it."
        )


def _refuse_boundaries(estimate: Estimate, nearest: pd.Series, names: list[str]) -> None:
    """`nearest` is the point nearest to the estimates at which the function, if linear, is 0."""
    bounds, errors = free_coordinates(estimate).bounds, estimate.table["mle_se"]
    for name in names:
        owner = name.partition("[")[0]
        parameter, limits = estimate._problem.parameters[owner], list(bounds[name])
        if parameter.ordered:
            limits += [nearest[other] for other in parameter.elements(owner) if other != name]
        if np.isclose(nearest[name], limits, rtol=0, atol=1e-3 * errors[name]).any():
            raise InputError(
                f"This hypothesis puts {name} on a boundary, where a function's test has no known "
                "distribution. State it by values, as in {'present_bias': 1} or, to make two types "
                "alike, give dc.lr_test an estimate with fewer types."
            )
