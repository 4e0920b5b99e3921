"""The paper's three stages: choices by maximum likelihood, earnings by least squares, then distance."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.abilities import Regression, Stages
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.laws.cells import ChoiceProbabilities, Requests
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.definition import Specification


def three_stages(problem: DeclaredProblem, spec: Specification, reduced: DeclaredProblem) -> Stages:
    regressions = [_earnings(problem, spec, reduced, name) for name in spec.earnings_equations]
    return Stages(
        reduced, regressions, lambda params: {**params, **spec.utility_coefficients(params)}
    )


def _earnings(
    problem: DeclaredProblem, spec: Specification, reduced: DeclaredProblem, name: str
) -> Regression:
    histories, decisions, model = (
        reduced.likelihood.histories,
        reduced.likelihood.decisions,
        reduced.definition,
    )
    if not histories.is_one_path:
        raise InputError(
            "Minimum distance regresses earnings on experience, which gaps leave unknown. Use dc.mle, "
            "or the option gaps='cut'."
        )
    earnings = problem.panel.numbers(name)[histories.row]
    at = np.flatnonzero(~np.isnan(earnings))
    columns = decisions.columns(at) | {"type": np.zeros(1, dtype=int)}
    requests = Requests(reduced.solver)
    probabilities = ChoiceProbabilities(
        requests, Situations(histories.state[at], reduced.units.group[0, histories.unit[at]])
    )
    solved = reduced.solver.likelihood(requests.joined())

    def design(params: Tensors) -> TensorVariable:
        table = probabilities(solved.log_prob(params))
        x = namespace.variables(
            model, columns | {"probability": lambda choice: table[model.index_of(choice)]}
        )
        selection = spec.selection(x, namespace.parameters(model, params, columns))
        regressors = terms.regressors(spec.labels(name), x)
        return pt.concatenate([regressors, pt.stack(selection, axis=1)], axis=1)

    keys = name, f"{name}_selection"
    elements = [element for key in keys for element in problem.parameters[key].elements(key)]
    return Regression(elements, earnings[at], histories.unit[at], design, f"{name}_sd")
