"""Utilities as two tables: the terms that depend on the person, and those that do not."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.functions import arguments
from bayes_dcdp.engine.logit.dependence import Payoff
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.engine.tabulation.groups import Groups
from bayes_dcdp.engine.tabulation.rows import Rows
from bayes_dcdp.errors import InputError


class _Part:
    """Part of a table: rows for some states, and a column for each of some payoffs."""

    def __init__(
        self,
        space: StateSpace,
        groups: Groups,
        state: np.ndarray,
        payoffs: Sequence[Payoff],
        personal: bool,
    ) -> None:
        self._model, self._payoffs, self._personal = space.model, payoffs, personal
        terms = [reads for payoff in payoffs for reads in payoff.reads]
        self._kept = {reads for reads in terms if bool(reads & groups.traits.keys()) == personal}
        self.rows = Rows.at(space, groups, frozenset().union(*self._kept), state)
        # By column, where a payoff is evaluated, if it has terms here and applies somewhere.
        self._places = {
            j: self.rows.only(is_open)
            for j, (payoff, is_open) in enumerate(zip(payoffs, space.feasible[state].T))
            if self._kept.intersection(payoff.reads) and is_open.any()
        }

    def build(self, params: Tensors) -> TensorVariable:
        zeros = np.zeros((self.rows.count, len(self.rows.groups) if self._personal else 1))
        columns = [pt.constant(zeros) for _ in self._payoffs]
        for j, rows in self._places.items():
            payoff = self._payoffs[j]
            terms = payoff.terms(*arguments(self._model, params, rows.columns()))
            for (sign, term), reads in zip(terms, payoff.reads, strict=True):
                if reads in self._kept:
                    columns[j] = columns[j] + term if sign > 0 else columns[j] - term
        return pt.stack(columns, axis=1) if self._personal else pt.concatenate(columns, axis=1)

    def validate(self, table: np.ndarray) -> None:
        table = np.atleast_3d(table)
        for row, j, group in np.argwhere(~np.isfinite(table[:, : len(self._payoffs)]))[:1]:
            what = self._payoffs[j].what
            raise InputError(
                f"{what[0].upper()}{what[1:]} is {table[row, j, group]} in the state "
                f"({self._places[j].where(row, group)}). Keep it finite, or rule the choice out "
                "with `feasible`."
            )


class Utility:
    """[rows, choices, groups] if personal, and otherwise [rows, choices].

    The choices' payoffs lie above the terminal values. `row` is each state's.
    """

    def __init__(
        self, space: StateSpace, groups: Groups, payoffs: Sequence[Payoff], personal: bool
    ) -> None:
        ended = space.ended
        self._living = _Part(space, groups, np.flatnonzero(~ended), payoffs[:-1], personal)
        self._ended = _Part(space, groups, np.flatnonzero(ended), payoffs[-1:], personal)
        self.row = np.zeros(len(ended), dtype=np.int64)
        self.row[~ended] = self._living.rows.of_place
        self.row[ended] = self._living.rows.count + self._ended.rows.of_place
        width = (len(groups),) if personal else ()
        self.shape = (int(self.row.max()) + 1, len(space.model.utility), *width)

    def build(self, params: Tensors) -> TensorVariable:
        table = self._living.build(params)
        if self._ended.rows.count:
            table = pt.concatenate([table, self._ended.build(params) + np.zeros(self.shape[1:])])
        return pt.specify_shape(table, self.shape)

    def validate(self, table: np.ndarray) -> None:
        self._living.validate(table[: self._living.rows.count])
        self._ended.validate(table[self._living.rows.count :])
