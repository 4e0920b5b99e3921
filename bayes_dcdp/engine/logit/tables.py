"""Utilities and probabilities as the solver's tables: symbolic functions of the parameters."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine import dependence
from bayes_dcdp.engine.logit.chances import Chances
from bayes_dcdp.engine.logit.layout import Layout
from bayes_dcdp.engine.logit.payoffs import Payoffs
from bayes_dcdp.errors import InputError

MAX_TABLE_ENTRIES = 50_000_000


class _Utility:
    """The choices' payoffs, above the rows of any states in which life has ended."""

    def __init__(self, layout: Layout, personal: bool) -> None:
        model, ended = layout.model, layout.space.ended
        self._living = Payoffs(
            layout, np.flatnonzero(~ended), dependence.utilities(model), personal
        )
        self._ended = Payoffs(layout, np.flatnonzero(ended), dependence.bequest(model), personal)
        self.row = np.zeros(len(ended), dtype=np.int64)
        self.row[~ended], self.row[ended] = self._living.row, self._living.count + self._ended.row
        self.shape = (int(self.row.max()) + 1, len(model.utility), layout.width)[: 2 + personal]

    def build(self, params: Tensors) -> Any:
        table = self._living.build(params)
        if len(self._ended.states):
            table = pt.concatenate([table, self._ended.build(params) + np.zeros(self.shape[1:])])
        return pt.specify_shape(table, self.shape)

    def validate(self, table: np.ndarray) -> None:
        self._living.validate(table[: self._living.count])
        self._ended.validate(table[self._living.count :])


class Tables:
    """Group utility, state utility, chance, rates and, if there are nests, their scales."""

    def __init__(self, layout: Layout) -> None:
        self.model, self.uses, self.width = layout.model, layout.uses, layout.width
        self._kind = layout.groups["type"]
        self.group_utility = _Utility(layout, personal=True)
        self.state_utility = _Utility(layout, personal=False)
        self.chances = Chances(layout)
        entries = max(math.prod(self.group_utility.shape), self.chances.count * self.width)
        if entries > MAX_TABLE_ENTRIES:
            raise InputError(
                f"The model is too large: its tables need {entries:,} entries for {self.width:,} "
                f"groups, against a limit of {MAX_TABLE_ENTRIES:,}. Round continuous covariates, "
                "and write terms that mix covariates with states as separate summands."
            )

    def _by_group(self, rows: list[Any]) -> Any:
        table = pt.stack([row + np.zeros(self.width) for row in rows])
        return pt.specify_shape(table, (len(rows), self.width))

    def _rates(self, p: Any) -> list[Any]:
        if self.model.agent == "exponential":
            return [p.discount]
        naivety = {"sophisticated": 0, "naive": 1}.get(self.model.agent)
        blind = p.naivety if naivety is None else naivety
        expected = p.present_bias + blind * (1 - p.present_bias)
        return [expected * p.discount, (1 - expected) * p.discount, p.present_bias * p.discount]

    def build(self, params: Tensors) -> list[Any]:
        """With the shapes that the solver's index arrays assume."""
        p = namespace.parameters(self.model, params, self._kind)
        tables = [
            self.group_utility.build(params),
            self.state_utility.build(params),
            self.chances.build(params),
            self._by_group(self._rates(p)),
        ]
        if self.model.nests:
            # The choices that are in no nest share a last one, whose scale is 1.
            tables.append(self._by_group([*(p[name] for name in self.model.nesting), 1.0]))
        return tables

    def validate(self, tables: list[np.ndarray]) -> None:
        """Raise an error that names the first state at which evaluated tables make no sense."""
        self.group_utility.validate(tables[0])
        self.state_utility.validate(tables[1])
        self.chances.validate(tables[2])
