"""A quadratic in place of a step's costly residuals, built from their exact Jacobians.

`Quadratic` gives its equation at one φ, and `Surrogate` finds one for each draw of φ.
"""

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

PILOTS = 24  # Draws of φ at which the mode and the Jacobian are solved exactly.
PILOTS_AT_ONCE = 8  # Each batch's searches start from the pilots before it.
MOST_MODES = 1000  # That are interpolated between.
_NEAR, _TRIALS = 3.0, 10  # A search stops so many s.d. from its mode, or after so many solutions.
_PROBE = 1.5  # How many s.d. from the mode the Hessians are measured.
_TAPER = 8.0  # Beyond so many s.d. they are tapered off, or they would make modes of their own.


class Mode(NamedTuple):
    theta: np.ndarray  # Where p(θ | φ) is highest.
    residuals: np.ndarray  # r there.


class _Expansion(NamedTuple):
    origin: np.ndarray  # v₀.
    jacobian: np.ndarray  # J.
    whitener: np.ndarray  # W.


@dataclass(frozen=True)
class Quadratic:
    """The residuals near `theta`, a point close to the mode of the step's own coordinates:

        r̃(v) = r₀ + J (v − v₀) + ½ z' H z / (1 + (z'z / 8²)²),    z = W (v − v₀).

    v holds the parameters' values, since a prior's bounds make the coordinates nonlinear, and W measures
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
    def _expansion(self) -> _Expansion:
        origin, derivatives = self.step.natural(self.theta)
        whitener = np.linalg.cholesky(self.precision).T / derivatives
        return _Expansion(origin, self.jacobian / derivatives, whitener)

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their Jacobian in the coordinates."""
        values, derivatives = self.step.natural(theta)
        origin, jacobian, whitener = self._expansion
        z = whitener @ (values - origin)
        squared_distance = z @ z / _TAPER**2
        taper = 1 / (1 + squared_distance**2)
        taper_gradient = -4 * taper**2 * squared_distance / _TAPER**2 * z
        second_order_jacobian = self.hessians @ z
        second_order = second_order_jacobian @ z / 2
        residuals = self.residuals + jacobian @ (values - origin) + taper * second_order
        jacobian_in_z = taper * second_order_jacobian + np.outer(second_order, taper_gradient)
        return residuals, (jacobian + jacobian_in_z @ whitener) * derivatives

    def log_posterior(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        residuals, jacobian = self.at(theta)
        log_prior, prior_gradient = self.step.log_prior(theta)
        return log_prior - residuals @ residuals / 2, prior_gradient - residuals @ jacobian

    def loglik(self, params: Tensors) -> TensorVariable:
        """−½ |r̃|², symbolically."""
        origin, jacobian, whitener = self._expansion
        change = elements_of(self.step.posterior.space, params, self.step.names) - origin
        z = whitener @ change
        second_order = (self.hessians.reshape(len(self.hessians), -1) @ pt.outer(z, z).ravel()) / 2
        taper = 1 / (1 + (z @ z / _TAPER**2) ** 2)
        residuals = self.residuals + jacobian @ change + taper * second_order
        return -0.5 * (residuals**2).sum()


def quadratic_at(step: StepPosterior, mode: Tangent) -> Quadratic:
    """H is fitted to J(z) − J(0) = H z by least squares, from probes on both sides of each axis."""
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
    """By radial basis functions. Cubic ones need more known points than dimensions."""
    kernel = "cubic" if len(known) > known.shape[1] + 4 else "linear"
    return RBFInterpolator(known, values, kernel=kernel, smoothing=1e-3)(wanted)


class Surrogate:
    """A `Quadratic` for each draw of φ.

    No one quadratic would do, as the mode moves by hundreds of its s.d. among those draws. So the
    mode and the Jacobian are solved exactly at some of them, the pilots, and interpolated in φ.
    `add_mode` adds to the known modes. All share the Hessians at the median φ.

    For interpolating, each element of φ is measured in its s.d., times the square root of how much
    one s.d. moves the residuals. Distances then lean towards the elements that matter.
    """

    def __init__(self, step: StepPosterior, earlier: np.ndarray) -> None:
        self.step, self.earlier = step, earlier
        self._median = step.mode(np.median(earlier, axis=0))
        self._hessians = quadratic_at(step, self._median).hessians
        self._varies = np.ptp(earlier, axis=0) > 0
        sd = earlier[:, self._varies].std(axis=0)
        influence = np.linalg.norm(self._median.jacobian[:, self._varies], axis=0) * sd
        self._scales = np.sqrt((influence + 0.01) / (influence.max() + 0.01)) / sd
        self._pilots = [self._median]
        rows = self._far_apart(min(PILOTS, len(earlier) // 4))
        for start in range(0, len(rows), PILOTS_AT_ONCE):
            solved = run_all(self.solve_at, rows[start : start + PILOTS_AT_ONCE])
            self._pilots += [pilot for pilot in solved if pilot.converged]
        # The known modes and the φ of each, beginning with the pilots'.
        self._modes = [self._mode_near(pilot) for pilot in self._pilots]
        self._locations = [self._location(pilot.x) for pilot in self._pilots]

    def _location(self, x: np.ndarray) -> np.ndarray:
        """φ, in the units of the interpolation."""
        return (x - self._median.x)[..., self._varies] * self._scales

    def _far_apart(self, count: int) -> list[int]:
        """Rows that are each farthest from those chosen before, but for the outermost 1%.

        They are returned with the nearest to the median first.
        """
        locations, rows = self._location(self.earlier), []
        from_median = np.linalg.norm(locations, axis=1)
        distances = np.where(from_median <= np.quantile(from_median, 0.99), from_median, 0)
        for _ in range(count):
            rows.append(int(distances.argmax()))
            from_chosen = np.linalg.norm(locations - locations[rows[-1]], axis=1)
            distances = np.minimum(distances, from_chosen)
        return sorted(rows, key=lambda row: from_median[row])

    def _mode_near(self, tangent: Tangent) -> Mode:
        """After one Gauss–Newton step."""
        own = self.step.own
        move, _ = self.step.newton_step(tangent)
        return Mode(tangent.x[own] + move, tangent.residuals + tangent.jacobian[:, own] @ move)

    def solve_at(self, row: int, start: np.ndarray | None = None) -> Tangent:
        """Near the exact mode.

        The search begins at `start`, or else where the nearest pilot's Jacobian puts the mode. If
        that fails, it begins again at the pilot's own θ.
        """
        step, location = self.step, self._location(self.earlier[row])
        pilot = min(self._pilots, key=lambda at: np.linalg.norm(self._location(at.x) - location))
        x = step.placed(self.earlier[row], pilot.x[step.own])
        if start is None:
            residuals = pilot.residuals + pilot.jacobian @ (x - pilot.x)
            start = self._mode_near(Tangent(x, residuals, pilot.jacobian)).theta
        solved = step.search(step.placed(x, start), _NEAR, trials=_TRIALS)
        return solved if solved.converged else step.search(x, _NEAR, trials=_TRIALS)

    def around(self, tangent: Tangent) -> Quadratic:
        """From an exact solution near the mode."""
        mode, jacobian = self._mode_near(tangent), tangent.jacobian[:, self.step.own]
        return Quadratic(self.step, mode.theta, mode.residuals, jacobian, self._hessians)

    def predict(self, rows: np.ndarray) -> list[Quadratic]:
        """Modes are interpolated from all that are known, and Jacobians from the pilots'."""
        own, wanted = self.step.own, self._location(self.earlier[rows])
        known = np.array(self._locations[:MOST_MODES])
        modes = np.array([np.hstack(mode) for mode in self._modes[:MOST_MODES]])
        thetas, residuals = np.hsplit(_interpolated(known, modes, wanted), [len(own)])
        at_pilots = np.array([pilot.jacobian[:, own] for pilot in self._pilots])
        jacobians = _interpolated(known[: len(at_pilots)], at_pilots, wanted)
        return [
            Quadratic(self.step, *parts, self._hessians)
            for parts in zip(thetas, residuals, jacobians)
        ]

    def add_mode(self, row: int, mode: Mode) -> None:
        self._modes.append(mode)
        self._locations.append(self._location(self.earlier[row]))
