"""Simulating a year of giving."""

from abc import ABC, abstractmethod

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Tensors, Values, as_tensors
from bayes_dcdp.models.giving.closed_form import LEAST_LOG_SHARE
from bayes_dcdp.models.giving.donors import Gifts
from bayes_dcdp.models.giving.preferences import Preferences, Tastes
from bayes_dcdp.ops.evaluate import evaluate

_NODE_ERROR = 0.002  # The relative error in P(any gift) that nodes may leave, on average.


class Year(ABC):
    """The solved model at given parameter values."""

    def __init__(self, preferences: Preferences, params: Tensors) -> None:
        self.preferences, self.occasions = preferences, preferences.model.occasions
        symbolic = preferences.tastes(params)
        self._telescopes = preferences.telescopes(symbolic)
        numbers = evaluate(*vars(symbolic).values())
        self.utility, self.carry, self.shift, self.discount, self.shares = numbers
        self._tastes = Tastes(*map(pt.constant, numbers))

    @abstractmethod
    def _log_nothing(self) -> np.ndarray:
        """Each copy's log probability of giving nothing all year."""

    @abstractmethod
    def _choose(self, copy: np.ndarray, rng: np.random.Generator, donors_only: bool) -> np.ndarray:
        """Tiers as [steps, donors]; one past the last is no gift."""

    @property
    def giving(self) -> np.ndarray:
        """P(kind, any gift) as [kinds, donors]."""
        return self.shares[:, None] * -np.expm1(self._log_nothing()).reshape(len(self.shares), -1)

    def gifts(self, rng: np.random.Generator, donors_only: bool) -> Gifts:
        """With `donors_only`, drawn exactly from the distribution given at least one gift."""
        count = len(self.preferences.donors.ids)
        kind = draw_categories(self.giving.T if donors_only else self.shares, rng.random(count))
        made = self._choose(kind * count + np.arange(count), rng, donors_only)
        donor, step = np.nonzero(len(self.preferences.amount) > made.T)
        return Gifts(donor, made[step, donor])


def _best(options: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row's choice, after Gumbel shocks."""
    return (options - np.log(rng.standard_exponential(options.shape))).argmax(axis=1)


class _ByOccasion(Year):
    """One occasion at a time, with the model's own shocks."""

    def __init__(self, preferences: Preferences, params: Tensors) -> None:
        super().__init__(preferences, params)
        # log P(no gift from each occasion on | none so far), as [occasions + 1, copies].
        copies = np.arange(len(self.shift))
        values = [
            self._value(t, np.zeros((len(copies), 1)), copies)[:, 0]
            for t in range(self.occasions + 1)
        ]
        steps = self.discount * np.array(values[1:]) - np.array(values[:-1])
        self._abstain = np.vstack([np.cumsum(steps[::-1], axis=0)[::-1], np.zeros(len(copies))])

    def _value(self, occasion: int, total: np.ndarray, copy: np.ndarray) -> np.ndarray:
        """V at totals given as [people, options]."""
        if occasion == self.occasions:
            return np.zeros(total.shape)
        preferences, copy = self.preferences, np.broadcast_to(copy[:, None], total.shape)
        if self._telescopes:
            group = preferences.group[copy.ravel()]
            shift = self.shift[copy.ravel()] + self.carry[group] * total.ravel()
            odds = preferences.log_odds_of_giving(
                self._tastes, shift, group, self.occasions - occasion
            )
            return np.logaddexp(0, evaluate(odds)[0]).reshape(total.shape)
        state = preferences.state_at(occasion, total)
        return evaluate(preferences.values(self._tastes, state, copy))[0]

    def _log_nothing(self) -> np.ndarray:
        return self._abstain[0]

    def _choose(self, copy: np.ndarray, rng: np.random.Generator, donors_only: bool) -> np.ndarray:
        preferences = self.preferences
        group, total, made = preferences.group[copy], np.zeros(len(copy)), []
        for t in range(self.occasions):
            ahead = self.discount * self._value(
                t + 1, total[:, None] + np.r_[0, preferences.levels], copy
            )
            gift = self.utility[group] + (self.shift[copy] + self.carry[group] * total)[:, None]
            gift, nothing = gift + ahead[:, 1 + preferences.level], ahead[:, 0]
            if donors_only:
                with np.errstate(divide="ignore"):
                    nothing = nothing + np.where(
                        total > 0, 0, np.log(-np.expm1(self._abstain[t + 1, copy]))
                    )
            tier = _best(np.column_stack([gift, nothing]), rng)
            total = total + np.r_[preferences.amount, 0][tier]
            made.append(tier)
        return np.array(made)


class _OnceEach(Year):
    """With at most one gift to a charity: how many gifts, and then each, from the last back.

    That is the same distribution as choosing by occasion, which would need a value for every set
    of charities and total given.
    """

    def __init__(self, preferences: Preferences, params: Tensors) -> None:
        super().__init__(preferences, params)
        weights, self._log_sums = evaluate(
            preferences.log_count_weights(self._tastes, self.occasions),
            preferences.log_sums_by_charity(self._tastes),
        )
        self._most = preferences.model.most_gifts
        # Of 1, 2, ... gifts against none, as [copies, gifts − 1].
        self._log_odds = weights[preferences.group] + np.outer(self.shift, range(1, self._most + 1))

    def _log_nothing(self) -> np.ndarray:
        return -np.logaddexp(0, special.logsumexp(self._log_odds, axis=1))

    def _completions(self, group: np.ndarray, count: np.ndarray) -> np.ndarray:
        """[pairs of group and count, subsets]: the weight of the ways to reach that many gifts."""
        subsets = self.preferences.subsets
        relative = self._log_sums - self._log_sums.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(relative, LEAST_LOG_SHARE))
        ways = np.ones((len(group), subsets.first_subset[-1]))
        for size in reversed(range(self._most)):
            charity, target = subsets.leaving(size)
            layer = slice(*subsets.first_subset[size : size + 2])
            for pair in np.flatnonzero(count > size):
                found = (shares[group[pair], :, size][charity] * ways[pair][target]).sum(axis=1)
                ways[pair, layer] = found / found.max()
        return ways

    def _choose(self, copy: np.ndarray, rng: np.random.Generator, donors_only: bool) -> np.ndarray:
        preferences, subsets = self.preferences, self.preferences.subsets
        nothing = np.full(len(copy), -np.inf if donors_only else 0.0)
        chances = special.softmax(np.column_stack([nothing, self._log_odds[copy]]), axis=1)
        group, count = preferences.group[copy], draw_categories(chances, rng.random(len(copy)))
        pairs, pair = np.unique([group, count], axis=1, return_inverse=True)
        ways = self._completions(*pairs)

        donor, subset, made = np.arange(len(copy))[:, None], np.zeros(len(copy), dtype=int), []
        for later in range(self._most):
            row = subset - subsets.first_subset[later]
            charity, target = (part[row] for part in subsets.leaving(later))
            grown = np.full((len(copy), self._log_sums.shape[1]), -1)
            grown[donor, charity] = target
            ahead = np.where(grown >= 0, ways[pair[:, None], grown], 0.0)
            gift = self.utility[group] + later * np.outer(self.carry[group], preferences.amount)
            with np.errstate(divide="ignore"):
                tier = _best(gift + np.log(ahead)[:, preferences.charity], rng)
            # Those who have finished walk on unrecorded, so that everyone uses as many shocks.
            subset = grown[donor[:, 0], preferences.charity[tier]]
            made.append(np.where(later < count, tier, len(preferences.amount)))
        return np.array(made)


def solve_year(preferences: Preferences, params: Tensors) -> Year:
    return (_ByOccasion if preferences.model.repeat_gifts else _OnceEach)(preferences, params)


def with_enough_nodes(preferences: Preferences, values: Values) -> Preferences:
    """With as many nodes of generosity as make three times more change next to nothing."""

    def giving(nodes: Preferences) -> np.ndarray:
        return solve_year(nodes, as_tensors(nodes.parameters, values)).giving.sum(axis=0)

    while preferences.model.random_generosity:
        finer = Preferences(preferences.model.with_more_nodes(), preferences.donors)
        rough, fine = giving(preferences), giving(finer)
        if np.abs(rough - fine).sum() <= _NODE_ERROR * fine.sum():
            break
        preferences = finer
    return preferences
