"""One Hamiltonian transition whose steps divide themselves where the posterior is steep.

This is WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, 2026). A step is taken in 1, 2, 4, ... equal
parts, the fewest that keep the energy within a tolerance. It counts only if the way back needs as
many, which keeps the chain reversible. Where no step needs dividing it is plain multinomial NUTS.

A step of length ε is a leapfrog whose kicks are tan(ε/2) and whose drift is sin ε:

    p ← p + tan(ε/2) ∇ℓ(x),        x ← x + sin(ε) p,        p ← p + tan(ε/2) ∇ℓ(x).

For a standard normal that is exactly a rotation of (x, p) by ε, so only the posterior's departure
from one costs accuracy. A quarter of a turn then reaches an independent draw. So near a normal,
`Orbit.travel` goes that far and stops, where NUTS would go on to find the half turn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayes_dcdp.inference.posterior.optimise import Objective

TOLERANCE = 1.0  # Of the energy, over one step.
MOST_HALVINGS, MOST_DOUBLINGS = 7, 8


@dataclass(frozen=True)
class Phase:
    x: np.ndarray
    momentum: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def energy(self) -> float:
        return 0.5 * float(self.momentum @ self.momentum) - self.value


@dataclass(frozen=True)
class _Stretch:
    """Consecutive points of an orbit, from `near` to `far`, and the one drawn from among them."""

    near: Phase
    far: Phase
    drawn: Phase
    log_weight: float
    momentum: np.ndarray  # Summed over its points.

    def reversed(self) -> "_Stretch":
        return _Stretch(self.far, self.near, self.drawn, self.log_weight, self.momentum)


def _turns(first: _Stretch, second: _Stretch) -> bool:
    """Over both, and over each with the other's nearest point, which catches a full circle."""
    spans = [
        (first.near, second.far, first.momentum + second.momentum),
        (first.near, second.near, first.momentum + second.near.momentum),
        (first.far, second.far, first.far.momentum + second.momentum),
    ]
    return any(min(a.momentum @ total, b.momentum @ total) <= 0 for a, b, total in spans)


class Orbit:
    """Attributes:
    step: The length of a whole step.
    axes: A matrix whose columns are the units of that length, and of the momentum.
    diverging: Whether a step broke the tolerance however finely it was divided.
    accepts: exp(−|change of energy|) of each step when it was tried whole.
    """

    def __init__(
        self, objective: Objective, step: float, axes: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.objective, self.step, self.axes, self.rng = objective, step, axes, rng
        self.gradients, self.depth, self.diverging = 0, 0, False
        self.accepts: list[float] = []

    def _leapfrog(self, start: Phase, sign: int, parts: int) -> tuple[Phase, float]:
        """The end, and the size of the change in energy."""
        at, angle = start, sign * self.step / parts
        kick, drift = np.tan(angle / 2), np.sin(angle)
        for _ in range(parts):
            momentum = at.momentum + kick * (at.gradient @ self.axes)
            x = at.x + drift * (self.axes @ momentum)
            value, gradient = self.objective(x)
            self.gradients += 1
            if not np.isfinite(value):
                return start, np.inf
            at = Phase(x, momentum + kick * (gradient @ self.axes), value, gradient)
        return at, abs(at.energy - start.energy)

    def _advance(self, start: Phase, sign: int) -> Phase | None:
        for halvings in range(MOST_HALVINGS + 1):
            end, error = self._leapfrog(start, sign, 2**halvings)
            if halvings == 0:
                # The mean acceptance of a step and its reverse, which is what nutpie tunes.
                self.accepts.append(2 * expit(-error))
            if error <= TOLERANCE:
                coarser = (self._leapfrog(end, -sign, 2**k)[1] for k in reversed(range(halvings)))
                return None if any(error <= TOLERANCE for error in coarser) else end
        self.diverging = True
        return None

    def _joined(self, first: _Stretch, second: _Stretch, eager: bool) -> _Stretch:
        """`eager` favours the second, and so distant points. It is exact at the top level only."""
        log_weight = np.logaddexp(first.log_weight, second.log_weight)
        odds = second.log_weight - (first.log_weight if eager else log_weight)
        moves = np.log(self.rng.random()) < odds
        drawn, momentum = second.drawn if moves else first.drawn, first.momentum + second.momentum
        return _Stretch(first.near, second.far, drawn, log_weight, momentum)

    def _grow(self, start: Phase, sign: int, depth: int) -> _Stretch | None:
        """The 2^depth points after `start`, unless they turn back or a step fails."""
        if depth == 0:
            end = self._advance(start, sign)
            return None if end is None else _Stretch(end, end, end, -end.energy, end.momentum)
        first = self._grow(start, sign, depth - 1)
        second = first and self._grow(first.far, sign, depth - 1)
        if first is None or second is None or _turns(first, second):
            return None
        return self._joined(first, second, eager=False)

    def travel(self, start: Phase, steps: int) -> Phase:
        """The end of so many steps, if Metropolis's test accepts it, and otherwise the start."""
        at = start
        for _ in range(steps):
            if (end := self._advance(at, 1)) is None:
                return start
            at = end
        return at if self.rng.exponential() > at.energy - start.energy else start

    def draw(self, start: Phase) -> Phase:
        """A point of the orbit that is doubled until it turns back."""
        whole, sign = _Stretch(start, start, start, -start.energy, start.momentum), 1
        while self.depth < MOST_DOUBLINGS:
            if self.rng.random() < 0.5:
                whole, sign = whole.reversed(), -sign
            new = self._grow(whole.far, sign, self.depth)
            if new is None:
                break
            turned, whole = _turns(whole, new), self._joined(whole, new, eager=True)
            self.depth += 1
            if turned:
                break
        return whole.drawn
