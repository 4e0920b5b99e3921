"""The declared functions, tabulated in the form that the kernels take."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.laws.sites import Sites
from bayes_dcdp.engine.laws.transitions import lottery
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Columns
from bayes_dcdp.engine.state_space import StateSpace

Payoff = Callable[[Namespace, Namespace], TensorVariable]
UNAVAILABLE = -1e6  # The payoff of welfare once a time limit is spent.


class Primitives[T](NamedTuple):
    payoffs: T  # [entries], at which `Tables.entry` points.
    draws: T  # [3 × states, draws]: their probabilities after each choice.
    rates: T  # δ, and the present bias β̃ that she expects of herself.
    shocks: T  # As the kernels take them.
    present_bias: T  # The one that she acts on.


class Tables:
    """A function has a row for each set of states that it tells apart, and a column for each group.

    Attributes:
        entry: [rows, groups] the place of each among the payoffs.
        row: [states, 3] that of welfare, the log wage and home; past the horizon, of the terminal value.
    """

    def __init__(
        self, model: Declaration, space: StateSpace, log_wage: Payoff, groups: Columns
    ) -> None:
        self._model, self._space, self._groups = model, space, groups
        self._sites: list[Sites] = []
        self.entry = np.zeros((1, len(groups["type"])), dtype=np.int32)  # For UNAVAILABLE.
        self.row = np.zeros((len(space), 3), dtype=np.int32)
        payoffs = model.utility["welfare"], log_wage, model.utility["home"]
        for choice, payoff in enumerate(payoffs):
            self._tabulate(payoff, np.flatnonzero(space.feasible[:, choice] & ~space.ended), choice)
        assert callable(model.terminal_value)
        self._tabulate(model.terminal_value, np.flatnonzero(space.ended), 0)
        decisions = space.columns(np.repeat(np.arange(len(space)), 3))
        decisions["choice"] = np.tile(np.arange(3), len(space))
        self._lotteries = [lottery(model, name, decisions) for name in model.shocks]

    def _tabulate(self, function: Payoff, state: np.ndarray, choice: int) -> None:
        """Add the function's rows to `entry`, and point these states' `row` at them."""
        if not len(state):
            return
        sites_at = partial(Sites, self._model, lambda x, p: [function(x, p)])
        columns = self._space.columns(state)
        one_place = {name: column[:1] for name, column in {**columns, **self._groups}.items()}
        read = sites_at(one_place).read
        row = combine(*(columns[name] for name in columns if name in read))
        examples = {name: column[first_of_each(row), None] for name, column in columns.items()}
        sites = sites_at({**examples, **self._groups})
        self.row[state, choice] = len(self.entry) + row
        entries_before = 1 + sum(map(len, self._sites))
        entry = np.broadcast_to(
            entries_before + sites.of_place, (row.max() + 1, self.entry.shape[1])
        )
        self.entry = np.concatenate([self.entry, entry], dtype=np.int32)
        self._sites.append(sites)

    def build(self, params: Tensors) -> Primitives[TensorVariable]:
        payoffs = [pt.specify_shape(s.evaluate(params)[0], len(s)) for s in self._sites]
        draws = [
            draw.table(params).ravel()[option * draw.sites + draw.site[:, None]]
            for draw, option in zip(self._lotteries, self._space.draws.T)
        ]
        bias = params.get("present_bias", pt.constant(np.float64(1)))
        naivety = params.get("naivety", float(self._model.agent == "naive"))
        welfare, home = params["welfare_sd"], params["home_sd"]
        between = welfare**2 + home**2 - 2 * params["shock_correlation"] * welfare * home
        return Primitives(
            payoffs=pt.concatenate([np.array([UNAVAILABLE]), *payoffs]),
            draws=math.prod(draws[1:], start=draws[0]),
            rates=pt.stack([params["discount"], bias + naivety * (1 - bias)]),
            shocks=pt.stack([welfare**2, home**2, between, params["wage_sd"]]),
            present_bias=bias,
        )
