"""`dc.fit_test`: a χ² of observed against predicted shares, cell by cell.

Pearson's χ² would take a person's rows for independent, and the parameters for known. Instead let
mᵢ be person i's rows in each cell, less its predicted share of her rows in that cell's group, and
sᵢ her score. Both are measured from their means in simulated copies of her, and

    g = Σᵢ (mᵢ − B sᵢ),

where B regresses m on s in the copies. Since Cov(m, s) is how m's mean moves with the parameters,
g does not move with their error, to first order, whichever estimator gave them. The statistic is
g'Ω⁻¹g. Ω is g's covariance in the copies or, under a survey design, between the data's clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_dcdp.checks.restrictions.hypothesis import (
    first_step_elements,
    free_coordinates,
    numbers_of,
)
from bayes_dcdp.checks.restrictions.reference import Limit
from bayes_dcdp.checks.restrictions.result import (
    HypothesisTest,
    check_estimate,
    require_likelihood,
)
from bayes_dcdp.core.abilities import HasFirstStep
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.design import Design
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.clustered import widening
from bayes_dcdp.inference.posterior.copies import simulated_copies, stacked
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.settings import entry_point

MOST_CELLS = 300
_THIN, _THIN_IN_SURVEY = 5, 20  # Expected rows, below which a cell is pooled with others.
_ABSORBED = 0.02  # The share of a contrast's variance below which the estimates have fitted it.

Columns = str | Sequence[str] | None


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
            for a person. By default the period.
        copies: How many times the sample is simulated.
        seed: For those copies.
    """
    check_count("copies", copies, 20)
    if not isinstance(estimate, Fit):
        check_estimate(estimate, "dc.fit_test")
    problem = estimate._problem
    require_likelihood(problem, "dc.fit_test", "Use predictive_check.")
    _refuse_shared_processes(problem)
    cells = _Cells.of(problem, outcome, by)
    if isinstance(estimate, Fit):
        estimate = Estimate._of(estimate.model, estimate_problem(problem, estimate.record["fixed"]))
    with single_blas_thread():
        return _test(problem, cells, _Sums.of(estimate, cells, copies, seed))


def _refuse_shared_processes(problem: Problem) -> None:
    if isinstance(problem, DeclaredProblem) and (
        (problem.panel.move_shares < 1).any()
        or any(p.market not in (None, "id") for p in problem.definition.processes.values())
    ):
        raise InputError(
            "People share a process in this model, so they are not independent, and the cells "
            "have no χ². Use predictive_check."
        )


@dataclass(frozen=True)
class _Cells:
    """Cell g × (outcomes + 1) + a holds group g's rows with outcome a, or last any that the data lack."""

    problem: Problem
    groups: pd.MultiIndex
    outcomes: pd.MultiIndex

    @classmethod
    def of(cls, problem: Problem, outcome: Columns, by: Columns) -> "_Cells":
        if outcome is None and isinstance(problem, DeclaredProblem):
            outcome = (
                problem.definition.choice if problem.definition.choice in problem.data else None
            )
        if not outcome:
            raise InputError(
                "Name the column or columns whose shares to test, as in outcome='work'."
            )
        rows = _rows(problem, stacked(problem, [problem.data]))
        spelt = {tidy_name(name): name for name in rows}

        def levels(given: Columns) -> pd.MultiIndex:
            names = [given] if isinstance(given, str) else list(given or ["rows"])
            for name in names:
                if tidy_name(name) not in spelt:
                    raise unknown("column", name, rows.columns.drop("rows"))
            table = rows[[spelt[tidy_name(name)] for name in names]].dropna().drop_duplicates()
            return pd.MultiIndex.from_frame(table).sort_values()

        cells = cls(problem, levels(problem.period_column if by is None else by), levels(outcome))
        if len(cells.groups) * len(cells.outcomes) > MOST_CELLS:
            raise InputError(
                f"{len(cells.groups):,} groups by {len(cells.outcomes):,} outcomes make over "
                f"{MOST_CELLS} cells. Choose columns with fewer values."
            )
        return cells

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), len(self.outcomes) + 1

    def counts(self, together: Problem) -> np.ndarray:
        """[its people, cells], weighted."""
        rows = _rows(self.problem, together).dropna(subset=self.outcomes.names)
        group, outcome = (
            levels.get_indexer(pd.MultiIndex.from_frame(rows[levels.names]))
            for levels in (self.groups, self.outcomes)
        )
        counts = np.zeros((len(together.ids), *self.shape))
        np.add.at(counts, (together.ids.get_indexer(rows["id"]), group, outcome), group >= 0)
        weights = (
            1 if together.survey_weights is None else together.survey_weights.to_numpy()[:, None]
        )
        return counts.reshape(len(counts), -1) * weights


def _rows(problem: Problem, together: Problem) -> pd.DataFrame:
    """The rows of stacked copies that count, with the user's other columns."""
    rows = together.data[together.counted].assign(rows="all")
    if problem.traits is None:
        return rows
    traits = problem.traits.reindex(problem.ids).iloc[rows["id"] % len(problem.ids)]
    return rows.assign(**{str(n): traits[n].to_numpy() for n in traits if n not in rows})


@dataclass(frozen=True)
class _Sums:
    """Of each person's weighted counts by cell, followed by her weighted scores.

    Attributes:
        observed: [people, columns].
        expected: The same, on average over her copies.
        covariance: Σᵢ Cov(hers) / wᵢ in the copies.
        copies: How many.
    """

    observed: np.ndarray
    expected: np.ndarray
    covariance: np.ndarray
    copies: int

    @classmethod
    def of(cls, estimate: Estimate, cells: _Cells, copies: int, seed: int) -> "_Sums":
        problem, space = cells.problem, free_coordinates(estimate)
        people, roots = len(problem.ids), np.sqrt(problem.population.weights.to_numpy())[:, None]
        # An estimate may lie on a bound, to the last digit.
        x = np.nan_to_num(space.unconstrain(numbers_of(estimate)), posinf=15, neginf=-15)
        steps = np.diag(space.default_start()[1])
        first = (
            problem.first_step()
            if isinstance(problem, HasFirstStep) and first_step_elements(estimate)
            else None
        )

        def measured(together: Problem, count: int) -> np.ndarray:
            """[copies, people, columns]."""
            scores = optimise.jacobian(Likelihood(together, space).pointwise, x, steps, 1e-5)
            columns = [cells.counts(together), scores]
            if first and isinstance(together, HasFirstStep) and (own := together.first_step()):
                # Its scores at the data's estimate, in the units of their effect on that.
                share = together.population.weights.to_numpy()[:, None] / people
                columns.append(count * own.influence + share * (own.estimate - first.estimate))
            table = np.zeros((count * people, sum(part.shape[1] for part in columns)))
            table[together.ids] = np.column_stack(columns)
            return table.reshape(count, people, -1)

        observed = measured(stacked(problem, [problem.data]), 1)[0]
        total, squares = np.zeros_like(observed), np.zeros((observed.shape[1],) * 2)
        values = as_values(problem.parameters, estimate.params)
        for batch in simulated_copies(problem, values, copies, seed):
            table = measured(*batch)
            total += table.sum(axis=0)
            flat = (table / roots).reshape(-1, table.shape[2])
            squares += flat.T @ flat
        mean = total / copies
        covariance = (squares - copies * (mean / roots).T @ (mean / roots)) / (copies - 1)
        return cls(observed, mean, covariance, copies)


def _test(problem: Problem, cells: _Cells, sums: _Sums) -> HypothesisTest:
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
    pooling = _pooling(expected, least)
    unadjusted = pooling @ moments @ sums.covariance[:size, :size] @ moments.T @ pooling.T
    contrasts = whitener(unadjusted) @ pooling if unadjusted.any() else pooling[:0]
    left, turn = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    contrasts = turn[:, left > _ABSORBED].T @ contrasts
    if not len(contrasts):
        raise InputError(
            "Nothing is left to test: these cells are too thin, or the estimates fit them by "
            "construction. Choose other columns for `by`."
        )
    has_own_variance = np.diag(covariance) > _ABSORBED * np.diag(
        moments @ sums.covariance[:size, :size] @ moments.T
    )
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
    statistic, limit = (
        float(np.square(whiten @ total).sum()),
        Limit(np.zeros(len(whiten)), design=design),
    )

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


def _table(cells: _Cells, observed: np.ndarray, shares: np.ndarray, z: np.ndarray) -> pd.DataFrame:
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
