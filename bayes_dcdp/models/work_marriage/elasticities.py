"""Appendix III: the wage elasticity of working, with marriage held fixed and through marriage."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.problem import WorkMarriageProblem
from bayes_dcdp.ops.evaluate import evaluate

RISE = 2.0  # A dollar an hour, for good, in thousands a year.


def elasticities(problem: WorkMarriageProblem, values: Values) -> pd.DataFrame:
    engine, panel = problem.engine, problem.panel
    last = np.argsort(problem.histories.row)[panel.first + panel.length - 1]
    state = problem.histories.state[last]
    types = np.ones((1, len(last)))
    if problem.spec.types > 1:
        (logliks,) = evaluate(problem.type_logliks(as_tensors(problem.parameters, values)))
        types = softmax(logliks, axis=0)

    def marriage_and_work(values: Values) -> tuple[np.ndarray, ...]:
        """P(married), P(work | single) and P(work | married) for each woman."""
        solved = engine.solve(engine.evaluate_tables(values))
        odds = sum(share[:, None] * solved(state, own) for share, own in zip(types, engine.group))
        single_home, married_home, single_work, married_work = np.transpose(odds)
        married = married_home + married_work
        return married, single_work / (single_home + single_work), married_work / married

    married, if_single, if_married = marriage_and_work(values)
    working = (1 - married) * if_single + married * if_married
    x = namespace.variables(problem.definition, problem.weights.columns(last))
    rows = {}
    for name in problem.spec.earnings_equations:
        raised = values[name] + RISE * (np.arange(len(values[name])) == 0)
        new_married, new_single, new_if_married = marriage_and_work(values | {name: raised})
        direct = (1 - married) * (new_single - if_single) + married * (new_if_married - if_married)
        indirect = (new_married - married) * (new_if_married - new_single)
        level = terms.regressors(problem.spec.labels(name), x)[0] @ values[name]
        if name == "earnings" and problem.spec.type_earnings:
            level = level + values["type_earnings"] @ types[1:]
        direct, indirect = np.mean(np.array([direct, indirect]) / working * level / RISE, axis=1)
        rows[name] = {"total": direct + indirect, "direct": direct, "through marriage": indirect}
    return pd.DataFrame(rows).T
