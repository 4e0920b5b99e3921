"""`dc.sample`: the posterior, by Hamiltonian Monte Carlo."""

import os
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import (
    EstimatedInSteps,
    HasStandIn,
    approximated,
    approximation_of,
)
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.inference.classical.stand_in import find_stand_in
from bayes_dcdp.inference.posterior.leverage import require_effective_sample
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.mode_search import on_accurate_solver
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PRIOR_DRAWS, PriorSet
from bayes_dcdp.inference.posterior.provenance import (
    data_hash,
    portable,
    versions,
)
from bayes_dcdp.inference.posterior.refinement import refinement_notes
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.inference.sampling.in_steps import sample_in_steps
from bayes_dcdp.inference.sampling.settings import CHAINS, DRAWS, TARGET_ACCEPT, TUNE, Settings
from bayes_dcdp.inference.sampling.until_converged import sample_until_converged
from bayes_dcdp.results.assemble import assemble
from bayes_dcdp.results.fit import Fit
from bayes_dcdp.results.own_data import refuse_own_data, samples_behind
from bayes_dcdp.results.storage import is_built_in, record_of
from bayes_dcdp.runtime.parallel import single_blas_thread, threads_if
from bayes_dcdp.runtime.progress import Progress
from bayes_dcdp.runtime.settings import entry_point

MAX_STORED = 1_000_000_000  # Log-likelihood terms; 4 GB.


@entry_point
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
    cluster: str | None = None,
    strata: str | None = None,
) -> Fit:
    """Draw from the posterior, refining the model's grids and nodes if they would move it.

    Args:
        model: A built-in model or a `DynamicModel`.
        data: A table in the model's columns.
        priors: By parameter or element: text such as `"Beta(8, 2)"`, or a PyMC or PreliZ
            distribution. Or a prior from `fit.to_prior`, or a list of any of these.
        fixed: Values by parameter or element, as in `{"discount": 0.95, "offer[south]": 0}`.
        draws: Per chain. By default 500, extended to at most 2,000 until they pass. Chains that
            mix poorly go on by NUTS, and if they creep or diverge they start again by WALNUTS.
            `fit.record["samplers"]` names what made the draws.
        tune: Warm-up iterations per chain. Quarter turns take a third of them.
        chains: How many chains.
        target_accept: Nearer to 1 gives shorter steps.
        seed: The same seed gives the same draws; without one, the seed used is recorded.
        neutral: Whether default priors are scaled so as not to decide time preferences.
        compile: Whether to compile the whole graph with Numba, as well as the solver, and run
            NUTS on it. That takes a minute or two, and can pay only in a very long run of a small
            model whose posterior is far from normal.
        progress: Whether to report on standard error.
        checkpoint: A folder that receives draws as they are made. Repeat the call to resume.
        restart: Whether to discard a checkpoint whose model, data, priors or settings differ,
            rather than refuse it.
        executor: A Dask client or other executor for the chains; by default local cores.
        weights: A column of survey weights, constant for a person.
        cluster: A column, constant for a person, that groups people who may share shocks.
        strata: A column, constant for a person, of the strata in which the sample was drawn.
    """
    problem = bind_for_estimation(model, data, weights, cluster, strata, fixed)
    store = Checkpoint(checkpoint, restart)
    settings = Settings(
        draws=draws, tune=tune, chains=chains, target_accept=target_accept, seed=store.seed(seed),
        neutral=neutral, compile=compile, checkpoint=store, executor=executor,
        status=Progress(progress),
    )  # fmt: skip
    prior_set = PriorSet(problem, priors, fixed)
    refuse_own_data(problem, prior_set)
    fit = fit_posterior(problem, prior_set, settings)
    for finding in fit.findings:
        if not finding.passed:
            warn(str(finding))
    return fit


def with_stand_in(problem: Problem, priors: PriorSet, settings: Settings) -> Problem:
    """The problem with its stand-in, if it needs one, or with the refinements of a resumed run."""
    if approximation_of(problem):
        return problem
    store = settings.checkpoint
    arrays = store.load("approximation")
    if not arrays and isinstance(problem, HasStandIn):
        arrays = find_stand_in(
            problem, priors, settings.seed, settings.status, store.search_step, settings.executor
        )
        store.end_search(arrays)
    return approximated(problem, arrays)


def _accurate(posterior: Posterior, prior_draws: np.ndarray, settings: Settings) -> Posterior:
    """On a solver that is fine enough. Steps, stand-ins and resumed runs have seen to that."""
    store, problem = settings.checkpoint, posterior.problem
    if isinstance(problem, EstimatedInSteps) or approximation_of(problem) or store.load("geometry"):
        return posterior
    settings.status.say("Finding the mode")
    with threads_if(settings.compile or posterior.likelihood.is_heavy()):
        posterior = on_accurate_solver(posterior, prior_draws, settings.executor)
    if stored := approximation_of(posterior.problem):
        store.save("approximation", stored)
    return posterior


def _definition(problem: Problem, priors: PriorSet) -> list[Any]:
    """What the record cannot show: bounds, weights, and the code of a model of the user's own."""
    space, weights = priors.space, problem.survey_weights
    parts = [portable(space.bounds), space.weak, priors.scalable.tolist()]
    if weights is not None:
        parts.append(data_hash(weights.to_frame()))
    if not is_built_in(problem.model):
        likelihood, rng = Likelihood(problem, space), np.random.default_rng(0)
        probes = [space.default_start()[0], *priors.draw(4, rng)]
        parts += [f"{likelihood.pointwise(x).sum():.11g}" for x in probes]
    return parts


def _record(problem: Problem, priors: PriorSet, settings: Settings) -> dict[str, Any]:
    return {
        **record_of(problem),
        "priors": priors.describe(),
        "fixed": priors.space.fixed,
        **settings.record(),
        "versions": versions(),
    }


def _processor_seconds() -> float:
    """With those of the chains' processes, once they have ended."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def fit_posterior(problem: Problem, priors: PriorSet, settings: Settings) -> Fit:
    began, spent = time.perf_counter(), _processor_seconds()
    count = (settings.draws or DRAWS) * settings.chains
    if len(problem.ids) * count > MAX_STORED:
        raise InputError(
            f"{len(problem.ids):,} people and {count:,} draws need over {MAX_STORED:,} "
            "log-likelihood terms. Take fewer draws, or a random sample of the people."
        )
    require_effective_sample(problem, priors.space.size)
    for note in priors.notes:
        warn(note)
    record = _record(problem, priors, settings)
    run = sample_in_steps if isinstance(problem, EstimatedInSteps) else sample_until_converged
    with settings.checkpoint.held(), single_blas_thread():
        if settings.checkpoint.folder:
            settings.checkpoint.begin(record | {"definition": _definition(problem, priors)})
        posterior = Posterior(with_stand_in(problem, priors, settings), priors)
        prior_draws = priors.draw(PRIOR_DRAWS, np.random.default_rng(0))
        posterior = _accurate(posterior, prior_draws, settings)
        sampled = run(posterior, prior_draws, settings)
        settings.status.say("Checking and storing the draws")
        fit = assemble(posterior, sampled, prior_draws, record)
    fit._known_model, fit._priors = problem.model, priors
    fit.record["refinements"] = posterior.problem.refinements
    fit.record["notes"] += refinement_notes(posterior.problem)
    fit.record["samples"] = samples_behind(problem, priors, fit.idata["observed_data"])
    fit.record["seconds"] = time.perf_counter() - began
    fit.record["processor_seconds"] = _processor_seconds() - spent
    return fit
