"""A quadratic in place of a step's costly residuals, built from their exact Jacobians."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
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


@dataclass(frozen=True)
class Quadratic:
    """Around `part`, the step's own coordinates near its mode.

    It is a polynomial in the parameters themselves, since a prior's bounds can bend the coordinates.

    Attributes:
        slopes: The residuals' Jacobian in the coordinates.
        bends: Their second derivatives, per posterior s.d.
    """

    step: StepPosterior
    part: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray

    @cached_property
    def precision(self) -> np.ndarray:
        return self.step.precision(self.slopes)

    @cached_property
    def _frame(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values at `part`; and, from changes in them, the linear term and the distance in s.d."""
        origin, stretch = self.step.natural(self.part)
        return origin, self.slopes / stretch, np.linalg.cholesky(self.precision).T / stretch

    def at(self, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their Jacobian in the coordinates."""
        (values, stretch), (origin, linear, whiten) = self.step.natural(part), self._frame
        z = whiten @ (values - origin)
        bent, far = self.bends @ z, z @ z / _FADE**2
        fade = 1 / (1 + far**2)
        second = bent @ z / 2
        by_z = fade * bent - np.outer(second, 4 * fade**2 * far / _FADE**2 * z)
        residuals = self.residuals + linear @ (values - origin) + fade * second
        return residuals, (linear + by_z @ whiten) * stretch

    def log_posterior(self, part: np.ndarray) -> tuple[float, np.ndarray]:
        (residuals, slopes), (log_prior, pull) = self.at(part), self.step.log_prior(part)
        return log_prior - residuals @ residuals / 2, pull - residuals @ slopes

    def loglik(self, params: Tensors) -> Any:
        """Symbolic."""
        origin, linear, whiten = self._frame
        change = elements_of(self.step.posterior.space, params, self.step.names) - origin
        z = whiten @ change
        second = (self.bends.reshape(len(self.bends), -1) @ pt.outer(z, z).ravel()) / 2
        residuals = self.residuals + linear @ change + second / (1 + (z @ z / _FADE**2) ** 2)
        return -0.5 * (residuals**2).sum()


def quadratic_at(step: StepPosterior, mode: Tangent) -> Quadratic:
    """With second derivatives from the Jacobians on either side of the mode, along each axis."""
    part, slopes = mode.x[step.own], mode.jacobian[:, step.own]
    precision, (origin, stretch) = step.precision(slopes), step.natural(part)
    axes = axes_of(precision)
    probes = part + _PROBE * np.vstack([axes.T, -axes.T])
    tangents = run_all(lambda probe: step.tangent(step.placed(mode.x, probe)), probes)
    distances, changes = [], []
    for probe, tangent in zip(probes, tangents):
        values, own_stretch = step.natural(probe)
        distances.append(np.linalg.solve(axes, (values - origin) / stretch))
        changes.append(
            ((tangent.jacobian[:, step.own] * stretch / own_stretch - slopes) @ axes).ravel()
        )
    if not np.isfinite(changes).all():
        raise InputError(
            f"Near its mode {step.step.title} has no solution at some values. Fix a parameter or "
            "narrow its range."
        )
    bends = np.linalg.lstsq(np.array(distances), np.array(changes))[0].T.reshape(*slopes.shape, -1)
    return Quadratic(step, part, mode.residuals, slopes, (bends + bends.transpose(0, 2, 1)) / 2)


def _interpolated(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    if len(known) > known.shape[1] + 4:
        return RBFInterpolator(known, values, kernel="cubic", smoothing=1e-3)(wanted)
    return RBFInterpolator(known, values, kernel="linear", smoothing=1e-3)(wanted)


class Surrogate:
    """A `Quadratic` for each row of x, which holds draws of the earlier steps.

    No one quadratic would do, as the mode moves by hundreds of its s.d. among those draws. So the mode
    and the Jacobian are found exactly at some pilots and interpolated, and `learn` adds more modes.
    """

    def __init__(self, step: StepPosterior, x: np.ndarray) -> None:
        self.step, self.x = step, x
        self.middle = step.mode(np.median(x, axis=0))
        self._bends = quadratic_at(step, self.middle).bends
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
            found = run_all(self.solve_at, rows[start : start + PILOTS_AT_ONCE])
            self._pilots += [pilot for pilot in found if pilot.converged]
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

    def _peak(self, tangent: Tangent) -> np.ndarray:
        """The mode and its residuals, side by side."""
        own, move = self.step.own, self.step.newton_step(tangent)[0]
        return np.r_[tangent.x[own] + move, tangent.residuals + tangent.jacobian[:, own] @ move]

    def solve_at(self, row: int, start: np.ndarray | None = None) -> Tangent:
        """Exactly; by default from where the nearest pilot's Jacobian points, or else from that pilot."""
        step, place = self.step, self.places[row]
        near = min(self._pilots, key=lambda pilot: np.linalg.norm(self._place(pilot.x) - place))
        x = step.placed(self.x[row], near.x[step.own])
        if start is None:
            expected = Tangent(x, near.residuals + near.jacobian @ (x - near.x), near.jacobian)
            start = x[step.own] + step.newton_step(expected)[0]
        found = step.search(step.placed(x, start), _NEAR, trials=_TRIALS)
        return found if found.converged else step.search(x, _NEAR, trials=_TRIALS)

    def around(self, tangent: Tangent) -> Quadratic:
        part, residuals = np.split(self._peak(tangent), [len(self.step.own)])
        return Quadratic(
            self.step, part, residuals, tangent.jacobian[:, self.step.own], self._bends
        )

    def predict(self, rows: np.ndarray) -> list[Quadratic]:
        places, peaks = map(np.array, zip(*self._examples[:MOST_EXAMPLES]))
        own, wanted = self.step.own, self.places[rows]
        parts, residuals = np.split(_interpolated(places, peaks, wanted), [len(own)], axis=1)
        known = np.array([pilot.jacobian[:, own] for pilot in self._pilots])
        slopes = _interpolated(places[: len(known)], known, wanted)
        return [Quadratic(self.step, *each, self._bends) for each in zip(parts, residuals, slopes)]

    def learn(self, row: int, mode: np.ndarray, residuals: np.ndarray) -> None:
        self._examples.append((self.places[row], np.r_[mode, residuals]))
