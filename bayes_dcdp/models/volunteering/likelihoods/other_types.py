"""Other sets of four types that might fit as well, from which the search climbs again.

A type is a pair of log wage levels, part-time and full-time. A climb moves the types but seldom
rearranges them, so it can end with two true types merged and another split. With all else held,
each woman's likelihood L[g] is therefore simulated for a type at every node g of a grid. Then

    Σ_women log Σ_types share × Σ_g K(type's levels − node g) L[g]

is a blurred equation 24 for any types, where K is a normal kernel that sums to one over the nodes.
It is cheap enough to be maximised from many starts.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import optimize

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods.labels import wage_levels, with_wage_levels
from bayes_dcdp.models.volunteering.likelihoods.particles import Particles
from bayes_dcdp.models.volunteering.likelihoods.walk import Walk, inverse
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import run_all

_SIDE, _LEAST_WIDTH, _MARGIN = 8, 3.85, 0.5  # The grid's nodes a side, and its size in log wages.
_LIVES = 64
_STARTS = 60
_PROMISING = 30.0  # How far below the anchor's own types others may be, in the blurred likelihood.
# Differences that make another type. The first exceeds the nodes' spacing, since modes cling to nodes.
_OTHER_LEVEL, _OTHER_SHARE = 0.75, 0.1


class Grid(NamedTuple):
    nodes: np.ndarray  # [nodes, 2].
    spacing: np.ndarray  # [2].
    likelihood: np.ndarray  # [nodes, women].


class Mode(NamedTuple):
    height: float
    values: Values


def _given_levels(
    model: VolunteeringOptions, sample: Sample, anchor: Values, seed: int, levels: np.ndarray
) -> np.ndarray:
    """[types, women]: the likelihood if the four types had these levels."""
    equal_shares = {"type_logit": np.zeros_like(anchor["type_logit"])}
    values, rng = with_wage_levels(anchor, levels) | equal_shares, np.random.default_rng([seed, 7])
    likelihood = np.empty((at.TYPES, len(sample)))
    for women in sample.by_education():
        drawn = Particles(
            sample[women], values, model.temperature, model.look_ahead_draws, _LIVES,
            np.ones(len(women), int), rng, scored=False,
        )  # fmt: skip
        likelihood[:, women] = drawn.simulated.likelihood
    return likelihood


def _simulate_grid(walk: Walk, anchor: Values) -> Grid:
    """Four neighbouring nodes are simulated at a time, since they share a woman's particles.

    Every four have the same random numbers, so that noise does not favour one place over another.
    """
    levels = wage_levels(anchor)
    spacing = np.maximum(np.ptp(levels, axis=0) + 2 * _MARGIN, _LEAST_WIDTH) / (_SIDE - 1)
    centre = (levels.min(axis=0) + levels.max(axis=0)) / 2
    corners = 2 * np.array(list(np.ndindex(_SIDE // 2, _SIDE // 2)))
    places = corners[:, None] + np.array(list(np.ndindex(2, 2)))
    squares = centre + (places - (_SIDE - 1) / 2) * spacing
    simulate = partial(_given_levels, walk.model, walk.sample, anchor, walk.search.seed)
    likelihood = np.vstack(run_all(simulate, squares, walk.search.executor))
    return Grid(squares.reshape(-1, 2), spacing, likelihood)


def _of_types(values: Values) -> np.ndarray:
    return np.r_[wage_levels(values).ravel(), values["type_logit"]]


def _blurred_loglik(sample: Sample, grid: Grid) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Its value and gradient, as a function of `_of_types`."""
    numbers = pt.tensor(dtype="float64", shape=(None,))
    levels, logits = numbers[: 2 * at.TYPES].reshape((at.TYPES, 1, 2)), numbers[2 * at.TYPES :]
    in_bandwidths = (levels - grid.nodes) / (grid.spacing / 2)
    kernel = pt.special.softmax(-0.5 * (in_bandwidths**2).sum(axis=2), axis=1)
    log_shares = coefficients.log_type_shares(
        {"type_logit": logits}, sample.education, sample.entry, pt
    )
    by_type = pt.exp(log_shares) * (kernel @ grid.likelihood)
    return interpret_gradient([numbers], pt.log(by_type.sum(axis=0)).sum())


def _modes(walk: Walk, anchor: Values, grid: Grid) -> list[Mode]:
    """Of the blurred posterior: from the anchor's types, and then from draws of their prior."""
    line, prior, x = walk.line, walk.prior_at(anchor), walk.line.of(anchor)
    slopes = line.jacobian(_of_types, x)
    moves = np.flatnonzero(slopes.any(axis=0))

    # The search is over standard normals, in which the prior is round.
    covariance = inverse(prior.precision[np.ix_(moves, moves)])
    root, to_centre = np.linalg.cholesky(covariance), covariance @ prior.gradient[moves]
    at_centre, loadings = _of_types(anchor) + slopes[:, moves] @ to_centre, slopes[:, moves] @ root
    loglik = _blurred_loglik(walk.sample, grid)

    def depth(normals: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loglik(at_centre + loadings @ normals)
        return normals @ normals / 2 - value, normals - gradient @ loadings

    def mode_from(normals: np.ndarray) -> Mode:
        found = optimize.minimize(depth, normals, jac=True, method="BFGS", options={"gtol": 0.1})
        end = x.copy()
        end[moves] += to_centre + root @ found.x
        return Mode(-found.fun, walk.inside(line.values(end)))

    own = np.linalg.solve(root, -to_centre)
    is_effect = np.array(["_wage[type" in line.names[i] for i in moves])
    is_logit = np.array(["type_logit" in line.names[i] for i in moves])
    draws = np.random.default_rng([walk.search.seed, 8]).standard_normal((_STARTS, len(moves)))
    starts = np.where(is_effect, draws, np.where(is_logit, 0, own))
    return [mode_from(normals) for normals in [own, *starts]]


def _are_alike(sample: Sample, one: Values, other: Values) -> bool:
    """Whether their types have about the same wage levels and shares, under some labels."""

    def traits(values: Values) -> np.ndarray:
        shares = np.exp(coefficients.log_type_shares(values, sample.education, sample.entry))
        return np.c_[wage_levels(values) / _OTHER_LEVEL, shares.mean(axis=1) / _OTHER_SHARE]

    orders = list(itertools.permutations(range(at.TYPES)))
    gaps = np.abs(traits(one)[orders] - traits(other))
    return bool(gaps.max(axis=(1, 2)).min() < 1)


def unlike(sample: Sample, candidates: list[Values], known: list[Values]) -> list[Values]:
    """The candidates whose types are like neither the known ones nor an earlier candidate's."""
    kept: list[Values] = []
    for candidate in candidates:
        if not any(_are_alike(sample, candidate, other) for other in known + kept):
            kept.append(candidate)
    return kept


def has_free_types(line: Line) -> bool:
    return any("_wage[type" in name for name in line.names)


def other_types(walk: Walk, anchor: Values) -> list[Values]:
    """The anchor with each promising set of types in place of its own, best first."""
    if not has_free_types(walk.line):
        return []
    walk.search.say("Looking for other types that fit as well")
    modes = _modes(walk, anchor, _simulate_grid(walk, anchor))
    lowest = modes[0].height - _PROMISING
    modes.sort(key=lambda mode: -mode.height)
    promising = [mode.values for mode in modes if mode.height > lowest]
    return [walk.best_labelled(values) for values in unlike(walk.sample, promising, [anchor])]
