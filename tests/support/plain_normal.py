"""A model with normal shocks by brute force: plain maxima and counts over many Sobol draws."""

from functools import cache

import numpy as np
from scipy import stats


class PlainNormal:
    """`rewards(t, state)` maps feasible choices' positions to (utility, log wage or None, next).

    The utility may be a function of the wage. What is next is a state, None, or a list of
    (probability, state). `menus(t, state)` lists (probability, the choices that are withheld).
    """

    def __init__(
        self, rewards, last, covariance, discount, bias=1.0, expected_bias=1.0,
        menus=lambda t, state: [(1.0, ())], terminal=lambda state: 0.0, draws=2**16,
    ):  # fmt: skip
        self.rewards, self.last, self.menus, self.terminal = rewards, last, menus, terminal
        self.discount, self.bias, self.expected_bias = discount, bias, expected_bias
        normals = stats.norm.ppf(stats.qmc.Sobol(len(covariance), seed=0).random(draws))
        self.shocks = np.linalg.cholesky(covariance) @ normals.T
        self.value, self.lifetime_utility = cache(self._value), cache(self._lifetime_utility)

    def now(self, t, state):
        """[choices, draws]: this period's rewards."""
        now = np.full(self.shocks.shape, -np.inf)
        for j, (utility, log_wage, _) in self.rewards(t, state).items():
            gain = self.shocks[j] if log_wage is None else np.exp(log_wage + self.shocks[j])
            now[j] = utility(gain) if callable(utility) else utility + gain
        return now

    def later(self, t, state, value):
        """[choices, 1]: the discounted expectation of a value."""
        later = np.zeros((len(self.shocks), 1))
        for j, (_, _, following) in self.rewards(t, state).items():
            moves = following if isinstance(following, list) else [(1.0, following)]
            for probability, target in moves:
                if target is not None:
                    worth = value(t + 1, target) if t < self.last else self.terminal(target)
                    later[j] += self.discount * probability * worth
        return later

    def choices(self, t, state, bias):
        """For each menu: its probability, and the choice at each draw."""
        worth = self.now(t, state) + bias * self.later(t, state, self.value)
        for probability, withheld in self.menus(t, state):
            closed = np.isin(np.arange(len(worth)), withheld)[:, None]
            yield probability, np.where(closed, -np.inf, worth).argmax(axis=0)

    def _mean_worth(self, t, state, bias, value):
        worth = self.now(t, state) + self.later(t, state, value)
        return sum(
            probability * np.take_along_axis(worth, choice[None], axis=0).mean()
            for probability, choice in self.choices(t, state, bias)
        )

    def _value(self, t, state):
        return self._mean_worth(t, state, self.expected_bias, self.value)

    def _lifetime_utility(self, t, state):
        return self._mean_worth(t, state, self.bias, self.lifetime_utility)

    def likelihood(self, t, state, choice, wage=np.nan, error_sd=None):
        chosen = sum(p * (made == choice) for p, made in self.choices(t, state, self.bias))
        if np.isnan(wage):
            return chosen.mean()
        true = np.exp(self.rewards(t, state)[choice][1] + self.shocks[choice])
        return (chosen * stats.lognorm.pdf(wage, error_sd, scale=true)).mean()

    def history(self, t, state, choices, wages, error_sd):
        """If the states follow from the choices."""
        total = 1.0
        for choice, wage in zip(choices, wages):
            total *= self.likelihood(t, state, choice, wage, error_sd[choice])
            t, state = t + 1, self.rewards(t, state)[choice][2]
        return total
