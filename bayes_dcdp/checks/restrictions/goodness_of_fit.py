"""`dc.fit_test`: a χ² of observed against predicted shares, cell by cell.

Pearson's χ² would take a person's rows for independent, and the parameters for known. Instead let
mᵢ be person i's rows in each cell, less its predicted share of her rows in that cell's group, and
sᵢ her score. Both are measured from their means in simulated copies of her, and

    g = Σᵢ (mᵢ − B sᵢ),

where B regresses m on s in the copies. Since Cov(m, s) is how m's mean moves with the parameters,
g does not move with their error, to first order, whichever estimator gave them. The statistic is
g'Ω⁻¹g. Ω is g's covariance in the copies or, under a survey design, between the data's clusters.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_dcdp.checks.restrictions.cells import Cells, Columns, Sums
from bayes_dcdp.checks.restrictions.reference import Limit
from bayes_dcdp.checks.restrictions.result import (
    HypothesisTest,
    check_estimate,
    require_likelihood,
)
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.design import Design
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.inference.posterior.clustered import widening
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.settings import entry_point

_THIN, _THIN_IN_SURVEY = 5, 20  # Expected rows, below which a cell is pooled with others.
_ABSORBED = 0.02  # The share of a contrast's variance below which the estimates have fitted it.


@entry_point
def fit_test(
    estimate: Estimate | Fit,
    outcome: Columns = None,
    *,
    by: Columns = None,
    copies: int = 100,
    seed: int = 0,
) -> HypothesisTest:
    """Test whether the model predicts the shares of an outcome in each group of rows.

    Args:
        estimate: What `dc.mle` or `dc.minimum_distance` returns. A posterior's model is tested at
            its maximum likelihood estimate.
        outcome: One or more columns with a few values; by default the choice.
        by: The columns that make the groups: states, covariates, or any of yours that is constant
            for a person. A model's card lists any more that it offers. By default the period.
        copies: How many times the sample is simulated.
        seed: For those copies.
    """
    check_count("copies", copies, 20)
    if not isinstance(estimate, Fit):
        check_estimate(estimate, "dc.fit_test")
    problem = estimate._problem
    require_likelihood(problem, "dc.fit_test", "Use predictive_check.")
    _refuse_shared_processes(problem)
    cells = Cells.of(problem, outcome, by)
    if isinstance(estimate, Fit):
        estimate = Estimate._of(estimate.model, estimate_problem(problem, estimate.record["fixed"]))
    with single_blas_thread():
        return _test(problem, cells, Sums.of(estimate, cells, copies, seed))


def _refuse_shared_processes(problem: Problem) -> None:
    if isinstance(problem, DeclaredProblem) and (
        (problem.panel.move_shares < 1).any()
        or any(p.market not in (None, "id") for p in problem.definition.processes.values())
    ):
        raise InputError(
            "People share a process in this model, so they are not independent, and the cells "
            "have no χ². Use predictive_check."
        )


def _test(problem: Problem, cells: Cells, sums: Sums) -> HypothesisTest:
    size = int(np.prod(cells.shape))
    observed, expected = (
        table[:, :size].sum(axis=0).reshape(cells.shape) for table in (sums.observed, sums.expected)
    )
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    moments = linalg.block_diag(*(np.eye(len(row)) - row[:, None] for row in shares))
    whiten = whitener(sums.covariance[size:, size:])
    regression = moments @ sums.covariance[:size, size:] @ whiten.T @ whiten
    residuals = np.column_stack([moments, -regression])  # From the columns to mᵢ − B sᵢ.
    by_person = (sums.observed - sums.expected) @ residuals.T
    covariance = residuals @ sums.covariance @ residuals.T

    effective = problem.population.effective_size / len(problem.ids)
    least = (_THIN_IN_SURVEY if problem.is_survey else _THIN) / effective
    if_known = moments @ sums.covariance[:size, :size] @ moments.T
    contrasts = _contrasts(_pooling(expected, least), if_known, covariance)
    has_own_variance = np.diag(covariance) > _ABSORBED * np.diag(if_known)
    design = None
    if problem.is_survey:
        design = problem.design or Design.independent(len(problem.ids))
        if 2 * len(contrasts) > design.degrees_of_freedom:
            raise InputError(
                f"{design.clusters:,} clusters or people are too few to test {len(contrasts)} "
                "contrasts between cells. Choose columns with fewer values."
            )
        deviations = design.deviations(design.totals(by_person))
        covariance = deviations.T @ deviations * widening(design.degrees_of_freedom) ** 2
    else:
        covariance = covariance * (1 + 1 / sums.copies)  # The copies' mean has its own error.
    total = by_person.sum(axis=0)
    whiten = whitener(contrasts @ covariance @ contrasts.T) @ contrasts
    statistic = float(np.square(whiten @ total).sum())
    limit = Limit(np.zeros(len(whiten)), design=design)

    z = total / np.sqrt(np.where(has_own_variance, np.diag(covariance), np.nan))
    z = np.where(expected >= least, z.reshape(cells.shape), np.nan)
    return HypothesisTest(
        title=f"Test of fit of {', '.join(cells.outcomes.names)} by {', '.join(cells.groups.names)}",
        statistic=statistic,
        degrees_of_freedom=len(whiten),
        p_value=limit.p_value(statistic, wald=True),
        reference=limit.describe(wald=True),
        cells=_table(cells, observed, shares, z),
    )


def _contrasts(pooling: np.ndarray, if_known: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """[contrasts, cells] that keep some of the variance that they would have at known parameters."""
    pooled = pooling @ if_known @ pooling.T
    contrasts = whitener(pooled) @ pooling if pooled.any() else pooling[:0]
    kept, turn = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    if not (kept > _ABSORBED).any():
        raise InputError(
            "Nothing is left to test: these cells are too thin, or the estimates fit them by "
            "construction. Choose other columns for `by`."
        )
    return turn[:, kept > _ABSORBED].T @ contrasts


def _pooling(expected: np.ndarray, least: float) -> np.ndarray:
    """[pooled cells, cells]. An outcome's thin cells are pooled, and left out if that is thin too."""
    rest = expected.sum(axis=1, keepdims=True) - expected
    is_thin = np.minimum(expected, rest) < least
    pools = list(np.eye(expected.size)[~is_thin.ravel()])
    for outcome in np.eye(expected.shape[1], dtype=bool):
        members = is_thin & outcome & (expected <= rest)
        if expected[members].sum() >= least:
            pools.append(members.ravel())
    return np.reshape(pools, (-1, expected.size)).astype(float)


def _table(cells: Cells, observed: np.ndarray, shares: np.ndarray, z: np.ndarray) -> pd.DataFrame:
    rows = np.broadcast_to(observed.sum(axis=1, keepdims=True), cells.shape)
    columns = {
        "count": observed,
        "observed": observed / np.maximum(rows, 1e-300),
        "expected": shares,
        "z": z,
    }
    labels = [(*group, *outcome) for group in cells.groups for outcome in cells.outcomes]
    index = pd.MultiIndex.from_tuples(labels, names=[*cells.groups.names, *cells.outcomes.names])
    return pd.DataFrame({name: values[:, :-1].ravel() for name, values in columns.items()}, index)
