"""Letting a model replace its likelihood by a stand-in that is accurate near the posterior."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.inference import optimise
from bayes_dcdp.inference.checkpoint import Checkpoint
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.prior_set import PriorSet
from bayes_dcdp.inference.progress import Progress
from bayes_dcdp.inference.uncertainty import slopes
from bayes_dcdp.models.base import Problem, Search
from bayes_dcdp.models.parameters import by_element
from bayes_dcdp.parallel import single_blas_thread, threads_if


def _mode(priors: PriorSet, problem: Problem) -> tuple[pd.Series, pd.DataFrame]:
    posterior, free = Posterior(problem, priors), priors.space.free
    centre, scale = priors.space.default_start()

    def natural(xi: np.ndarray) -> np.ndarray:
        values = posterior.likelihood.values(posterior.axes @ xi)
        return pd.Series(by_element(problem.parameters, values, True))[free].to_numpy()

    with threads_if(False):
        top = optimise.summit(posterior.objective(), posterior.to_ridge(centre), scale, 1e-6)
        loadings = slopes(natural, top.x, optimise.axes_of(top.precision), 1e-4)
    return pd.Series(natural(top.x), free), pd.DataFrame(loadings @ loadings.T, free, free)


def approximated(
    problem: Problem, priors: PriorSet, seed: int, status: Progress, store: Checkpoint | None = None
) -> Problem:
    """The problem to estimate with, which for most models is the one given."""
    if problem.approximation:
        return problem
    if not (arrays := store.load("approximation") if store else {}):
        space = priors.space
        search = Search(space.free, space.fixed, seed, partial(_mode, priors), status.say)
        with single_blas_thread():
            arrays = problem.approximate(search)
        if arrays and store:
            store.save("approximation", arrays)
    return problem.using(arrays) if arrays else problem
