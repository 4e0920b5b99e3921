"""Moving the starts of searches to where a cheaper, smoother likelihood is highest."""

from collections.abc import Sequence

import numpy as np

from bayes_dcdp.core.abilities import HasGuide
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.likelihood import Likelihood


def guided(
    likelihood: Likelihood, starts: Sequence[np.ndarray], scale: np.ndarray
) -> list[np.ndarray]:
    """Each keeps its weak coordinates, over which the starts were spread."""
    problem, space = likelihood.problem, likelihood.space
    moving = np.setdiff1d(np.arange(space.size), space.weak)
    if not (isinstance(problem, HasGuide) and len(moving)):
        return list(starts)
    guide = Likelihood(problem.guide(), space)

    def moved(start: np.ndarray) -> np.ndarray:
        objective = optimise.holding(optimise.tethered(guide, start, scale), start, moving)
        end = start.copy()
        end[moving] = optimise.maximise(objective, start[moving], scale[moving], 0.1).x
        return end if np.isfinite(likelihood(end)[0]) else start

    return [moved(start) for start in starts]
