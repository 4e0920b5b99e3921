"""Letting a model replace its likelihood by a stand-in that is accurate near the posterior."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import (
    Coordinates,
    HasLocalStandIn,
    HasStandIn,
    Mode,
    Search,
    approximated,
)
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


def _coordinates(priors: PriorSet, problem: Problem) -> Coordinates:
    posterior, draws = (
        Posterior(problem, priors),
        priors.draw(PRIOR_DRAWS, np.random.default_rng(0)),
    )
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    scale = (high - low) / 2
    with threads_if(False):
        precision = optimise.information(posterior.log_prior, centre, np.diag(scale**-2.0))
    return Coordinates(
        of=priors.space.unconstrain,
        values=posterior.likelihood.values,
        log_prior=posterior.log_prior,
        prior_precision=optimise.positive(precision, scale, 0.25),
    )


def _unsaved(step: int, make: Callable[[], Arrays]) -> Arrays:
    return make()


def _search(
    problem: Any, priors: PriorSet, seed: int, status: Progress,
    kept: Callable[[int, Callable[[], Arrays]], Arrays], executor: Any,
) -> Search:  # fmt: skip
    return Search(
        free=priors.space.free,
        fixed=priors.space.fixed,
        seed=seed,
        mode_from=partial(_mode, priors),
        all_modes=partial(_all_modes, priors),
        say=status.say,
        kept=kept,
        coordinates=partial(_coordinates, priors, problem),
        executor=executor,
    )


def find_stand_in(
    problem: HasStandIn, priors: PriorSet, seed: int, status: Progress,
    kept: Callable[[int, Callable[[], Arrays]], Arrays] = _unsaved, executor: Any = None,
) -> Arrays:  # fmt: skip
    with single_blas_thread():
        return problem.approximate(
            _search(problem, priors, seed, status, kept, executor)
        ).to_arrays()


def for_maximum(
    problem: Problem, held: dict[str, float], seed: int, status: Progress, executor: Any
) -> tuple[Problem, dict[str, float]]:
    """With any stand-in that a maximum needs, and the further values that must then be held."""
    if isinstance(problem, HasStandIn) and not problem.approximation:
        priors = PriorSet(problem, None, held)
        problem = problem.using(find_stand_in(problem, priors, seed, status, executor=executor))
    if not isinstance(problem, HasLocalStandIn):
        return problem, {}
    unidentified = problem.unidentified()
    priors = PriorSet(problem, None, held | unidentified)
    with single_blas_thread():
        local = problem.approximate_at_maximum(
            _search(problem, priors, seed, status, _unsaved, executor)
        )
    return approximated(problem, local.to_arrays()), unidentified
