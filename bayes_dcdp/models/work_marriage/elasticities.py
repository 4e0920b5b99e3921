"""Appendix III: the wage elasticity of working, with marriage held fixed and through marriage.

A woman is married with probability m, and works with probability s if single and w if married, so
she works with probability p = (1 − m) s + m w. With primes for the same after a rise in earnings,

    p′ − p = (1 − m)(s′ − s) + m (w′ − w)  +  (m′ − m)(w′ − s′).

The first two terms are the direct effect, and the last is the effect through marriage. Her
elasticity is (p′ − p) / p over the relative rise in the earnings that she expects.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values, as_values
from bayes_dcdp.core.population import read_weights
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.options import WorkMarriageOptions
from bayes_dcdp.models.work_marriage.problem import WorkMarriageProblem

RISE = 2.0  # A dollar an hour, for good, in thousands a year.


class _Probabilities(NamedTuple):
    """For each woman."""

    married: np.ndarray
    work_if_single: np.ndarray
    work_if_married: np.ndarray


class CrossSection:
    """Women at one row each, with the states and types that their data imply."""

    def __init__(self, problem: WorkMarriageProblem, age: int | None) -> None:
        panel, model = problem.panel, problem.definition
        rows = panel.last
        if age is not None:
            check_count("age", age)
            rows = np.flatnonzero((panel.numbers("age") == age) & panel.in_data)
            if not len(rows):
                raise InputError(f"No woman is seen at age {age}.")
        self._problem = problem
        self._starts = starts = problem.starts_at(rows, given_data=True)
        self._weights = problem.population.weight_of(starts.people)
        if not self._weights.any():
            raise InputError(f"No woman of age {age} has a positive weight.")
        states = starts.people[["age", *model.person_columns]].iloc[starts.person]
        states = states.reset_index(drop=True)
        for name, positions in zip(model.states, starts.positions.T):
            states[name] = np.array(model.states[name].values)[positions]
        self._decisions = DecisionTable(model, states)
        self._x = namespace.variables(model, {name: states[name].to_numpy() for name in states})

    def _expected(self, by_start: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        """From [starts, types] to each woman's expectation given her data."""
        return np.bincount(self._starts.person, (by_start * posterior.T).sum(axis=1))

    def _probabilities(self, values: Values, posterior: np.ndarray) -> _Probabilities:
        table = self._decisions(values)["probability"].to_numpy().reshape(*posterior.T.shape, 4)
        single_home, married_home, single_work, married_work = (
            self._expected(table[..., choice], posterior) for choice in range(4)
        )
        married = married_home + married_work
        return _Probabilities(
            married, single_work / (single_home + single_work), married_work / married
        )

    def _earnings(self, name: str, values: Values, posterior: np.ndarray) -> np.ndarray:
        spec = self._problem.spec
        level = (terms.regressors(spec.labels(name), self._x) @ values[name])[:, None]
        if name == "earnings" and spec.type_earnings:
            level = level + np.append(0, values["type_earnings"])
        return self._expected(level, posterior)

    def _mean(self, by_woman: np.ndarray) -> np.ndarray:
        return np.average(by_woman, axis=-1, weights=self._weights)

    def elasticities(self, params: Mapping[str, Any]) -> pd.DataFrame:
        values = as_values(self._problem.parameters, params)
        posterior = self._starts.probabilities(values)
        married, if_single, if_married = self._probabilities(values, posterior)
        working = (1 - married) * if_single + married * if_married
        of_women, of_means = {}, {}
        for name in self._problem.spec.earnings_equations:
            raised = values[name] + RISE * (np.arange(len(values[name])) == 0)
            new = self._probabilities(values | {name: raised}, posterior)
            direct = (1 - married) * (new.work_if_single - if_single)
            direct += married * (new.work_if_married - if_married)
            indirect = (new.married - married) * (new.work_if_married - new.work_if_single)
            per_unit = np.array([direct + indirect, direct, indirect]) / RISE
            earnings = self._earnings(name, values, posterior)
            of_women[name] = self._mean(per_unit * earnings / working)
            of_means[f"{name}, ratio of means"] = (
                self._mean(per_unit) * self._mean(earnings) / self._mean(working)
            )
        table = pd.DataFrame(of_women | of_means, ["total", "direct", "through marriage"]).T
        table["share through marriage"] = table["through marriage"] / table["total"]
        return table


def wage_elasticities(
    model: WorkMarriageOptions, params: Any, data: pd.DataFrame | None, age: int | None, draws: int
) -> pd.DataFrame:
    """`WorkMarriage.elasticities`."""
    if not hasattr(params, "derive"):
        if data is None:
            raise InputError("Give the women's data too, or a fit or estimate in place of values.")
        return CrossSection(WorkMarriageProblem(model, data), age).elasticities(params)
    if getattr(params.model, "form", None) != "structural":
        raise InputError("Wage elasticities need a fit of WorkMarriage(form='structural').")
    problem = WorkMarriageProblem(model, params.data if data is None else data)
    if column := params.record.get("weights"):
        if data is None:
            weights = params.idata["weights"]["weight"].to_numpy()
            problem.survey_weights = pd.Series(weights, problem.ids)
        elif column in (table := Checker(as_frame(data, "data"))):
            problem.survey_weights = read_weights(table, column).reindex(problem.ids)
    return params.derive(CrossSection(problem, age).elasticities, draws)
