"""A model solved at given parameter values: its choice probabilities and its values."""

import numpy as np
from scipy.special import logsumexp

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.engine.logit.engine import Engine
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.finite_horizon import GROUPS, HERE, STATES
from bayes_dcdp.solvers.lanes import WIDTH


class Solution:
    """Methods take matching arrays of states and groups; the equations are in `solvers.bellman`.

    With an infinite horizon the solver's V lacks a constant, which `_level` restores.
    """

    def __init__(self, engine: Engine, values: Values) -> None:
        self.engine, self.space, self.model = engine, engine.space, engine.model
        self.tables = engine.checked_tables(values)
        self.values = engine.solve_values(self.tables)
        self.chance, rates = self.tables[2:4]
        self._perceived, self._actual = rates[0], rates[-1]
        self._gap = rates[1] if len(rates) > 1 else np.zeros_like(rates[0])
        self._discount = self._perceived + self._gap

    def probabilities(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        """[states, choices]."""
        if not self.model.nests:
            return self.engine.read(self.tables, self.values, state, group)
        return self._choose(state, group, self._actual)[0]

    def choice_values(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        """[states, choices]: what she acts on, before the choice's shock."""
        future = self._continuation(state, group, self.values) + self._level(state, group)[:, None]
        return self._utility(state, group) + self._actual[group, None] * future

    def lifetime_utility(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The expected sum of utilities and shocks, discounted without present bias."""
        if self.space.stationary and not self.model.terminal and (self._discount > 1 - 1e-12).any():
            raise InputError("Lifetime utility is infinite with no horizon and a discount of 1.")
        if self.model.agent in ("exponential", "sophisticated"):
            return self.values[self._at(state, group)] + self._level(state, group)
        # A naive agent's V is what she believes, not what she will get.
        evaluate = self._evaluate_stationary if self.space.stationary else self._evaluate_backwards
        found = np.zeros_like(self.values)
        for tile, spans in enumerate(self.engine.spans):
            evaluate(found, spans, tile * WIDTH + np.arange(spans[0, GROUPS]))
        return found[self._at(state, group)]

    def _at(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Positions in V."""
        span = self.engine.spans[group // WIDTH, self.space.period[state]]
        return (span[..., HERE].astype(np.int64) + state - span[..., 0]) * WIDTH + group % WIDTH

    def _utility(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        tables = self.engine.tables
        personal = self.tables[0][tables.group_utility.row[state], :, group]
        return personal + self.tables[1][tables.state_utility.row[state]]

    def _chances(self, row: np.ndarray, count: int, group: np.ndarray) -> np.ndarray:
        """[..., count] from a first row of `chance`; row 0 means that the first case is sure."""
        case, row = np.arange(count), row[..., None]
        return np.where(row > 0, self.chance[np.where(row > 0, row + case, 0), group], case == 0)

    def _moves(self, state: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Next states and their probabilities, as [states, choices, draws]."""
        target, rows = self.space.target[state], self.engine.tables.chances.shock_row[state]
        chances = self._chances(rows, target.shape[-1], group[:, None, None])
        return np.where(target < 0, state[:, None, None], target), chances * (target >= 0)

    def _continuation(self, state: np.ndarray, group: np.ndarray, values: np.ndarray) -> np.ndarray:
        target, chances = self._moves(state, group)
        return (chances * values[self._at(target, group[:, None, None])]).sum(axis=-1)

    def _choose(
        self, state: np.ndarray, group: np.ndarray, rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Acting on `rate`: probabilities, and the expectations of this period's payoff and of V'."""
        future = self._continuation(state, group, self.values)
        worth = self._utility(state, group) + rate[group, None] * future
        masks = self.engine.menus[state]
        chances = self._chances(
            self.engine.tables.chances.offer_row[state], masks.shape[1], group[:, None]
        )
        odds, best = np.zeros(worth.shape), np.zeros(len(state))
        for mask, chance in zip(masks.T, chances.T):
            is_open = mask[:, None] >> np.arange(worth.shape[1]) & 1
            shares, expected_best = self._logit(np.where(is_open, worth, -np.inf), group)
            odds += chance[:, None] * shares
            best += chance * expected_best
        ahead = (odds * future).sum(axis=1)
        return odds, best - rate[group] * ahead, ahead

    def _logit(self, worth: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nest = self.model.nest_of
        scale = self.tables[4][:, group].T if self.model.nests else np.ones((len(group), 1))
        inclusive = np.full(scale.shape, -np.inf)
        for n in np.unique(nest):
            inclusive[:, n] = scale[:, n] * logsumexp(worth[:, nest == n] / scale[:, [n]], axis=1)
        best = logsumexp(inclusive, axis=1)
        own = np.where(np.isfinite(worth), inclusive[:, nest], best[:, None])
        return np.exp((worth - own) / scale[:, nest] + own - best[:, None]), best

    def _level(self, state: np.ndarray, group: np.ndarray) -> np.ndarray:
        if not self.space.stationary:
            return np.zeros(len(state))
        if self.model.terminal:
            return -self.values[self._at(self.space.last_of_block(state), group)]
        _, payoff, ahead = self._choose(state, group, self._perceived)
        discount = self._discount[group]
        gain = payoff + discount * ahead - self.values[self._at(state, group)]
        return gain / np.where(discount < 1 - 1e-12, 1 - discount, np.nan)

    def _evaluate_backwards(self, found: np.ndarray, spans: np.ndarray, groups: np.ndarray) -> None:
        for span in spans[::-1]:
            if span[STATES]:
                state = np.repeat(span[0] + np.arange(span[STATES]), len(groups))
                group = np.tile(groups, span[STATES])
                odds, payoff, _ = self._choose(state, group, self._actual)
                ahead = (odds * self._continuation(state, group, found)).sum(axis=1)
                found[self._at(state, group)] = payoff + self._discount[group] * ahead

    def _evaluate_stationary(
        self, found: np.ndarray, spans: np.ndarray, groups: np.ndarray
    ) -> None:
        first, count = spans[0, 0], spans[0, STATES]
        state = first + np.arange(count)
        for lane in groups:
            group = np.full(count, lane)
            odds, payoff, _ = self._choose(state, group, self._actual)
            target, chances = self._moves(state, group)
            flows = self._discount[lane] * odds[..., None] * chances
            flows[self.space.ended[state]] = 0
            system = np.eye(count)
            np.subtract.at(system, (np.arange(count)[:, None, None], target - first), flows)
            found[self._at(state, group)] = np.linalg.solve(system, payoff)
