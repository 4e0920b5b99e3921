"""Chains that grow on request, locally or on an executor, and reach the checkpoint as they go."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.sampling.chain import STATISTICS, Draws, Request
from bayes_dcdp.inference.sampling.metric import axes_from
from bayes_dcdp.inference.sampling.nutpie_chain import prepare_nutpie, run_nutpie
from bayes_dcdp.inference.sampling.settings import Settings
from bayes_dcdp.inference.sampling.slides import Slide, efficiency, wide_directions
from bayes_dcdp.inference.sampling.standardised import Standardised, prepared
from bayes_dcdp.inference.sampling.walnuts_chain import nearly_normal, prepare_walnuts, run_walnuts
from bayes_dcdp.runtime.parallel import run_reporting
from bayes_dcdp.runtime.process import Report

HIGHEST_ACCEPT, SECOND_WARM_UP = 0.99, 100
LOOKS = (100, 250, 500)  # Turns and orbits stop at these lengths, to learn from their draws.
_MOST_FIRST_LOOKS = 3
# Shares of effective draws, under which a wide direction gets a slide, and its draws are set aside.
_SLOW, _CREEPING = 0.5, 0.15


def _length(draws: Draws) -> int:
    return len(draws.get("standard", ()))


def _joined(earlier: Draws, later: Draws) -> Draws:
    return {k: np.concatenate([earlier[k], v]) if earlier else v for k, v in later.items()}


def _continued(
    run: Callable[[Request], Draws], request: Request, report: Report, stop: threading.Event
) -> Draws:
    """All of a chain's draws. On the way it reports its count of iterations, and those draws."""

    def save(new: Draws) -> None:
        report(_joined(request.earlier, new))

    watched = replace(request, watch=report, save=save, stopped=stop.is_set)
    return _joined(request.earlier, run(watched))


class ChainSet:
    """One mode's chains.

    They take quarter turns while `turns` is set. Otherwise they run by WALNUTS while `walnuts` is
    set, and otherwise by nutpie. `samplers` names those that made the draws that are kept, in order.
    Each time that they go on, they learn axes for their steps from their earlier draws, and perhaps
    slides, which `learned` holds.
    """

    def __init__(self, target: Standardised, settings: Settings, walnuts: bool) -> None:
        self.target, self.settings, self.walnuts = target, settings, walnuts
        self._all = [settings.checkpoint.load(self._name(c)) for c in range(settings.chains)]
        self.accept, self._dropped, self._longest = settings.target_accept, 0, 0
        self._pilot_gradients = 0
        self.samplers: list[str] = []
        self.learned: list[Slide] = []
        self._axes: np.ndarray | None = None
        self._has_diverged = self._has_crept = False

    @cached_property
    def turns(self) -> bool:
        """At first, whether the posterior is nearly normal. That does not depend on the seed."""
        if self.settings.compile:  # Which only nutpie does.
            return False
        objective = prepared(Standardised.objective, self.target)
        passed, self._pilot_gradients = nearly_normal(objective, self.target.posterior.space.size)
        return passed

    @property
    def _compiles(self) -> bool:
        return self.settings.compile and not self.walnuts

    @property
    def _warm_up(self) -> int:
        """Turns start with a step and scales that are nearly right."""
        return self.settings.tune // 3 if self.turns else self.settings.tune

    def _sampler(self) -> str:
        if self.turns:
            return "Hamiltonian Monte Carlo by quarter turns"
        return "WALNUTS" if self.walnuts else "NUTS"

    def _name(self, chain: int) -> str:
        return f"chain{chain}_mode{self.target.mode}" if self.target.mode else f"chain{chain}"

    def restart(self) -> None:
        """No number of further draws would outvote divergent ones, so they count as warm-up."""
        if self.walnuts or self.turns:
            self.accept = max(self.accept, min(1 - (1 - self.accept) / 4, HIGHEST_ACCEPT))
        self._has_diverged = True
        self._start_again()

    def stop_turning(self) -> None:
        """Orbits take over, and not NUTS, which would diverge wherever the turns divided a step."""
        if self.turns:
            self.walnuts, self.turns = True, False

    def _start_again(self) -> None:
        self._dropped, self.walnuts, self.turns = self._longest, True, False
        self.samplers = []

    def _so_far(self, name: str, length: int) -> np.ndarray:
        """[chains, draws, ...], with any that were set aside."""
        return np.array([draws[name][:length] for draws in self._all])

    def _learn_slides(self, chains: np.ndarray, gradients: np.ndarray) -> None:
        """Along the directions in which the draws so far are wide, once one of those is slow.

        Draws that crept are set aside, or their error would outweigh that of all the rest. The
        first slides may lead to new ground, so a first look can end that way a few times.
        """
        pooled, kept = np.concatenate(chains), chains[:, self._dropped :]
        directions = wide_directions(pooled)
        share = efficiency(kept, directions)
        is_first_look = kept.shape[1] == LOOKS[0] and self._longest <= _MOST_FIRST_LOOKS * LOOKS[0]
        if share < _CREEPING and (is_first_look or not self._has_crept):
            self._has_crept = True
            self._start_again()
        if share < _SLOW or self.learned:
            known = np.nan_to_num(np.concatenate(gradients))
            self.learned = [Slide.through(pooled, known, direction) for direction in directions]

    def _learn(self) -> None:
        chains, gradients = (self._so_far(name, self._longest) for name in ("standard", "gradient"))
        known = np.isfinite(gradients).all(axis=-1)
        self._axes = axes_from(chains[known], gradients[known])
        self._learn_slides(chains, gradients)

    def _slides(self) -> list[Slide]:
        """As they are tried before each draw. An orbit costs more than a turn, so it gets more."""
        first = [Slide.of_first_coordinate(self.target.posterior.space.size)]
        if not self.turns:
            return 4 * first + 3 * self.learned
        # Turns stick in a weak parameter's tail, where the other coordinates change fast with it.
        return (first if self.target.transports[0].weak else []) + 2 * self.learned

    def findings(self) -> list[Finding]:
        verdict = f"Each chain's first {self._dropped:,} draws were set aside."
        if self._has_diverged:
            verdict += (
                " After divergences, it went on with steps that shorten where the posterior is "
                "steep."
            )
        if self._has_crept:
            verdict += (
                " The draws crept along a direction in which the posterior is much wider than it "
                "looks from its mode, so it went on with jumps along that."
            )
        return [Finding("Restart", True, verdict)] if self._dropped else []

    def steps(self) -> int:
        by_chain = (int(d["n_steps"].sum() + d["warm_up_steps"].sum()) for d in self._all)
        return self._pilot_gradients + sum(by_chain)

    def _request(self, chain: int, length: int) -> Request:
        settings, done, mode = self.settings, _length(self._all[chain]), self.target.mode
        return Request(
            seed=[settings.seed, chain, done, mode] if mode else [settings.seed, chain, done],
            draws=length - done,
            tune=min(self._warm_up, SECOND_WARM_UP) if done else self._warm_up,
            accept=self.accept,
            earlier=self._all[chain],
        )

    def draws(self, count: int) -> Draws:
        """Each chain's first `count` since any restart, as [chains, draws, ...]."""
        if self._longest < self._dropped + count:  # A resumed run comes this way too.
            self._grow(count)
        return {
            name: self._so_far(name, self._dropped + count)[:, self._dropped :]
            for name in ["standard", *STATISTICS]
        }

    def _grow(self, count: int) -> None:
        """In stages, each of which learns from those before it."""
        settings, done = self.settings, self._longest - self._dropped
        verb = "Compiling, then sampling" if self._compiles else "Sampling"
        settings.status.say(f"{verb} {settings.chains} chains, to {count:,} draws")
        work = count - done + (0 if self._longest else self._warm_up)
        with settings.status.bar(settings.chains * work) as bar:

            def show(chain: int, length: int) -> None:
                bar(chain, max(work - (self._dropped + count - length), 0))

            while self._longest < self._dropped + count:
                if self._longest:
                    self._learn()
                looks = LOOKS if self.turns or self.walnuts else ()
                ahead = [look for look in looks if self._dropped + look > self._longest]
                self._longest = self._dropped + min([count, *ahead])
                self.samplers.append(self._sampler())
                self._extend(show)

    def _extend(self, show: Callable[[int, int], None]) -> None:
        """`show` is told a chain and its length, less any warm-up that is still to come."""
        length = self._longest
        chains = [chain for chain, draws in enumerate(self._all) if _length(draws) < length]
        if not chains:
            return
        settings, requests = self.settings, [self._request(chain, length) for chain in chains]
        prepare: Callable[[Standardised], object]
        if self.turns or self.walnuts:
            slides = self._slides()
            prepare = partial(prepare_walnuts, slides=slides)
            run = partial(
                run_walnuts, self.target, slides=slides, turns=self.turns, axes=self._axes
            )
        else:
            prepare = partial(prepare_nutpie, compile=self._compiles)
            run = partial(run_nutpie, self.target, compile=self._compiles)
        if settings.executor is None:
            prepare(self.target)  # Once, and not in every fork.

        def receive(index: int, news: Draws | int) -> None:
            chain, request = chains[index], requests[index]
            if isinstance(news, int):
                show(chain, length - (request.tune + request.draws - news))
            elif _length(news):
                self._all[chain] = news
                settings.checkpoint.save(self._name(chain), news)
                show(chain, _length(news))

        run_reporting(partial(_continued, run), requests, receive, settings.executor)
