"""A binary regression that is estimated before the rest of a model, and then held."""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.binary import Link, counted_leverage, fit_binary


@dataclass(frozen=True)
class FirstStep:
    parameter: str
    estimate: np.ndarray
    covariance: np.ndarray
    influence: np.ndarray  # [people, elements]: each person's share of the estimate's error.


def binary_first_step(
    problem: Problem,
    parameter: str,
    link: Link,
    rows: np.ndarray,
    design: np.ndarray,
    event: np.ndarray,
) -> FirstStep:
    """`rows` marks the rows of `problem.data` that are at risk."""
    person = problem.ids.get_indexer(problem.data["id"][rows])
    survey = problem.survey_weights
    weights = np.ones(len(person)) if survey is None else survey.to_numpy()[person]
    remedy = f"Supply it: fixed={{{parameter!r}: model.published()[{parameter!r}]}}."
    fit = fit_binary(design, event, link, f"the {parameter} {link}", remedy, weights)
    influence = np.zeros((len(problem.ids), design.shape[1]))
    np.add.at(influence, person, fit.scores @ fit.covariance)
    covariance = fit.covariance
    if survey is not None:
        # The sandwich, plus the variance that the scores of people with high leverage do not show.
        response = design @ fit.covariance
        leverage = np.bincount(person, fit.information * (response * design).sum(axis=1))
        share = 1 if fit.separated else counted_leverage(leverage)[person]
        unseen = (response.T * share * weights * fit.information) @ response
        covariance = influence.T @ influence + unseen
    note = (
        f"The {parameter} {link} predicts some rows perfectly, as when a group has no events, so "
        "it is estimated with Firth's penalty."
    )
    if fit.separated and note not in problem.notes:
        problem.notes.append(note)
    return FirstStep(parameter, fit.coefficients, covariance, influence)
