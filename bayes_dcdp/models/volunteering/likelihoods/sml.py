"""Each woman's score of equations 24 to 26, pooled over independent simulations."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from bayes_dcdp.core.parameters import Arrays
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods import particles, projection, smoothing
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import SPREADS
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.runtime.parallel import run_all

_MOST_FOLDS, _LEAST_IN_FOLD, _MOST_AT_ONCE, _SPLITS = 8, 128, 2000, 8
_EVENLY, _MOST_TIMES_AVERAGE = 0.3, 40  # Limits on how unequally the women get particles.
_LEAST_SCORE_SD = 3.0  # For each default prior s.d. of the parameter.


@dataclass(frozen=True)
class Sums:
    """Sums over simulations, each counted as often as it gave the woman tiles of particles."""

    likelihood: np.ndarray  # [folds, types, women], times the types' shares.
    gradient: np.ndarray  # [folds, women, coordinates], of the likelihood.
    squares: np.ndarray  # [women], of the particles' weights.
    tiles: np.ndarray  # [women].

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def logliks(self) -> np.ndarray:
        """With densities of log wages."""
        return np.log(self.likelihood.sum(axis=(0, 1)) / self.tiles)

    @property
    def matches(self) -> np.ndarray:
        """Each woman's effective number of particles."""
        return self.likelihood.sum(axis=(0, 1)) ** 2 / np.maximum(self.squares, 1e-300)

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

    def first(self, size: int) -> "Sums":
        return Sums(self.likelihood, self.gradient[..., :size], self.squares, self.tiles)


def share_out(variances: np.ndarray, average: int) -> np.ndarray:
    """Tiles for each woman. The summed variance is least where they go as each one's s.d."""
    sds = np.sqrt(variances)
    wanted = average * (_EVENLY + (1 - _EVENLY) * sds / sds.mean())
    return np.clip(np.round(wanted), 1, _MOST_TIMES_AVERAGE * average).astype(int)


def simulate(
    model: VolunteeringOptions, rows: np.ndarray, line: Line, x: np.ndarray, count: int,
    variances: np.ndarray, seed: list[int], done: Callable[[float], None] = lambda share: None,
) -> Sums:  # fmt: skip
    """From `count` lives a cell, with more particles for the women whose `variances` are high."""
    values, groups = line.values(x), particles.by_education(rows)
    by_cell = line.jacobian(coefficients.behaviour, x)
    by_report = line.jacobian(coefficients.reporting, x)
    by_share = line.jacobian(lambda changed: particles.log_shares(rows, changed), x)
    folds = int(np.clip(count // _LEAST_IN_FOLD, 2, _MOST_FOLDS))
    sets = -(-count // (folds * _MOST_AT_ONCE))
    each = -(-count // (folds * sets))
    tiles = share_out(variances, particles.tiles_a_woman(each))
    likelihood = np.zeros((folds, at.TYPES, len(rows)))
    gradient, squares = np.zeros((folds, len(rows), len(x))), np.zeros((folds, len(rows)))
    finished = []

    def fill(task: tuple[int, int]) -> None:
        fold, women = task[0], groups[task[1]]
        for index in range(sets):
            rng = np.random.default_rng([*seed, *task, index])
            drawn = particles.Particles(model, rows[women], values, each, tiles[women], rng, True)
            by_type = drawn.shares * np.exp(drawn.logs) * tiles[women]
            likelihood[fold][:, women] += by_type
            squares[fold, women] += drawn.squared_weights() * tiles[women] ** 2
            for kind, own in enumerate(by_cell[drawn.cells]):
                scores = drawn.slopes[kind] @ np.concatenate([own, by_report])
                gradient[fold, women] += by_type[kind, :, None] * (scores + by_share[kind, women])
        finished.append(len(women))
        done(sum(finished) / (folds * len(rows)))

    largest_first = np.argsort([-len(women) for women in groups])
    run_all(fill, [(fold, int(k)) for k in largest_first for fold in range(folds)])
    return Sums(likelihood, gradient, squares.sum(axis=0), tiles * folds * sets)


def noise_of(errors: np.ndarray) -> np.ndarray:
    """The covariance of the total score's error. Errors of different women are all but unrelated."""
    flat = errors.reshape(-1, errors.shape[-1])
    return flat.T @ flat


def for_search(sums: Sums, line: Line, x: np.ndarray) -> Linearised:
    """The method of Berndt, Hall, Hall and Hausman, whose steps are short where scores are noisy."""
    scores = sums.scores()
    centred = scores - scores.mean(axis=0)
    products = centred.T @ centred
    local = projection.projection(line, x, scores.sum(axis=0), products, None, 0 * products)
    return replace(local, straightened=np.ones(1))


def _information(sums: Sums, sample: Sample, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean score's slopes in the coordinates, and by [types, groups] in the shares.

    Each is a product of scores from two disjoint halves of the folds, so that noise does not pass
    for information.
    """
    folds, _, size = sums.gradient.shape
    information, by_share = np.zeros((size, size)), np.zeros((len(sample.counts), at.TYPES, size))
    rng = np.random.default_rng(0)
    for half in (rng.permutation(folds) % 2 * 1.0 for _ in range(_SPLITS)):
        for one, other in [(half, 1 - half), (1 - half, half)]:
            theirs = sums.scores(other)
            centred = (theirs - theirs.mean(axis=0)) / (2 * _SPLITS)
            information += sums.scores(one).T @ centred
            kinds = np.tensordot(one, sums.likelihood, 1)
            kinds = kinds / kinds.sum(axis=0) / shares[:, sample.group]
            np.add.at(by_share, sample.group, kinds.T[:, :, None] * centred[:, None])
    pooled = sums.scores()
    standard = whitener(pooled.T @ pooled)
    kept, axes = np.linalg.eigh(standard @ (information + information.T) / 2 @ standard.T)
    root = pooled.T @ pooled @ standard.T @ axes
    return (root * np.maximum(kept, 0)) @ root.T, by_share.transpose(1, 0, 2)


def score_test(scores: np.ndarray, changes: np.ndarray, held: np.ndarray) -> Arrays:
    """Of the elements `held`, whose scores are the last columns: chi-square, freedom, and each's z."""
    if not len(held):
        return {}
    free, own = np.split(scores, [-len(held)], axis=1)
    used = free @ whitener(free.T @ free).T
    own = own - used @ (used.T @ own)
    # Scores understate their variance where an event is too rare to have been seen.
    variance = own.T @ own + np.diag((_LEAST_SCORE_SD / SPREADS[held]) ** 2)
    smoothed, its_noise = smoothing.bias(changes, own)
    total, variance = own.sum(axis=0) - smoothed, variance + its_noise
    test = np.array([total @ np.linalg.solve(variance, total), len(held)])
    return {"held": held, "held_test": test, "held_z": total / np.sqrt(np.diag(variance))}


def for_sampling(
    sums: Sums, changes: np.ndarray, sample: Sample, line: Line, x: np.ndarray
) -> Linearised:
    """The projection whose statistic is the score, less its bias from `smoothing.changes`.

    `sums` may go on beyond `line`'s coordinates.
    """
    free, shares = sums.first(len(x)), projection.type_shares(line.values(x), sample)
    scores, (errors, bias) = free.scores(), free.jackknife()
    information, by_share = _information(free, sample, shares)
    smoothed, its_noise = smoothing.bias(changes, scores)
    gap, noise = scores.sum(axis=0) - smoothed, noise_of(errors) + np.outer(bias, bias) + its_noise
    local = projection.projection(line, x, gap, information, by_share, noise)
    logliks = sums.logliks + particles.density_constants(sample.rows)
    given_type = sums.likelihood.sum(axis=0) / sums.tiles / shares[:, sample.group]
    return replace(
        local,
        level=np.array([logliks.sum() + 0.5 * local.gap @ local.gap]),
        straightened=np.ones(1),
        scores=scores,
        logliks=logliks,
        given_type=np.log(given_type),
        matches=sums.matches,
        smoothing=smoothed,
    )
