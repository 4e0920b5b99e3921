"""Equation 9: from tastes, earnings equations and the value of income to the reduced form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dcdp.models.work_marriage.terms import Regressors

REDUCED = ("married_utility", "work_utility", "married_work_utility")
# The four identified combinations: β1+β2, β1+β2+β3, (β1+β3)ψ(0) and (β1+β2+β3)ψ(1).
INCOME = ["own_if_single", "own_if_married", "husband_if_home", "husband_if_working"]


def _embedding(source: str, target: str, regressors: Regressors) -> np.ndarray:
    """The matrix that rewrites one equation's coefficients on another's regressors."""
    rows, columns = regressors.of(target), regressors.of(source)
    matrix = np.zeros((len(rows), len(columns)))
    for column, term in enumerate(columns):
        parts = {"age": 1, "education": -1} if term == "potential_experience" else {term: 1}
        for name, weight in parts.items():
            matrix[rows.index(name), column] = weight
    return matrix


def reduced_equation(
    name: str, params: Mapping[str, Any], regressors: Regressors, husbands: bool
) -> Any:
    """One of `REDUCED`, from arrays or tensors. Without husbands' earnings their terms are free."""

    def term(source: str) -> Any:
        return _embedding(source, name, regressors) @ params[source]

    income = params["income_utility"]
    if name == "work_utility":
        return term("work_taste") + income[0] * term("earnings")
    if name == "married_utility":
        husband = income[2] * term("husband_earnings") if husbands else term("husband_terms_home")
        return term("marriage_taste") + husband
    husband = income[3] * term("husband_earnings") if husbands else term("husband_terms_working")
    tastes = term("marriage_taste") + term("work_taste") + term("joint_taste")
    return tastes + income[1] * term("earnings") + husband
