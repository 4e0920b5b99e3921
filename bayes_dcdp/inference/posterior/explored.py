"""What mapping a posterior has shown of its likelihood, which the MLE need not find again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.provenance import portable
from bayes_dcdp.inference.posterior.space import Space


def coordinates_of(space: Space) -> str:
    """The same for two spaces only if a vector means the same in both."""
    return str([space.names, portable(space.bounds), sorted(space.fixed.items())])


@dataclass(frozen=True)
class Explored:
    """Attributes:
    peaks: The posterior's modes, and the top of the profile likelihood, with their curvature.
    lower, upper: The box that the ridge covers. It bounds only the time preferences.
    """

    coordinates: str
    peaks: list[Point]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def from_lists(cls, coordinates: str, peaks: list[dict[str, Any]], **box: Any) -> "Explored":
        points = [Point(*map(np.array, peak.values())) for peak in peaks]  # type: ignore[arg-type]
        return cls(coordinates, points, np.array(box["lower"]), np.array(box["upper"]))

    def covers(self, x: np.ndarray) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all())
