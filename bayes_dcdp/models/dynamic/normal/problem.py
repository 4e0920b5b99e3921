"""The likelihood of a declared model with normal shocks, on a panel of choices and wages."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.base import Problem
from bayes_dcdp.models.dynamic.declaration import Declaration
from bayes_dcdp.models.dynamic.declared.normal import NODE_COUNTS, NormalShocks
from bayes_dcdp.models.dynamic.normal.cells import Cells
from bayes_dcdp.models.dynamic.normal.engine import NormalEngine
from bayes_dcdp.models.dynamic.normal.prospects import Prospects
from bayes_dcdp.models.dynamic.normal.simulate import NormalSimulator
from bayes_dcdp.models.dynamic.normal.space import Laws
from bayes_dcdp.models.dynamic.panel import Panel, order_rows
from bayes_dcdp.models.dynamic.problem import DynamicProblem
from bayes_dcdp.models.dynamic.state_space import combine, first_of_each
from bayes_dcdp.models.parameters import Derived, Tensors, Values, as_tensors
from bayes_dcdp.models.summaries import statistics
from bayes_dcdp.ops.evaluate import evaluate

_HARMLESS, _HARMLESS_A_ROW = 2.0, 0.05  # Errors in a log-likelihood; those of rows mostly cancel.
_FINER_NODES = 512  # The fewest that give choice probabilities more nodes too.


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


def _denser_knots(model: Declaration, shocks: NormalShocks, time: int) -> dict[str, np.ndarray]:
    """With a state's middle value between each two."""
    found = {}
    for name, knots in shocks.knots_at(time).items():
        values = np.sort(model.states[name].values)
        at = np.unique(
            np.searchsorted(values, [*knots, values[0], np.inf]).clip(0, len(values) - 1)
        )
        found[name] = np.r_[knots, values[np.setdiff1d((at[1:] + at[:-1]) // 2, at)]]
    return found


class NormalProblem(DynamicProblem):
    simulator_type = NormalSimulator
    engine: Any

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

    def _by_row(self, params: Tensors) -> Any:
        return self.cells.log_probabilities(params)[self.cells.of_row]

    def _by_type(self, params: Tensors) -> Any:
        by_row = self._by_row(params)
        shape = self.engine.group.shape
        person = self._kind * shape[1] + self.panel.person[self._row]
        return pt.zeros(self.engine.group.size)[person].inc(by_row).reshape(shape)

    def terms(self, params: Tensors) -> dict[str, Any]:
        if self.definition.types:
            return Problem.terms(self, params)
        return {"total": pt.zeros(len(self.data))[self._row].set(self._by_row(params))}

    def derived(self, params: Tensors) -> Derived:
        return super().derived(params) | self.engine.covariance.derived(params)

    def validate(self, values: Values) -> None:
        self.engine.checked(values)

    def refined(self) -> Problem:
        """More nodes, and every state or, if they are too many, twice the knots."""
        nodes = min(max(4 * self.engine.nodes, _FINER_NODES), NODE_COUNTS[-1])
        finer = replace(self.shocks, nodes=nodes)
        try:
            return self.model.with_options(normal_shocks=replace(finer, knots=None)).bind(self.data)
        except InputError as error:
            if "too large" not in str(error):
                raise
        denser = partial(_denser_knots, self.definition, self.shocks)
        return self.model.with_options(normal_shocks=replace(finer, knots=denser)).bind(self.data)

    def doubts(self, values: Values) -> list[str]:
        params, finer = as_tensors(self.parameters, values), self.refined()
        finer.survey_weights = self.survey_weights
        own, refined = (evaluate(p.weighted_loglik(params))[0].sum() for p in (self, finer))
        if own - refined <= max(_HARMLESS, _HARMLESS_A_ROW * np.sqrt(len(self.data))):
            return []
        return [
            f"A finer solver gives a log-likelihood {own - refined:.1f} lower at the estimate, so "
            "the search may have climbed numerical error. Raise `nodes`, use more knots, or fix "
            "any correlation that is near 1 or -1."
        ]

    @cached_property
    def _simulator(self) -> NormalSimulator:
        return NormalSimulator(self.engine, self._follow_up)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        model, tables = self.definition, {}
        for choice in self.shocks.wages:
            rows = data[data[model.choice] == model.choice_codes[model.index_of(choice)]]
            logs = np.log(rows[self.shocks.column].astype(float)).groupby(rows[model.time])
            tables[f"mean log {self.shocks.column} in {choice}"] = logs.mean().dropna()
        found = super().summarise(data)
        return pd.concat([found, statistics(tables)]) if any(map(len, tables.values())) else found
