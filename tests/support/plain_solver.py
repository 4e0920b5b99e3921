"""The slow, obvious twin of the dynamic logit: dense arrays and no cleverness."""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm


def step(utility, transition, menus, value, discount, bias, expected_bias):
    """utility [S, J], transition [S, J, S], menus as (probability [S], open [S, J]) pairs."""
    future = discount * transition @ value
    new, odds = 0, 0
    for chance, is_open in menus:
        imagined = np.where(is_open, utility + expected_bias * future, -np.inf)
        regret = (1 - expected_bias) * (softmax(imagined, axis=1) * future).sum(axis=1)
        new = new + chance * (logsumexp(imagined, axis=1) + regret)
        odds = odds + chance[:, None] * softmax(
            np.where(is_open, utility + bias * future, -np.inf), axis=1
        )
    return new, odds


def choice_probabilities(utility_at, transition, menus, periods, *rates):
    """A list of [S, J] by period, or one for an infinite horizon."""
    value, found = np.zeros(len(transition)), []
    for period in reversed(range(periods or 20_000)):
        new, odds = step(utility_at(period), transition, menus, value, *rates)
        found.insert(0, odds)
        if periods is None and np.abs(new - new[0] - value).max() < 1e-14:
            break
        value = new - new[0]
    return found


def nested_logit(worth, nests):
    """Probabilities and the expected maximum, from G = Σ_nests (Σ_j exp(v / λ))^λ."""
    powers = [np.exp(worth[:, members] / scale) for members, scale in nests]
    sums = [part.sum(axis=1, keepdims=True) for part in powers]
    total = sum(inner**scale for inner, (_, scale) in zip(sums, nests))
    odds = np.zeros(worth.shape)
    for part, inner, (members, scale) in zip(powers, sums, nests):
        odds[:, members] = part / np.where(inner > 0, inner, 1) * inner**scale / total
    return odds, np.log(total[:, 0])


def solve(period_at, periods, last_value, nests, discount, bias, expected_bias):
    """Backward induction in levels, for 300 periods if there is no horizon.

    `period_at(t)` gives the utility, transition and menus of `step`; the transition of a terminal
    choice is all zeros. For each period this returns choice probabilities, the values she acts
    on and the lifetime utility that she really gets.
    """
    believed, lifetime, found = last_value, last_value, []
    for period in reversed(range(periods or 300)):
        if periods or not found:
            utility, transition, menus = period_at(period)
        future, true_future = discount * transition @ believed, discount * transition @ lifetime
        worth, believed, lifetime, odds = utility + bias * future, 0, 0, 0
        for chance, is_open in menus:
            imagined = np.where(is_open, utility + expected_bias * future, -np.inf)
            shares, best = nested_logit(imagined, nests)
            believed += chance * (best + (1 - expected_bias) * (shares * future).sum(axis=1))
            shares, best = nested_logit(np.where(is_open, worth, -np.inf), nests)
            lifetime += chance * (best + (shares * (true_future - bias * future)).sum(axis=1))
            odds += chance[:, None] * shares
        found.insert(0, (odds, worth, lifetime))
    return found


def tauchen(values, mean, persistence, sd):
    edges = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]
    return np.diff(norm.cdf(edges, mean + persistence * (values[:, None] - mean), sd), axis=1)


def rouwenhorst(count, mean, persistence, sd):
    """The nodes and the matrix, by the textbook's recursion."""
    stay, matrix = (1 + persistence) / 2, np.ones((1, 1))
    for _ in range(count - 1):
        matrix = sum(
            (stay if i == j else 1 - stay) * np.pad(matrix, [(i, 1 - i), (j, 1 - j)])
            for i in (0, 1)
            for j in (0, 1)
        )
        matrix[1:-1] /= 2
    reach = sd * np.sqrt((count - 1) / (1 - persistence**2))
    return np.linspace(mean - reach, mean + reach, count), matrix
