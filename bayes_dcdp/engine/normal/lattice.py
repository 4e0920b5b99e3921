"""Interpolating Emax from a lattice of knots: a fixed linear map, so its adjoint is exact.

A state off the lattice is a cubic through four states that differ from it in one variable, and
those are found likewise in the next variable. A choice usually moves one variable, so from a knot
it costs four terms however many variables there are.

As with splines, a knot that is listed twice is a corner, across which nothing is interpolated.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayes_dcdp.engine.normal.links import Axis, Stencil
from bayes_dcdp.engine.rules import Packing
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.normal_shocks.induction import ONE

_POINTS = 4


def not_covered(cause: str) -> InputError:
    return InputError(f"Emax cannot be interpolated: {cause}. Use more knots, or none.")


class _Knots(Axis):
    """One variable's knots: the given ones within the range that it can reach, and both ends."""

    def __init__(
        self, packing: Packing, name: str, given: Sequence[float], codes: np.ndarray
    ) -> None:
        super().__init__(packing, name)
        inner, listed = np.unique(np.array(given, dtype=float), return_counts=True)
        reached = self.grid[self.position(codes)]
        low, high = reached.min(), reached.max()
        knots = [low, *inner[(inner > low) & (inner < high)]]
        # Two knots much closer than their neighbours would magnify errors.
        corners = [low, *inner[listed > 1], high]
        if knots[-1] not in corners and high - knots[-1] < 0.4 * (knots[-1] - knots[-2]):
            knots.pop()
        self.knots = np.unique([*knots, high]).astype(float)
        self._corners = np.flatnonzero(np.isin(self.knots, corners))
        self.positions = packing.position_of(name, self.knots)
        if (self.positions < 0).any():
            stray = self.knots[self.positions.argmin()]
            raise InputError(f"The knot {stray:g} is not among the values of {name!r}.")

    def applies(self, state: np.ndarray) -> np.ndarray:
        return ~np.isin(self.position(state), self.positions)

    def stencil(self, state: np.ndarray) -> Stencil:
        """The neighbours at knots, and Lagrange's weights."""
        positions, inverse = np.unique(self.position(state), return_inverse=True)
        value, count = self.grid[positions], min(_POINTS, len(self.knots))
        if ((value < self.knots[0]) | (value > self.knots[-1])).any():
            raise not_covered(f"{self.name!r} leaves the range that its knots reach")
        above = np.searchsorted(self.knots, value)
        piece = np.searchsorted(self._corners, above)
        start, end = self._corners[piece - 1], self._corners[piece, None]
        first = np.maximum(np.minimum(above - _POINTS // 2, end[:, 0] + 1 - count), start)
        near = first[:, None] + np.arange(count)
        used, near = near <= end, np.minimum(near, end)  # A short piece has fewer points.
        at, weights = self.knots[near], used.astype(float)
        for i, k in zip(*np.nonzero(~np.eye(count, dtype=bool))):
            both = used[:, i] & used[:, k]
            weights[both, i] *= (value - at[:, k])[both] / (at[:, i] - at[:, k])[both]
        sources = self.moved(state[:, None], self.positions[near][inverse])
        return Stencil(sources, weights[inverse], ONE)


class Lattice:
    """Every combination of the knots with the values that the other states take in `codes`."""

    def __init__(
        self, packing: Packing, knots: Mapping[str, Sequence[float]], codes: np.ndarray
    ) -> None:
        self.axes = [_Knots(packing, name, given, codes) for name, given in knots.items()]
        for axis in self.axes:
            codes = axis.moved(codes, 0)
        self._others = np.unique(codes)
        self.size = len(self._others) * math.prod(len(axis.knots) for axis in self.axes)

    def codes(self) -> np.ndarray:
        codes = self._others
        for axis in self.axes:
            codes = axis.moved(codes[:, None], axis.positions).ravel()
        return np.sort(codes)
