"""Each woman's score of equations 24 to 26, pooled over independent simulations.

Her likelihood and its gradient are each summed over all simulations before one is divided by the
other, so that the ratio's bias falls as simulations are added.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods.particles import Particles
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.runtime.parallel import run_all

HISTORIES_A_PARTICLE = 8  # The shared lives of a cell, for each particle of the average woman.
_MOST_LIVES, _FEWEST_LIVES = 2048, 32  # Of a type, in one task.
_EVENLY, _MOST_TIMES_AVERAGE = 0.25, 30  # Limits on how unequally the women get particles.
_SPLITS = 16


@dataclass(frozen=True)
class Sums:
    """Sums over simulations, each counted as often as it gave the woman tiles of particles."""

    likelihood: np.ndarray  # [folds, types, women], times the types' shares.
    gradient: np.ndarray  # [folds, women, coordinates], of the likelihood.
    squares: np.ndarray  # [women], of the particles' weights.
    tiles: np.ndarray  # [women].
    warming: np.ndarray  # [folds, women]: the likelihood's slope by the log of the temperature.

    def plus(self, earlier: "Sums | None") -> "Sums":
        if earlier is None:
            return self
        names = (field.name for field in fields(self))
        return Sums(*(getattr(self, name) + getattr(earlier, name) for name in names))

    @property
    def logliks(self) -> np.ndarray:
        """With densities of log wages."""
        return np.log(self.likelihood.sum(axis=(0, 1)) / self.tiles)

    @property
    def matches(self) -> np.ndarray:
        """Each woman's effective number of particles."""
        return self.likelihood.sum(axis=(0, 1)) ** 2 / np.maximum(self.squares, 1e-300)

    @property
    def noise(self) -> float:
        """The simulation's s.d. in the sample's log-likelihood."""
        return float(np.sqrt(np.sum(1 / np.maximum(self.matches, 1))))

    @property
    def unsmoothing(self) -> "Sums":
        """Whose one score is the change in a woman's log-likelihood if the smoothing is removed.

        The smoothing's effect goes as the temperature's square, so it is half the slope by its log.
        """
        return replace(self, gradient=-self.warming[..., None] / 2)

    def scores(self, folds: np.ndarray | None = None) -> np.ndarray:
        """[women, coordinates], from all the folds or from those marked 1."""
        folds = np.ones(len(self.gradient)) if folds is None else folds
        likelihood = folds @ self.likelihood.sum(axis=1)
        return np.tensordot(folds, self.gradient, 1) / likelihood[:, None]

    def jackknife(self) -> tuple[np.ndarray, np.ndarray]:
        """Errors [folds, women, coordinates], whose squares sum to variances; and the total's bias."""
        count = len(self.gradient)
        without = np.array([self.scores(kept) for kept in 1 - np.eye(count)])
        mean = without.mean(axis=0)
        bias = (count - 1) * (mean - self.scores()).sum(axis=0)
        return (without - mean) * np.sqrt((count - 1) / count), bias

    def information(self) -> np.ndarray:
        """The product of scores from disjoint halves of the folds, in which noise does not count."""
        rng, pooled = np.random.default_rng(0), self.scores()
        halves = [rng.permutation(len(self.gradient)) % 2 * 1.0 for _ in range(_SPLITS)]
        products = np.mean([self.scores(half).T @ self.scores(1 - half) for half in halves], axis=0)
        standard = whitener(pooled.T @ pooled)
        kept, axes = np.linalg.eigh(standard @ (products + products.T) / 2 @ standard.T)
        root = pooled.T @ pooled @ standard.T @ axes
        return (root * np.maximum(kept, 0)) @ root.T


def covariance_of(errors: np.ndarray) -> np.ndarray:
    """Of a total over women, from its jackknife errors. Women's errors are all but unrelated."""
    return np.tensordot(errors, errors, ((0, 1), (0, 1)))


class Simulation(NamedTuple):
    """What to simulate."""

    anchor: Values
    temperature: float
    look_ahead_draws: int
    histories: int  # Lives of each cell, over all the folds.
    folds: int
    variances: np.ndarray  # What one tile of each woman's particles adds to the noise.
    seed: list[int]


class _Task(NamedTuple):
    fold: int
    women: np.ndarray
    lives: int
    seed: list[int]


def tiles_a_woman(lives: int) -> int:
    return histories.tiles_for(-(-lives // HISTORIES_A_PARTICLE))


def share_out(variances: np.ndarray, average: int) -> np.ndarray:
    """Tiles for each woman. The summed variance is least where they go as each one's s.d."""
    sds = np.sqrt(variances)
    wanted = average * (_EVENLY + (1 - _EVENLY) * sds / sds.mean())
    return np.clip(np.round(wanted), 1, _MOST_TIMES_AVERAGE * average).astype(int)


def _run(
    sample: Sample, wanted: Simulation, tiles: np.ndarray, by_cell: np.ndarray, task: _Task
) -> tuple[np.ndarray, ...]:
    """Its women's likelihoods by type, gradients, squares and warming."""
    own = tiles[task.women]
    drawn = Particles(
        sample[task.women], wanted.anchor, wanted.temperature, wanted.look_ahead_draws, task.lives,
        own, np.random.default_rng(task.seed),
    )  # fmt: skip
    weights = drawn.draws.shares.T * own
    by_coefficient = weights[..., None] * drawn.simulated.gradient
    return (
        weights * drawn.simulated.likelihood,
        (by_coefficient @ by_cell[drawn.cells]).sum(axis=0),
        drawn.simulated.squares * own**2,
        by_coefficient[..., at.SMOOTHING].sum(axis=0),
    )


def simulate(sample: Sample, line: Line, wanted: Simulation, executor: Any = None) -> Sums:
    """With gradients by the coordinates of `line`."""
    x, folds = line.of(wanted.anchor), wanted.folds
    repeats = -(-wanted.histories // (folds * _MOST_LIVES))
    lives = -(-wanted.histories // (folds * repeats))
    tiles = share_out(wanted.variances, tiles_a_woman(lives))
    tasks: list[_Task] = []
    for women in sorted(sample.by_education(), key=len, reverse=True):
        own = max(round(lives * np.sqrt(3 * len(women) / len(sample))), _FEWEST_LIVES)
        for fold, _ in np.ndindex(folds, repeats):
            tasks.append(_Task(fold, women, own, [*wanted.seed, len(tasks)]))
    run = partial(_run, sample, wanted, tiles, line.jacobian(coefficients.by_cell, x))

    likelihood, gradient = (
        np.zeros((folds, at.TYPES, len(sample))),
        np.zeros((folds, len(sample), len(x))),
    )
    squares, warming = np.zeros(len(sample)), np.zeros((folds, len(sample)))
    for task, result in zip(tasks, run_all(run, tasks, executor)):
        likelihood[task.fold][:, task.women] += result[0]
        gradient[task.fold, task.women] += result[1]
        squares[task.women] += result[2]
        warming[task.fold, task.women] += result[3]
    log_shares = partial(
        coefficients.log_type_shares, education=sample.education, entry=sample.entry
    )
    gradient += np.einsum("ftw,twc->fwc", likelihood, line.jacobian(log_shares, x))
    return Sums(likelihood, gradient, squares, tiles * folds * repeats, warming)
