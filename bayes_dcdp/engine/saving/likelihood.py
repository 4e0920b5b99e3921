"""What each row adds to the log-likelihood, given its state and wealth.

    log P(choice) + log f(observed consumption | choice) + log P(next discrete state)

An empty consumption drops its term. An empty choice is summed over. Wealth's transitions add nothing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.saving import soundness
from bayes_dcdp.engine.saving.engine import Engine, Points
from bayes_dcdp.engine.saving.tables import Tables
from bayes_dcdp.solvers.saving.decide import CHOSEN_CONSUMPTION, CHOSEN_LOG_PROBABILITY
from bayes_dcdp.solvers.saving.layout import LOWEST

_INFEASIBLE = -1e300
# A part's name, positions in the arrays below, and a term for each.
Term = tuple[str, np.ndarray, Any]


class Rows:
    """The rows whose state and wealth are known, once for each type.

    Attributes:
        row, kind, state, wealth, choice, consumption: [types × such rows].
    """

    def __init__(
        self,
        engine: Engine,
        person: np.ndarray,
        discrete: np.ndarray,
        wealth: np.ndarray,
        choice: np.ndarray,
        consumption: np.ndarray,
    ) -> None:
        self.engine, self.model, tree = engine, engine.model, engine.tree
        usable = np.flatnonzero((discrete >= 0) & ~np.isnan(wealth))
        self.row = np.tile(usable, len(tree.group))
        self.kind = np.repeat(np.arange(len(tree.group)), len(usable))
        group = tree.group[self.kind, person[self.row]]
        self.state = tree.state(discrete[self.row], group)
        self.wealth, self.choice = wealth[self.row], choice[self.row]
        self.consumption = consumption[self.row]

        seen = np.flatnonzero(self.choice >= 0)
        self._seen = Points(tree, self.state[seen], self.wealth[seen], self.choice[seen])
        self._seen_at = seen[self._seen.order]

        self._unseen_at = np.flatnonzero((self.choice < 0) & ~np.isnan(self.consumption))
        column, option = np.nonzero(tree.cell_of[self.state[self._unseen_at]] >= 0)
        at = self._unseen_at[column]
        self._unseen = Points(tree, self.state[at], self.wealth[at], option)
        self._unseen_place = option[self._unseen.order], column[self._unseen.order]

        following = np.r_[np.where(person[1:] == person[:-1], discrete[1:], -1), -1][self.row]
        self._moved_at = np.flatnonzero(
            (self.choice >= 0) & (following >= 0) & bool(self.model.shocks)
        )
        draws = len(tree.space.draws)
        cell = tree.cell_of[self.state, self.choice][self._moved_at]
        self._moves = cell[:, None] * draws + np.arange(draws)
        self._arrives = (
            tree.move_target[self._moves] == tree.state(following, group)[self._moved_at, None]
        )

        self._poorest = np.full(len(tree.first_cell) - 1, np.inf)
        np.minimum.at(self._poorest, self.state, self.wealth)

    @property
    def has_transitions(self) -> bool:
        return not self._arrives.all()

    def is_sound(self, tables: Tables) -> Any:
        above_limit = (tables.states[:, LOWEST] < self._poorest).all()
        return soundness.is_sound(self.engine.tree, tables) & above_limit

    def terms(self, params: Tensors, tables: Tables) -> Iterator[Term]:
        solved = self.engine.solve(tables)
        if len(self._seen_at):
            found = self._seen.decide(tables, solved)
            yield "choices", self._seen_at, found[CHOSEN_LOG_PROBABILITY]
            measured = ~np.isnan(self.consumption[self._seen_at])
            if measured.any():
                true, at = found[CHOSEN_CONSUMPTION], self._seen_at[measured]
                true = true if measured.all() else true[np.flatnonzero(measured)]
                yield "consumption", at, self._log_density(params, at, true)
        if len(self._unseen_at):
            found = self._unseen.decide(tables, solved)
            at = self._unseen_at[self._unseen_place[1]]
            density = self._log_density(params, at, found[CHOSEN_CONSUMPTION])
            table = np.full((len(self.model.utility), len(self._unseen_at)), _INFEASIBLE)
            table = pt.constant(table)[self._unseen_place].set(
                found[CHOSEN_LOG_PROBABILITY] + density
            )
            yield "consumption", self._unseen_at, mixture.log_sum_first(table)
        if self.has_transitions:
            chance = (tables.chance[self._moves] * self._arrives).sum(axis=1)
            yield "transitions", self._moved_at, pt.log(chance)

    def _log_density(self, params: Tensors, at: np.ndarray, true: Any) -> Any:
        """Of consumption in levels, so that models with either kind of error can be compared."""
        seen, sd = self.consumption[at], params["consumption_error_sd"]
        if sd.ndim:
            sd = sd[self.kind[at]]
        constant = np.full(len(at), -0.5 * np.log(2 * np.pi))
        if self.model.consumption_error == "logs":
            seen, true = np.log(seen), pt.log(true)
            constant -= seen
        return pt.sqr(true - seen) * (-0.5 / sd**2) + (constant - pt.log(sd))
