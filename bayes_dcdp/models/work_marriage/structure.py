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


def reduced_form(
    params: Mapping[str, Any], regressors: Regressors, husbands: bool
) -> dict[str, Any]:
    """Works on arrays and on tensors. Without husbands' earnings their terms are unrestricted."""

    def into(target: str, source: str) -> Any:
        return _embedding(source, target, regressors) @ params[source]

    married, work, both = REDUCED
    income = params["income_utility"]
    if husbands:
        home = income[2] * into(married, "husband_earnings")
        working = income[3] * into(both, "husband_earnings")
    else:
        home, working = into(married, "husband_terms_home"), into(both, "husband_terms_working")
    tastes = into(both, "marriage_taste") + into(both, "work_taste") + into(both, "joint_taste")
    return {
        married: into(married, "marriage_taste") + home,
        work: into(work, "work_taste") + income[0] * into(work, "earnings"),
        both: tastes + income[1] * into(both, "earnings") + working,
    }
