"""Searching for the posterior's modes from several starts."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.guided_starts import guided
from bayes_dcdp.inference.posterior.likelihood import require_finite
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.plateaus import higher_ground
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.refinement import Refiner
from bayes_dcdp.inference.posterior.units import suited_scale
from bayes_dcdp.runtime.parallel import run_all

STARTS = 4


def _mode_from(posterior: Posterior, scale: np.ndarray, x: np.ndarray) -> Point:
    return optimise.maximise_from(posterior.objective(), scale, posterior.space.weak, 1e-3, x)


def find_modes(
    posterior: Posterior, prior_draws: np.ndarray, executor: Any
) -> tuple[list[Point], np.ndarray]:
    """The highest first, and the prior's scale. A posterior is searched only once."""
    if posterior.modes is None:
        posterior.modes = _search(posterior, prior_draws, executor)
    return list(posterior.modes[0]), posterior.modes[1]


def _search(
    posterior: Posterior, prior_draws: np.ndarray, executor: Any
) -> tuple[list[Point], np.ndarray]:
    space, likelihood = posterior.space, posterior.likelihood
    low, centre, high = np.quantile(prior_draws, [0.16, 0.5, 0.84], axis=0)
    centre, scale = space.with_starts(centre, posterior.problem.hints.start), (high - low) / 2
    posterior.problem.validate(likelihood.values(centre))
    scale = suited_scale(likelihood, centre, scale, enlarge=False)
    starts = optimise.scattered_starts(centre, scale, space.weak, STARTS, np.random.default_rng(0))
    starts = guided(likelihood, starts, scale)
    search = partial(_mode_from, posterior, scale)
    modes = run_all(search, posterior.to_ridge(np.array(starts)), executor)
    modes += run_all(search, optimise.crossed_starts(modes, space.weak), executor)
    modes.sort(key=lambda mode: -mode.value)
    top = posterior.axes @ modes[0].x
    require_finite(likelihood, replace(modes[0], x=top))
    if (start := higher_ground(likelihood, top, scale)) is not None:
        mode = optimise.maximise(posterior.objective(), posterior.to_ridge(start), scale, 1e-3)
        if not any(optimise.have_met(mode, other) for other in modes):
            modes = sorted([*modes, mode], key=lambda mode: -mode.value)
    return modes, scale


def on_accurate_solver(posterior: Posterior, prior_draws: np.ndarray, executor: Any) -> Posterior:
    """The posterior on a solver whose error does not move its mode; usually the one given."""
    modes, scale = find_modes(posterior, prior_draws, executor)
    refiner = Refiner(scale)
    while finer := refiner.finer_if_needed(posterior.likelihood, posterior.axes @ modes[0].x):
        posterior = Posterior(finer, posterior.priors)
        starts = [mode.x for mode in optimise.distinct(modes)]
        modes = run_all(partial(_mode_from, posterior, scale), starts, executor)
        modes.sort(key=lambda mode: -mode.value)
        posterior.modes = modes, scale
    return posterior
