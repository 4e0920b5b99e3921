"""Newton steps of the anchor towards the posterior mode, which every stage of the search takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_dcdp.core.abilities import Coordinates, Search
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods.labels import relabellings
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import ELEMENTS
from bayes_dcdp.models.volunteering.women import Sample


def inverse(precision: np.ndarray) -> np.ndarray:
    root = whitener(precision)
    return root.T @ root


class LocalPrior(NamedTuple):
    """The prior near an anchor, in the coordinates of the line."""

    gradient: np.ndarray
    precision: np.ndarray
    stiffness: np.ndarray  # The precision by which steps are measured and damped.
    to_sampler: np.ndarray  # The Jacobian of the sampler's coordinates.

    def step(
        self, gradient: np.ndarray, curvature: np.ndarray, longest: float, weight: float = 1.0
    ) -> np.ndarray:
        """For a log-likelihood plus `weight` times this prior, damped to `longest` prior s.d."""
        sd, damping = np.sqrt(np.diag(inverse(self.stiffness))), 0.0
        while True:
            covariance = inverse(curvature + weight * self.precision + damping * self.stiffness)
            step = covariance @ (gradient + weight * self.gradient)
            if not np.abs(step / sd).max() > longest:
                return step
            damping = max(2 * damping, 0.03)


def is_valid(values: Values) -> bool:
    try:
        coefficients.validate(values)
    except InputError:
        return False
    return True


@dataclass(frozen=True)
class Walk:
    """What a search works with. Its `line` has the free elements.

    The data say little about the exponent and utility is far from linear in it, so that long steps
    in it would be mostly noise, and harmful. They are measured as if its prior's s.d. were `reach`.
    """

    model: VolunteeringOptions
    sample: Sample
    search: Search
    coordinates: Coordinates
    line: Line
    reach: float = 0.04

    def _position(self, values: Values) -> np.ndarray:
        return self.coordinates.of(dict(zip(ELEMENTS, coefficients.flat(values))))

    def inside(self, values: Values) -> Values:
        """With the prior's centre for any value that the prior rules out."""
        return self.coordinates.values(np.nan_to_num(self._position(values), posinf=0, neginf=0))

    def log_prior(self, values: Values) -> float:
        position = self._position(values)
        return self.coordinates.log_prior(position)[0] if np.isfinite(position).all() else -np.inf

    def prior_at(self, anchor: Values) -> LocalPrior:
        stretch = self.line.jacobian(self._position, self.line.of(anchor))
        gradient = self.coordinates.log_prior(self._position(anchor))[1] @ stretch
        precision = stretch.T @ self.coordinates.prior_precision @ stretch
        exponent = np.diag(np.equal(self.line.names, "crra_exponent") / self.reach**2)
        return LocalPrior(gradient, precision, precision + exponent, stretch)

    def moved(self, anchor: Values, prior: LocalPrior, step: np.ndarray) -> Values:
        """The step is taken in the sampler's coordinates, so that it stays within the prior."""
        position, step = self._position(anchor), prior.to_sampler @ np.nan_to_num(step)
        for share in 0.5 ** np.arange(10):
            if is_valid(values := self.coordinates.values(position + share * step)):
                return values
        return anchor

    def best_labelled(self, anchor: Values) -> Values:
        """With the types in the order that the prior prefers, of those that keep the held values."""
        held = np.isin(ELEMENTS, self.line.names, invert=True)
        same = coefficients.flat(anchor)[held]
        allowed = (v for v in relabellings(anchor) if np.allclose(coefficients.flat(v)[held], same))
        return max(allowed, key=self.log_prior)
