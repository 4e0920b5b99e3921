"""The user's own columns in a counterfactual: carried into simulated lives, and grouped by."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population, constant_columns, with_ids
from bayes_dcdp.core.row_traits import MOST_GROUPS
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.errors import InputError, unknown


def names_in(by: str | Sequence[str] | None) -> list[str]:
    names = [by] if isinstance(by, str) else () if by is None else by
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"by must be the name of a column, or a list of names, not {by!r}.")
    return list(dict.fromkeys(names))


class Subgroups:
    """People are grouped by their columns as they are without the policy, in both arms.

    Their periods may then be grouped too: by the period itself, by the state that they are in under
    each arm, or by the user's columns that change, which keep the values that the data show.

    Attributes:
        traits: By id, the columns that simulated lives should carry.
        names: What `by` named, in its order.
        period: The column of simulated lives that their periods are grouped by, if any.
        labels: A row for each group of people, with its values of the constant columns named.
    """

    def __init__(self, problem: Problem, policy: Policy, by: str | Sequence[str] | None) -> None:
        self.names = names_in(by)
        self.traits = _traits(problem, policy)
        self.period: str | None = None
        self.labels, self._group = pd.DataFrame(index=[0]), None
        self._stand_ins: pd.Series | None = None
        self._stand_in_labels = pd.DataFrame()
        if not self.names:
            return
        constant, changing = _columns(problem, policy, self.traits)
        people = {
            name: constant[tidy_name(name)] for name in self.names if tidy_name(name) in constant
        }
        if people:
            self._group, self.labels = _numbered(pd.DataFrame(people))
        for name in self.names:
            if tidy_name(name) == "period" and "period" not in {*constant, *changing}:
                raise InputError(f"The model {problem.model.name!r} gives no outcomes by period.")
            if tidy_name(name) not in {*constant, *changing}:
                raise InputError(
                    f"{unknown('column for by', name, [*changing, *constant])} For a choice or a "
                    "continuous state, group in outcomes=."
                )
        self._group_periods(
            problem, {n: changing[tidy_name(n)] for n in self.names if n not in people}
        )

    def _group_periods(self, problem: Problem, columns: dict[str, str]) -> None:
        """`columns` maps the user's spellings to ours."""
        time, rows = problem.period_column, problem.row_traits
        distinct = set(columns.values())
        if rows is not None and distinct - {time} and distinct <= set(rows):
            rows = rows.set_index(["id", time], drop=False)
            table = pd.DataFrame({name: rows[column] for name, column in columns.items()})
            self.period, (self._stand_ins, self._stand_in_labels) = time, _numbered(table)
        elif len(distinct) > 1:
            raise InputError(
                "by cannot join a state with another column that changes over a life. Group by one "
                "of them, and by the other in outcomes=."
            )
        elif distinct:
            self.period = distinct.pop()

    def breakdown(self, population: Population) -> Breakdown:
        ids = population.weights.index
        group = np.zeros(len(ids), int) if self._group is None else self._group[ids].to_numpy()
        return Breakdown(population, group, self.period, self._stand_ins)

    def shows(self, period: Hashable) -> bool:
        """The user's changing columns say nothing of periods that the data lack."""
        return self._stand_ins is None or period != -1

    def with_traits(self, lives: pd.DataFrame) -> pd.DataFrame:
        present = set(map(tidy_name, lives.columns))
        absent = [name for name in self.traits if tidy_name(name) not in present]
        return lives.join(self.traits[absent], on="id") if absent else lives

    def label(self, group: int, period: Hashable) -> tuple[Hashable, ...]:
        """A cell's values of `names`. What holds for a whole life has the period "all"."""

        def value(name: str) -> Hashable:
            if name in self.labels:
                return self.labels[name].iloc[group]
            if period is None:
                return "all"
            return period if self._stand_ins is None else self._stand_in_labels[name].iloc[period]

        return tuple(map(value, self.names))


def _numbered(table: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """The number of each row's group, and a row for each group."""
    group = table.reset_index(drop=True).groupby(list(table), dropna=False).ngroup()
    labels = table.iloc[np.unique(group, return_index=True)[1]]
    if len(labels) > MOST_GROUPS:
        raise InputError(
            f"by={list(table)!r} makes {len(labels):,} groups, and the limit is {MOST_GROUPS}. Put "
            "the values in bands, as pd.qcut does."
        )
    return group.set_axis(table.index), labels


def _columns(
    problem: Problem, policy: Policy, traits: pd.DataFrame
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """By tidy name: the constant columns by id, and the names of those that change."""
    constant, time = dict(traits.items()), problem.period_column
    if policy.people is None and "id" in problem.data:
        constant = dict(constant_columns(problem.data).items()) | constant
    changing = [time] if time else []
    if isinstance(problem, DeclaredProblem):
        model = problem.definition
        changing += [name for name in model.states if name not in model.continuous]
        if policy.people is None and problem.row_traits is not None:
            changing += list(problem.row_traits.columns.drop("id"))
    named = {tidy_name(name): name for name in changing} | ({"period": time} if time else {})
    times = {"period", tidy_name(time)} if time else set()
    return {tidy_name(n): c for n, c in constant.items() if tidy_name(n) not in times}, named


def _traits(problem: Problem, policy: Policy) -> pd.DataFrame:
    """Without the weights, which a function of lives must not apply a second time."""
    if policy.people is None:
        return pd.DataFrame() if problem.traits is None else problem.traits
    weights = [] if problem.survey_weights is None else [problem.survey_weights.name]
    return constant_columns(with_ids(policy.people), without=weights)
