"""The search for the mode of equation 24: rough simulations first, then large ones pooled."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.parameters import Arrays
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import guards, sml, smoothing, unlikely
from bayes_dcdp.models.volunteering.likelihoods.anchors import FEWEST, NEAR, Anchorable, Walk
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.reweighted import Reweighted
from bayes_dcdp.models.volunteering.parameters import ELEMENTS

# The rough stages: what divides the option `histories`, and what multiplies `anchors` less one.
_STAGES = ((64, 6.0), (16, 1.0), (4, 0.3))
_SURE_FALL = 4.0  # Simulation s.d. of the log-likelihood, beyond which a step is taken back.
_PATIENCE = 3  # Anchors over which the likelihood must have risen by more than its noise.
_MEMORY = 0.7
_TOO_FAR_TO_POOL = 5.0  # Posterior s.d.
_LONG = 5_000_000  # Women times histories, from which a simulation reports its progress.


class _ScoreWalk(Walk):
    def __init__(self, problem: Anchorable, search: Search) -> None:
        super().__init__(problem, search)
        self.model, self.sample, self.steps = problem.options, problem.sample, 0
        # Each woman's variance from one tile of particles, summed over anchors by their size.
        self.variances = np.full(len(problem.women), 1e-12)

    def _simulate(self, line: Line, count: int) -> sml.Sums:
        x, seed = line.of(self.line.values(self.x)), [self.search.seed, 2, self.steps]
        said = [0]

        def done(share: float) -> None:
            if count * len(self.variances) >= _LONG and said[-1] < int(4 * share) < 4:
                said.append(int(4 * share))
                self.search.say(f"Simulating {count:,} histories a cell: {share:.0%}")

        return sml.simulate(
            self.model, self.sample.rows, line, x, count, self.variances, seed, done
        )

    def _variances(self, sums: sml.Sums, local: Linearised) -> np.ndarray:
        """What each woman adds to the noise of the estimates, and of her own likelihood."""
        errors = sums.jackknife()[0] @ (local.influence @ local.whiten).T
        own = 1 / (np.maximum(sums.matches, 1) * len(sums.matches))
        return ((errors**2).sum(axis=0).mean(axis=1) + own) * sums.tiles * local.histories

    def _rough_anchor(self, count: int) -> Linearised:
        sums = self._simulate(self.line, count)
        local = self.with_mode(sml.for_search(sums, self.line, self.x), count)
        variances = self._variances(sums, local)
        return replace(local, variances=variances, logliks=sums.logliks, matches=sums.matches)

    def approach(self, count: int, most: int) -> Linearised | None:
        """Step until the likelihood stops rising. It returns the last anchor.

        Noise in the scores passes for curvature and shortens the steps, so a short step is no sign
        of having arrived, and the steps have momentum.
        """
        last: Linearised | None = None
        levels: list[float] = []
        for _ in range(most):
            self.steps += 1
            local = self.kept(self.steps, partial(self._rough_anchor, count))
            level, noise = (
                local.logliks.sum(),
                np.sqrt(2 * np.sum(1 / np.maximum(local.matches, 1))),
            )
            if last and level < levels[-1] - _SURE_FALL * noise - len(self.x):
                self.search.say("The likelihood fell, so that step is halved")
                self.x = (self.x + last.anchor) / 2
                continue
            flat = len(levels) >= _PATIENCE and level < levels[-_PATIENCE] + noise
            rising = bool(last) and not flat and level > levels[-1] - noise
            distance = self.advance(local, last.anchor if last and rising else None)
            last, levels = local, [*levels, level]
            # Far from the mode, other women are the noisy ones, so earlier anchors count for less.
            self.variances = _MEMORY * self.variances + local.variances
            if flat or distance <= NEAR:
                break
        return last

    def _with_held(self) -> Line:
        """The free elements, and then those held inside their bounds, for the score test."""
        base = self.line.base
        with np.errstate(divide="ignore"):
            inside = np.isfinite(Line(ELEMENTS, base).of(self.line.values(self.x)))
        held = [e for e, kept in zip(ELEMENTS, inside) if kept and e not in self.line.names]
        return Line([*self.line.names, *held], base)

    def _smoothing(self) -> Arrays:
        self.search.say("Measuring the bias from smoothing the choices")
        values, seed = self.line.values(self.x), [self.search.seed, 3]
        return {"changes": smoothing.changes(self.model, self.sample.rows, values, seed)}

    def finish(self) -> Linearised:
        """Pool large simulations, each at the latest mode, as if all were at their mean anchor."""
        whole, count = self._with_held(), self.model.histories
        self.steps += 1
        changes = self.search.kept(self.steps, self._smoothing)["changes"]
        pooled: sml.Sums | None = None
        anchors: list[np.ndarray] = []
        errors = []  # Of the total score, by seed.
        for _ in range(self.model.rounds):
            self.steps += 1
            saved = self.search.kept(self.steps, lambda: asdict(self._simulate(whole, count)))
            sums = sml.Sums(**saved)
            pooled = pooled + sums if pooled is not None and anchors else sums
            anchors.append(self.x)
            errors.append(sums.first(len(self.x)).jackknife()[0].sum(axis=1))
            local = sml.for_sampling(
                pooled, changes, self.sample, self.line, np.mean(anchors, axis=0)
            )
            local = self.with_mode(local, count * len(anchors))
            local = replace(local, errors_by_seed=np.concatenate(errors) / len(anchors))
            self.variances += self._variances(sums.first(len(self.x)), local) / len(anchors)
            distance, noise = self.advance(local), guards.noise_ratios(local).max()
            self.search.say(f"Its simulation noise is up to {noise:.2f} s.d.")
            if self.model.anchors == 1:
                self.x = anchors[0]
            elif distance > _TOO_FAR_TO_POOL:
                anchors, errors = [], []
            if noise <= guards.MAX_NOISE and (distance <= NEAR or self.model.anchors == 1):
                break
        assert pooled is not None
        return replace(local, **sml.score_test(pooled.scores(), changes, whole.at[len(self.x) :]))


def find_anchor(problem: Anchorable, search: Search) -> Linearised:
    walk, model = _ScoreWalk(problem, search), problem.options
    counts = {max(model.histories // part, FEWEST): times for part, times in reversed(_STAGES)}
    for count, times in sorted(counts.items()):
        last = walk.approach(count, round(times * (model.anchors - 1)))
        if last:
            values = walk.line.values(last.anchor)
            unlikely.refuse_if_many(model, problem.women, problem.sample.rows, values, last.logliks)
    local = walk.finish()
    return Reweighted(model, problem.sample, local).adjusted() if model.reweighted else local
