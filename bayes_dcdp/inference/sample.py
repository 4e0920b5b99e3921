"""`dc.sample`: the posterior, by NUTS."""

import os
import threading
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import FitWarning, InputError
from bayes_dcdp.inference.approximation import approximated
from bayes_dcdp.inference.assemble import assemble
from bayes_dcdp.inference.chains import Draws, Sampler
from bayes_dcdp.inference.checkpoint import Checkpoint
from bayes_dcdp.inference.fit import Fit
from bayes_dcdp.inference.geometry import Geometry, survey
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.prior_set import PriorSet
from bayes_dcdp.inference.progress import Progress
from bayes_dcdp.inference.provenance import data_hash, portable_options, versions
from bayes_dcdp.models.base import Model, Problem, bind_and_warn, check_count
from bayes_dcdp.parallel import cores, single_blas_thread, submit_all, threads_if

PRIOR_DRAWS = 4000
MAX_BATCHES = 3
MAX_STORED = 1_000_000_000  # Log-likelihood terms; 4 GB.


def sample(
    model: Model,
    data: pd.DataFrame,
    *,
    priors: Any = None,
    fixed: Mapping[str, Any] | None = None,
    draws: int | None = None,
    tune: int = 200,
    chains: int = 4,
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
        draws: Per chain. By default 500, doubled up to twice until the chains pass; after
            divergences the further draws take shorter steps.
        tune: Warm-up iterations per chain.
        chains: How many chains.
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
        neutral=neutral, compile=compile, progress=progress, checkpoint=checkpoint, executor=executor,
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
    tune: int = 200,
    chains: int = 4,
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
    length = 500 if draws is None else draws
    for name, count, least in [
        ("draws", length, 4),
        ("tune", tune, 10),
        ("chains", chains, 1),
        ("seed", seed, 0),
    ]:
        check_count(name, count, least)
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
        "seed": seed,
        "versions": versions(),
    }
    store = None if checkpoint is None else Checkpoint(checkpoint, record)
    local = approximated(problem, posterior.priors, seed, status, store)
    posterior = Posterior(local, posterior.priors)
    with single_blas_thread(), threads_if(compile or posterior.likelihood.is_heavy()):
        prior_draws = posterior.priors.draw(PRIOR_DRAWS, np.random.default_rng(0))
        geometry = _geometry(posterior, prior_draws, neutral, executor, store, status)
        sampler = Sampler(posterior, geometry.transport, compile)
        run = _Run(sampler, seed, tune, chains, store, executor, status)
        fit, batch = None, 0
        while fit is None:
            batch += 1
            run.extend(2 ** (batch - 1) * length)
            status.say("Checking and storing the draws")
            may_extend = draws is None and batch < MAX_BATCHES
            fit = assemble(sampler, geometry, run.chains, prior_draws, record, may_extend)
    steps = sum(int(chain["n_steps"].sum() + chain["warm_up_steps"].sum()) for chain in run.chains)
    fit.record["gradients"] = posterior.likelihood.gradients + steps
    fit.record["seconds"] = time.perf_counter() - began
    return fit


def _geometry(
    posterior: Posterior,
    prior_draws: np.ndarray,
    neutral: bool,
    executor: Any,
    store: Checkpoint | None,
    status: Progress,
) -> Geometry:
    # Saved draws mean nothing without the very transport that they were made under.
    if store and (saved := store.load("geometry")):
        return Geometry.from_arrays(saved)
    status.say(f"Mapping the posterior of {posterior.space.size} parameters")
    geometry = survey(posterior, prior_draws, neutral, executor)
    if store:
        store.save("geometry", geometry.to_arrays())
    return geometry


def _joined(earlier: Draws, later: Draws) -> Draws:
    return {k: np.concatenate([earlier[k], v]) if earlier else v for k, v in later.items()}


def _continue_chain(
    sampler: Sampler, seed: int, tune: int, length: int, careful: bool, item: Any, **hooks: Any
) -> Draws:
    """A chain that has draws goes on from its last, after warming up again."""
    chain, earlier = item
    done = len(earlier.get("standard", ()))
    start = earlier["standard"][-1] if done else None
    return _joined(
        earlier, sampler.run([seed, chain, done], length - done, tune, start, careful, **hooks)
    )


class _Run:
    """Chains that grow on request, reaching the checkpoint as they go."""

    def __init__(
        self,
        sampler: Sampler,
        seed: int,
        tune: int,
        chains: int,
        store: Checkpoint | None,
        executor: Any,
        status: Progress,
    ) -> None:
        self.sampler, self.seed, self.tune = sampler, seed, tune
        self.store, self.executor, self.status = store, executor, status
        self._all = [store.load(f"chain{c}") if store else {} for c in range(chains)]
        self.chains: list[Draws] = []

    def _keep(self, chain: int, draws: Draws) -> None:
        if len(draws.get("standard", ())):
            self._all[chain] = draws
            if self.store:
                self.store.save(f"chain{chain}", draws)

    def extend(self, length: int) -> None:
        short = [(c, d) for c, d in enumerate(self._all) if len(d.get("standard", ())) < length]
        # Earlier draws are kept, divergent or not: dropping them would drop the hard region too.
        careful = any(chain["diverging"].any() for chain in self.chains)
        task = partial(_continue_chain, self.sampler, self.seed, self.tune, length, careful)
        if short and self.executor is not None:
            self.status.say(f"Sampling {len(short)} chains on the executor")
            for (chain, _), future in zip(short, submit_all(self.executor, task, short)):
                self._keep(chain, future.result())
        elif short:
            self._extend_locally(task, short, length)
        self.chains = [{name: part[:length] for name, part in d.items()} for d in self._all]

    def _extend_locally(self, task: Any, short: list[tuple[int, Draws]], length: int) -> None:
        if self.sampler.whole_graph:
            self.status.say("Compiling")
        self.sampler.prepared()
        self.status.say(f"Sampling {len(short)} chains")
        work = {chain: self.tune + length - len(d.get("standard", ())) for chain, d in short}
        bar, stop = self.status.bar(sum(work.values())), threading.Event()

        def run(item: tuple[int, Draws]) -> None:
            chain, earlier = item
            save = self.store and (lambda draws: self._keep(chain, _joined(earlier, draws)))
            if not stop.is_set():
                self._keep(chain, task(item, watch=partial(bar, chain), save=save, stop=stop))
            if not stop.is_set():
                bar(chain, work[chain])

        with ThreadPoolExecutor(cores()) as pool:
            try:
                list(pool.map(run, short))
            except BaseException:
                stop.set()  # The chains hand over what they have before the error goes on.
                raise
