"""Each kernel against a plain twin, and each adjoint against finite differences."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import stats
from scipy.special import ndtr, ndtri

from bayes_dcdp.solvers.normal_shocks import cholesky, ghk, induction, rules

RAMP = (105 / 64 * Polynomial([1, 0, -3]) * Polynomial([1, 0, -1]) ** 2).integ(2, lbnd=-1)


def assert_adjoint(forward, adjoint, inputs, tolerance=1e-6):
    rng = np.random.default_rng(1)
    outputs = forward(*inputs)
    cotangent = rng.normal(size=outputs[0].shape)
    for i, bar in enumerate(adjoint(*inputs, *outputs, cotangent)):
        step = 1e-6 * rng.normal(size=bar.shape) * (inputs[i] != 0)
        if forward is induction.solve_normal and i == 3:
            step[:, -1] = 0  # The nodes' weights are constants.
        ends = [forward(*inputs[:i], inputs[i] + s, *inputs[i + 1 :])[0] for s in (step, -step)]
        slope = (cotangent * (ends[0] - ends[1])).sum() / 2
        assert (bar * step).sum() == pytest.approx(slope, rel=tolerance, abs=1e-12), i


def two_periods(pack, closed, terms):
    """Eight states in slots 8 to 15 lead to eight in 16 to 23, and to two between those."""
    rng, choices, tiles, per_row = np.random.default_rng(0), 3, 2, 8 // pack
    following = np.r_[rng.integers(16, 26, (8, choices)), np.zeros((8, choices), int)]
    entry = rng.integers(0, 5, (16, choices))
    rates = np.tile(rng.uniform(0.5, 1, (tiles, terms, pack)), per_row)
    shocks = np.c_[rng.normal(size=(12, choices)), rng.uniform(0.1, 0.3, 12)]
    return [
        rng.normal(size=(tiles, 5, pack)), rng.uniform(0.5, 2, (tiles, 5, pack)), rates, shocks,
        rng.uniform(0.5, 1, (2, choices)), rng.normal(size=terms), np.array([closed]),
        np.array([[0, pack, 8, 16, 0, 4, 0, 0], [pack, 2 * pack, 16, 32, 4, 12, 0, 4]]),
        *(table.reshape(-1, per_row, choices).swapaxes(1, 2) for table in (entry, following)),
        np.array([[24, 16], [24, 17], [25, 24], [25, 20]]), rng.normal(size=4), np.arange(8, 26),
    ]  # fmt: skip


def plain_induction(utility, scale, rates, shocks, widths, mix, closed, spans, *indices):
    entry, following = (table.swapaxes(1, 2).reshape(16, -1) for table in indices[:2])
    links, weights, asked = indices[2:]
    values = np.zeros((len(utility), 32, utility.shape[2]))
    for t in (1, 0):
        nodes = shocks[slice(*spans[t, 4:6])]
        for tile, state, lane, k in np.ndindex(len(utility), 8, utility.shape[2], len(mix)):
            at, ahead = entry[8 * t + state], following[8 * t + state]
            level = utility[tile, at, lane] + rates[tile, k, lane] * values[tile, ahead, lane]
            worth = level + scale[tile, at, lane] * nodes[:, :-1]
            best = worth[:, 0]
            for j in (1, 2):
                width = widths[t, j] * scale[tile, at[j], lane]
                gap = np.abs(worth[:, j] - best) / width
                exact = stats.norm.pdf(gap) - gap * ndtr(-gap)
                extra = exact if j == 2 and closed[0] else RAMP(-np.minimum(gap, 1))
                best = np.maximum(best, worth[:, j]) + width * extra
            values[tile, 8 + 8 * t + state, lane] += mix[k] * nodes[:, -1] @ best
        for i in range(*spans[t, 6:8]):
            values[:, links[i, 0]] += weights[i] * values[:, links[i, 1]]
    return values[:, asked]


@pytest.mark.parametrize(("pack", "closed", "terms"), [(1, 1, 1), (4, 1, 2), (4, 0, 1), (1, 0, 2)])
def test_backward_induction(pack, closed, terms):
    inputs = two_periods(pack, closed, terms)
    found = induction.solve_normal(*inputs)[0]
    np.testing.assert_allclose(found, plain_induction(*inputs), atol=1e-7)
    assert_adjoint(induction.solve_normal, induction.pull_back_normal, inputs, 1e-5)


def cells(pays, linked, nodes=32, choice=1):
    rng, choices = np.random.default_rng(0), len(pays)
    root = rng.normal(size=(choices, 2 * choices))
    covariance = root @ root.T * linked / (4 * choices)
    orders = np.array([np.r_[j, np.delete(np.arange(choices), j)] for j in range(choices)])
    square = orders[:, :, None], orders[:, None, :]
    drawn = np.triu(linked[square][choice, 1:, 1:], 1).any(axis=1).sum()
    return [
        rng.normal(size=(choices, 5)) / 2, rng.normal(size=(choices, 5)) / 3, rng.normal(size=16) / 2,
        np.array([0.8]), np.linalg.cholesky(covariance[square]), orders, linked[square],
        np.array(pays)[orders], np.array([[choice, 0, 2, 0, nodes, 2]]), rng.integers(0, 5, 16),
        rules.ghk_rule(nodes, choices, drawn, 2),
    ]  # fmt: skip


def plain_ghk(level, log_wage, centre, spread, factors, orders, linked, pays, batches, point, rule):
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


@pytest.mark.parametrize("handicap", [0, 5])
def test_additive_shocks_give_a_probit_even_far_in_the_tail(handicap):
    inputs = cells([0, 0, 0], np.ones((3, 3)), nodes=512, choice=0)
    level, _, centre, spread, factors, *_, point, _ = inputs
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
