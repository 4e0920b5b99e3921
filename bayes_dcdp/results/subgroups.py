"""The user's own columns in a counterfactual: carried into simulated lives, and grouped by."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population, constant_columns, with_ids
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, unknown

MOST_GROUPS = 500


class Subgroups:
    """People are grouped by their columns as they are without the policy, in both arms.

    Attributes:
        traits: By id, the columns that simulated lives should carry.
        names: What `by` named, in its order.
        period: The period's column, if it was named.
        labels: A row for each group, with its values of the other columns that were named.
    """

    def __init__(self, problem: Problem, policy: Policy, by: str | Sequence[str] | None) -> None:
        names = [by] if isinstance(by, str) else () if by is None else by
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError(f"by must be the name of a column, or a list of names, not {by!r}.")
        self.names = list(dict.fromkeys(names))
        self.traits = _traits(problem, policy)
        times = {"period", tidy_name(problem.period_column)} if problem.period_column else set()
        columns = [name for name in self.names if tidy_name(name) not in times]
        self.period = problem.period_column if len(columns) < len(self.names) else None
        self.labels, self._group = pd.DataFrame(index=[0]), None
        if not columns:
            return
        people = pd.DataFrame({name: self._column(problem, policy, name) for name in columns})
        self._group = people.reset_index(drop=True).groupby(columns, dropna=False).ngroup()
        self._group.index = people.index
        self.labels = people.iloc[np.unique(self._group, return_index=True)[1]]
        if len(self.labels) > MOST_GROUPS:
            raise InputError(
                f"by={by!r} makes {len(self.labels):,} groups, and the limit is {MOST_GROUPS}. Put "
                "the values in bands, as pd.qcut does."
            )

    def _column(self, problem: Problem, policy: Policy, name: str) -> pd.Series:
        known = self.traits
        if policy.people is None and "id" in problem.data:
            known = pd.concat([constant_columns(problem.data), known], axis=1)
        for column in known:
            if tidy_name(column) == tidy_name(name):
                return known[column]
        if tidy_name(name) == "period":
            raise InputError(f"The model {problem.model.name!r} gives no outcomes by period.")
        raise InputError(
            f"{unknown('column for by', name, known)} A column must be constant within a person. "
            "For one that changes, add a column with its first value, or group in outcomes=."
        )

    def breakdown(self, population: Population) -> Breakdown:
        if self._group is None:
            return Breakdown(population, np.zeros(len(population.weights), int), self.period)
        return Breakdown(population, self._group[population.weights.index].to_numpy(), self.period)

    def with_traits(self, lives: pd.DataFrame) -> pd.DataFrame:
        present = set(map(tidy_name, lives.columns))
        absent = [name for name in self.traits if tidy_name(name) not in present]
        return lives.join(self.traits[absent], on="id") if absent else lives

    def label(self, group: int, period: Hashable) -> tuple[Hashable, ...]:
        """A cell's values of `names`. What holds for a whole life has the period "all"."""
        when = "all" if period is None else period
        return tuple(
            self.labels[name].iloc[group] if name in self.labels else when for name in self.names
        )


def _traits(problem: Problem, policy: Policy) -> pd.DataFrame:
    """Without the weights, which a function of lives must not apply a second time."""
    if policy.people is None:
        return pd.DataFrame() if problem.traits is None else problem.traits
    weights = [] if problem.survey_weights is None else [problem.survey_weights.name]
    return constant_columns(with_ids(policy.people), without=weights)
