"""Letting a model replace its likelihood by a stand-in that is accurate near the posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.inference.target import optimise
from bayes_dcdp.inference.target.optimise import slopes
from bayes_dcdp.inference.target.posterior import Posterior
from bayes_dcdp.inference.target.prior_set import PriorSet
from bayes_dcdp.models.abilities import HasStandIn, Search
from bayes_dcdp.models.base import Problem
from bayes_dcdp.models.parameters import Arrays, by_element
from bayes_dcdp.parallel import single_blas_thread, threads_if
from bayes_dcdp.progress import Progress


def _mode(priors: PriorSet, problem: Problem) -> tuple[pd.Series, pd.DataFrame]:
    posterior, free = Posterior(problem, priors), priors.space.free
    centre, scale = priors.space.default_start()

    def natural(xi: np.ndarray) -> np.ndarray:
        values = posterior.likelihood.values(posterior.axes @ xi)
        return pd.Series(by_element(problem.parameters, values, True))[free].to_numpy()

    with threads_if(False):
        top = optimise.maximise(posterior.objective(), posterior.to_ridge(centre), scale, 1e-6)
        loadings = slopes(natural, top.x, optimise.axes_of(top.precision), 1e-4)
    return pd.Series(natural(top.x), free), pd.DataFrame(loadings @ loadings.T, free, free)


def _unsaved(step: int, make: Callable[[], Arrays]) -> Arrays:
    return make()


def find_stand_in(
    problem: HasStandIn, priors: PriorSet, seed: int, status: Progress,
    kept: Callable[[int, Callable[[], Arrays]], Arrays] = _unsaved,
) -> Arrays:  # fmt: skip
    space = priors.space
    search = Search(space.free, space.fixed, seed, partial(_mode, priors), status.say, kept)
    with single_blas_thread():
        return problem.approximate(search)
