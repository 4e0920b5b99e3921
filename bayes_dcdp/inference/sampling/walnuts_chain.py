"""A chain of `walnuts` transitions, with its warm-up, for posteriors on which NUTS diverges.

Before each, Metropolis proposals draw the first coordinate afresh. It is the first weak direction,
and they cross valleys in it that no trajectory would climb through.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.inference.sampling.chain import SAVE_SECONDS, Draws, Request
from bayes_dcdp.inference.sampling.standardised import Standardised, prepared, scattered
from bayes_dcdp.inference.sampling.walnuts import Orbit
from bayes_dcdp.ops.evaluate import interpret

MOST_STARTS, PROPOSALS = 100, 4
_SPREAD = 1.3  # Of the proposals, a little wider than a standard coordinate.


class WalnutsChain:
    """`step` and `scales` are what warm-up tunes."""

    def __init__(
        self,
        objective: Objective,
        density: Callable[[np.ndarray], float],
        size: int,
        seed: list[int],
        start: np.ndarray | None = None,
    ) -> None:
        self.objective, self.density, self.rng = objective, density, np.random.default_rng(seed)
        self.step, self.scales = 0.8 * size**-0.25, np.ones(size)
        for attempt in range(MOST_STARTS):
            self.x = scattered(self.rng, size) if start is None or attempt else start
            self.value, self.gradient = objective(self.x)
            if np.isfinite(self.value):
                return
        raise InputError("The posterior is undefined wherever a chain starts. Narrow the priors.")

    def _metropolis_step(self) -> bool:
        x, value = self.x, self.value
        for first in _SPREAD * self.rng.standard_normal(PROPOSALS):
            proposal = np.r_[first, x[1:]]
            proposed = self.density(proposal)
            odds = proposed - value + (first**2 - x[0] ** 2) / (2 * _SPREAD**2)
            if np.log(self.rng.random()) < odds:
                x, value = proposal, proposed
        moved = x is not self.x
        if moved:
            value, gradient = self.objective(x)
            if np.isfinite(value):
                self.x, self.value, self.gradient = x, value, gradient
        return moved

    def advance(self) -> dict[str, Any]:
        """One draw, as `standard`, with its statistics under nutpie's names."""
        moved = self._metropolis_step()
        orbit = Orbit(self.objective, self.step * self.scales, self.rng)
        drawn = orbit.draw(self.x, self.value, self.gradient)
        self.x, self.value, self.gradient = drawn.x, drawn.value, drawn.gradient
        return {
            "standard": self.x,
            "diverging": orbit.diverging,
            "n_steps": orbit.gradients + moved,
            "energy": drawn.energy,
            "step_size": self.step,
            "depth": orbit.depth,
            "mean_tree_accept": np.mean(orbit.accepts),
        }

    def warm_up(self, count: int, accept: float) -> Iterator[dict[str, Any]]:
        points, gradients, log_steps = [], [], []
        for i in range(count):
            draw = self.advance()
            self.step *= np.exp(2 * (draw["mean_tree_accept"] - accept) / np.sqrt(i + 5))
            points.append(self.x)
            gradients.append(self.gradient)
            log_steps.append(np.log(self.step))
            if i in (count // 3, 2 * count // 3) and i >= 20:
                # For a normal this ratio is the variance, from however few draws.
                spread, steepness = (
                    np.std(v[i // 4 :], axis=0) + 1e-3 for v in (points, gradients)
                )
                self.scales = np.sqrt(spread / steepness)
                self.scales[0] = min(self.scales[0], 1 / steepness[0])  # Metropolis mixes it.
            yield draw
        self.step = np.exp(np.mean(log_steps[-count // 3 :]))


def _densities(target: Standardised) -> tuple[Objective, Callable[[np.ndarray], float]]:
    model = target.model()
    function = interpret(model.value_vars, [model.logp()])
    function(np.zeros(target.posterior.space.size))  # Traced now, before any fork.
    return target.objective(), lambda x: float(function(x)[0])


def prepare_walnuts(target: Standardised) -> None:
    prepared(_densities, target)


def run_walnuts(target: Standardised, request: Request) -> Draws:
    size = target.posterior.space.size
    chain = WalnutsChain(*prepared(_densities, target), size, request.seed, request.start)
    return extend(chain, request)


def extend(chain: WalnutsChain, request: Request) -> Draws:
    """A chain already tuned to the acceptance rate goes on without warming up again."""
    tune, accept = request.tune, request.accept
    tunings = request.earlier.get("tunings", np.empty(0))
    if len(tunings) and tunings[-1][0] == accept:
        tune, chain.step, chain.scales = 0, tunings[-1][1], tunings[-1][2:]
    warming, saved = chain.warm_up(tune, accept) if tune else (), time.monotonic()
    rows: list[dict[str, Any]] = []

    def so_far() -> Draws:
        if len(rows) <= tune:
            return {}
        return {name: np.array([row[name] for row in rows[tune:]]) for name in rows[0]} | {
            "warm_up_steps": np.array([sum(row["n_steps"] for row in rows[:tune])]),
            "tunings": np.r_[accept, chain.step, chain.scales][None],
        }

    for row in itertools.chain(warming, (chain.advance() for _ in range(request.draws))):
        rows.append(row)
        request.watch(len(rows))
        if request.stopped():
            break
        if time.monotonic() - saved >= SAVE_SECONDS:
            request.save(so_far())
            saved = time.monotonic()
    return so_far()
