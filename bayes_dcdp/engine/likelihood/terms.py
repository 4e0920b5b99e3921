"""What a decision or an arc adds to the log-probability of a history.

Each is a `Term` at some of the decisions or, for moves, a tensor over [copies, arcs].
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.laws.cells import ChoiceProbabilities, LogProbs, Requests
from bayes_dcdp.engine.laws.outcomes import OutcomeLaw, normal_log_density
from bayes_dcdp.engine.laws.reports import Reports
from bayes_dcdp.engine.laws.sites import state_columns
from bayes_dcdp.engine.laws.transitions import (
    SURVIVAL,
    DeclaredLottery,
    log_or_minus_infinity,
    lottery,
)
from bayes_dcdp.engine.likelihood.histories import ANY, Histories
from bayes_dcdp.engine.panels.panel import Panel
from bayes_dcdp.engine.solver import Cells, Situations


@dataclass(frozen=True)
class Term:
    at: np.ndarray  # Decisions, in order.
    value: TensorVariable  # [copies, these decisions]


@dataclass(frozen=True)
class Circumstances:
    """The histories' decisions, with all that the model's functions can know of them."""

    units: Units
    panel: Panel
    histories: Histories

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units.group), len(self.histories.row)

    def situations(self, at: np.ndarray) -> Situations:
        """Arrays that broadcast to [copies, these decisions]."""
        histories, saves = self.histories, self.units.model.saves
        wealth = self.panel.numbers("wealth")[histories.row[at]] if saves else None
        return Situations(histories.state[at], self.units.group[:, histories.unit[at]], wealth)

    def columns(self, at: np.ndarray, on_grid: bool = False) -> dict[str, np.ndarray]:
        """Likewise the variables. A continuous state has its recorded level, unless `on_grid`."""
        histories, units, model = self.histories, self.units, self.units.model
        unit = histories.unit[at]
        columns = state_columns(model, units.solver.space, histories.state[at])
        for name in () if on_grid else model.continuous:
            level = self.panel.numbers(name)[histories.row[at]]
            columns[name] = np.where(np.isnan(level), columns[name], level)
        for name, trait in model.traits(units.origins.people).items():
            columns[name] = trait[units.person[unit]]
        return columns | {"choice": histories.choice[at], "type": units.type_of(unit)}

    def term(self, at: np.ndarray, value: TensorVariable) -> Term:
        shape = (self.shape[0], len(at))
        return Term(at, value if value.type.shape == shape else value + np.zeros(shape))

    def total(self, terms: Sequence[Term]) -> TensorVariable:
        """[copies, decisions]."""
        whole = [term.value for term in terms if len(term.at) == self.shape[1]]
        total = sum(whole[1:], whole[0]) if whole else pt.zeros(self.shape)
        for term in terms:
            if len(term.at) < self.shape[1]:
                total = total[:, term.at].inc(term.value)
        return total


class ChoiceTerms:
    """log P(choice, wage or consumption | state), which the solver gives."""

    def __init__(self, decisions: Circumstances, requests: Requests) -> None:
        histories, panel, model = decisions.histories, decisions.panel, decisions.units.model
        self._decisions = decisions
        self.at = np.flatnonzero(histories.weighed & panel.counted[histories.row])
        copies, row = decisions.shape[0], histories.row[self.at]

        def for_copies(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (copies, len(row))).ravel()

        parts = vars(decisions.situations(self.at)).values()
        report = np.where(histories.report == ANY, histories.choice, histories.report)
        recorded = {name: panel.numbers(name)[row] for name in model.recorded_columns}
        cells = Cells(
            at=Situations(*(for_copies(part) for part in parts if part is not None)),
            choice=for_copies(histories.choice[self.at]),
            recorded={name: for_copies(column) for name, column in recorded.items()},
            reported=for_copies(report[self.at]),
        )
        self._cells = requests.add(cells)

    def __call__(self, log_probs: LogProbs) -> dict[str, Term]:
        shape = (self._decisions.shape[0], len(self.at))
        terms = {}
        for name, by_cell in log_probs.items():
            own = by_cell if by_cell.type.shape == (shape[0] * shape[1],) else by_cell[self._cells]
            terms[name] = self._decisions.term(self.at, own.reshape(shape))
        return terms


class ReportTerm:
    """log P(what was reported | true choice), and with terminal choices P(her rows end so).

    A decision that has no probability only stands for the true ones, so its report says nothing.
    """

    def __init__(self, decisions: Circumstances) -> None:
        histories, panel, model = decisions.histories, decisions.panel, decisions.units.model
        self._decisions, self._at = decisions, np.arange(len(histories.row))
        self.reports = Reports(model, decisions.columns(self._at))
        named = histories.report[:, None] == np.arange(len(model.choices))
        agreeing = np.where(histories.report[:, None] == ANY, panel.reported[histories.row], named)
        agreeing |= ~histories.weighed[:, None]
        self._patterns, self._pattern = np.unique(agreeing, axis=0, return_inverse=True)
        time, is_last = panel.numbers(model.time), np.isin(histories.row, panel.last)
        could_go_on = ~model.stops[histories.choice] & (time[histories.row] < time.max())
        self._at_risk = np.flatnonzero(could_go_on & histories.weighed & bool(model.terminal))
        self._leaves = is_last[self._at_risk]

    def __call__(self, params: Tensors) -> Term:
        decisions = self._decisions
        by_pattern = self.reports.matrices(params) @ self._patterns.T.astype(float)
        place = self.reports.site, decisions.histories.choice, self._pattern
        term = log_or_minus_infinity(by_pattern)[place] + np.zeros(decisions.shape)
        if not len(self._at_risk):
            return Term(self._at, term)
        columns = decisions.columns(self._at_risk, on_grid=True)
        alive = DeclaredLottery(decisions.units.model, SURVIVAL, columns)
        stays = (1 - params["attrition"]) * alive.table(params)[0]
        logs = log_or_minus_infinity(pt.stack([stays, 1 - stays]))
        return Term(self._at, term[:, self._at_risk].inc(logs[1 * self._leaves, alive.site]))


class OutcomeTerm:
    """The log density of an outcome, where it is seen."""

    def __init__(self, decisions: Circumstances, requests: Requests, name: str) -> None:
        histories, self._decisions = decisions.histories, decisions
        seen = decisions.panel.numbers(name)[histories.row]
        self.at = np.flatnonzero(~np.isnan(seen) & histories.weighed)
        self._seen = seen[self.at] + np.zeros((decisions.shape[0], 1))
        columns, situations = decisions.columns(self.at), decisions.situations(self.at)
        self.law = OutcomeLaw(decisions.units.model, name, columns, situations)
        asks_at = self.law.asks_at
        self._probabilities = None if asks_at is None else ChoiceProbabilities(requests, asks_at)

    def __call__(self, params: Tensors, log_probs: LogProbs) -> Term:
        probabilities = self._probabilities(log_probs) if self._probabilities else None
        density = self.law.log_density(self._seen, *self.law.moments(params, probabilities))
        return self._decisions.term(self.at, density)


class MoveTerms:
    """log P(draw) for each shock and process, or the density of a continuous process's move."""

    def __init__(self, decisions: Circumstances) -> None:
        self._decisions, self._model = decisions, decisions.units.model
        histories, panel, model = decisions.histories, decisions.panel, self._model
        at = histories.decision
        self._row = np.minimum(histories.row[at] + 1, len(panel.person) - 1)
        # A recorded draw that no history can doubt may be left out without upsetting any sum.
        self._apart = dict.fromkeys(model.shocks, histories.settled[at])
        for name in model.processes:
            seen = panel.positions[:, model.place_of(name)] >= 0
            self._apart[name] = seen[histories.row[at]] & seen[self._row]
        self._drawn = {
            name: np.where(self._apart[name] & ~histories.weighed[at], ANY, drawn)
            for name, drawn in histories.drawn.items()
        }

    def seen(self) -> list[str]:
        """The shocks and processes that have moves which the data show."""
        return [
            name for name, apart in self._apart.items() if (self._drawn[name][apart] != ANY).any()
        ]

    def __call__(self, params: Tensors, left_out: Collection[str]) -> TensorVariable | None:
        """The moves of those `left_out` count only where they lead through what is unseen."""
        decisions, model, terms = self._decisions, self._model, []
        at = decisions.histories.decision
        for name, drawn in self._drawn.items():
            if name in left_out:
                drawn = np.where(self._apart[name], ANY, drawn)
            if (drawn == ANY).all():
                continue
            if name in model.processes:
                terms.append(self._process(params, name, drawn))
            else:
                terms.append(self._declared(params, name, drawn))
        if set(left_out).intersection(model.shocks):
            # Several draws may lead to the one state, and together they are now sure.
            ways = np.where(decisions.histories.settled[at], np.bincount(at)[at], 1)
            terms += [pt.constant(-np.log(ways))] if (ways > 1).any() else []
        return sum(terms[1:], terms[0]) if terms else None

    def _declared(self, params: Tensors, name: str, drawn: np.ndarray) -> TensorVariable:
        """The user's function is called only where the draw is made, as it may fail elsewhere."""
        at = self._decisions.histories.decision
        at = np.where(drawn == ANY, at[np.argmax(drawn != ANY)], at)
        draw = DeclaredLottery(self._model, name, self._decisions.columns(at, on_grid=True))
        return draw.log_probability(params, drawn)

    def _process(self, params: Tensors, name: str, drawn: np.ndarray) -> TensorVariable:
        decisions, model = self._decisions, self._model
        now = decisions.columns(decisions.histories.decision)[name]
        share = decisions.panel.move_shares[self._row, list(model.processes).index(name)]
        after = np.full(len(now), np.nan)
        if name in model.continuous:
            after = decisions.panel.numbers(name)[self._row]
        has_density = ~np.isnan(after) & (drawn != ANY)
        binned, terms = np.where(has_density, ANY, drawn), []
        if (binned != ANY).any():
            origin = np.where(binned == ANY, now[np.argmax(binned != ANY)], now)
            terms.append(lottery(model, name, {name: origin}).log_probability(params, binned))
        if has_density.any():
            mean, sd = model.continuous[name].forecast(name, params, now)
            level = np.where(has_density, after, now)
            terms.append(normal_log_density(level, mean, sd) * has_density)
        total = sum(terms[1:], terms[0])
        return total if (share == 1).all() else total * share


class FirstDraws:
    """A draw recorded in a first row counts if its probability does not depend on the unseen past."""

    def __init__(self, decisions: Circumstances) -> None:
        histories, panel, units = decisions.histories, decisions.panel, decisions.units
        model, self._decisions = units.model, decisions
        given = ~units.origins.traced[units.person[histories.unit]]
        self._at = np.flatnonzero((histories.candidate >= 0) & given)
        self._drawn = dict(zip(model.shocks, panel.draws[histories.row[self._at]].T))
        self.lotteries: dict[str, DeclaredLottery] = {}
        if model.processes or all((drawn < 0).all() for drawn in self._drawn.values()):
            return
        columns = decisions.columns(self._at, on_grid=True)
        lotteries = {name: DeclaredLottery(model, name, columns) for name in model.shocks}
        past = {*model.states, model.time, "choice"}
        if not any(past & draw.read for draw in lotteries.values()):
            recorded = [name for name, drawn in self._drawn.items() if (drawn >= 0).any()]
            self.lotteries = {name: lotteries[name] for name in recorded}

    def __call__(self, params: Tensors, left_out: Collection[str]) -> Term | None:
        terms = [
            draw.log_probability(params, self._drawn[name])
            for name, draw in self.lotteries.items()
            if name not in left_out
        ]
        return self._decisions.term(self._at, sum(terms[1:], terms[0])) if terms else None
