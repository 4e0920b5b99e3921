"""Chains that grow on request, locally or on an executor, and reach the checkpoint as they go."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.sampling.chain import STATISTICS, Draws, Request
from bayes_dcdp.inference.sampling.nutpie_chain import prepare_nutpie, run_nutpie
from bayes_dcdp.inference.sampling.settings import Settings
from bayes_dcdp.inference.sampling.standardised import Standardised
from bayes_dcdp.inference.sampling.walnuts_chain import prepare_walnuts, run_walnuts
from bayes_dcdp.runtime.parallel import submitted
from bayes_dcdp.runtime.workers import Report, run_reporting

HIGHEST_ACCEPT, SECOND_WARM_UP = 0.99, 100
DEPTH, DEPTH_AMID_JUMPS, ACCEPT_AMID_JUMPS = 8, 3, 0.5


def _length(draws: Draws) -> int:
    return len(draws.get("standard", ()))


def _joined(earlier: Draws, later: Draws) -> Draws:
    return {k: np.concatenate([earlier[k], v]) if earlier else v for k, v in later.items()}


def _continued(run: Callable[[Request], Draws], fields: dict[str, Any]) -> Draws:
    return _joined(fields["earlier"], run(Request(**fields)))


class ChainSet:
    """One mode's chains. They run by WALNUTS while `walnuts` is set, and otherwise by nutpie."""

    def __init__(self, target: Standardised, settings: Settings, walnuts: bool) -> None:
        self.target, self.settings, self.walnuts = target, settings, walnuts
        self._all = [settings.checkpoint.load(self._name(c)) for c in range(settings.chains)]
        self.accept, self._dropped, self._longest = settings.target_accept, 0, 0
        self.depth = DEPTH

    def _name(self, chain: int) -> str:
        return f"chain{chain}_mode{self.target.mode}" if self.target.mode else f"chain{chain}"

    def expect_jumps(self) -> None:
        """No step is short enough to smooth a jump, so finer steps would only cost time."""
        self.walnuts, self.depth, self.accept = False, DEPTH_AMID_JUMPS, ACCEPT_AMID_JUMPS

    def restart(self) -> None:
        """No number of further draws would outvote divergent ones, so they count as warm-up."""
        if self.walnuts:
            self.accept = max(self.accept, min(1 - (1 - self.accept) / 4, HIGHEST_ACCEPT))
        self._dropped, self.walnuts = self._longest, True

    def findings(self) -> list[Finding]:
        verdict = (
            f"Each chain's first {self._dropped:,} draws were set aside after divergences, and it "
            "went on with steps that shorten where the posterior is steep."
        )
        return [Finding("Restart", True, verdict)] if self._dropped else []

    def steps(self) -> int:
        return sum(int(d["n_steps"].sum() + d["warm_up_steps"].sum()) for d in self._all)

    def _keep(self, chain: int, draws: Draws) -> None:
        if _length(draws):
            self._all[chain] = draws
            self.settings.checkpoint.save(self._name(chain), draws)

    def _request(self, chain: int, length: int) -> dict[str, Any]:
        """The fields of a `Request` that can be sent to another machine."""
        settings, done, mode = self.settings, _length(self._all[chain]), self.target.mode
        return {
            "seed": [settings.seed, chain, done, mode] if mode else [settings.seed, chain, done],
            "draws": length - done,
            "tune": min(settings.tune, SECOND_WARM_UP) if done else settings.tune,
            "accept": self.accept,
            "earlier": self._all[chain],
        }

    def draws(self, count: int) -> Draws:
        """Each chain's first `count` since any restart, as [chains, draws, ...]."""
        length, settings = self._dropped + count, self.settings
        self._longest = max(self._longest, length)
        short = {
            c: self._request(c, length) for c, d in enumerate(self._all) if _length(d) < length
        }
        nuts = partial(run_nutpie, compile=settings.compile, depth=self.depth)
        run = run_walnuts if self.walnuts else nuts
        task = partial(_continued, partial(run, self.target))
        if short and settings.executor is not None:
            settings.status.say(f"Sampling {len(short)} chains on the executor")
            with submitted(settings.executor, task, short.values()) as futures:
                for chain, future in zip(short, futures):
                    self._keep(chain, future.result())
        elif short:
            self._extend_locally(task, short)
        return {
            name: np.array([d[name][self._dropped : length] for d in self._all])
            for name in ["standard", *STATISTICS]
        }

    def _extend_locally(self, task: Any, short: dict[int, dict[str, Any]]) -> None:
        status, compiles = self.settings.status, self.settings.compile and not self.walnuts
        status.say(f"{'Compiling, then sampling' if compiles else 'Sampling'} {len(short)} chains")
        work = {chain: fields["tune"] + fields["draws"] for chain, fields in short.items()}
        bar = status.bar(sum(work.values()))

        def run(chain: int, report: Report, stop: threading.Event) -> None:
            fields = short[chain] | {"watch": report, "stop": stop}
            if self.settings.checkpoint.folder:
                fields["save"] = lambda new: report(_joined(short[chain]["earlier"], new))
            report(task(fields))
            if not stop.is_set():
                report(work[chain])

        def receive(chain: int, news: Draws | int) -> None:
            if isinstance(news, dict):
                self._keep(chain, news)
            else:
                bar(chain, news)

        if not compiles:  # Once, and not in every process.
            (prepare_walnuts if self.walnuts else prepare_nutpie)(self.target)
        run_reporting(run, list(short), receive, fork=not compiles)
