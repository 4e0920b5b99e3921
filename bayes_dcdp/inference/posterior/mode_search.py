"""Searching for the posterior's modes from several starts."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dcdp.core.abilities import hints_of
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.likelihood import require_finite
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.units import suited_scale
from bayes_dcdp.runtime.parallel import run_all

STARTS = 4


def _mode_from(posterior: Posterior, scale: np.ndarray, x: np.ndarray) -> Point:
    return optimise.maximise_from(posterior.objective(), scale, posterior.space.weak, 1e-3, x)


def find_modes(
    posterior: Posterior, prior_draws: np.ndarray, executor: Any
) -> tuple[list[Point], np.ndarray]:
    """The highest first, and the prior's scale."""
    space = posterior.space
    low, centre, high = np.quantile(prior_draws, [0.16, 0.5, 0.84], axis=0)
    centre, scale = space.with_starts(centre, hints_of(posterior.problem).start), (high - low) / 2
    posterior.problem.validate(posterior.likelihood.values(centre))
    scale = suited_scale(posterior.likelihood, centre, scale, enlarge=False)
    starts = optimise.scattered_starts(centre, scale, space.weak, STARTS, np.random.default_rng(0))
    search = partial(_mode_from, posterior, scale)
    modes = run_all(search, posterior.to_ridge(np.array(starts)), executor)
    modes += run_all(search, optimise.crossed_starts(modes, space.weak), executor)
    modes.sort(key=lambda mode: -mode.value)
    require_finite(posterior.likelihood, replace(modes[0], x=posterior.axes @ modes[0].x))
    return modes, scale
