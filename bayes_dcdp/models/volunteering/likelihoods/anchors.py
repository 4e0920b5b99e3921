"""Moving the anchor towards the posterior mode, which both likelihoods do alike."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.base import Problem
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import projection
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import SPREADS, changed
from bayes_dcdp.models.volunteering.women import Sample

NEAR, ROUGHLY_NEAR = 1.0, 2.5  # Posterior s.d. between the anchor and the mode.
MOST_FINAL, FEWEST = 3, 256
_LONGEST_STEP = 1.0  # Default prior s.d.
_MOMENTUM = 0.5


class Anchorable(Protocol):
    """What the search needs of the problem."""

    options: VolunteeringOptions
    sample: Sample
    women: pd.Index

    def projected(self, local: Linearised) -> Problem: ...


class Walk:
    """The anchor `x`, on the `line` of the free elements."""

    def __init__(self, problem: Anchorable, search: Search) -> None:
        self.problem, self.search = problem, search
        values = changed({**problem.options.start_values, **search.fixed})
        coefficients.validate(values)
        self.line = Line(search.free, coefficients.flat(values))
        self.x = self.line.of(values)

    def kept(self, step: int, make: Callable[[], Linearised]) -> Linearised:
        """As an interrupted search saved it, or else made and saved now."""
        return Linearised.from_arrays(self.search.kept(step, lambda: make().to_arrays()))

    def with_mode(self, local: Linearised, count: int) -> Linearised:
        """Add where the mode lies, how wide the posterior is, and how the statistics move it."""
        line, sample = self.line, self.problem.sample
        mode, covariance = self.search.mode_from(self.problem.projected(local), None)
        top = line.of(changed(mode.to_dict()))
        stretch = line.stretch(top)
        covariance = covariance.loc[line.names, line.names].to_numpy() / np.outer(stretch, stretch)
        sd = np.sqrt(np.diag(covariance))
        return replace(
            local,
            sd=sd,
            distance=(top - local.anchor) / sd,
            histories=np.array([count]),
            seed=np.array([self.search.seed]),
            influence=covariance @ projection.jacobian(local, sample, top).T / sd[:, None],
        )

    def advance(self, local: Linearised, came_from: np.ndarray | None = None) -> float:
        """Step towards the mode of `local`, and return how far that was from its anchor.

        Part of the step that led here from the anchor `came_from` is repeated.
        """
        anchor, distance = local.anchor, np.abs(local.distance).max()
        self.search.say(
            f"An anchor with {local.histories[0]:,} histories a cell is {distance:.1f} s.d. "
            "from its mode"
        )
        move = projection.move_to(local, anchor + local.distance * local.sd)
        if came_from is not None:
            move = move - _MOMENTUM * projection.move_to(local, came_from)
        stride = np.abs(move / SPREADS[self.line.at]).max() / _LONGEST_STEP
        self.x = projection.moved(local, move / max(stride, 1))
        coefficients.validate(self.line.values(self.x))
        return distance
