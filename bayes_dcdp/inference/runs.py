"""Chains that grow on request, locally or on an executor, and reach the checkpoint as they go."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_dcdp.inference.careful import CarefulChain, run_carefully
from bayes_dcdp.inference.chains import STATISTICS, Draws, Sampler
from bayes_dcdp.inference.checkpoint import Checkpoint
from bayes_dcdp.inference.progress import Progress
from bayes_dcdp.models.base import Finding
from bayes_dcdp.parallel import cores, submit_all

HIGHEST_ACCEPT, SECOND_WARM_UP = 0.99, 100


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


def _joined(earlier: Draws, later: Draws) -> Draws:
    return {k: np.concatenate([earlier[k], v]) if earlier else v for k, v in later.items()}


def _continue_chain(
    sampler: Sampler,
    seed: int,
    tune: int,
    length: int,
    accept: float,
    careful: bool,
    item: Any,
    **hooks: Any,
) -> Draws:
    """A chain that has draws goes on from its last, warming up again unless it kept its tuning."""
    chain, earlier = item
    done = len(earlier.get("standard", ()))
    start, tune = (earlier["standard"][-1], min(tune, SECOND_WARM_UP)) if done else (None, tune)
    key = [seed, chain, done, *[sampler.mode] * bool(sampler.mode)]
    if not careful:
        return _joined(earlier, sampler.run(key, length - done, tune, start, accept, **hooks))
    objective, density = sampler.prepared(True)
    walker = CarefulChain(objective, density, sampler.posterior.space.size, key, start)
    tunings = earlier.get("tunings", np.empty(0))
    return _joined(earlier, run_carefully(walker, length - done, tune, accept, tunings, **hooks))


class Run:
    """While `careful` is set, the chains divide their steps where they need to."""

    def __init__(self, sampler: Sampler, nuts: Nuts, careful: bool) -> None:
        self.sampler, self.seed, self.tune, self.careful = sampler, nuts.seed, nuts.tune, careful
        self.store, self.executor, self.status = nuts.store, nuts.executor, nuts.status
        self._all = [
            self.store.load(self._name(c)) if self.store else {} for c in range(nuts.chains)
        ]
        self.accept, self._dropped, self._length = nuts.target_accept, 0, 0

    def _name(self, chain: int) -> str:
        return f"chain{chain}" + f"_mode{self.sampler.mode}" * bool(self.sampler.mode)

    def restart(self) -> None:
        """No number of further draws would outvote divergent ones, so they count as warm-up."""
        if self.careful:
            self.accept = max(self.accept, min(1 - (1 - self.accept) / 4, HIGHEST_ACCEPT))
        self._dropped, self.careful = self._length, True

    def findings(self) -> list[Finding]:
        verdict = (
            f"Each chain's first {self._dropped:,} draws were set aside after divergences, and it "
            "went on with steps that shorten where the posterior is steep."
        )
        return [Finding("Restart", True, verdict)] * bool(self._dropped)

    def steps(self) -> int:
        return sum(
            int(chain["n_steps"].sum() + chain["warm_up_steps"].sum()) for chain in self._all
        )

    def _keep(self, chain: int, draws: Draws) -> None:
        if len(draws.get("standard", ())):
            self._all[chain] = draws
            if self.store:
                self.store.save(self._name(chain), draws)

    def draws(self, count: int) -> Draws:
        """Each chain's first `count` since any restart, as [chains, draws, ...]."""
        length, accept = self._dropped + count, self.accept
        self._length = max(self._length, length)
        short = [(c, d) for c, d in enumerate(self._all) if len(d.get("standard", ())) < length]
        task = partial(
            _continue_chain, self.sampler, self.seed, self.tune, length, accept, self.careful
        )
        if short and self.executor is not None:
            self.status.say(f"Sampling {len(short)} chains on the executor")
            for (chain, _), future in zip(short, submit_all(self.executor, task, short)):
                self._keep(chain, future.result())
        elif short:
            self._extend_locally(task, short, length)
        names = ["standard", *STATISTICS]
        return {
            name: np.array([d[name][self._dropped : length] for d in self._all]) for name in names
        }

    def _extend_locally(self, task: Any, short: list[tuple[int, Draws]], length: int) -> None:
        if self.sampler.whole_graph and not self.careful:
            self.status.say("Compiling")
        self.sampler.prepared(self.careful)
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
