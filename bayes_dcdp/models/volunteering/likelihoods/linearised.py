"""What is known of the likelihood near an anchor. A fit stores it."""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from bayes_dcdp.core.approximation import Approximation
from bayes_dcdp.core.parameters import Arrays

_RENAMED = {"slopes": "jacobian", "tilt": "linear", "bend": "quadratic"}
_empty = partial(np.empty, 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearised(Approximation):
    """The log-likelihood is `level` − ½ |`gap` − `jacobian` @ move|², for a move from the anchor.

    The fields that a likelihood, or a stage of the search, does not have are empty.
    """

    VERSION: ClassVar[int] = 2

    free: np.ndarray  # The free elements' positions among all of them.
    base: np.ndarray  # Every element's value, of which the held ones count.
    anchor: np.ndarray  # The free coordinates at which the model was simulated.
    gap: np.ndarray  # The whitened statistics, less their mean at the anchor.
    jacobian: np.ndarray  # Of that mean.
    noise: np.ndarray  # The simulation's share of their covariance.
    whiten: np.ndarray  # From the statistics to the whitened ones.
    level: np.ndarray
    straightened: np.ndarray = field(default_factory=_empty)  # If tastes follow the exponent.

    # Once the mode has been found.
    sd: np.ndarray = field(default_factory=_empty)  # The posterior's.
    distance: np.ndarray = field(default_factory=_empty)  # From anchor to mode, in s.d.
    influence: np.ndarray = field(default_factory=_empty)  # Of the statistics on the mode.
    histories: np.ndarray = field(default_factory=_empty)  # Simulated for each cell.
    seed: np.ndarray = field(default_factory=_empty)

    # The synthetic likelihood.
    weights: np.ndarray = field(default_factory=_empty)  # From summaries to statistics.
    misfit: np.ndarray = field(default_factory=_empty)  # Unused summaries' χ² and freedom.

    # Equation 24.
    scores: np.ndarray = field(default_factory=_empty)  # [women, coordinates].
    logliks: np.ndarray = field(default_factory=_empty)  # By woman.
    given_type: np.ndarray = field(default_factory=_empty)  # Logliks as [types, women].
    matches: np.ndarray = field(default_factory=_empty)  # Each woman's effective particles.
    variances: np.ndarray = field(default_factory=_empty)  # What each adds to the noise.
    smoothing: np.ndarray = field(default_factory=_empty)  # Bias removed from the score.
    errors_by_seed: np.ndarray = field(default_factory=_empty)  # Of the total score.
    held: np.ndarray = field(default_factory=_empty)  # Positions of the tested elements.
    held_test: np.ndarray = field(default_factory=_empty)  # Their score test's χ² and freedom.
    held_z: np.ndarray = field(default_factory=_empty)

    # The reweighted likelihood, which is the small simulation's at anchor + `shrink` @ move, plus
    # `offset` + `linear` @ move − ½ move' `quadratic` move.
    shrink: np.ndarray = field(default_factory=_empty)
    linear: np.ndarray = field(default_factory=_empty)
    quadratic: np.ndarray = field(default_factory=_empty)
    offset: np.ndarray = field(default_factory=_empty)

    @property
    def method(self) -> str:
        if self.weights.size:
            return "synthetic"
        # An adjustment stored without scores belongs to another simulator. It was made to match
        # the projection, which takes its place.
        return "reweighted" if self.shrink.size and self.scores.size else "sml"

    def to_arrays(self) -> Arrays:
        return {name: array for name, array in super().to_arrays().items() if array.size}

    @classmethod
    def upgraded(cls, arrays: Arrays, version: int) -> Arrays:
        """Version 1 had other names, and may hold the arrays of a pilot that nothing reads."""
        kept = (name for name in arrays if not name.startswith("pilot_"))
        return {_RENAMED.get(name, name): arrays[name] for name in kept}
