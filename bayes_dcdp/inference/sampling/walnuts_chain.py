"""A chain of `walnuts` transitions, with its warm-up.

Where the posterior is nearly normal, each transition is a quarter turn. Where NUTS diverges, each
is a whole orbit. Before it, `slides` may move the point by Metropolis proposals.
"""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.inference.sampling.chain import SAVE_SECONDS, Draws, Request, Tuning
from bayes_dcdp.inference.sampling.slides import Density, Slide, slid
from bayes_dcdp.inference.sampling.standardised import Standardised, prepared, scattered
from bayes_dcdp.inference.sampling.walnuts import Orbit, Phase
from bayes_dcdp.ops.evaluate import interpret

MOST_STARTS = 100
_STEP_WARM_UP = 25
# A little over a quarter turn offsets the draws that are rejected. It varies, or a coordinate
# that is narrower than the rest might be turned to its mirror image every time.
_TURN = (0.45 * np.pi, 0.65 * np.pi)
_MOST_STEPS = 16  # In a quarter turn, before any is divided.
_LONGEST_STEP = {"turns": _TURN[1], "orbits": 1.1}
# A pilot passes if its steps are accepted so often, and its log density is so near a normal's.
_PILOT_DRAWS, _PILOT_GRADIENTS, _PILOT_ACCEPT, _PILOT_SD = 50, 400, 0.75, 2.5


class WalnutsChain:
    """The columns of `axes` are the units of a step, and the `slides` need a `density`.

    Warm-up tunes `step`. If no axes are given, it also tunes a scale for each coordinate.
    """

    def __init__(
        self,
        objective: Objective,
        size: int,
        seed: list[int],
        start: np.ndarray | None = None,
        *,
        turns: bool = False,
        slides: Sequence[Slide] = (),
        density: Density | None = None,
        axes: np.ndarray | None = None,
    ) -> None:
        self.objective, self.density, self.rng = objective, density, np.random.default_rng(seed)
        self.turns, self.slides, self.has_given_axes = turns, slides, axes is not None
        self.axes = np.eye(size) if axes is None else axes
        self.step = 0.7 if turns else 0.8 * size**-0.25
        for attempt in range(MOST_STARTS):
            self.x = scattered(self.rng, size) if start is None or attempt else start
            self.value, self.gradient = objective(self.x)
            if np.isfinite(self.value):
                return
        raise InputError("The posterior is undefined wherever a chain starts. Narrow the priors.")

    def _slide(self, density: Density) -> bool:
        x = slid(self.x, self.value, density, self.slides, self.rng)
        moved = x is not self.x
        if moved:
            value, gradient = self.objective(x)
            if np.isfinite(value):
                self.x, self.value, self.gradient = x, value, gradient
        return moved

    @np.errstate(over="ignore", invalid="ignore")  # A wild step is only rejected.
    def advance(self) -> dict[str, Any]:
        """One draw, as `standard`, with its statistics under nutpie's names."""
        moved = self.density is not None and self._slide(self.density)
        start = Phase(self.x, self.rng.standard_normal(len(self.x)), self.value, self.gradient)
        if self.turns:
            angle = self.rng.uniform(*_TURN)
            steps = min(math.ceil(angle / self.step), _MOST_STEPS)
            orbit = Orbit(self.objective, angle / steps, self.axes, self.rng)
            drawn = orbit.travel(start, steps)
        else:
            orbit = Orbit(self.objective, self.step, self.axes, self.rng)
            drawn = orbit.draw(start)
        self.x, self.value, self.gradient = drawn.x, drawn.value, drawn.gradient
        return {
            "standard": self.x,
            "gradient": self.gradient,
            "diverging": orbit.diverging,
            "n_steps": orbit.gradients + moved,
            "energy": drawn.energy,
            "step_size": self.step,
            "depth": orbit.depth,
            "mean_tree_accept": np.mean(orbit.accepts),
        }

    def warm_up(self, count: int, accept: float) -> Iterator[dict[str, Any]]:
        points, gradients, log_steps = [], [], []
        longest = _LONGEST_STEP["turns" if self.turns else "orbits"]
        for i in range(count):
            draw = self.advance()
            self.step *= np.exp(2 * (draw["mean_tree_accept"] - accept) / np.sqrt(i + 5))
            self.step = min(self.step, longest)
            points.append(self.x)
            gradients.append(self.gradient)
            log_steps.append(np.log(self.step))
            if i in (count // 3, 2 * count // 3) and i >= 20 and not self.has_given_axes:
                self._scale_axes(points[i // 4 :], gradients[i // 4 :])
            yield draw
        self.step = np.exp(np.mean(log_steps[-count // 3 :]))

    def _scale_axes(self, points: list[np.ndarray], gradients: list[np.ndarray]) -> None:
        """For a normal, s.d.(point) ÷ s.d.(gradient) is the variance, from however few draws."""
        spread, steepness = (np.std(rows, axis=0) + 1e-3 for rows in (points, gradients))
        scales = np.sqrt(spread / steepness)
        if self.slides:  # The first of them mixes it.
            scales[0] = min(scales[0], 1 / steepness[0])
        self.axes = np.diag(scales)


def nearly_normal(objective: Objective, size: int) -> tuple[bool, int]:
    """Whether quarter turns suit this density, by a short pilot chain; and its gradients.

    They do if long steps are accepted, and no direction is so wide that they would crawl along it.
    Such a direction shows in the log density, which then varies against a standard normal's.
    """
    chain, gradients = WalnutsChain(objective, size, [0], turns=True), 0
    accepts, log_ratios = [], []
    for _ in range(_PILOT_DRAWS):
        draw = chain.advance()
        gradients += draw["n_steps"]
        if draw["diverging"] or gradients > _PILOT_GRADIENTS:
            return False, gradients
        accepts.append(draw["mean_tree_accept"])
        log_ratios.append(chain.value + chain.x @ chain.x / 2)
    # By quartiles, so that one visit to a tail does not decide.
    spread = stats.iqr(log_ratios, scale="normal")
    return bool(np.mean(accepts) > _PILOT_ACCEPT and spread < _PILOT_SD), gradients


def _density(target: Standardised) -> Density:
    model = target.model()
    function = interpret(model.value_vars, [model.logp()])
    function(np.zeros(target.posterior.space.size))  # Traced now, before any fork.
    return lambda x: float(function(x)[0])


def prepare_walnuts(
    target: Standardised, slides: Sequence[Slide]
) -> tuple[Objective, Density | None]:
    objective = prepared(Standardised.objective, target)
    return objective, prepared(_density, target) if slides else None


def run_walnuts(
    target: Standardised,
    request: Request,
    slides: Sequence[Slide],
    turns: bool,
    axes: np.ndarray | None,
) -> Draws:
    objective, density = prepare_walnuts(target, slides)
    chain = WalnutsChain(
        objective,
        target.posterior.space.size,
        request.seed,
        request.start,
        turns=turns,
        slides=slides,
        density=density,
        axes=axes,
    )
    return extend(chain, request)


def extend(chain: WalnutsChain, request: Request) -> Draws:
    """A chain that is tuned to the acceptance rate warms up again only when it first gets axes."""
    # An orbit passes over a poor point, where a turn loses its whole draw.
    tune, accept = request.tune, (1 + request.accept) / 2 if chain.turns else request.accept
    tunings = request.earlier.get("tunings", Tuning.no_rows(len(chain.x)))
    if len(tunings) and (last := Tuning.of_row(tunings[-1])).accept == accept:
        chain.step = last.step
        if not chain.has_given_axes:
            chain.axes = np.diag(last.scales)
        tune = 0 if chain.has_given_axes == last.has_given_axes else min(tune, _STEP_WARM_UP)
    warming, saved = chain.warm_up(tune, accept) if tune else (), time.monotonic()
    rows: list[dict[str, Any]] = []

    def so_far() -> Draws:
        if len(rows) <= tune:
            return {}
        tuning = Tuning(accept, chain.has_given_axes, chain.step, np.diag(chain.axes))
        return {name: np.array([row[name] for row in rows[tune:]]) for name in rows[0]} | {
            "warm_up_steps": np.array([sum(row["n_steps"] for row in rows[:tune])]),
            "tunings": np.hstack(tuning)[None],
        }

    for row in itertools.chain(warming, (chain.advance() for _ in range(request.draws))):
        rows.append(row)
        request.watch(request.tune - tune + len(rows))
        if request.stopped():
            break
        if time.monotonic() - saved >= SAVE_SECONDS:
            request.save(so_far())
            saved = time.monotonic()
    return so_far()
