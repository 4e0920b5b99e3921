"""The slow, obvious twin of the dynamic logit: dense arrays and no cleverness."""

import numpy as np
from scipy.special import logsumexp, softmax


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
