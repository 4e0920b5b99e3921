"""A model with normal shocks by brute force: plain maxima and counts over many Sobol draws."""

from functools import cache

import numpy as np
from scipy import stats


class PlainNormal:
    """`rewards(t, state)` maps feasible choices' positions to (utility, log wage or None, next)."""

    def __init__(self, rewards, last, covariance, discount, bias=1.0, expected_bias=1.0):
        self.rewards, self.last = rewards, last
        self.discount, self.bias, self.expected_bias = discount, bias, expected_bias
        normals = stats.norm.ppf(stats.qmc.Sobol(len(covariance), seed=0).random(2**16))
        self.shocks = np.linalg.cholesky(covariance) @ normals.T
        self.value = cache(self._value)

    def choose(self, t, state, bias):
        """At each draw: the choice, and its worth without the bias."""
        now = np.full(self.shocks.shape, -np.inf)
        later = np.zeros((len(now), 1))
        for j, (utility, log_wage, following) in self.rewards(t, state).items():
            gain = self.shocks[j] if log_wage is None else np.exp(log_wage + self.shocks[j])
            now[j] = utility + gain
            if t < self.last and following is not None:
                later[j] = self.discount * self.value(t + 1, following)
        choice = (now + bias * later).argmax(axis=0)
        return choice, np.take_along_axis(now + later, choice[None], axis=0)[0]

    def _value(self, t, state):
        return self.choose(t, state, self.expected_bias)[1].mean()

    def likelihood(self, t, state, choice, wage, error_sd):
        chosen = self.choose(t, state, self.bias)[0] == choice
        if np.isnan(wage):
            return chosen.mean()
        true = np.exp(self.rewards(t, state)[choice][1] + self.shocks[choice][chosen])
        return stats.lognorm.pdf(wage, error_sd, scale=true).sum() / len(chosen)

    def history(self, t, state, choices, wages, error_sd):
        total = 1.0
        for choice, wage in zip(choices, wages):
            total *= self.likelihood(t, state, choice, wage, error_sd[choice])
            t, state = t + 1, self.rewards(t, state)[choice][2]
        return total
