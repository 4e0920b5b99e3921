"""A binary regression that is estimated before the rest of a model, and then held."""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.binary import fit_binary


@dataclass(frozen=True)
class FirstStep:
    parameter: str
    estimate: np.ndarray
    covariance: np.ndarray
    influence: np.ndarray  # [people, elements]: each person's share of the estimate's error.


def binary_first_step(
    problem: Problem,
    parameter: str,
    link: str,
    rows: np.ndarray,
    design: np.ndarray,
    event: np.ndarray,
) -> FirstStep:
    """`rows` marks the rows of `problem.data` that are at risk."""
    person = problem.ids.get_indexer(problem.data["id"][rows])
    weights = problem.survey_weights
    remedy = f"Supply it: fixed={{{parameter!r}: model.published()[{parameter!r}]}}."
    by_row = 1.0 if weights is None else weights.to_numpy()[person]
    found = fit_binary(design, event, link, f"the {parameter} {link}", remedy, by_row)
    influence = np.zeros((len(problem.ids), design.shape[1]))
    np.add.at(influence, person, found.scores @ found.covariance)
    covariance = found.covariance if weights is None else influence.T @ influence
    return FirstStep(parameter, found.coefficients, covariance, influence)
