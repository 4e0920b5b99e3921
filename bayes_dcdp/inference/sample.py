"""`dc.sample`: the posterior, by NUTS."""

import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import FitWarning, InputError
from bayes_dcdp.inference.approximation import approximated
from bayes_dcdp.inference.assemble import assemble
from bayes_dcdp.inference.chains import TARGET_ACCEPT
from bayes_dcdp.inference.checkpoint import Checkpoint
from bayes_dcdp.inference.cut import sample_in_steps
from bayes_dcdp.inference.fit import Fit
from bayes_dcdp.inference.nuts import DRAWS, run_nuts
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.prior_set import PriorSet
from bayes_dcdp.inference.progress import Progress
from bayes_dcdp.inference.provenance import data_hash, portable_options, versions
from bayes_dcdp.inference.runs import Nuts
from bayes_dcdp.models.base import Model, Problem, bind_and_warn, check_count
from bayes_dcdp.parallel import single_blas_thread

PRIOR_DRAWS = 4000
MAX_STORED = 1_000_000_000  # Log-likelihood terms; 4 GB.


def sample(
    model: Model,
    data: pd.DataFrame,
    *,
    priors: Any = None,
    fixed: Mapping[str, Any] | None = None,
    draws: int | None = None,
    tune: int = 150,
    chains: int = 4,
    target_accept: float = TARGET_ACCEPT,
    seed: int | None = None,
    neutral: bool = True,
    compile: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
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
            a minute or two, and pays for long runs of small models on many cores.
        progress: Whether to report on standard error.
        checkpoint: A folder that receives draws as they are made. Repeat the call to resume.
        executor: A Dask client or other executor for the chains; by default local cores.
    """
    problem = bind_and_warn(model, data)
    fit = sample_problem(
        problem, priors=priors, fixed=fixed, draws=draws, tune=tune, chains=chains, seed=seed,
        target_accept=target_accept, neutral=neutral, compile=compile, progress=progress,
        checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    for finding in fit.findings:
        if not finding.passed:
            warnings.warn(f"{finding.verdict} {finding.remedy}", FitWarning, stacklevel=2)
    return fit


def sample_problem(
    problem: Problem,
    *,
    priors: Any = None,
    fixed: Mapping[str, Any] | None = None,
    draws: int | None = None,
    tune: int = 150,
    chains: int = 4,
    target_accept: float = TARGET_ACCEPT,
    seed: int | None = None,
    neutral: bool = True,
    compile: bool = False,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Fit:
    began, status = time.perf_counter(), Progress(progress)
    if seed is None and checkpoint is not None:
        seed = Checkpoint.seed_in(checkpoint)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    length = DRAWS if draws is None else draws
    for name, count, least in [
        ("draws", length, 4),
        ("tune", tune, 10),
        ("chains", chains, 1),
        ("seed", seed, 0),
    ]:
        check_count(name, count, least)
    if not isinstance(target_accept, float) or not 0.5 <= target_accept < 1:
        raise InputError(f"target_accept must be from 0.5 to under 1, not {target_accept!r}.")
    if len(problem.ids) * length * chains > MAX_STORED:
        raise InputError(
            f"{len(problem.ids):,} people and {length * chains:,} draws need over {MAX_STORED:,} "
            "log-likelihood terms. Take fewer draws, or a random sample of the people."
        )
    posterior = Posterior(problem, PriorSet(problem, priors, fixed))
    for note in posterior.priors.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    record = {
        "model": problem.model.name,
        "options": portable_options(problem.model),
        "title": problem.model.title,
        "citation": problem.model.citation,
        "period_years": problem.model.period_years,
        "explains": list(problem.explains),
        "data_hash": data_hash(problem.data),
        "priors": posterior.priors.describe(),
        "fixed": posterior.space.fixed,
        "neutral": neutral,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "target_accept": target_accept,
        "seed": seed,
        "versions": versions(),
    }
    store = None if checkpoint is None else Checkpoint(checkpoint, record)
    nuts = Nuts(draws, tune, chains, target_accept, seed, neutral, compile, store, executor, status)
    posterior = Posterior(
        approximated(problem, posterior.priors, seed, status, store), posterior.priors
    )
    with single_blas_thread():
        prior_draws = posterior.priors.draw(PRIOR_DRAWS, np.random.default_rng(0))
        sampled = (sample_in_steps if problem.steps() else run_nuts)(posterior, prior_draws, nuts)
        status.say("Checking and storing the draws")
        fit = assemble(posterior, sampled, prior_draws, record)
    fit._given_priors = priors
    fit.record["seconds"] = time.perf_counter() - began
    return fit
