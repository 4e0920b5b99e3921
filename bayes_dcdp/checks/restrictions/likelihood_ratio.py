"""`dc.lr_test`: twice the log-likelihood that a restriction costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dcdp.checks.restrictions.bootstrap import Bootstrap
from bayes_dcdp.checks.restrictions.hypothesis import Hypothesis, free_coordinates, numbers_of
from bayes_dcdp.checks.restrictions.reference import NO_GAIN
from bayes_dcdp.checks.restrictions.result import (
    HypothesisTest,
    check_estimate,
    is_likelihood_maximum,
    require_likelihood,
)
from bayes_dcdp.core.abilities import approximation_of
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import as_tensors, as_values, by_element, elements_of
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.classical.mle import SAME_MAXIMUM, estimate_problem
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.settings import entry_point

_ABSENT = {"present_bias": 1.0}  # A parameter that a model lacks is otherwise 0 in it.
_SOLVER_ERROR = 0.05  # In a person's log-likelihood, between two solvers of one model.


@entry_point
def lr_test(
    estimate: Estimate,
    restriction: Estimate | Mapping[str, Any],
    *,
    replications: int = 199,
    starts: int = 4,
    seed: int = 0,
    executor: Any = None,
) -> HypothesisTest:
    """Test a restriction by the likelihood ratio, choosing its reference distribution.

    Where no large-sample distribution applies, as for the number of types, both models are fitted
    to samples simulated from the smaller.

    Args:
        estimate: What `dc.mle` returns.
        restriction: Values, as in `{"present_bias": 1}`, or the estimate of a smaller model from
            the same data. Two estimates may come in either order.
        replications: The most simulated samples, if any are needed.
        starts: How many searches each further estimate makes.
        seed: For those samples and searches.
        executor: A Dask client or other executor for the searches; by default local cores.
    """
    check_count("replications", replications, 19)
    _check_maximum(estimate)
    if isinstance(restriction, Mapping):
        stated = Hypothesis.read(estimate, restriction)
        if len(stated.values) == _free_count(estimate):
            return _simple_test(stated, restriction)
        restricted = _restricted_estimate(estimate, restriction, starts, seed, executor)
    else:
        _check_maximum(restriction)
        restricted, estimate = sorted([estimate, restriction], key=_free_count)
        _check_comparable(restricted, estimate)
    count = _free_count(estimate) - _free_count(restricted)
    with single_blas_thread():
        hypothesis = _as_hypothesis(restricted, estimate)
    loglik = restricted.loglik
    if (
        hypothesis
        and not isinstance(restriction, Mapping)
        and _solvers_differ(restricted, estimate)
    ):
        loglik = _restricted_estimate(estimate, hypothesis.values, starts, seed, executor).loglik
    statistic = _ratio(estimate, loglik)

    with single_blas_thread():
        cause = hypothesis.irregularity() if hypothesis else "the models differ by more than values"
        limit = hypothesis.limit() if hypothesis and not cause else None
    if limit:
        p_value, reference = limit.p_value(statistic), limit.describe()
    elif estimate._problem.is_survey:
        raise InputError(
            f"This test has no large-sample distribution, since {cause}. Simulated samples cannot "
            "stand in, as they lack the weights, clusters or strata. Use dc.compare_models."
        )
    elif statistic < NO_GAIN:
        p_value, reference = 1.0, "none is needed, since the larger model fits no better"
    else:
        bootstrap = Bootstrap(restricted, estimate, starts, seed, executor)
        p_value, reference = bootstrap.p_value(statistic, replications)
        reference += f", since {cause}"
    return HypothesisTest(
        title=f"Likelihood-ratio test {f'that {hypothesis}' if hypothesis else 'of the smaller model'}",
        statistic=statistic,
        degrees_of_freedom=count,
        p_value=p_value,
        reference=reference,
    )


def _simple_test(hypothesis: Hypothesis, restriction: Mapping[str, Any]) -> HypothesisTest:
    """Of a hypothesis that leaves nothing to estimate."""
    estimate, problem = hypothesis.estimate, hypothesis.problem
    numbers = estimate.fixed | by_element(problem.parameters, restriction, strict=True)
    with single_blas_thread():
        if cause := hypothesis.irregularity():
            raise InputError(f"The test of {hypothesis} has no known distribution, since {cause}.")
        (loglik,) = problem.total_logliks([as_values(problem.parameters, numbers)])
        statistic, limit = _ratio(estimate, loglik), hypothesis.limit()
    return HypothesisTest(
        title=f"Likelihood-ratio test that {hypothesis}",
        statistic=statistic,
        degrees_of_freedom=len(hypothesis.values),
        p_value=limit.p_value(statistic),
        reference=limit.describe(),
    )


def _ratio(estimate: Estimate, loglik: float) -> float:
    """Given the restricted maximum."""
    if loglik > estimate.loglik + SAME_MAXIMUM:
        raise InputError(
            f"The smaller model fits better, with a log-likelihood of {loglik:.2f} against "
            f"{estimate.loglik:.2f}. If the larger contains it, its search missed the maximum: "
            "give dc.mle more starts. If it does not, use dc.compare_models."
        )
    return max(2 * float(estimate.loglik - loglik), 0.0)


def _restricted_estimate(
    estimate: Estimate, restriction: Mapping[str, Any], starts: int, seed: int, executor: Any
) -> Estimate:
    """On the same solver, since log-likelihoods from two would differ by their errors too."""
    problem = estimate._problem
    fixed = estimate.fixed | by_element(problem.parameters, restriction, strict=True)
    point = estimate_problem(problem, fixed, starts, seed, executor, same_solver=True)
    return Estimate._of(estimate.model, point)


def _free_count(estimate: Estimate) -> int:
    return free_coordinates(estimate).size


def _check_maximum(estimate: Any) -> None:
    check_estimate(estimate, "dc.lr_test")
    require_likelihood(estimate._problem, "dc.lr_test", "Use dc.wald_test.")
    if not is_likelihood_maximum(estimate):
        raise InputError(
            "dc.lr_test needs the maximum of the full likelihood. For this estimator use "
            "dc.wald_test or, after minimum distance, dc.distance_test."
        )


def _check_comparable(restricted: Estimate, estimate: Estimate) -> None:
    small, large = restricted._problem, estimate._problem
    shared = small.data.columns.intersection(large.data.columns)
    if (
        not small.data[shared].astype(object).equals(large.data[shared].astype(object))
        or not np.array_equal(small.counted, large.counted)
        or set(small.explains) != set(large.explains)
    ):
        raise InputError(
            "The two estimates do not explain the same observations. Fit both to the same rows "
            "and outcomes."
        )
    designs = [problem.design and problem.design.fingerprint() for problem in (small, large)]
    if designs[0] != designs[1] or not np.allclose(
        small.population.weights, large.population.weights
    ):
        raise InputError("The estimates differ in weights, clusters or strata. Give both the same.")
    if _free_count(restricted) == _free_count(estimate):
        raise InputError(
            "The two estimates have as many free parameters, so neither restricts the other. Use "
            "dc.compare_models."
        )
    for name, value in numbers_of(restricted).items():
        if name in estimate.fixed and not np.isclose(
            value, estimate.fixed[name], rtol=1e-6, atol=0
        ):
            raise InputError(
                f"The larger model holds {name} at {estimate.fixed[name]:g} and the smaller does "
                "not, so it does not contain the smaller. Hold it alike in both."
            )


def _solvers_differ(*estimates: Estimate) -> bool:
    return any(approximation_of(estimate._problem) for estimate in estimates)


def _as_hypothesis(restricted: Estimate, estimate: Estimate) -> Hypothesis | None:
    """The values at which the larger model gives each person the smaller's likelihood, if any do."""
    problem, known = estimate._problem, numbers_of(restricted)
    absent = {name: _ABSENT.get(name, 0.0) for name in free_coordinates(estimate).free}
    point, held = (
        absent | estimate.fixed | known,
        absent.keys() - known.keys() | restricted.fixed.keys(),
    )
    values = {name: point[name] for name in free_coordinates(estimate).names if name in held}
    if len(values) != _free_count(estimate) - _free_count(restricted):
        return None
    try:
        embedded = _by_person(
            problem, {name: point[name] for name in elements_of(problem.parameters)}
        )
    except InputError:  # The larger model does not allow these values.
        return None
    tolerance = _SOLVER_ERROR if _solvers_differ(restricted, estimate) else 1e-6
    same = np.allclose(embedded, _by_person(restricted._problem, known), rtol=0, atol=tolerance)
    return Hypothesis(estimate, values, restricted) if same else None


def _by_person(problem: Problem, numbers: Mapping[str, float]) -> np.ndarray:
    values = as_values(problem.parameters, numbers)
    return evaluate(problem.loglik(as_tensors(problem.parameters, values)))[0]
