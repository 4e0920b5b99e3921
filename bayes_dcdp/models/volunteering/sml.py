"""The paper's simulated likelihood, equations 24 to 26, over smoothed and reweighted histories."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import linalg

from bayes_dcdp.models.mixture import log_sum_first
from bayes_dcdp.models.parameters import Arrays, Values
from bayes_dcdp.models.volunteering import coefficients, histories, projection
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.histories import NO_TILES
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.lives import live
from bayes_dcdp.models.volunteering.kernels.matches import match, pull_back_match
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import BEHAVIOURAL
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.models.whitening import whitener
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.parallel import run_all

LIVE, MATCH = KernelOp(live), KernelOp(match, pull_back_match)
_BATCH, _SPLITS = 16, 8


def _density_constants(sample: Sample) -> np.ndarray:
    """What turns the kernel's densities of log wages into densities of wages."""
    return -np.nansum(sample.rows[:, at.R_WAGE : at.R_MARRIED] + 0.5 * np.log(2 * np.pi), axis=1)


def _log_shares(sample: Sample, params: Mapping[str, Any], xp: Any = np) -> Any:
    return coefficients.log_type_shares(params, sample.education, sample.entry, xp)[:, sample.group]


class Reweighted:
    """One set of histories, drawn at an anchor. Elsewhere they are solved again and reweighted."""

    def __init__(
        self,
        model: VolunteeringOptions,
        sample: Sample,
        anchor: Values,
        count: int,
        seed: list[int],
    ) -> None:
        self.sample, self.temperature = sample, model.temperature
        self.normals = histories.look_ahead_normals(model.look_ahead_draws)
        self.behaviour = coefficients.behaviour(anchor)
        tiles = at.CELLS * histories.tiles_for(count)
        detail, rng = histories.PROBABILITIES, np.random.default_rng(seed)
        self.noise = histories.draw_noise(tiles, detail, rng)
        self.path, self.scores = live(
            self.behaviour, self.normals, self.noise, NO_TILES, [self.temperature, detail]
        )

    def type_logliks(self, params: Mapping[str, Any], moves: bool = True) -> Any:
        """[types, women]. Unless behaviour `moves` from the anchor, nothing is solved again."""
        behaviour, path = self.behaviour, self.path
        scores = anchor = NO_TILES
        if moves:
            behaviour, anchor = coefficients.behaviour(params, pt), self.scores
            settings = np.array([self.temperature, histories.SCORES])
            # The solver hands its derivatives on in `scores`, and MATCH applies them.
            path, scores = LIVE(
                disconnected_grad(behaviour), self.normals, self.noise, path, settings
            )
        sample, reporting = self.sample, coefficients.reporting(params, pt)
        logs = MATCH.result(behaviour, reporting, path, scores, anchor, *sample.sorted)
        logs = pt.specify_shape(logs, (at.TYPES, len(sample.rows)))[:, np.argsort(sample.order)]
        return logs + _log_shares(sample, params, pt) + _density_constants(sample)


def _one_set(
    model: VolunteeringOptions,
    sample: Sample,
    line: Line,
    x: np.ndarray,
    tiles: int,
    seed: list[int],
) -> tuple[np.ndarray, ...]:
    """Each woman's likelihood by type, its gradient, and the sum of its squared terms."""
    values, rng, back = line.values(x), np.random.default_rng(seed), np.argsort(sample.order)
    behaviour, reporting = coefficients.behaviour(values), coefficients.reporting(values)
    by_cell = line.jacobian(coefficients.behaviour, x)
    by_report = line.jacobian(coefficients.reporting, x)
    detail = histories.SCORES if set(line.names) & set(BEHAVIOURAL) else histories.PATHS
    shares = np.exp(_log_shares(sample, values))[:, sample.order]
    likelihood = np.zeros(shares.shape)
    squares = np.zeros(shares.shape)
    gradient = np.zeros((len(back), len(x)))
    for done in range(0, tiles, _BATCH):
        size = min(_BATCH, tiles - done)
        path, scores = histories.draw_lives(
            behaviour, model.look_ahead_draws, size, rng, model.temperature, detail
        )
        logs, effective, slopes = match(
            behaviour, reporting, path, scores, NO_TILES, *sample.sorted
        )
        part = shares * np.exp(logs) * size / tiles
        likelihood, squares = likelihood + part, squares + part**2 / effective
        for cell in range(at.CELLS):
            kind, women = cell % at.TYPES, slice(*sample.spans[cell // at.TYPES, [0, -1]])
            by_line = slopes[kind, women] @ np.concatenate([by_cell[cell], by_report])
            gradient[women] += part[kind, women, None] * by_line
    likelihood = likelihood[:, back]
    by_share = line.jacobian(lambda v: _log_shares(sample, v), x)
    gradient = gradient[back] + np.einsum("ti,tip->ip", likelihood, by_share)
    return likelihood, gradient, squares.sum(axis=0)[back]


def at_anchor(
    model: VolunteeringOptions,
    sample: Sample,
    line: Line,
    x: np.ndarray,
    count: int,
    seed: list[int],
) -> Arrays:
    """The projection whose statistic is the score of equation 26, over independent sets of histories.

    The information is the outer product of each woman's scores from two disjoint halves of the
    sets. The noise is the jackknife's, over sets, with its estimate of the bias.
    """
    sets = 2 * len(x) + 20
    tiles = histories.tiles_for(-(-count // sets))
    found = run_all(lambda k: _one_set(model, sample, line, x, tiles, [*seed, 2, k]), range(sets))
    by_type, gradients, squares = map(np.array, zip(*found))
    likelihoods = by_type.sum(axis=1)

    def scores(chosen: np.ndarray) -> np.ndarray:
        return np.tensordot(chosen, gradients, 1) / (chosen @ likelihoods)[:, None]

    pooled = scores(np.ones(sets))
    total = pooled.sum(axis=0)
    without = np.array([scores(kept).sum(axis=0) for kept in 1 - np.eye(sets)])
    bias = (sets - 1) * (without.mean(axis=0) - total)
    # The factor undoes the bias that inverting an estimated covariance would bring.
    factor = (sets - 1) ** 2 / (sets - len(x) - 2)
    noise = factor * (sets - 1) / sets * np.cov(without.T) + np.outer(bias, bias)

    shares, rng = projection.type_shares(line.values(x), sample), np.random.default_rng(0)
    information = np.zeros((len(x), len(x)))
    by_share = np.zeros((len(sample.counts), at.TYPES, len(x)))
    for half in (rng.permutation(sets) % 2 * 1.0 for _ in range(_SPLITS)):
        for one, other in [(half, 1 - half), (1 - half, half)]:
            theirs = scores(other)
            centred = theirs - theirs.mean(axis=0)
            information += scores(one).T @ centred / (2 * _SPLITS)
            kinds = np.tensordot(one, by_type, 1) / (one @ likelihoods) / shares[:, sample.group]
            products = kinds.T[:, :, None] * centred[:, None]
            np.add.at(by_share, sample.group, products / (2 * _SPLITS))
    standard = whitener(pooled.T @ pooled)
    kept, axes = np.linalg.eigh(standard @ (information + information.T) / 2 @ standard.T)
    root = pooled.T @ pooled @ standard.T @ axes
    information = (root * np.maximum(kept, 0)) @ root.T

    by_share = by_share.transpose(1, 0, 2)
    arrays = projection.projection(line, x, total, information, by_share, noise)
    loglik = np.log(likelihoods.mean(axis=0)).sum() + _density_constants(sample).sum()
    return arrays | {
        "level": np.array([loglik + 0.5 * arrays["gap"] @ arrays["gap"]]),
        "matches": likelihoods.sum(axis=0) ** 2 / np.maximum(squares.sum(axis=0), 1e-300),
    }


def _total(reweighted: Reweighted, line: Line, x: Any) -> Any:
    moves = bool(set(line.names) & set(BEHAVIOURAL))
    return log_sum_first(reweighted.type_logliks(line.values(x, pt), moves)).sum()


def adjustment(reweighted: Reweighted, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """What gives one small set's likelihood the slope and curvature that all the sets measured.

    Simulation noise adds curvature, so the set is evaluated nearer to the anchor than asked
    (Chandler and Bate, 2007); a quadratic makes up what is then missing.
    """
    line, anchor = projection.line_of(arrays), arrays["anchor"]
    x = pt.tensor(dtype="float64", shape=anchor.shape)
    function = interpret_gradient([x], _total(reweighted, line, x))
    slopes = projection.jacobian(arrays, reweighted.sample)
    curvature, (value, gradient) = slopes.T @ slopes, function(anchor)
    steps = 1e-3 * arrays["sd"]
    own = np.array(
        run_all(lambda step: (gradient - function(anchor + step)[1]) / step.sum(), np.diag(steps))
    )
    own, metric = (own + own.T) / 2, curvature + np.diag(1e-3 / arrays["sd"] ** 2)
    ratios, axes = linalg.eigh(own, metric)
    shrink = (axes / np.sqrt(np.maximum(np.abs(ratios), 1))) @ axes.T @ metric
    level = arrays["level"] - 0.5 * arrays["gap"] @ arrays["gap"] - value
    return {
        "shrink": shrink, "tilt": slopes.T @ arrays["gap"] - gradient @ shrink,
        "bend": curvature - shrink.T @ own @ shrink, "offset": level,
    }  # fmt: skip


def adjusted(
    reweighted: Reweighted, arrays: Mapping[str, np.ndarray], params: Mapping[str, Any]
) -> Any:
    line = projection.line_of(arrays)
    move = line.of(params, pt) - arrays["anchor"]
    rest = move @ (arrays["tilt"] - 0.5 * (arrays["bend"] @ move)) + arrays["offset"]
    return _total(reweighted, line, arrays["anchor"] + arrays["shrink"] @ move) + rest
