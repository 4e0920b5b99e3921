"""Simulating a year of giving, one occasion at a time, with the model's own Gumbel shocks."""

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.models.giving.donors import Gifts
from bayes_dcdp.models.giving.preferences import Preferences, Tastes
from bayes_dcdp.models.mixture import draw_categories
from bayes_dcdp.models.parameters import Tensors
from bayes_dcdp.ops.evaluate import evaluate


class Year:
    """The solved model at given parameter values."""

    def __init__(self, preferences: Preferences, params: Tensors) -> None:
        self.preferences, self.occasions = preferences, preferences.model.occasions
        symbolic = preferences.tastes(params)
        self._telescopes = preferences.telescopes(symbolic)
        self.utility, self.carry, self.shift, self.discount = evaluate(*vars(symbolic).values())
        self._tastes = Tastes(
            *map(pt.constant, (self.utility, self.carry, self.shift, self.discount))
        )
        self.shares = params["type_shares"].data if "type_shares" in params else np.ones(1)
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

    @property
    def giving(self) -> np.ndarray:
        """P(type, any gift) as [types, donors]."""
        return self.shares[:, None] * -np.expm1(self._abstain[0]).reshape(len(self.shares), -1)

    def gifts(self, rng: np.random.Generator, donors_only: bool) -> Gifts:
        """With `donors_only`, drawn exactly from the distribution given at least one gift."""
        preferences, count = self.preferences, len(self.preferences.donors.ids)
        kind = draw_categories(self.giving.T if donors_only else self.shares, rng.random(count))
        copy = kind * count + np.arange(count)
        group, total, made = preferences.group[copy], np.zeros(count), []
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
            options = np.column_stack([gift, nothing])
            tier = (options - np.log(rng.standard_exponential(options.shape))).argmax(axis=1)
            total = total + np.r_[preferences.amount, 0][tier]
            made.append(tier)
        donor, occasion = np.nonzero(np.transpose(made) < len(preferences.amount))
        return Gifts(donor, np.array(made)[occasion, donor])
