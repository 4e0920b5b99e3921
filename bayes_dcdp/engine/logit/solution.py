"""A dynamic logit solved at given parameter values: its choice probabilities and its values.

The equations are in `solvers.logit.arrays`. Private methods take matching arrays of states and
groups, and arrays of values as [rows, lanes].
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_dcdp.engine.logit.indices import Indices
from bayes_dcdp.engine.logit.tables import Tabulator
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Situations, Solution
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.logit.arrays import GAP, PERCEIVED, SURE, Tables

_CHUNK = 2_000_000  # The most next states that are looked up at once.
_LONGEST = 1e12  # A discounted lifetime that is longer counts as endless.
_INFINITE = "Lifetime utility is infinite with no horizon and a discount of 1."


class _Behaviour(NamedTuple):
    probability: np.ndarray  # [situations, choices]
    payoff: np.ndarray  # The expectation of this period's utility and shock.
    continuation: np.ndarray  # And of W.


def _softmax(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along rows, with log Σ exp. A row that is all -inf gives zeros and -inf."""
    top = value.max(axis=1)
    weight = np.exp(value - np.where(top == -np.inf, 0, top)[:, None])
    mass = np.maximum(weight.sum(axis=1), 1)
    return weight / mass[:, None], top + np.log(mass)


def _outcomes(table: np.ndarray, row: np.ndarray, count: int, group: np.ndarray) -> np.ndarray:
    """[..., count] probabilities from their first row; if that is `SURE`, so is the first."""
    outcome, row = np.arange(count), row[..., None]
    listed = table[np.where(row == SURE, SURE, row + outcome), group[..., None] % table.shape[1]]
    return np.where(row == SURE, outcome == 0, listed)


class LogitSolution(Solution):
    def __init__(
        self,
        space: StateSpace,
        rows: Tabulator,
        indices: Indices,
        tables: Tables,
        solved: np.ndarray,
    ) -> None:
        self._space, self._model, self._rows = space, space.model, rows
        self._indices, self._spans, self._tables = indices, indices.spans, tables
        self._perceived, self._actual = tables.rates[PERCEIVED], tables.rates[-1]
        self._discount = self._perceived + (tables.rates[GAP] if len(tables.rates) > 1 else 0)
        self._matrices, first = [], 0
        for process in self._model.processes.values():
            support = process.support
            self._matrices.append(np.zeros(support.shape))
            self._matrices[-1][support] = tables.moves[first : first + support.sum()]
            first += support.sum()
        self._values = self._expected = solved.reshape(-1, WIDTH)
        if self._matrices:
            periods = np.split(self._values, self._spans.first_row.ravel()[1:])
            self._expected = np.concatenate([*map(self._expect, periods, self._spans.lone.flat)])
        self._asked = 0

    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        """A choice's value is what she acts on, before its shock."""
        state, group = at.state, at.group
        ahead = self._continuation(state, group, self._expected)
        ahead += self._level(state, group)[:, None]
        value = self._utility(state, group) + self._actual[group, None] * ahead
        return {"probability": self.probabilities(at), "value": value}

    def probabilities(self, at: Situations) -> np.ndarray:
        """They are tabulated once more have been asked for than there are."""
        self._asked += len(at.state)
        if self._asked > (self._spans.states * self._spans.groups).sum():
            return self._tabulated[self._at(at.state, at.group)]
        situation = combine(at.state, at.group)
        distinct = at[first_of_each(situation)]
        return self._behave(distinct.state, distinct.group, self._actual).probability[situation]

    @cached_property
    def _tabulated(self) -> np.ndarray:
        """[rows, lanes, choices]: every probability."""
        spans = np.ndindex(self._spans.states.shape)
        state, group = np.concatenate([self._solved(span) for span in spans], axis=1)
        table = np.empty((*self._values.shape, len(self._model.utility)))
        table[self._at(state, group)] = self._behave(state, group, self._actual).probability
        return table

    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        row = self._rows.transition_row[at.state, choice]
        return _outcomes(self._tables.transition, row, len(self._space.draws), at.group)

    def lifetime_utility(self, at: Situations) -> np.ndarray:
        level = self._level(at.state, at.group)
        if np.isnan(level).any():
            raise InputError(_INFINITE)
        if self._model.agent in ("exponential", "sophisticated"):
            return self._values[self._at(at.state, at.group)] + level
        # A naive agent's V is what she believes, not what she will get.
        if self._space.stationary:
            lifetime = np.empty(len(at.state))
            for group in np.unique(at.group):
                mine, first = at.group == group, self._spans.first_state[group // WIDTH, 0]
                lifetime[mine] = self._evaluate_stationary(group)[at.state[mine] - first]
            return lifetime
        return self._evaluate_backwards()[self._at(at.state, at.group)]

    def _at(self, state: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and lanes in V."""
        span = group // WIDTH, self._space.period[state]
        return self._spans.first_row[span] + state - self._spans.first_state[span], group % WIDTH

    def _solved(self, span: tuple[int, ...]) -> np.ndarray:
        """The states and groups that are solved in one (tile, period), as two rows."""
        shape = self._spans.states[span], self._spans.groups[span]
        state, lane = np.indices(shape).reshape(2, -1)
        return np.array([self._spans.first_state[span] + state, span[0] * WIDTH + lane])

    def _expect(self, values: np.ndarray, lone: int) -> np.ndarray:
        """EV from one period's V, which is [states, columns]."""
        end = len(values) - (len(values) - lone) % self._space.combinations
        expected, inner = values.copy(), self._space.combinations * values.shape[1]
        for matrix in self._matrices:
            inner //= len(matrix)
            runs = expected[lone:end].reshape(-1, len(matrix), inner)
            expected[lone:end] = (matrix @ runs).reshape(-1, values.shape[1])
        return expected

    def _utility(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        personal = self._tables.group_utility[self._rows.group_utility.row[state], :, group]
        return personal + self._tables.state_utility[self._rows.state_utility.row[state]]

    def _edges(self, state: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states at which EV is read, and their probabilities, as [states, choices, draws]."""
        space, row = self._space, self._rows.transition_row[state]
        probability = _outcomes(self._tables.transition, row, len(space.draws), group[:, None])
        target = space.target[state] + space.place_in_run(state)[:, None, None]
        moving = space.moving[state, :, None]
        return np.where(moving, target, state[:, None, None]), probability * moving

    def _continuation(
        self, state: np.ndarray, group: np.ndarray, expected: np.ndarray
    ) -> np.ndarray:
        """W, as [states, choices]."""
        continuation = np.empty((len(state), len(self._model.utility)))
        step = max(_CHUNK // self._space.target[0].size, 1)
        for first in range(0, len(state), step):
            some = slice(first, first + step)
            target, probability = self._edges(state[some], group[some])
            ahead = expected[self._at(target, group[some, None, None])]
            continuation[some] = (probability * ahead).sum(axis=-1)
        return continuation

    def _behave(self, state: np.ndarray, group: np.ndarray, rate: np.ndarray) -> _Behaviour:
        """What she does if she discounts W by `rate`."""
        continuation = self._continuation(state, group, self._expected)
        value = self._utility(state, group) + rate[group, None] * continuation
        menus, row = self._indices.menus[state], self._rows.arrival_row[state]
        arrivals = _outcomes(self._tables.arrival, row, menus.shape[1], group)
        probability, best = np.zeros(value.shape), np.zeros(len(state))
        for menu, arrival in zip(menus.T, arrivals.T):
            is_open = menu[:, None] >> np.arange(value.shape[1]) & 1
            shares, expected_best = self._choose(np.where(is_open, value, -np.inf), group)
            probability += arrival[:, None] * shares
            best += arrival * expected_best
        mean = (probability * continuation).sum(axis=1)
        return _Behaviour(probability, payoff=best - rate[group] * mean, continuation=mean)

    def _choose(self, value: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P and E max v, as in `solvers.logit.menus`."""
        if not self._model.nests:
            return _softmax(value)
        nest, scale = self._model.nest_of, self._tables.scales[:, group].T
        within, inclusive = np.empty(value.shape), np.full(scale.shape, -np.inf)
        for n in np.unique(nest):
            within[:, nest == n], log_sum = _softmax(value[:, nest == n] / scale[:, [n]])
            inclusive[:, n] = scale[:, n] * log_sum
        nest_share, best = _softmax(inclusive)
        return within * nest_share[:, nest], best

    def _level(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        """V − h, which is g / (1 − δ) where there is an anchor, and NaN if that is not finite."""
        if not self._space.stationary:
            return np.zeros(len(state))
        believed, discount = self._behave(state, group, self._perceived), self._discount[group]
        gain = believed.payoff + discount * believed.continuation
        gain -= self._values[self._at(state, group)]
        level = gain / np.where(discount < 1 - 1 / _LONGEST, 1 - discount, np.nan)
        return np.where(self._indices.anchors[state] < 0, 0, level)

    def _evaluate_backwards(self) -> np.ndarray:
        """U = payoff + δ Σ_j P[j] · E U', under the choices that she really makes."""
        lifetime, expected = np.zeros((2, *self._values.shape))
        for span in reversed(list(np.ndindex(self._spans.states.shape))):
            state, group = self._solved(span)
            actual = self._behave(state, group, self._actual)
            ahead = (actual.probability * self._continuation(state, group, expected)).sum(axis=1)
            lifetime[self._at(state, group)] = actual.payoff + self._discount[group] * ahead
            rows = self._spans.first_row[span] + np.arange(self._spans.states[span])
            expected[rows] = self._expect(lifetime[rows], self._spans.lone[span])
        return lifetime

    def _evaluate_stationary(self, number: int) -> np.ndarray:
        """The same equation with U' = U, for one group."""
        span = number // WIDTH, 0
        first, count = self._spans.first_state[span], self._spans.states[span]
        state, group = first + np.arange(count), np.full(count, number)
        actual = self._behave(state, group, self._actual)
        target, probability = self._edges(state, group)
        weight = self._discount[number] * actual.probability[..., None] * probability
        source = np.repeat(np.arange(count), target[0].size)
        flows = sparse.csr_array((weight.ravel(), (source, target.ravel() - first)), (count, count))
        system = np.eye(count) - flows @ self._expect(np.eye(count), self._spans.lone[span])
        try:
            lifetime, length = np.linalg.solve(system, np.c_[actual.payoff, np.ones(count)]).T
        except np.linalg.LinAlgError:
            raise InputError(_INFINITE) from None
        if np.abs(length).max() > _LONGEST:
            raise InputError(_INFINITE)
        return lifetime
