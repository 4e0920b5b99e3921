"""Utilities as two tables: the terms that depend on the person, and those that do not."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.functions import (
    bequest,
    payoff_terms,
    utilities,
)
from bayes_dcdp.engine.logit.layout import Layout, Places
from bayes_dcdp.errors import InputError


class _Payoffs:
    """Part of a table: rows for some states, and a column for each of `functions`."""

    def __init__(
        self, layout: Layout, states: np.ndarray, functions: Mapping[str, Any], personal: bool
    ) -> None:
        self._layout, self._states, self._functions = layout, states, functions
        self._personal, terms = personal, layout.uses.payoffs
        self._wanted = {
            what: [bool(term & layout.uses.personal) == personal for term in terms[what]]
            for what in functions
        }
        self._uses = frozenset().union(
            *(term for what in functions for term in compress(terms[what], self._wanted[what]))
        )
        self.row = layout.rows(self._uses, states)
        self.count = int(self.row.max(initial=0)) + 1

    def _places(self, j: int, what: str) -> Places | None:
        """Where a function is evaluated, if it has terms here and applies somewhere."""
        is_open = self._layout.space.feasible[self._states, j]
        if not (any(self._wanted[what]) and is_open.any()):
            return None
        return self._layout.places(self._uses, self.count, self.row[is_open], self._states[is_open])

    def build(self, params: Tensors) -> TensorVariable:
        columns, width = [], self._layout.width if self._personal else 1
        for j, (what, function) in enumerate(self._functions.items()):
            total, places = pt.constant(np.zeros((self.count, width))), self._places(j, what)
            if places is not None:
                x, p = self._layout.arguments(params, places)
                terms = payoff_terms(what, function, x, p)
                for (sign, term), keep in zip(terms, self._wanted[what], strict=True):
                    if keep:
                        total = total + term if sign > 0 else total - term
            columns.append(total)
        return pt.stack(columns, axis=1) if self._personal else pt.concatenate(columns, axis=1)

    def validate(self, table: np.ndarray) -> None:
        table = np.atleast_3d(table)
        for row, j, group in np.argwhere(~np.isfinite(table[:, : len(self._functions)]))[:1]:
            what = list(self._functions)[j]
            places = self._places(j, what)
            assert places is not None  # Or the column would hold zeros.
            raise InputError(
                f"{what[0].upper()}{what[1:]} is {table[row, j, group]} in the state "
                f"({self._layout.where(places, row, group)}). Keep it finite, or rule "
                "the choice out with `feasible`."
            )


class Utility:
    """[rows, choices, groups] if personal, and otherwise [rows, choices].

    The choices' payoffs lie above the terminal values. `row` is each state's.
    """

    def __init__(self, layout: Layout, personal: bool) -> None:
        model, ended = layout.model, layout.space.ended
        self._living = _Payoffs(layout, np.flatnonzero(~ended), utilities(model), personal)
        self._ended = _Payoffs(layout, np.flatnonzero(ended), bequest(model), personal)
        self.row = np.zeros(len(ended), dtype=np.int64)
        self.row[~ended] = self._living.row
        self.row[ended] = self._living.count + self._ended.row
        groups = (layout.width,) if personal else ()
        self.shape = (int(self.row.max()) + 1, len(model.utility), *groups)

    def build(self, params: Tensors) -> TensorVariable:
        table = self._living.build(params)
        if len(self._ended.row):
            table = pt.concatenate([table, self._ended.build(params) + np.zeros(self.shape[1:])])
        return pt.specify_shape(table, self.shape)

    def validate(self, table: np.ndarray) -> None:
        self._living.validate(table[: self._living.count])
        self._ended.validate(table[self._living.count :])
