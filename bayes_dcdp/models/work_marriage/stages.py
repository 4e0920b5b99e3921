"""The paper's three stages: choices by maximum likelihood, earnings by least squares, then distance."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.abilities import Regression, Stages
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.problem import DynamicProblem
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.definition import Specification


def three_stages(problem: Problem, spec: Specification, reduced: DynamicProblem) -> Stages:
    regressions = [_earnings(problem, spec, reduced, name) for name in spec.earnings_equations]
    return Stages(
        reduced, regressions, lambda params: {**params, **spec.utility_coefficients(params)}
    )


def _earnings(
    problem: Problem, spec: Specification, reduced: DynamicProblem, name: str
) -> Regression:
    rows, weights, model = reduced.histories.row, reduced.weights, reduced.definition
    at = np.flatnonzero(problem.data[name].notna().to_numpy()[rows])
    columns = {key: column[0] for key, column in weights.columns(at).items()}

    def design(params: Tensors) -> Any:
        cells, _ = weights.every_choice(at)
        engine = reduced.engine
        (logs,) = engine.log_probabilities(engine.tables.build(params), cells[:, :, 0])
        lookup = {"probability": lambda choice: pt.exp(logs[model.index_of(choice)])}
        x = namespace.variables(model, columns | lookup)
        selection = spec.selection(x, namespace.parameters(model, params, 0))
        regressors = terms.regressors(spec.labels(name), x)
        return pt.concatenate([regressors, pt.stack(selection, axis=1)], axis=1)

    keys = name, f"{name}_selection"
    elements = [element for key in keys for element in problem.parameters[key].elements(key)]
    outcome = problem.data[name].to_numpy()[rows[at]]
    return Regression(elements, outcome, reduced.panel.person[rows[at]], design, f"{name}_sd")
