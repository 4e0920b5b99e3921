"""The solver's `Tables`, as functions of the parameters."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.functions import (
    failure,
)
from bayes_dcdp.engine.logit.layout import Layout
from bayes_dcdp.engine.logit.payoffs import Utility
from bayes_dcdp.engine.logit.probabilities import Arrivals, Transitions
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.solvers.logit.arrays import Tables

MAX_TABLE_ENTRIES = 50_000_000


class Tabulator:
    def __init__(self, layout: Layout) -> None:
        self.model, self._width, self._groups = layout.model, layout.width, layout.groups
        self.group_utility = Utility(layout, personal=True)
        self.state_utility = Utility(layout, personal=False)
        self.transition, self.arrival = Transitions(layout), Arrivals(layout)
        large = (self.group_utility, self.transition, self.arrival)
        entries = max(math.prod(table.shape) for table in large)
        if entries > MAX_TABLE_ENTRIES:
            raise InputError(
                f"The model is too large: a table of its utilities or probabilities needs "
                f"{entries:,} entries for {self._width:,} groups, against a limit of "
                f"{MAX_TABLE_ENTRIES:,}. Round or interpolate continuous covariates, and write "
                "terms that mix covariates with states as separate summands."
            )

    def build(self, params: Tensors) -> Tables:
        """Symbolic, with the shapes that the solver's index arrays assume."""
        p = namespace.parameters(self.model, params, self._groups)
        # The choices that are in no nest share a last one, whose scale is 1.
        scales = [*(p[name] for name in self.model.nesting), 1.0] if self.model.nests else []
        return Tables(
            group_utility=self.group_utility.build(params),
            state_utility=self.state_utility.build(params),
            transition=self.transition.build(params),
            arrival=self.arrival.build(params),
            moves=self._moves(params),
            rates=self._by_group(self._rates(p)),
            scales=self._by_group(scales),
        )

    def evaluate(self, values: Values) -> Tables:
        """Or raise an error that names the first state at which the tables make no sense."""
        self.model.check_values(values)
        try:
            results = self._function(values)
        except IndexError as error:
            raise failure(error) from error
        tables, marginals = Tables(*results[: len(Tables._fields)]), results[len(Tables._fields) :]
        self.group_utility.validate(tables.group_utility)
        self.state_utility.validate(tables.state_utility)
        self.transition.validate(marginals[: self.transition.draws])
        self.arrival.validate(marginals[self.transition.draws :])
        return tables

    @cached_property
    def _function(self) -> Callable[[Values], list[np.ndarray]]:
        def outputs(params: Tensors) -> list[TensorVariable]:
            marginals = self.transition.marginals(params) + self.arrival.marginals(params)
            return [*self.build(params), *marginals]

        return interpret_named(shapes_of(self.model.all_parameters), outputs)

    def _by_group(self, rows: list[TensorVariable]) -> TensorVariable:
        if not rows:
            return pt.constant(np.zeros((0, self._width)))
        table = pt.stack([row + np.zeros(self._width) for row in rows])
        return pt.specify_shape(table, (len(rows), self._width))

    def _rates(self, p: namespace.Namespace) -> list[TensorVariable]:
        if self.model.agent == "exponential":
            return [p.discount]
        naivety = {"sophisticated": 0, "naive": 1}.get(self.model.agent)
        naivety = p.naivety if naivety is None else naivety
        expected_bias = p.present_bias + naivety * (1 - p.present_bias)
        perceived, gap = expected_bias * p.discount, (1 - expected_bias) * p.discount
        return [perceived, gap, p.present_bias * p.discount]

    def _moves(self, params: Tensors) -> TensorVariable:
        """The entries of each process's matrix that can differ from 0, row by row."""
        parts, count = [], 0
        for name, process in self.model.processes.items():
            entries, support = process.transitions(name, params).ravel(), process.support
            parts.append(entries if support.all() else entries[np.flatnonzero(support)])
            count += int(support.sum())
        return pt.specify_shape(pt.concatenate(parts), count) if parts else pt.constant(np.zeros(0))
