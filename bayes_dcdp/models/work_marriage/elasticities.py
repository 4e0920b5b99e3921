"""Appendix III: the wage elasticity of working, with marriage held fixed and through marriage."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.problem import WorkMarriageProblem

RISE = 2.0  # A dollar an hour, for good, in thousands a year.


def elasticities(problem: WorkMarriageProblem, values: Values) -> pd.DataFrame:
    starts, model = problem.starts_at(problem.panel.last, given_data=True), problem.definition
    states = (
        starts.people[["age", *model.person_columns]].iloc[starts.person].reset_index(drop=True)
    )
    for name, positions in zip(model.states, starts.positions.T):
        states[name] = np.array(model.states[name].values)[positions]
    decisions, posterior = DecisionTable(model, states), starts.probabilities(values)

    def for_each_woman(by_start: np.ndarray) -> np.ndarray:
        """From [starts, types] to its expectation given her data."""
        return np.bincount(starts.person, (by_start * posterior.T).sum(axis=1))

    def marriage_and_work(values: Values) -> tuple[np.ndarray, ...]:
        """P(married), P(work | single) and P(work | married) for each woman."""
        table = (
            decisions(values)["probability"].to_numpy().reshape(len(states), model.type_count, -1)
        )
        odds = np.column_stack([for_each_woman(by_start) for by_start in table.transpose(2, 0, 1)])
        single_home, married_home, single_work, married_work = np.transpose(odds)
        married = married_home + married_work
        return married, single_work / (single_home + single_work), married_work / married

    married, if_single, if_married = marriage_and_work(values)
    working = (1 - married) * if_single + married * if_married
    x = namespace.variables(model, {name: column.to_numpy() for name, column in states.items()})
    rows = {}
    for name in problem.spec.earnings_equations:
        raised = values[name] + RISE * (np.arange(len(values[name])) == 0)
        new_married, new_single, new_if_married = marriage_and_work(values | {name: raised})
        direct = (1 - married) * (new_single - if_single) + married * (new_if_married - if_married)
        indirect = (new_married - married) * (new_if_married - new_single)
        level = (terms.regressors(problem.spec.labels(name), x) @ values[name])[:, None]
        if name == "earnings" and problem.spec.type_earnings:
            level = level + np.append(0, values["type_earnings"])
        direct, indirect = np.mean(
            np.array([direct, indirect]) / working * for_each_woman(level) / RISE, axis=1
        )
        rows[name] = {"total": direct + indirect, "direct": direct, "through marriage": indirect}
    return pd.DataFrame(rows).T
