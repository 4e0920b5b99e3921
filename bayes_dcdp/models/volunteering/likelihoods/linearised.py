"""The approximation to equation 24 near an anchor, which is sampled and which a fit stores.

The total score is normal, with a mean that is linear in the move from the anchor. Its slope is the
information I, and its covariance is I plus the simulation's noise N. With W'W = (I + N)⁻¹,

    log-likelihood = level − ½ |W score − W I move|².
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.approximation import Approximation
from bayes_dcdp.core.parameters import Arrays, Values
from bayes_dcdp.models.volunteering.coefficients import Line, log_type_shares
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods.walk import inverse
from bayes_dcdp.models.volunteering.parameters import ELEMENTS
from bayes_dcdp.models.volunteering.women import Sample

_empty = partial(np.empty, 0)
_IN_OLDER_VERSIONS = (
    "free", "paced", "base", "anchor", "gap", "jacobian", "level", "seed", "scores", "logliks", "given_type",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearised(Approximation):
    """Vectors are by free element. The fields that an older fit does not have are empty."""

    VERSION: ClassVar[int] = 3

    free: np.ndarray  # The free elements' positions among all of them.
    paced: np.ndarray  # Whether their tastes and efforts keep pace with the exponent.
    base: np.ndarray  # Every element's value, of which the held ones count.
    anchor: np.ndarray  # The coordinates at which the model was simulated.
    gap: np.ndarray  # W times the total score, less its biases.
    jacobian: np.ndarray  # W I. Older fits go on with slopes by each group's type shares.
    level: np.ndarray

    seed: np.ndarray = field(default_factory=_empty)
    scores: np.ndarray = field(default_factory=_empty)  # [women, coordinates].
    logliks: np.ndarray = field(default_factory=_empty)  # By woman.
    given_type: np.ndarray = field(default_factory=_empty)  # The same as [types, women].
    total_score: np.ndarray = field(default_factory=_empty)  # Less its biases.
    temperature: np.ndarray = field(default_factory=_empty)  # The option's, unless it was lowered.

    # What the guards read. Shifts and errors are in s.d. of the estimates.
    influence: np.ndarray = field(default_factory=_empty)  # Of the total score on the estimates.
    distance: np.ndarray = field(default_factory=_empty)  # From the anchor to the mode.
    noise: np.ndarray = field(default_factory=_empty)  # The simulation's error.
    noise_share: np.ndarray = field(default_factory=_empty)  # Of the curvature, at most.
    matches: np.ndarray = field(default_factory=_empty)  # Each woman's effective particles.
    unsmoothing: np.ndarray = field(default_factory=_empty)  # Its change in her log-likelihood.
    smoothing_shift: np.ndarray = field(default_factory=_empty)  # Before it was removed.
    heights: np.ndarray = field(default_factory=_empty)  # Each search's last, and its s.d.
    apart: np.ndarray = field(default_factory=_empty)  # Each search's types, from the anchor's.
    held: np.ndarray = field(default_factory=_empty)  # Positions of the held elements tested.
    held_chi_square: np.ndarray = field(default_factory=_empty)
    held_z: np.ndarray = field(default_factory=_empty)

    # For a search that goes on from this one.
    unidentified: np.ndarray = field(default_factory=_empty)  # Positions among all the elements.
    variances: np.ndarray = field(default_factory=_empty)  # What each woman adds to the noise.

    @cached_property
    def line(self) -> Line:
        names = [ELEMENTS[i] for i in self.free]
        return Line(names, self.base, names if self.paced else [])

    @property
    def anchor_values(self) -> Values:
        return self.line.values(self.anchor)

    @property
    def has_guards(self) -> bool:
        return bool(self.noise_share.size)

    def covariance(self, prior_precision: np.ndarray) -> np.ndarray:
        """Of the coordinates, under a normal prior."""
        return inverse(self.jacobian.T @ self.jacobian + prior_precision)

    def move(self, params: Mapping[str, Any], xp: Any = np) -> Any:
        return self.line.of(params, xp) - self.anchor

    def loglik(self, sample: Sample, params: Mapping[str, Any]) -> Any:
        """A term for each woman if her scores are known, and otherwise one for the sample."""
        move = moves = self.move(params, pt)
        if self.jacobian.shape[1] > len(self.free):
            groups = np.divmod(np.unique(sample.education * at.ENTRIES + sample.entry), at.ENTRIES)
            before = np.exp(log_type_shares(self.anchor_values, *groups))
            moves = pt.concatenate(
                [move, (pt.exp(log_type_shares(params, *groups, pt)) - before).ravel()]
            )
        total = self.level - 0.5 * ((self.gap - self.jacobian @ moves) ** 2).sum()
        if not self.scores.size:
            return total
        rise = self.scores @ move
        own = self.logliks + rise - 0.5 * rise**2
        return own + (total - own.sum()) / len(sample)  # The allowance for noise is no one woman's.

    def to_arrays(self) -> Arrays:
        return {name: array for name, array in super().to_arrays().items() if array.size}

    @classmethod
    def upgraded(cls, arrays: Arrays, version: int) -> Arrays:
        if version == cls.VERSION:
            return arrays
        kept = {name: arrays[name] for name in _IN_OLDER_VERSIONS if name in arrays}
        kept.setdefault("paced", np.array("straightened" in arrays))
        if "jacobian" not in kept:
            kept["jacobian"] = arrays["slopes"]
        return _in_paced_coordinates(kept) if kept["paced"] else kept


def _in_paced_coordinates(arrays: Arrays) -> Arrays:
    """Versions 1 and 2 had their anchor in utils, and their slopes by the natural coordinates there."""
    names = [ELEMENTS[i] for i in arrays["free"]]
    natural, paced = (Line(names, arrays["base"], in_units) for in_units in ([], names))
    anchor = paced.of(natural.values(arrays["anchor"]))
    stretch = paced.jacobian(natural.of, anchor)
    changed = {"anchor": anchor}
    for name in {"jacobian", "scores"} & set(arrays):
        changed[name] = np.hstack(
            [arrays[name][:, : len(names)] @ stretch, arrays[name][:, len(names) :]]
        )
    return arrays | changed
