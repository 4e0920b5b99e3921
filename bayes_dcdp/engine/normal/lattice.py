"""Interpolating Emax from a lattice of knots: a fixed linear map, so its adjoint is exact.

A state off the lattice is a cubic through four states that differ from it in one variable, and
those are found likewise in the next variable. A choice usually moves one variable, so from a knot
it costs four terms however many variables there are.

As with splines, a knot that is listed twice is a corner, across which nothing is interpolated.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.engine.rules import Packing
from bayes_dcdp.errors import InputError, unknown

_POINTS = 4


@dataclass(frozen=True)
class Stage:
    """values[targets] = Σ weights · values[sources], the last two as [targets, points]."""

    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


class _Axis:
    """One variable's knots: the given ones within the range that it can reach, and both ends."""

    def __init__(self, packing: Packing, name: str, given: Any, codes: np.ndarray) -> None:
        if name not in packing.grids:
            raise unknown("state in knots", name, packing.grids)
        self.name, self.grid = name, packing.grids[name].astype(float)
        self.stride = packing.strides[list(packing.grids).index(name)]
        try:
            inner, listed = np.unique(np.array(list(given), dtype=float), return_counts=True)
        except (TypeError, ValueError):
            raise InputError(f"The knots of {name!r} must be a list of numbers.") from None
        reached = self.grid[self.digit(codes)]
        low, high = reached.min(), reached.max()
        knots = [low, *inner[(inner > low) & (inner < high)]]
        # Two knots much closer than their neighbours would magnify errors.
        corners = [low, *inner[listed > 1], high]
        if knots[-1] not in corners and high - knots[-1] < 0.4 * (knots[-1] - knots[-2]):
            knots.pop()
        self.knots = np.unique([*knots, high])
        self._corners = np.flatnonzero(np.isin(self.knots, corners))
        self.digits = packing.digit_of(name, self.knots)
        if (self.digits < 0).any():
            stray = self.knots[self.digits.argmin()]
            raise InputError(f"The knot {stray:g} is not among the values of {name!r}.")

    def digit(self, codes: np.ndarray) -> np.ndarray:
        return codes // self.stride % len(self.grid)

    def without(self, codes: np.ndarray) -> np.ndarray:
        return codes - self.digit(codes) * self.stride

    def stencil(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The neighbours at knots, and Lagrange's weights, of states between knots."""
        digits, inverse = np.unique(self.digit(codes), return_inverse=True)
        value, count = self.grid[digits], min(_POINTS, len(self.knots))
        if ((value < self.knots[0]) | (value > self.knots[-1])).any():
            raise _not_covered(f"{self.name!r} leaves the range that its knots reach")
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
        sources = self.without(codes)[:, None] + self.digits[near][inverse] * self.stride
        return sources, weights[inverse]


def _not_covered(cause: str) -> InputError:
    return InputError(f"Emax cannot be interpolated: {cause}. Use more knots, or none.")


class Lattice:
    """Every combination of the knots with the values that the other states take in `codes`."""

    def __init__(self, packing: Packing, knots: Mapping[str, Any], codes: np.ndarray) -> None:
        self.axes = [_Axis(packing, name, given, codes) for name, given in knots.items()]
        for axis in self.axes:
            codes = axis.without(codes)
        self._others = np.unique(codes)
        self.size = len(self._others) * math.prod(len(axis.knots) for axis in self.axes)

    def codes(self) -> np.ndarray:
        codes = self._others
        for axis in self.axes:
            codes = (codes[:, None] + axis.digits * axis.stride).ravel()
        return codes

    def fill(self, solved: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, list[Stage]]:
        """The positions of the wanted states, and the stages that add those not yet `solved`."""
        current = pd.unique(wanted)
        steps: list[tuple[np.ndarray, ...]] = []
        for axis in self.axes:
            between = ~np.isin(axis.digit(current), axis.digits)
            if between.any():
                sources, weights = axis.stencil(current[between])
                steps.insert(0, (current[between], sources, weights))
                current = pd.unique(np.concatenate([current[~between], sources.ravel()]))
        index = pd.Index(np.concatenate([solved, *(targets for targets, _, _ in steps)]))
        if (index.get_indexer(current) < 0).any():
            raise _not_covered("a state without knots takes a value that the knots never lead to")
        stages = [
            Stage(
                index.get_indexer(targets), index.get_indexer(s.ravel()).reshape(s.shape), weights
            )
            for targets, s, weights in steps
        ]
        return index.get_indexer(wanted), stages
