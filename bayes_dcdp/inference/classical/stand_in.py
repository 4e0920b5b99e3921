"""Letting a model replace its likelihood by a stand-in that is accurate near the posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import HasStandIn, Mode, Search
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Arrays, by_element
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.mode_search import find_modes
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PRIOR_DRAWS, PriorSet
from bayes_dcdp.runtime.parallel import single_blas_thread, threads_if
from bayes_dcdp.runtime.progress import Progress


def _natural(posterior: Posterior, top: Point) -> Mode:
    def by_name(xi: np.ndarray) -> np.ndarray:
        values = posterior.likelihood.values(posterior.axes @ xi)
        return pd.Series(by_element(posterior.problem.parameters, values, True))[free].to_numpy()

    free = posterior.space.free
    with threads_if(False):
        loadings = optimise.jacobian(by_name, top.x, optimise.axes_of(top.precision), 1e-4)
    return pd.Series(by_name(top.x), free), pd.DataFrame(loadings @ loadings.T, free, free)


def _mode(priors: PriorSet, problem: Problem, start: pd.Series | None) -> Mode:
    posterior, (x, scale) = Posterior(problem, priors), priors.space.default_start()
    x = x if start is None else priors.space.unconstrain(start.to_dict())
    with threads_if(posterior.likelihood.is_heavy()):
        top = optimise.maximise(posterior.objective(), posterior.to_ridge(x), scale, 1e-6)
    return _natural(posterior, top)


def _all_modes(priors: PriorSet, problem: Problem) -> list[tuple[float, Mode]]:
    posterior = Posterior(problem, priors)
    with threads_if(posterior.likelihood.is_heavy()):
        modes, _ = find_modes(posterior, priors.draw(PRIOR_DRAWS, np.random.default_rng(0)), None)
    return [(mode.value, _natural(posterior, mode)) for mode in optimise.distinct(modes)]


def _unsaved(step: int, make: Callable[[], Arrays]) -> Arrays:
    return make()


def find_stand_in(
    problem: HasStandIn, priors: PriorSet, seed: int, status: Progress,
    kept: Callable[[int, Callable[[], Arrays]], Arrays] = _unsaved,
) -> Arrays:  # fmt: skip
    space = priors.space
    modes = partial(_mode, priors), partial(_all_modes, priors)
    search = Search(space.free, space.fixed, seed, *modes, status.say, kept)
    with single_blas_thread():
        return problem.approximate(search).to_arrays()
