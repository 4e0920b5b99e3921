"""Carrying the noise of a simulated likelihood into the intervals.

A sampler sees one set of simulation draws as exact. We measure how far the posterior mode moves
under independent sets, and add that spread to the draws.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.inference import optimise
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.models.base import Finding

TOLERATED = 0.5  # In posterior standard deviations.


@dataclass(frozen=True)
class Noise:
    shifts: np.ndarray  # [sets, coordinates]: modes about their mean, ours first.
    finding: Finding

    def add_to(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Centre the draws on the average set, and spread them as one set errs.

        That overstates the error of the average, as it should: sets share a bias of the same
        order as their noise. A Student t allows for the spread's being estimated from few sets.
        """
        sets = len(self.shifts)
        weights = rng.standard_normal((len(x), sets)) / np.sqrt(sets - 1)
        weights /= np.sqrt(rng.chisquare(max(sets - 1, 3), (len(x), 1)) / max(sets - 1, 3))
        return x - self.shifts[0] + weights @ self.shifts


def measure(posterior: Posterior, x: np.ndarray) -> Noise | None:
    if not (twins := posterior.problem.twins()):
        return None
    x = posterior.to_ridge(x)
    centre, sd = x.mean(axis=0), x.std(axis=0)
    precision = np.linalg.inv(np.atleast_2d(np.cov(x.T)) + np.diag((0.01 * sd) ** 2))
    targets = [posterior, *(Posterior(twin, posterior.priors) for twin in twins)]
    modes = np.array(
        [optimise.climb(t.objective(), centre, precision, 0.01, 40).x for t in targets]
    )
    ratio = modes.std(axis=0, ddof=1) / sd
    verdict = (
        f"Over {len(modes)} independent sets of simulated histories the mode moves by up to "
        f"{ratio.max():.2f} posterior s.d. ({posterior.space.names[int(ratio.argmax())]}). "
        "The draws and intervals include this noise."
    )
    passed = bool(ratio.max() <= TOLERATED)
    remedy = "" if passed else "More histories would narrow them."
    return Noise(
        (modes - modes.mean(axis=0)) @ posterior.axes.T,
        Finding("Simulation noise", passed, verdict, remedy),
    )
