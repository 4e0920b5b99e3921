"""A run of NUTS: mapping the posterior, then growing the chains until they pass."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_dcdp.inference import convergence
from bayes_dcdp.inference.chains import STATISTICS, Draws, Sampler
from bayes_dcdp.inference.checkpoint import Checkpoint
from bayes_dcdp.inference.geometry import Geometry, survey
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.progress import Progress
from bayes_dcdp.inference.transport import Transport
from bayes_dcdp.models.base import Finding
from bayes_dcdp.parallel import cores, submit_all, threads_if

DRAWS = 500
# R-hat often misses 1.01 by chance, which a little more cures, so the first extension is short.
LENGTHS, MOST_CAREFUL, SECOND_WARM_UP = (DRAWS, 750, 1250, 2000), 0.99, 100


@dataclass(frozen=True)
class Nuts:
    """The settings of `dc.sample`."""

    draws: int | None
    tune: int
    chains: int
    target_accept: float
    seed: int
    neutral: bool
    compile: bool
    store: Checkpoint | None
    executor: Any
    status: Progress


@dataclass(frozen=True)
class Sampled:
    """`x` is [chains, draws, coordinates], unconstrained. `logliks` is given if already known."""

    x: np.ndarray
    log_scale: np.ndarray
    stats: xr.Dataset
    gradients: int
    findings: Sequence[Finding] = ()
    profile: xr.Dataset = field(default_factory=xr.Dataset)
    transport: Transport | None = None
    logliks: np.ndarray | None = None


def run_nuts(posterior: Posterior, prior_draws: np.ndarray, nuts: Nuts) -> Sampled:
    with threads_if(nuts.compile or posterior.likelihood.is_heavy()):
        geometry = _geometry(posterior, prior_draws, nuts)
        run = _Run(sampler := Sampler(posterior, geometry.transport, nuts.compile), nuts)
        first, accept = 0, nuts.target_accept
        for length in [nuts.draws] if nuts.draws else LENGTHS:
            run.extend(first + length, accept)
            kept = [{name: part[first:] for name, part in chain.items()} for chain in run.chains]
            x, log_scale = sampler.place(kept)
            x, findings = (
                x.reshape(nuts.chains, length, -1),
                geometry.findings + _restarts(first, accept),
            )
            coords = {"chain": np.arange(nuts.chains), "draw": np.arange(length)}
            stats = xr.Dataset(
                {k: (list(coords), [c[k] for c in kept]) for k in STATISTICS}, coords
            )
            if nuts.draws:
                break
            if convergence.diverges(stats):
                first, accept = first + length, _more_careful(accept, 4)
            elif not convergence.needs_more_draws(posterior.likelihood.dataset(x), stats):
                break
            elif stats["diverging"].any():
                accept = _more_careful(accept, 2)
    steps = sum(int(chain["n_steps"].sum() + chain["warm_up_steps"].sum()) for chain in run.chains)
    gradients = posterior.likelihood.gradients + steps
    return Sampled(x, log_scale, stats, gradients, findings, geometry.profile, geometry.transport)


def _more_careful(accept: float, factor: float) -> float:
    return max(accept, min(1 - (1 - accept) / factor, MOST_CAREFUL))


def _restarts(dropped: int, accept: float) -> list[Finding]:
    verdict = (
        f"Each chain's first {dropped:,} draws were set aside after divergences, and it went on "
        f"with shorter steps (target_accept {accept:.3f})."
    )
    return [Finding("Restart", True, verdict)] * bool(dropped)


def _geometry(posterior: Posterior, prior_draws: np.ndarray, nuts: Nuts) -> Geometry:
    # Saved draws mean nothing without the very transport that they were made under.
    if nuts.store and (saved := nuts.store.load("geometry")):
        return Geometry.from_arrays(saved)
    nuts.status.say(f"Mapping the posterior of {posterior.space.size} parameters")
    geometry = survey(posterior, prior_draws, nuts.neutral, nuts.executor)
    if nuts.store:
        nuts.store.save("geometry", geometry.to_arrays())
    return geometry


def _joined(earlier: Draws, later: Draws) -> Draws:
    return {k: np.concatenate([earlier[k], v]) if earlier else v for k, v in later.items()}


def _continue_chain(
    sampler: Sampler, seed: int, tune: int, length: int, accept: float, item: Any, **hooks: Any
) -> Draws:
    """A chain that has draws goes on from its last, after warming up again."""
    chain, earlier = item
    done = len(earlier.get("standard", ()))
    start, tune = (earlier["standard"][-1], min(tune, SECOND_WARM_UP)) if done else (None, tune)
    return _joined(
        earlier, sampler.run([seed, chain, done], length - done, tune, start, accept, **hooks)
    )


class _Run:
    """Chains that grow on request, reaching the checkpoint as they go."""

    def __init__(self, sampler: Sampler, nuts: Nuts) -> None:
        self.sampler, self.seed, self.tune = sampler, nuts.seed, nuts.tune
        self.store, self.executor, self.status = nuts.store, nuts.executor, nuts.status
        self._all = [self.store.load(f"chain{c}") if self.store else {} for c in range(nuts.chains)]
        self.chains: list[Draws] = []

    def _keep(self, chain: int, draws: Draws) -> None:
        if len(draws.get("standard", ())):
            self._all[chain] = draws
            if self.store:
                self.store.save(f"chain{chain}", draws)

    def extend(self, length: int, accept: float) -> None:
        short = [(c, d) for c, d in enumerate(self._all) if len(d.get("standard", ())) < length]
        task = partial(_continue_chain, self.sampler, self.seed, self.tune, length, accept)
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
