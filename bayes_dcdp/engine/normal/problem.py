"""The likelihood of a declared model with normal shocks, on a panel of choices and wages."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.abilities import Search, finer_of, rebuild
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Arrays, Derived, Tensors, Values
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.normal.cells import Cells
from bayes_dcdp.engine.normal.correction import (
    anchor_of,
    correction,
    find_correction,
    rivals_shift,
    unsettled,
)
from bayes_dcdp.engine.normal.engine import NormalEngine
from bayes_dcdp.engine.normal.finer import on_finer_solver
from bayes_dcdp.engine.normal.prospects import Prospects
from bayes_dcdp.engine.normal.simulate import NormalSimulator
from bayes_dcdp.engine.normal.space import Laws
from bayes_dcdp.engine.panel import Panel, order_rows
from bayes_dcdp.engine.problem import DynamicProblem
from bayes_dcdp.engine.simulate import Simulator
from bayes_dcdp.engine.state_space import combine, first_of_each
from bayes_dcdp.errors import Finding, InputError

_HARMLESS, _HARMLESS_A_ROW = 2.0, 0.05  # Errors in a log-likelihood; those of rows mostly cancel.
_CORRECTED = (
    "Continuation values are corrected by a finer solver's, to first order about the posterior "
    "mode. dc.check measures what error remains."
)


def _check_wages(
    model: Declaration, shocks: NormalShocks, table: Checker, choice: np.ndarray
) -> np.ndarray:
    if not shocks.wages:
        return np.full(len(choice), np.nan)
    remedy = "leave it empty where it is not known"
    wage = table.number(shocks.column, positive=True, optional=True, remedy=remedy)
    unpaid = ~np.isin(choice, [-1, *map(model.index_of, shocks.wages)])
    paid = ", ".join(map(str, shocks.wages))
    complaint = f"must be empty on a choice that pays no wage; those that pay are {paid}"
    table.report(~np.isnan(wage) & unpaid, shocks.column, complaint)
    return wage


def _follow(laws: Laws, panel: Panel, time: np.ndarray, table: Checker) -> np.ndarray:
    """Each row's state, from the first row's and the choices since."""
    code = np.full(len(time), -1)
    code[panel.first] = panel.digits[panel.first] @ laws.packing.strides
    infeasible, continues = np.zeros(len(time), dtype=bool), ~np.roll(table.first, -1)
    for now in np.unique(time):
        row = np.flatnonzero((time == now) & (code >= 0))
        feasible, targets = laws.moves(now, code[row])
        made = np.arange(len(row)), panel.choice[row]
        infeasible[row] = ~feasible[made]
        code[row[continues[row]] + 1] = targets[made][continues[row]]
    table.report(infeasible, laws.model.choice, "holds a choice that is not feasible in its state")
    differs = (
        (panel.digits >= 0) & (code >= 0)[:, None] & (panel.digits != laws.packing.digits(code))
    )
    for name, faulty in zip(laws.model.states, differs.T):
        complaint = "cannot follow from the earlier rows' choices by the model's laws of motion"
        table.report(faulty, name, complaint)
    table.finish()
    return code


class NormalProblem(DynamicProblem):
    """Estimation corrects its solver by a finer one, which also does all simulating."""

    engine: Any
    takes_weights = True
    approximation: Mapping[str, np.ndarray] = MappingProxyType({})

    def __init__(self, model: Declaration, shocks: NormalShocks, table: Checker) -> None:
        self.shocks = shocks
        order_rows(model, table)
        choice = table.label(model.choice, model.choice_codes, names=model.choices)
        wage = _check_wages(model, shocks, table, choice)
        self.read(model, table, choice)
        panel, time = self.panel, self.data[model.time].to_numpy()
        laws = Laws(model, self.people)
        code = _follow(laws, panel, time, table)
        situation = combine(time, pd.factorize(code)[0])
        seen = laws.situations(*(part[first_of_each(situation)] for part in (time, code)))
        self.engine = NormalEngine(model, self.people, panel.digits[panel.first], time.max())
        self._kind, self._row = np.nonzero(np.tile(panel.counted, (model.type_count, 1)))
        row, group = self._row, self.engine.group[self._kind, panel.person[self._row]]
        prospects = Prospects(self.engine, seen, situation[row], group)
        self.cells = Cells(prospects, choice[row], wage[row], shocks.choice_nodes)
        self.needs_flow = model.type_count > 1
        has_wages = not np.isnan(wage[row]).all()
        self.explains = ["choices", shocks.column] if has_wages else ["choices"]
        if self.engine.space.interpolates:
            first = next(period.time for period in self.engine.space.periods if period.lattice)
            self.notes.append(
                f"Emax is interpolated from {model.time} {first} on, an approximation that "
                "dc.check measures against the full solution."
            )
        if not has_wages and shocks.covariance is None:
            self.notes.append(
                "Without wages nothing sets the scale of utility, and only differences between "
                "shocks matter. Fix an s.d., and the correlations that the choices cannot tell."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.model, self.data, dict(self.approximation)
        return rebuild, arguments, {"survey_weights": self.survey_weights}

    def approximate(self, search: Search) -> Arrays:
        quick, finer = (problem.cells.prospects.later for problem in (self, self._finer))
        return find_correction(self, (quick, finer), self._errors_at, self.using, search)

    def using(self, approximation: Mapping[str, np.ndarray]) -> "NormalProblem":
        if len(approximation["error"]) != self.cells.prospects.later_size:
            raise InputError(
                "This is not the model that was fitted: its choices lead to other states. Pass "
                "the original definition."
            )
        return self.with_attributes(approximation=approximation, notes=[*self.notes, _CORRECTED])

    def start(self) -> Mapping[str, float]:
        """A search from afar could stop at the trough where the correction fades."""
        return anchor_of(self.approximation, self.parameters) if self.approximation else {}

    def _by_row(self, params: Tensors) -> Any:
        later = self.cells.prospects.later(params)
        if self.approximation:
            later += correction(self.approximation, self.parameters, params)
        return self.cells.log_probabilities(params, later)[self.cells.of_row]

    def _by_type(self, params: Tensors) -> Any:
        by_row = self._by_row(params)
        shape = self.engine.group.shape
        person = self._kind * shape[1] + self.panel.person[self._row]
        return pt.zeros(self.engine.group.size)[person].inc(by_row).reshape(shape)

    def loglik(self, params: Tensors) -> Any:
        found = super().loglik(params)
        if "rivals" not in self.approximation:
            return found
        return found + rivals_shift(self.approximation, self.parameters, params) / len(self.ids)

    def terms(self, params: Tensors) -> dict[str, Any]:
        if self.definition.types or "rivals" in self.approximation:
            return Problem.terms(self, params)
        return {"total": pt.zeros(len(self.data))[self._row].set(self._by_row(params))}

    def derived(self, params: Tensors) -> Derived:
        return super().derived(params) | self.engine.covariance.derived(params)

    def validate(self, values: Values) -> None:
        self.engine.checked(values)

    @cached_property
    def _finer(self) -> Any:
        return on_finer_solver(self.definition, lambda model: model.bind(self.data))

    def refined(self) -> Problem:
        return self._finer

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        return unsettled(self.approximation)

    def _errors_at(self, points: Sequence[Values]) -> np.ndarray:
        """What the finer solver adds to the log-likelihood."""
        finer = finer_of(self)
        assert finer is not None
        return finer.total_logliks(points) - self.total_logliks(points)

    def doubts(self, values: Values) -> list[str]:
        excess = -self._errors_at([values])[0]
        if excess <= max(_HARMLESS, _HARMLESS_A_ROW * np.sqrt(len(self.data))):
            return []
        return [
            f"A finer solver gives a log-likelihood {excess:.1f} lower at the estimate, so "
            "the search may have climbed numerical error. Raise `nodes`, use more knots, or fix "
            "any correlation that is near 1 or -1."
        ]

    @cached_property
    def _simulator(self) -> NormalSimulator:
        return NormalSimulator(self._finer.engine, self._follow_up)

    def simulator_for(self, model: Declaration, people: pd.DataFrame, length: Any) -> Simulator:
        return on_finer_solver(model, lambda fine: NormalSimulator.for_people(fine, people, length))

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        model, tables = self.definition, {}
        for choice in self.shocks.wages:
            rows = data[data[model.choice] == model.choice_codes[model.index_of(choice)]]
            logs = np.log(rows[self.shocks.column].astype(float)).groupby(rows[model.time])
            tables[f"mean log {self.shocks.column} in {choice}"] = logs.mean().dropna()
        found = super().summarise(data)
        return pd.concat([found, statistics(tables)]) if any(map(len, tables.values())) else found
