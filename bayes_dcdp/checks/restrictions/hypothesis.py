"""A hypothesis that some parameters take given values, and whether large-sample theory covers it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_dcdp.checks.restrictions.reference import Limit
from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.core.weights import is_sum_over_people
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.inference.classical.standard_errors import error_loadings
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.first_step import first_step_error
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.results.estimate import Estimate

_INSIDE = 1e-3  # How far a point is moved off the hypothesis, against the parameter's scale.
_VANISHING = 0.1  # Information that vanishes at the hypothesis is 100 times less, 10 times nearer.


def numbers_of(estimate: Estimate) -> dict[str, float]:
    """Every element's value. In an estimate by steps it may be out of its range, or missing."""
    numbers: dict[str, float] = {}
    for name, parameter in estimate._problem.parameters.items():
        value = estimate.params[name]
        values = value[list(parameter.labels)] if parameter.labels else [value]
        numbers.update(zip(parameter.elements(name), values))
    return numbers


def free_coordinates(estimate: Estimate) -> Space:
    return Space(estimate._problem.parameters, estimate.fixed)


def first_step_elements(estimate: Estimate) -> list[str]:
    """Those of its `fixed` values that a first step estimated from the same data."""
    error = first_step_error(Likelihood(estimate._problem, free_coordinates(estimate)))
    return error.elements if error else []


@dataclass(frozen=True)
class Hypothesis:
    """Attributes:
    estimate: Without the restriction.
    values: Of the tested elements.
    under: The estimate of the other elements, with the restriction if there is one.
    """

    estimate: Estimate
    values: dict[str, float]
    under: Estimate

    @classmethod
    def read(cls, estimate: Estimate, restriction: Mapping[str, Any]) -> Self:
        """From values by parameter or element, as `fixed` takes them."""
        parameters = estimate._problem.parameters
        values = by_element(parameters, restriction, strict=True)
        if not values:
            raise InputError("Give the values to test, as in {'present_bias': 1}.")
        if held := [name for name in values if name in estimate.fixed]:
            raise InputError(
                f"{held[0]!r} was held fixed in this estimate, so it cannot be tested. Estimate "
                "the model with it free."
            )
        for name, parameter in parameters.items():
            if parameter.simplex and set(parameter.elements(name)) <= set(values):
                del values[parameter.elements(name)[-1]]  # The others imply it.
        return cls(estimate, values, estimate)

    @property
    def problem(self) -> Problem:
        return self.estimate._problem

    def __str__(self) -> str:
        return listing([f"{name} = {value:g}" for name, value in self.values.items()])

    @property
    def sides(self) -> np.ndarray:
        """1 where the value is the element's lower bound, −1 where it is its upper, and else 0."""
        bounds = free_coordinates(self.estimate).bounds
        return np.array([(v <= bounds[n][0]) - (v >= bounds[n][1]) for n, v in self.values.items()])

    @property
    def gaps(self) -> np.ndarray:
        estimated = numbers_of(self.estimate)
        return np.array([estimated[name] - value for name, value in self.values.items()])

    def irregularity(self) -> str:
        """Why no χ² or mixture of them applies, or nothing if one does."""
        if isinstance(self.problem, EstimatedInSteps):
            return ""  # No step's estimate depends on a later one's.
        space, errors = free_coordinates(self.estimate), self.under.table["mle_se"]
        for name, is_real in zip(space.names, space.real):
            if not is_real and name not in self.values and np.isnan(errors.get(name, 0)):
                return f"the estimate of {name} is on a boundary or undetermined"
        for name, side in zip(self.values, self.sides):
            if side and self.problem.parameters[name.partition("[")[0]].simplex:
                return "the hypothesis leaves a share empty"
        if not is_sum_over_people(self.problem):
            return ""
        likelihood = Likelihood(self.problem, space)
        near, far = (self._information(likelihood, times * _INSIDE) for times in (1, 10))
        if (
            np.isfinite([near, far]).all()
            and len(whiten := whitener(far)) == space.size
            and np.linalg.eigvalsh(whiten @ near @ whiten.T).min() > _VANISHING
        ):
            return ""
        return (
            "some parameter has no effect on the likelihood, to first order, under the hypothesis"
        )

    def _information(self, likelihood: Likelihood, distance: float) -> np.ndarray:
        """The scores' outer product just off the hypothesis, with tested elements in their own units."""
        space, names = likelihood.space, list(self.values)
        towards = np.where(self.sides, self.sides, np.where(self.gaps < 0, -1, 1))
        shifts = distance * towards * np.maximum(np.abs(self.gaps), 0.1)
        point = numbers_of(self.under) | dict(zip(names, shifts + list(self.values.values())))
        x, steps = space.unconstrain(point), space.default_start()[1]
        if not np.isfinite(x).all():
            return np.full((space.size, space.size), np.nan)
        by_row = optimise.jacobian(
            lambda at: np.sum(list(likelihood.terms(at).values()), axis=0), x, np.diag(steps), 1e-4
        )
        for name, side in zip(names, self.sides):
            if side:  # Near a bound, a coordinate's step moves the element in proportion.
                by_row[:, space.names.index(name)] /= distance
        return by_row.T @ by_row

    def limit(self, needs_covariance: bool = False) -> Limit:
        """For a maximum likelihood estimate."""
        problem, sides = self.problem, self.sides
        is_efficient = not (problem.is_survey or first_step_elements(self.estimate))
        if is_efficient and np.count_nonzero(sides) <= 1 and not needs_covariance:
            return Limit(sides)
        covariance, inverse_hessian = self._covariances()
        curvature = None if is_efficient else np.linalg.inv(inverse_hessian)
        return Limit(sides, covariance, curvature, problem.design)

    def _covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the tested elements, in full and from the Hessian, as if they had no bounds."""
        parameters, point = dict(self.problem.parameters), numbers_of(self.estimate)
        for (name, value), side, gap in zip(self.values.items(), self.sides, self.gaps):
            if side:
                owner = name.partition("[")[0]
                parameters[owner] = replace(parameters[owner], lower=-np.inf, upper=np.inf)
                point[name] = value + side * max(abs(gap), _INSIDE)
        space = Space(parameters, self.estimate.fixed)
        likelihood = Likelihood(self.problem.with_attributes(parameters=parameters), space)
        x, scale = space.unconstrain(point), space.default_start()[1]
        precision = np.diag((scale / 100) ** -2.0)
        for _ in range(2):  # The first Hessian gives the steps for the second.
            precision = optimise.positive(
                optimise.information(likelihood, x, precision), scale, 1e-2
            )
        axes = optimise.axes_of(precision)
        people = optimise.jacobian(likelihood.pointwise, x, axes, 1e-4)
        errors = error_loadings(likelihood, x, axes, people, people)
        tested = [likelihood.reported_names.index(name) for name in self.values]
        loadings = optimise.jacobian(likelihood.reported, x, axes, 1e-4)[tested]
        full = loadings @ errors.by_column["mle_se"]
        if errors.rests_on_one_cluster(loadings).any() or not np.isfinite(full).all():
            raise InputError(
                f"{self} cannot be tested: a single cluster, or too few people, decide it."
            )
        return full @ full.T, loadings @ loadings.T
