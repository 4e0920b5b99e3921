"""Utilities as two tables: the terms that depend on the person, and those that do not."""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine import dependence
from bayes_dcdp.engine.logit.layout import Layout, Places
from bayes_dcdp.errors import InputError


class Payoffs:
    """One of the two tables, over some states, with a column for each of `functions`."""

    def __init__(
        self, layout: Layout, states: np.ndarray, functions: Mapping[str, Any], personal: bool
    ) -> None:
        self.layout, self.states, self.functions = layout, states, functions
        self.personal, uses = personal, layout.uses
        self._wanted = {
            what: [bool(term & uses.personal) == personal for term in uses.payoffs[what]]
            for what in functions
        }
        self._uses = frozenset().union(
            *(
                term
                for what in functions
                for term in compress(uses.payoffs[what], self._wanted[what])
            )
        )
        self.row = layout.rows(self._uses, states)
        self.count = int(self.row.max(initial=0)) + 1

    @cached_property
    def _places(self) -> dict[str, Places]:
        """For each function that has terms here and applies somewhere."""
        found = {}
        for j, what in enumerate(self.functions):
            is_open = self.layout.space.feasible[self.states, j]
            if any(self._wanted[what]) and is_open.any():
                rows, states = self.row[is_open], self.states[is_open]
                found[what] = self.layout.places(self._uses, self.count, rows, states)
        return found

    def build(self, params: Tensors) -> Any:
        """[rows, functions, groups] if personal, and otherwise [rows, functions]."""
        columns = []
        for what, function in self.functions.items():
            total = pt.constant(np.zeros((self.count, self.layout.width if self.personal else 1)))
            if what in self._places:
                x, p = self.layout.arguments(params, self._places[what])
                terms = dependence.payoff_terms(what, function, x, p)
                for (sign, term), keep in zip(terms, self._wanted[what], strict=True):
                    if keep:
                        total = total + term if sign > 0 else total - term
            columns.append(total)
        return pt.stack(columns, axis=1) if self.personal else pt.concatenate(columns, axis=1)

    def validate(self, table: np.ndarray) -> None:
        table = np.atleast_3d(table)
        for row, j, group in np.argwhere(~np.isfinite(table[:, : len(self.functions)]))[:1]:
            what = list(self.functions)[j]
            raise InputError(
                f"{what[0].upper()}{what[1:]} is {table[row, j, group]} in the state "
                f"({self.layout.where(self._places[what], row, group)}). Keep it finite, or rule "
                "the choice out with `feasible`."
            )
