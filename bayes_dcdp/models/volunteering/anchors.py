"""Moving the anchor to the posterior mode, with more histories as it gets closer."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.abilities import Search
from bayes_dcdp.models.base import Problem
from bayes_dcdp.models.parameters import Arrays
from bayes_dcdp.models.volunteering import coefficients, projection, sml
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import BEHAVIOURAL, REPORTING, SPREADS, changed
from bayes_dcdp.models.volunteering.synthetic import Summaries
from bayes_dcdp.models.volunteering.women import Sample

Build = Callable[[Line, np.ndarray, int, list[int]], Arrays]
NEAR, ROUGHLY_NEAR = 1.0, 2.5  # Posterior s.d. between the anchor and the mode.
MOST_FINAL, FEWEST = 3, 256
_LONGEST_STEP = 1.0  # Default prior s.d.


class Anchorable(Protocol):
    """What the search needs of the problem."""

    options: VolunteeringOptions
    sample: Sample

    def projected(self, arrays: Mapping[str, np.ndarray]) -> Problem: ...

    def reweighted(self, arrays: Mapping[str, np.ndarray]) -> sml.Reweighted: ...


class _Walk:
    def __init__(self, problem: Anchorable, search: Search) -> None:
        self.problem, self.search = problem, search
        self.values = changed({**problem.options.start_values, **search.fixed})
        self.stage = 0

    def settle(self, build: Build, names: list[str], count: int, most: int, near: float) -> Arrays:
        """Up to `most` anchors with common shocks; it leaves `values` at the last one's mode."""
        self.stage += 1
        arrays: Arrays = {}
        for _ in range(most):
            coefficients.validate(self.values)
            line = Line(names, coefficients.flat(self.values))
            x = line.of(self.values)
            arrays = build(line, x, count, [self.search.seed, self.stage])
            mode, covariance = self.search.mode(self.problem.projected(arrays))
            top = line.of(changed(mode.to_dict()))
            stretch = line.stretch(top)
            covariance = covariance.loc[names, names].to_numpy() / np.outer(stretch, stretch)
            sd = np.sqrt(np.diag(covariance))
            arrays |= {
                "sd": sd, "distance": (top - x) / sd, "histories": np.array([count]),
                "seed": np.array([self.search.seed]),
                "influence": covariance @ projection.jacobian(arrays, self.problem.sample).T / sd[:, None],
            }  # fmt: skip
            distance = np.abs(arrays["distance"]).max()
            self.search.say(
                f"An anchor with {count:,} histories a cell is {distance:.1f} s.d. from its mode"
            )
            stride = np.abs((top - x) / SPREADS[line.at]).max() / _LONGEST_STEP
            self.values = line.values(x + (top - x) / max(stride, 1))
            if distance <= near:
                break
        return arrays


def find_anchor(problem: Anchorable, search: Search) -> Arrays:
    model, sample, free = problem.options, problem.sample, list(search.free)
    rest = [name for name in free if name not in REPORTING]
    if model.likelihood == "synthetic" and rest != free:
        raise InputError(
            "The synthetic likelihood cannot estimate the reporting process "
            f"({next(n for n in free if n in REPORTING)}). "
            "Hold it fixed, or use likelihood='sml'."
        )
    walk = _Walk(problem, search)
    count = model.histories
    summaries = Summaries(sample, model.look_ahead_draws).at_anchor
    final = min(MOST_FINAL, model.anchors)
    if model.likelihood == "synthetic":
        walk.settle(summaries, free, max(count // 16, FEWEST), model.anchors - 1, ROUGHLY_NEAR)
        if count >= 16 * FEWEST:
            walk.settle(summaries, free, count // 4, final - 1, ROUGHLY_NEAR)
        return walk.settle(summaries, free, count, final, NEAR)

    # The summaries find the neighbourhood for a small part of what equation 24 would cost.
    scores, pilot = partial(sml.at_anchor, model, sample), {}
    if set(free) & set(BEHAVIOURAL):
        pilot = walk.settle(summaries, rest, max(count // 32, FEWEST), model.anchors, NEAR)
    if rest != free:
        walk.settle(scores, free, max(count // 8, FEWEST), model.anchors - 1, ROUGHLY_NEAR)
    arrays = walk.settle(scores, free, count, final, NEAR)
    if model.reweighted:
        arrays |= sml.adjustment(problem.reweighted(arrays), arrays)
    return arrays | {
        f"pilot_{name}": pilot[name] for name in ("free", "weights", "influence", "sd") if pilot
    }
