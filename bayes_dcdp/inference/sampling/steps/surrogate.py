"""A quadratic in place of a step's costly residuals, built from their exact Jacobians."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.interpolate import RBFInterpolator

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.optimise import axes_of
from bayes_dcdp.inference.posterior.step_posterior import StepPosterior, Tangent, elements_of
from bayes_dcdp.runtime.parallel import run_all

PILOTS, PILOTS_AT_ONCE, MOST_EXAMPLES = 24, 8, 1000
_NEAR, _TRIALS = 3.0, 10  # A search stops so many s.d. from its mode, or after so many solutions.
_PROBE = 1.5  # How many s.d. from the mode the second derivatives are measured.
_FADE = 8.0  # Beyond so many s.d. they fade out, or they would make modes of their own.


class Peak(NamedTuple):
    theta: np.ndarray  # The mode of a step's own coordinates.
    residuals: np.ndarray  # Those at the mode.


class _Frame(NamedTuple):
    origin: np.ndarray  # v₀.
    linear: np.ndarray  # J.
    whiten: np.ndarray  # W.


@dataclass(frozen=True)
class Quadratic:
    """The residuals near `theta`, a point close to the mode of the step's own coordinates:

        r̃(v) = r₀ + J (v − v₀) + ½ z' H z / (1 + (z'z / 8²)²),    z = W (v − v₀).

    v holds the parameters' values, since a prior's bounds can bend the coordinates, and W measures
    a change in them in posterior s.d.

    Attributes:
        residuals: r₀.
        jacobian: The residuals' Jacobian in the coordinates.
        hessians: H, as [residuals, z, z].
    """

    step: StepPosterior
    theta: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    hessians: np.ndarray

    @cached_property
    def precision(self) -> np.ndarray:
        return self.step.precision(self.jacobian)

    @cached_property
    def _frame(self) -> _Frame:
        origin, derivatives = self.step.natural(self.theta)
        whiten = np.linalg.cholesky(self.precision).T / derivatives
        return _Frame(origin, self.jacobian / derivatives, whiten)

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their Jacobian in the coordinates."""
        values, derivatives = self.step.natural(theta)
        origin, linear, whiten = self._frame
        z = whiten @ (values - origin)
        far = z @ z / _FADE**2
        fade = 1 / (1 + far**2)
        hessians_z = self.hessians @ z
        second = hessians_z @ z / 2
        by_z = fade * hessians_z - np.outer(second, 4 * fade**2 * far / _FADE**2 * z)
        residuals = self.residuals + linear @ (values - origin) + fade * second
        return residuals, (linear + by_z @ whiten) * derivatives

    def log_posterior(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        residuals, jacobian = self.at(theta)
        log_prior, prior_gradient = self.step.log_prior(theta)
        return log_prior - residuals @ residuals / 2, prior_gradient - residuals @ jacobian

    def loglik(self, params: Tensors) -> TensorVariable:
        origin, linear, whiten = self._frame
        change = elements_of(self.step.posterior.space, params, self.step.names) - origin
        z = whiten @ change
        second = (self.hessians.reshape(len(self.hessians), -1) @ pt.outer(z, z).ravel()) / 2
        residuals = self.residuals + linear @ change + second / (1 + (z @ z / _FADE**2) ** 2)
        return -0.5 * (residuals**2).sum()


def quadratic_at(step: StepPosterior, mode: Tangent) -> Quadratic:
    """With Hessians from the Jacobians on either side of the mode, along each axis."""
    theta, jacobian = mode.x[step.own], mode.jacobian[:, step.own]
    origin, axes = step.natural(theta), axes_of(step.precision(jacobian))
    probes = theta + _PROBE * np.vstack([axes.T, -axes.T])
    tangents = run_all(lambda probe: step.tangent(step.placed(mode.x, probe)), probes)
    distances, changes = [], []
    for probe, tangent in zip(probes, tangents):
        there = step.natural(probe)
        distances.append(np.linalg.solve(axes, (there.values - origin.values) / origin.derivatives))
        jacobian_there = tangent.jacobian[:, step.own] * origin.derivatives / there.derivatives
        changes.append(((jacobian_there - jacobian) @ axes).ravel())
    if not np.isfinite(changes).all():
        raise InputError(
            f"Near its mode {step.step.title} has no solution at some values. Fix a parameter or "
            "narrow its range."
        )
    fitted = np.linalg.lstsq(np.array(distances), np.array(changes))[0]
    hessians = fitted.T.reshape(*jacobian.shape, -1)
    symmetric = (hessians + hessians.transpose(0, 2, 1)) / 2
    return Quadratic(step, theta, mode.residuals, jacobian, symmetric)


def _interpolated(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    if len(known) > known.shape[1] + 4:
        return RBFInterpolator(known, values, kernel="cubic", smoothing=1e-3)(wanted)
    return RBFInterpolator(known, values, kernel="linear", smoothing=1e-3)(wanted)


class Surrogate:
    """A `Quadratic` for each row of x, which holds draws of the earlier steps.

    No one quadratic would do, as the mode moves by hundreds of its s.d. among those draws. So the mode
    and the Jacobian are solved exactly at some pilots and interpolated, and `learn` adds more modes.
    """

    def __init__(self, step: StepPosterior, x: np.ndarray) -> None:
        self.step, self.x = step, x
        self.middle = step.mode(np.median(x, axis=0))
        self._hessians = quadratic_at(step, self.middle).hessians
        # Distances among the draws lean towards the parameters that move the residuals most.
        moving = np.ptp(x, axis=0) > 0
        spread = x[:, moving].std(axis=0)
        influence = np.linalg.norm(self.middle.jacobian[:, moving], axis=0) * spread
        weights = np.sqrt((influence + 0.01) / (influence.max() + 0.01))
        self._origin, self._moving, self._units = self.middle.x, moving, weights / spread
        self.places = self._place(x)
        self._pilots = [self.middle]
        rows = self._spread_out(min(PILOTS, len(x) // 4))
        for start in range(0, len(rows), PILOTS_AT_ONCE):
            solved = run_all(self.solve_at, rows[start : start + PILOTS_AT_ONCE])
            self._pilots += [pilot for pilot in solved if pilot.converged]
        self._examples = [(self._place(pilot.x), self._peak(pilot)) for pilot in self._pilots]

    def _place(self, x: np.ndarray) -> np.ndarray:
        return (x - self._origin)[..., self._moving] * self._units

    def _spread_out(self, count: int) -> list[int]:
        """Rows that are far from each other, the nearest to the middle first."""
        rows, from_middle = [], np.linalg.norm(self.places, axis=1)
        gaps = np.where(from_middle <= np.quantile(from_middle, 0.99), from_middle, 0)
        for _ in range(count):
            rows.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(self.places - self.places[rows[-1]], axis=1))
        return sorted(rows, key=lambda row: from_middle[row])

    def _peak(self, tangent: Tangent) -> Peak:
        """After one Gauss–Newton step."""
        own, move = self.step.own, self.step.newton_step(tangent)[0]
        return Peak(tangent.x[own] + move, tangent.residuals + tangent.jacobian[:, own] @ move)

    def solve_at(self, row: int, start: np.ndarray | None = None) -> Tangent:
        """Exactly; by default from where the nearest pilot's Jacobian points, or else from that pilot."""
        step, place = self.step, self.places[row]
        near = min(self._pilots, key=lambda pilot: np.linalg.norm(self._place(pilot.x) - place))
        x = step.placed(self.x[row], near.x[step.own])
        if start is None:
            expected = Tangent(x, near.residuals + near.jacobian @ (x - near.x), near.jacobian)
            start = x[step.own] + step.newton_step(expected)[0]
        solved = step.search(step.placed(x, start), _NEAR, trials=_TRIALS)
        return solved if solved.converged else step.search(x, _NEAR, trials=_TRIALS)

    def around(self, tangent: Tangent) -> Quadratic:
        jacobian = tangent.jacobian[:, self.step.own]
        return Quadratic(self.step, *self._peak(tangent), jacobian, self._hessians)

    def predict(self, rows: np.ndarray) -> list[Quadratic]:
        """Peaks are interpolated from all the examples, and Jacobians from the pilots among them."""
        examples, own, wanted = self._examples[:MOST_EXAMPLES], self.step.own, self.places[rows]
        places = np.array([place for place, _ in examples])
        peaks = _interpolated(places, np.array([np.hstack(peak) for _, peak in examples]), wanted)
        known = np.array([pilot.jacobian[:, own] for pilot in self._pilots])
        jacobians = _interpolated(places[: len(known)], known, wanted)
        return [
            Quadratic(self.step, peak[: len(own)], peak[len(own) :], jacobian, self._hessians)
            for peak, jacobian in zip(peaks, jacobians)
        ]

    def learn(self, row: int, peak: Peak) -> None:
        self._examples.append((self.places[row], peak))
