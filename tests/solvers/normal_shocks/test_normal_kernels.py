"""Each kernel against a plain twin, and each adjoint against finite differences."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import ndtr, ndtri

from bayes_dcdp.solvers.normal_shocks import cholesky, ghk, induction, rules
from bayes_dcdp.solvers.normal_shocks.curves import REACH
from bayes_dcdp.solvers.normal_shocks.fixed_point import Arguments

RAMP = (105 / 64 * Polynomial([1, 0, -3]) * Polynomial([1, 0, -1]) ** 2).integ(2, lbnd=-1)


def assert_adjoint(forward, adjoint, inputs, tolerance=1e-6):
    rng = np.random.default_rng(1)
    outputs = forward(*inputs)
    cotangent = rng.normal(size=outputs[0].shape)
    for i, bar in enumerate(adjoint(*inputs, *outputs, cotangent)):
        step = 1e-6 * rng.normal(size=bar.shape) * (inputs[i] != 0)
        if forward is induction.solve_normal and i == 5:
            step[:, -1] = 0  # The nodes' weights are constants.
        if forward is induction.solve_normal and i == 0:
            step[:, induction.ONE] = 0
        ends = [forward(*inputs[:i], inputs[i] + s, *inputs[i + 1 :])[0] for s in (step, -step)]
        slope = (cotangent * (ends[0] - ends[1])).sum() / 2
        assert (bar * step).sum() == pytest.approx(slope, rel=tolerance, abs=1e-12), i


def two_periods(pack, closed, terms, points):
    """The states in slots 8 to 15 are solved and linked, and lead to those in slots 24 to 31."""
    rng, choices, tiles, per_row = np.random.default_rng(0), 3, 2, 8 // pack
    following = np.r_[rng.integers(0, 5, (8, choices)), rng.integers(8, 18, (8, choices))]
    entry = rng.integers(0, 5, (16, choices))
    given = rng.uniform(0.5, 1, (tiles, 5, pack))
    given[:, :2] = [[0], [1]]
    steps = [[0, pack, 8, 18, 0, 4, 1, 4, 12], [pack, 2 * pack, 24, 32, 4, 4, 0, 0, 4]]
    by_vector = [table.reshape(-1, per_row, choices).swapaxes(1, 2) for table in (entry, following)]
    return Arguments(
        given=given,
        utility=rng.normal(size=(tiles, 5, pack)),
        scale=rng.uniform(0.5, 2, (tiles, 5, pack)),
        curves=rng.uniform(0.5, 2, (tiles, points, 5, pack)).cumsum(axis=1),
        rates=np.tile(rng.uniform(0.5, 1, (tiles, terms, pack)), per_row),
        shocks=np.c_[rng.normal(size=(12, choices)), rng.uniform(0.1, 0.3, 12)],
        widths=rng.uniform(0.5, 1, (2, choices)),
        mix=rng.normal(size=terms),
        closed=np.array([closed]),
        steps=np.array([steps] * tiles),
        entry=by_vector[0],
        following=by_vector[1],
        links=np.array([[16, 8, 1], [16, 9, 2], [17, 16, 3], [17, 12, 1]]),
        weights=rng.normal(size=4),
        asked=np.arange(tiles * 32 * pack),
    )


def spline(points):
    step = 2 * REACH / (len(points) - 1)
    return BSpline(-REACH + step * (np.arange(len(points) + 3) - 1.5), points, 2)


def plain_induction(a):
    entry, following = (table.swapaxes(1, 2).reshape(16, -1) for table in (a.entry, a.following))
    tiles, _, pack = a.utility.shape
    values = np.concatenate([a.given, np.zeros((tiles, 27, pack))], axis=1)
    for number, (_, _, first, _, *link_range, t, first_node, end_node) in enumerate(a.steps[0]):
        nodes = a.shocks[first_node:end_node]
        for tile, state, lane, k in np.ndindex(tiles, 8, pack, len(a.mix)):
            at, ahead = entry[8 * number + state], following[8 * number + state]
            level = a.utility[tile, at, lane] + a.rates[tile, k, lane] * values[tile, ahead, lane]
            shocks = nodes[:, :-1].copy()
            for j in range(3 if a.curves.size else 0):
                shocks[:, j] = spline(a.curves[tile, :, at[j], lane])(shocks[:, j])
            worth = level + a.scale[tile, at, lane] * shocks
            best = worth[:, 0]
            for j in (1, 2):
                width = a.widths[t, j] * a.scale[tile, at[j], lane]
                gap = np.abs(worth[:, j] - best) / width
                exact = np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi) - gap * ndtr(-gap)
                extra = exact if j == 2 and a.closed[0] else RAMP(-np.minimum(gap, 1))
                best = np.maximum(best, worth[:, j]) + width * extra
            values[tile, first + state, lane] += a.mix[k] * nodes[:, -1] @ best
        for i in range(*link_range):
            target, source, factor = a.links[i]
            values[:, target] += a.weights[i] * values[:, factor] * values[:, source]
    return values.ravel()


@pytest.mark.parametrize(
    "options", [(1, 1, 1, 0), (4, 1, 2, 0), (4, 0, 1, 0), (1, 0, 2, 0), (1, 1, 2, 9), (4, 0, 1, 9)]
)
def test_backward_induction(options):
    inputs = two_periods(*options)
    values = induction.solve_normal(*inputs)[0]
    np.testing.assert_allclose(values, plain_induction(inputs), atol=1e-7)
    assert_adjoint(induction.solve_normal, induction.pull_back_normal, inputs, 1e-5)


def cells(pays, linked, nodes=32, choice=1):
    rng, choices = np.random.default_rng(0), len(pays)
    root = rng.normal(size=(choices, 2 * choices))
    covariance = root @ root.T * linked / (4 * choices)
    orders = np.array([np.r_[j, np.delete(np.arange(choices), j)] for j in range(choices)])
    square = orders[:, :, None], orders[:, None, :]
    drawn = np.triu(linked[square][choice, 1:, 1:], 1).any(axis=1).sum()
    return [
        rng.normal(size=(choices, 5)) / 2, rng.normal(size=(choices, 5)) / 3,
        np.zeros((choices, 0, 5)), rng.normal(size=16) / 2, np.array([0.8]),
        np.linalg.cholesky(covariance[square]), orders, linked[square], np.array(pays)[orders],
        np.array([[choice, 0, 2, 0, nodes, 2]]), rng.integers(0, 5, 16),
        rules.ghk_rule(nodes, choices, drawn, 2),
    ]  # fmt: skip


def plain_ghk(level, log_wage, _, centre, spread, factors, orders, linked, pays, *integrals):
    batches, point, rule = integrals
    j, found = batches[0, 0], []
    for cell, at in enumerate(point):
        nodes, factor = np.split(rule, 2)[cell // 8], factors[j]
        own, mean = level[orders[j], at], log_wage[orders[j], at]
        z, uniforms = np.zeros((len(own), len(nodes))), iter(nodes.T[2:])
        z[0], product = centre[cell] + spread[0] * nodes[:, 1], nodes[:, 0]
        shock = factor[0, 0] * z[0]
        value = own[0] + (np.exp(mean[0] + shock) if pays[j, 0] else shock)
        for i in range(1, len(own)):
            room = value - own[i]
            bound = np.log(np.maximum(room, 1e-300)) - mean[i] if pays[j, i] else room
            below = ndtr((bound - factor[i, :i] @ z[:i]) / factor[i, i])
            product = product * below
            if linked[j, i + 1 :, i].any():
                z[i] = ndtri(next(uniforms) * below + 1e-20)
        found.append(np.log(product.sum()))
    return found


BLOCKS = np.equal.outer([0, 1, 0, 1, 0], [0, 1, 0, 1, 0])


@pytest.mark.parametrize(
    ("pays", "linked"),
    [([1, 1, 0, 0], np.ones((4, 4))), ([1, 0, 1, 0, 0], BLOCKS), ([0, 0], np.ones((2, 2)))],
)
def test_choice_probabilities(pays, linked):
    inputs = cells(pays, linked)
    np.testing.assert_allclose(ghk.log_probabilities(*inputs)[0], plain_ghk(*inputs), atol=1e-8)
    assert_adjoint(ghk.log_probabilities, ghk.pull_back_probabilities, inputs, 1e-5)


def test_curves_that_are_wages_give_the_probabilities_of_wages():
    inputs = cells([1, 1, 0], np.ones((3, 3)))
    expected = ghk.log_probabilities(*inputs)[0]
    z = np.linspace(-REACH, REACH, 1025)[:, None]
    inputs[2] = np.stack([*np.exp(inputs[1][:2, None] + z), z + np.zeros(5)])
    inputs[8] = 0 * inputs[8]
    np.testing.assert_allclose(ghk.log_probabilities(*inputs)[0], expected, atol=2e-4)
    inputs[2] = inputs[2][:, ::32]
    assert_adjoint(ghk.log_probabilities, ghk.pull_back_probabilities, inputs, 1e-5)


@pytest.mark.parametrize("handicap", [0, 5])
def test_additive_shocks_give_a_probit_even_far_in_the_tail(handicap):
    inputs = cells([0, 0, 0], np.ones((3, 3)), nodes=512, choice=0)
    level, _, _, centre, spread, factors, *_, point, _ = inputs
    centre[:], spread[:] = 0, 1
    level[0] -= handicap
    differences = np.array([[-1, 1, 0], [-1, 0, 1]]) @ factors[0]
    covariance, (first, second) = differences @ differences.T, (level[0] - level[1:])[:, point]
    # One difference by the trapezoidal rule, and the other given it.
    grid = first - np.linspace(0, 12, 40_001)[:, None]
    slope = covariance[0, 1] / covariance[0, 0]
    given = ndtr((second - slope * grid) / np.sqrt(covariance[1, 1] - slope * covariance[0, 1]))
    density = stats.norm.pdf(grid, 0, np.sqrt(covariance[0, 0]))
    expected = np.log(-np.trapezoid(given * density, grid, axis=0))
    assert handicap == 0 or expected.max() < -12
    np.testing.assert_allclose(ghk.log_probabilities(*inputs)[0], expected, atol=1e-4)


def test_cholesky():
    root = np.random.default_rng(0).normal(size=(2, 4, 6))
    matrices = root @ root.swapaxes(1, 2)
    np.testing.assert_allclose(cholesky.factorise(matrices)[0], np.linalg.cholesky(matrices))
    assert_adjoint(cholesky.factorise, cholesky.pull_back_factors, [matrices])
    assert np.isnan(cholesky.factorise(np.array([[[1.0, 2], [2, 1]]]))[0]).any()


@pytest.mark.parametrize(("count", "dimensions"), [(8, 1), (8, 4), (32, 3), (32, 11), (2048, 2)])
def test_emax_rules_have_the_first_three_moments(count, dimensions):
    nodes, weights = rules.emax_rule(count, dimensions, 3)
    assert weights.sum() == pytest.approx(1) and (weights > 0).all()
    np.testing.assert_allclose(weights * nodes.T @ nodes, np.eye(dimensions), atol=1e-9)
    np.testing.assert_allclose([weights @ nodes, weights @ nodes**3], 0, atol=1e-9)
