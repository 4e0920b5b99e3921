"""`dc.sample`: the posterior, by NUTS."""

import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import EstimatedInSteps, HasStandIn
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.errors import FitWarning, InputError
from bayes_dcdp.inference.classical.stand_in import find_stand_in
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PRIOR_DRAWS, PriorSet
from bayes_dcdp.inference.posterior.provenance import (
    data_hash,
    portable,
    portable_options,
    versions,
)
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.inference.sampling.in_steps import sample_in_steps
from bayes_dcdp.inference.sampling.settings import CHAINS, DRAWS, TARGET_ACCEPT, TUNE, Settings
from bayes_dcdp.inference.sampling.until_converged import sample_until_converged
from bayes_dcdp.results.assemble import assemble
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.storage import is_built_in
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.runtime.progress import Progress

MAX_STORED = 1_000_000_000  # Log-likelihood terms; 4 GB.


def sample(
    model: Model,
    data: pd.DataFrame,
    *,
    priors: Any = None,
    fixed: Mapping[str, Any] | None = None,
    draws: int | None = None,
    tune: int = TUNE,
    chains: int = CHAINS,
    target_accept: float = TARGET_ACCEPT,
    seed: int | None = None,
    neutral: bool = True,
    compile: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    restart: bool = False,
    executor: Any = None,
    weights: str | None = None,
) -> Fit:
    """Draw from the posterior.

    Args:
        model: A built-in model or a `DynamicModel`.
        data: A table in the model's columns.
        priors: By parameter or element: text such as `"Beta(8, 2)"`, or a PyMC or PreliZ
            distribution. Or a prior from `fit.to_prior`, or a list of any of these.
        fixed: Values by parameter or element, as in `{"discount": 0.95, "offer[south]": 0}`.
        draws: Per chain. By default 500, extended to at most 2,000 until they pass. After
            too many divergences they start again, with steps that shorten where needed.
        tune: Warm-up iterations per chain.
        chains: How many chains.
        target_accept: Nearer to 1 gives shorter steps.
        seed: The same seed gives the same draws; without one, the seed used is recorded.
        neutral: Whether default priors are scaled so as not to decide time preferences.
        compile: Whether to compile the whole graph with Numba, as well as the solver. That takes
            a minute or two, and pays for very long runs of small models.
        progress: Whether to report on standard error.
        checkpoint: A folder that receives draws as they are made. Repeat the call to resume.
        restart: Whether to discard a checkpoint whose model, data, priors or settings differ,
            rather than refuse it.
        executor: A Dask client or other executor for the chains; by default local cores.
        weights: A column of survey weights, constant for a person.
    """
    problem = bind_for_estimation(model, data, weights)
    store = Checkpoint(checkpoint, restart)
    settings = Settings(
        draws=draws, tune=tune, chains=chains, target_accept=target_accept, seed=store.seed(seed),
        neutral=neutral, compile=compile, checkpoint=store, executor=executor,
        status=Progress(progress),
    )  # fmt: skip
    fit = fit_posterior(problem, PriorSet(problem, priors, fixed), settings)
    for finding in fit.findings:
        if not finding.passed:
            warnings.warn(f"{finding.verdict} {finding.remedy}", FitWarning, stacklevel=2)
    return fit


def with_stand_in(problem: Problem, priors: PriorSet, settings: Settings) -> Problem:
    """The problem to estimate with, which for most models is the one given."""
    if not isinstance(problem, HasStandIn) or problem.approximation:
        return problem
    store = settings.checkpoint
    arrays = store.load("approximation")
    if not arrays:
        arrays = find_stand_in(problem, priors, settings.seed, settings.status, store.search_step)
        store.end_search(arrays)
    return problem.using(arrays)


def _definition(problem: Problem, priors: PriorSet) -> list[Any]:
    """What the record cannot show: bounds, weights, and the code of a model of the user's own."""
    space, weights = priors.space, problem.survey_weights
    found = [portable(space.bounds), space.weak, priors.scalable.tolist()]
    if weights is not None:
        found.append(data_hash(weights.to_frame()))
    if not is_built_in(problem.model):
        likelihood, rng = Likelihood(problem, space), np.random.default_rng(0)
        probes = [space.default_start()[0], *priors.draw(4, rng)]
        found += [f"{likelihood.pointwise(x).sum():.11g}" for x in probes]
    return found


def _record(problem: Problem, priors: PriorSet, settings: Settings) -> dict[str, Any]:
    weights = problem.survey_weights
    return {
        "model": problem.model.name,
        "options": portable_options(problem.model),
        "title": problem.model.title,
        "citation": problem.model.citation,
        "period_years": problem.model.period_years,
        "explains": list(problem.explains),
        "data_hash": data_hash(problem.data),
        "weights": None if weights is None else weights.name,
        "priors": priors.describe(),
        "fixed": priors.space.fixed,
        **settings.record(),
        "versions": versions(),
    }


def fit_posterior(problem: Problem, priors: PriorSet, settings: Settings) -> Fit:
    began, count = time.perf_counter(), (settings.draws or DRAWS) * settings.chains
    if len(problem.ids) * count > MAX_STORED:
        raise InputError(
            f"{len(problem.ids):,} people and {count:,} draws need over {MAX_STORED:,} "
            "log-likelihood terms. Take fewer draws, or a random sample of the people."
        )
    for note in priors.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    record = _record(problem, priors, settings)
    run = sample_in_steps if isinstance(problem, EstimatedInSteps) else sample_until_converged
    with settings.checkpoint.held(), single_blas_thread():
        if settings.checkpoint.folder:
            settings.checkpoint.begin(record | {"definition": _definition(problem, priors)})
        posterior = Posterior(with_stand_in(problem, priors, settings), priors)
        prior_draws = priors.draw(PRIOR_DRAWS, np.random.default_rng(0))
        sampled = run(posterior, prior_draws, settings)
        settings.status.say("Checking and storing the draws")
        fit = assemble(posterior, sampled, prior_draws, record)
    fit._priors = priors
    fit.record["seconds"] = time.perf_counter() - began
    return fit
