"""The paper's three stages: choices by maximum likelihood, earnings by least squares, then distance.

Earnings are regressed on their terms x and on the selection terms m. Those depend on a woman's type
k, which is not seen. Given her type and this year's choice, her other choices say nothing of this
year's shocks, so

    E[earnings | all her choices] = x'γ + r' Σₖ P(k | all her choices) mₖ.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.abilities import Regression, Stages
from bayes_dcdp.core.mixture import log_sum_first
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.laws.cells import ChoiceProbabilities, Requests
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.definition import Specification
from bayes_dcdp.models.work_marriage.structure import REDUCED


def three_stages(problem: DeclaredProblem, spec: Specification, reduced: DeclaredProblem) -> Stages:
    if not reduced.likelihood.histories.is_one_path:
        raise InputError(
            "Minimum distance regresses earnings on experience, which gaps leave unknown. Use dc.mle, "
            "or the option gaps='cut'."
        )
    regressions = [_earnings(problem, spec, reduced, name) for name in spec.earnings_equations]

    def implied(params: Tensors) -> Tensors:
        return {**params, **{name: spec.utility_coefficients(name, params) for name in REDUCED}}

    return Stages(reduced, regressions, implied)


def _earnings(
    problem: DeclaredProblem, spec: Specification, reduced: DeclaredProblem, name: str
) -> Regression:
    histories, model = reduced.likelihood.histories, reduced.definition
    earnings = problem.panel.numbers(name)[histories.row]
    at = np.flatnonzero(~np.isnan(earnings))
    woman = histories.unit[at]
    columns = reduced.likelihood.decisions.columns(at) | {"type": np.zeros(1, dtype=int)}
    regressors = terms.regressors(spec.labels(name), namespace.variables(model, columns))
    requests = Requests(reduced.solver)
    probabilities_by_type = [
        ChoiceProbabilities(requests, Situations(histories.state[at], group[woman]))
        for group in reduced.units.group
    ]
    solved = reduced.solver.likelihood(requests.joined())

    def selection(params: Tensors, probabilities: TensorVariable) -> TensorVariable:
        """[rows, terms], from one type's probabilities as [choices, rows]."""
        x = namespace.variables(
            model, columns | {"probability": lambda choice: probabilities[model.index_of(choice)]}
        )
        return pt.stack(spec.selection(x, namespace.parameters(model, params, columns)), axis=1)

    def design(params: Tensors) -> TensorVariable:
        log_probs = solved.log_prob(params)
        by_type = pt.stack([selection(params, each(log_probs)) for each in probabilities_by_type])
        if spec.types > 1:
            joint = reduced.type_logliks(params)
            by_type *= pt.exp(joint - log_sum_first(joint))[:, woman, None]
        return pt.concatenate([regressors, by_type.sum(axis=0)], axis=1)

    keys = name, f"{name}_selection"
    elements = [element for key in keys for element in problem.parameters[key].elements(key)]
    return Regression(elements, earnings[at], woman, design, f"{name}_sd")
