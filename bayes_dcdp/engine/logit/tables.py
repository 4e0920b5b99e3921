"""The solver's `Tables`, as functions of the parameters."""

import math

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.functions import Evaluator, expected_bias
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.logit.dependence import payoffs_of
from bayes_dcdp.engine.logit.payoffs import Utility
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.engine.tabulation.draws import DrawTable, after_choices, offers
from bayes_dcdp.engine.tabulation.groups import Groups, group_people
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.logit.arrays import Tables

MAX_TABLE_ENTRIES = 50_000_000


class Tabulator:
    """The groups that the model's functions tell apart, and those functions' tables.

    Attributes:
        transition_row: [states, choices] the row of the first draw, or `SURE` if none is made.
        arrival_row: [states] likewise, of the first pattern of offers.
    """

    def __init__(self, space: StateSpace, traits: Columns) -> None:
        self.model = model = space.model
        payoffs, sample = payoffs_of(model, traits), space.sample(traits)
        draws, arrivals = after_choices(model, sample), offers(model, sample)
        terms = (reads for payoff in payoffs for reads in payoff.reads)
        read = draws.reads.union(arrivals.reads, model.varying_columns, *terms)
        self.groups = groups = _groups(space, traits, [name for name in traits if name in read])

        state = np.arange(len(space))
        self.group_utility = Utility(space, groups, payoffs, personal=True)
        self.state_utility = Utility(space, groups, payoffs, personal=False)
        self._transition = DrawTable(draws, space, groups, state, space.moving)
        self._arrival = DrawTable(arrivals, space, groups, state, space.needs.any(axis=1))
        self.transition_row, self.arrival_row = self._transition.first + 1, self._arrival.first + 1
        shapes = self._transition.shape, self._arrival.shape
        entries = [rows * max(width, WIDTH) for rows, width in shapes]
        check_size(
            max(math.prod(self.group_utility.shape), *entries),
            MAX_TABLE_ENTRIES,
            f"entries in a table of utilities or probabilities for {len(groups):,} groups",
            "Round or interpolate continuous covariates, and write terms that mix covariates with "
            "states as separate summands.",
        )
        self._evaluate = Evaluator(model, lambda params: [self.build(params)])

    def build(self, params: Tensors) -> Tables:
        """Symbolic, with the shapes that the solver's index arrays assume."""
        p = namespace.parameters(self.model, params, self.groups.traits)
        # The choices that are in no nest share a last one, whose scale is 1.
        scales = [*(p[name] for name in self.model.nesting), 1.0] if self.model.nests else []
        return Tables(
            group_utility=self.group_utility.build(params),
            state_utility=self.state_utility.build(params),
            transition=_below_ones(self._transition, params),
            arrival=_below_ones(self._arrival, params),
            moves=self._moves(params),
            rates=self._by_group(self._rates(p)),
            scales=self._by_group(scales),
        )

    def evaluate(self, values: Values) -> Tables:
        """Or raise an error that names the first state at which the tables make no sense."""
        self.model.check_values(values)
        tables = Tables(*self._evaluate(values)[0])
        self.group_utility.validate(tables.group_utility)
        self.state_utility.validate(tables.state_utility)
        self._transition.validate(values)
        self._arrival.validate(values)
        return tables

    def _by_group(self, rows: list[TensorVariable]) -> TensorVariable:
        if not rows:
            return pt.constant(np.zeros((0, len(self.groups))))
        table = pt.stack([row + np.zeros(len(self.groups)) for row in rows])
        return pt.specify_shape(table, (len(rows), len(self.groups)))

    def _rates(self, p: namespace.Namespace) -> list[TensorVariable]:
        if self.model.agent == "exponential":
            return [p.discount]
        bias = expected_bias(self.model, p)
        perceived, gap = bias * p.discount, (1 - bias) * p.discount
        return [perceived, gap, p.present_bias * p.discount]

    def _moves(self, params: Tensors) -> TensorVariable:
        """The entries of each process's matrix that can differ from 0, row by row."""
        parts, count = [], 0
        for name, process in self.model.processes.items():
            entries, support = process.transitions(name, params).ravel(), process.support
            parts.append(entries if support.all() else entries[np.flatnonzero(support)])
            count += int(support.sum())
        return pt.specify_shape(pt.concatenate(parts), count) if parts else pt.constant(np.zeros(0))


def _groups(space: StateSpace, traits: Columns, read: list[str]) -> Groups:
    """Those who enter at similar times go together, so that their tile skips the same states."""
    period = space.period[space.entries[0]]
    alike = combine(*(traits[name] for name in read), rows=len(period))
    earliest = pd.Series(period).groupby(alike).transform("min").to_numpy()
    regime = space.regime[space.entries]
    return group_people(traits, earliest * len(alike) + alike, regime).in_tiles(WIDTH)


def _below_ones(draws: DrawTable, params: Tensors) -> TensorVariable:
    """The solver takes a first row of ones, which is `SURE`, and a column for every lane."""
    entries, width = draws.shape
    if not entries:
        return pt.constant(np.ones((1, max(width, WIDTH))))
    table = pt.concatenate([np.ones((1, width)), draws.build(params)])
    table = pt.specify_shape(table, (1 + entries, width))
    return table + np.zeros(WIDTH) if width == 1 else table
