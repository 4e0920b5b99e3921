"""The cells of a test of fit, and each person's rows in them, in the data and in simulated copies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_dcdp.checks.restrictions.hypothesis import (
    first_step_elements,
    free_coordinates,
    numbers_of,
)
from bayes_dcdp.core.abilities import HasFirstStep
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.copies import simulated_copies, stacked
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.results.estimate import Estimate

MOST_CELLS = 300

Columns = str | Sequence[str] | None


@runtime_checkable
class HasRowLabels(Protocol):
    def row_labels(self) -> pd.DataFrame:
        """Further columns that follow from the data, with a row for each of theirs."""


@dataclass(frozen=True)
class Cells:
    """Cell g × (outcomes + 1) + a holds group g's rows with outcome a, or last any that the data lack."""

    problem: Problem
    groups: pd.MultiIndex
    outcomes: pd.MultiIndex

    @classmethod
    def of(cls, problem: Problem, outcome: Columns, by: Columns) -> "Cells":
        rows = _rows(problem, stacked(problem, [problem.data]))
        choice = problem.definition.choice if isinstance(problem, DeclaredProblem) else "choice"
        if outcome is None and choice in rows:
            outcome = choice
        if not outcome:
            raise InputError(
                "Name the column or columns whose shares to test, as in outcome='work'."
            )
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
    rows = together.data
    if isinstance(together, HasRowLabels):
        rows = rows.assign(**together.row_labels())
    rows = rows[together.counted].assign(rows="all")
    if problem.traits is None:
        return rows
    traits = problem.traits.reindex(problem.ids).iloc[rows["id"] % len(problem.ids)]
    return rows.assign(**{str(n): traits[n].to_numpy() for n in traits if n not in rows})


@dataclass(frozen=True)
class Sums:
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
    def of(cls, estimate: Estimate, cells: Cells, copies: int, seed: int) -> "Sums":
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
