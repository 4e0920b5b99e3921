"""The search's second stage: steps up equation 24 on small simulations.

The curvature is the outer product of the scores (Berndt, Hall, Hall and Hausman, 1974) in earlier
simulations. That of the present one would count its largest errors for less, and these are not
symmetric, so the steps would drift. Noise passes for curvature and shortens the steps, so a short
step is no sign of having arrived: they have momentum, and go on until the likelihood stops rising.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering.likelihoods import scores
from bayes_dcdp.models.volunteering.likelihoods.walk import Walk

_MOMENTUM, _LONGEST_STEP = 0.5, 0.4  # The step is in prior s.d.
_PATIENCE = 5  # Steps whose mean log posterior must exceed that of the steps before them.
_FALL = 5.0  # Simulation s.d. A step that loses more is taken back.
_MEMORY = 0.75


class Climbed(NamedTuple):
    anchor: Values  # The mean of the last few.
    variances: np.ndarray  # What one tile of each woman's particles adds to the noise.


def climb(walk: Walk, start: Climbed, histories: int, most: int) -> Climbed:
    """Up to `most` simulations of so many `histories` a cell."""
    model, (anchor, variances) = walk.model, start
    step, curvature = np.zeros(len(walk.line.names)), None
    heights: list[float] = []
    path: list[Values] = []
    for number in range(most):
        seed = [walk.search.seed, 2, histories, number]
        wanted = scores.Simulation(
            anchor, model.temperature, model.look_ahead_draws, histories, 1, variances, seed
        )
        sums = scores.simulate(walk.sample, walk.line, wanted, walk.search.executor)
        height = sums.logliks.sum() + walk.log_prior(anchor)
        walk.search.say(f"With {histories:,} histories a cell, the log posterior is {height:,.0f}")
        if step.any() and height < heights[-1] - _FALL * sums.noise:
            anchor, step = path[-1], 0 * step
            continue
        heights.append(height)
        path.append(anchor)

        own, prior = sums.scores(), walk.prior_at(anchor)
        product = len(own) * np.atleast_2d(np.cov(own.T, bias=True))
        if curvature is None:
            curvature = product
        else:
            step = prior.step(own.sum(axis=0), curvature, _LONGEST_STEP) + _MOMENTUM * step
            curvature = _MEMORY * curvature + (1 - _MEMORY) * product
        anchor = walk.moved(anchor, prior, step)
        variances = _MEMORY * variances + sums.tiles / np.maximum(sums.matches, 1)

        recent, before = heights[-_PATIENCE:], heights[-2 * _PATIENCE : -_PATIENCE]
        if len(before) == _PATIENCE and np.mean(recent) < np.mean(before) + sums.noise / 4:
            break
    last = [walk.line.of(values) for values in path[-min(_PATIENCE, 1 + len(path) // 4) :]]
    return Climbed(walk.best_labelled(walk.line.values(np.mean(last, axis=0))), variances)
