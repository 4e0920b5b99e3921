"""The error of a first-step estimate, and how it moves the likelihood of everything else."""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.abilities import HasFirstStep
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space


@dataclass(frozen=True)
class FirstStepError:
    """The error is `loadings` times independent standard normals.

    Attributes:
        joint: The likelihood with the first step's `elements` as further coordinates.
        influence: Each person's share of those normals, as [people, normals].
    """

    elements: list[str]
    estimate: np.ndarray
    loadings: np.ndarray
    influence: np.ndarray
    joint: Likelihood

    @property
    def _own(self) -> np.ndarray:
        return np.isin(self.joint.space.names, self.elements)

    @property
    def unseen(self) -> np.ndarray:
        """L such that LL' is the normals' variance that `influence` does not show, as in an empty cell."""
        shown, directions = np.linalg.eigh(self.influence.T @ self.influence)
        return directions * np.sqrt(np.maximum(1 - shown, 0))

    def joined(self, x: np.ndarray, first_step: np.ndarray) -> np.ndarray:
        """The coordinates of `joint`, along the last axis."""
        found = np.empty((*x.shape[:-1], len(self._own)))
        found[..., ~self._own], found[..., self._own] = x, first_step
        return found

    def cross_derivatives(self, x: np.ndarray) -> np.ndarray:
        """∂²ℓ/∂x∂e, for each normal e, as [coordinates, normals]."""
        return optimise.jacobian(
            lambda values: self.joint(self.joined(x, values))[1][~self._own],
            self.estimate,
            self.loadings,
            1e-4,
        )


def first_step_error(likelihood: Likelihood) -> FirstStepError | None:
    """Of whatever is held at its estimate from these data. Other fixed values count as known."""
    problem, space = likelihood.problem, likelihood.space
    try:
        step = problem.first_step() if isinstance(problem, HasFirstStep) else None
    except InputError:  # These data cannot estimate it, so the user supplied it.
        return None
    if step is None:
        return None
    names = problem.parameters[step.parameter].elements(step.parameter)
    held = np.array([space.fixed.get(name, np.nan) for name in names])
    estimated = step.influence.any(axis=0)  # Not the coefficient of a column of zeros.
    at = np.flatnonzero(estimated & np.isclose(held, step.estimate, rtol=1e-9, atol=0))
    if not len(at):
        return None
    elements, covariance = [names[i] for i in at], step.covariance[np.ix_(at, at)]
    whiten = whitener(covariance)
    rest = {name: value for name, value in space.fixed.items() if name not in elements}
    joint = Likelihood(problem, Space(problem.parameters, rest, space.bounds))
    influence = step.influence[:, at] @ whiten.T
    return FirstStepError(elements, held[at], covariance @ whiten.T, influence, joint)
