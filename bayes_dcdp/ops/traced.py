"""A traced value, and the kinds of step whose meaning `fusion` has to know."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(eq=False, slots=True)
class Traced:
    """A value as it was while tracing and, unless it is known or an input, how to compute it."""

    value: Any
    known: bool  # The same at every call.
    function: Callable[..., Any] | None = None
    sources: tuple["Traced", ...] = ()
    steady: bool = True  # Of the same shape at every call.
    reshapes: "Traced | None" = None  # The array of which this is only another shape.
    serial: int = field(default_factory=itertools.count().__next__)  # Later than its sources'.


def call(function: Callable[..., Any], *sources: Traced) -> Traced:
    value = function(*[source.value for source in sources])
    if all_known(sources):
        return Traced(value, known=True)
    return Traced(value, False, function, sources)


def all_known(given: Iterable[Traced]) -> bool:
    return all(traced.known for traced in given)


def steps_behind(results: Iterable[Traced]) -> list[Traced]:
    """Those that the results need, each after its sources."""
    steps, waiting = set(), list(results)
    while waiting:
        traced = waiting.pop()
        if traced.function and traced not in steps:
            steps.add(traced)
            waiting += traced.sources
    return sorted(steps, key=lambda step: step.serial)


@dataclass(frozen=True, eq=False)
class Rearranging:
    """A function that copies its arguments' elements, whatever their type and values."""

    function: Callable[..., Any]

    def __call__(self, *arrays: Any) -> Any:
        return self.function(*arrays)


@dataclass(frozen=True, eq=False)
class Reducing:
    ufunc: np.ufunc
    axes: tuple[int, ...]

    def __call__(self, array: Any) -> Any:
        return self.ufunc.reduce(array, self.axes)


@dataclass(frozen=True, eq=False)
class SummingInto:
    """Adds each element of a vector to its place in a vector of zeros."""

    places: np.ndarray
    size: int

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return np.bincount(self.places, vector, self.size)


def softplus(x: Any) -> Any:
    return np.logaddexp(0.0, x)
