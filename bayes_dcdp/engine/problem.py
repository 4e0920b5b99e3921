"""The likelihood of a declared model on a panel."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.abilities import NO_TYPES
from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.parameters import Derived, Tensors, Values, as_tensors
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.experiment import changed_model, changed_people, welfare
from bayes_dcdp.engine.likelihood.histories import trace
from bayes_dcdp.engine.likelihood.interpolation import stand_ins
from bayes_dcdp.engine.likelihood.weights import Weights
from bayes_dcdp.engine.logit.engine import Engine
from bayes_dcdp.engine.panel import check_panel
from bayes_dcdp.engine.simulate import Simulator
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.dynamic_logit import SUM_PATHS
from bayes_dcdp.ops.evaluate import evaluate


class DynamicProblem(Problem):
    def __init__(self, model: Declaration, table: Checker, choice: np.ndarray | None = None):
        self.read(model, table, choice)
        panel, people = self.panel, self.people
        self._blend = np.ones((1, len(people)))
        if model.interpolate:
            name, count = model.interpolate
            values, self._blend = stand_ins(people, model.person_columns, name, count)
            people = pd.concat([people] * count, ignore_index=True)
            people[name] = values.ravel()
        digits = np.tile(panel.digits[panel.first], (len(self._blend), 1))
        self.engine = Engine(model, people, digits)
        self.histories = trace(self.engine.space, panel, table)
        self.weights = Weights(self.engine, panel, self.histories, self.data)
        self.explains = ["choices", *self.weights.seen]
        if self.weights.chance_row.any():
            self.explains.insert(1, "transitions")
        self._one_path = len(self.histories.row) == len(self.data)
        if self.interpolates and model.interpolate:
            self.notes.append(
                f"Log-likelihoods are interpolated over {model.interpolate[0]} from "
                f"{model.interpolate[1]} values, an approximation that dc.check measures."
            )
        if model.misclassification and self._states_reveal_choices():
            self.notes.append(
                "The state columns reveal the true choices. If they were built from the reported "
                "choices, drop them or mark the states hidden=True: misclassification is "
                "otherwise estimated near zero."
            )

    def read(self, model: Declaration, table: Checker, choice: np.ndarray | None) -> None:
        self.model = self.definition = model
        self.panel = check_panel(model, table, choice)
        self.data, self.notes = table.finish(), table.notes
        self.parameters = dict(model.all_parameters)
        self.people = self.data.iloc[self.panel.first].reset_index(drop=True)
        self.ids = pd.Index(self.people["id"])
        self._type_covariates = self.people[list(model.types.covariates if model.types else ())]

    def _states_reveal_choices(self) -> bool:
        arcs, panel = self.histories, self.panel
        continuing = np.r_[panel.person[1:] == panel.person[:-1], False][arcs.row]
        agree = (arcs.choice == panel.choice[arcs.row])[continuing]
        return bool(len(agree) and agree.all())

    def _by_type(self, params: Tensors) -> Any:
        arcs, weights, tables = self.histories, self.weights, self.engine.tables.build(params)
        first, *others = weights.parts(params, tables).values()
        weight = pt.specify_shape(sum(others, first), weights.group.shape)
        if self._one_path:  # A plain sum, whose gradient is known before any call.
            found = pt.zeros(weights.person_group.shape)[:, self.panel.person[arcs.row]].inc(weight)
        else:
            found = SUM_PATHS.result(weight, arcs.source, arcs.first_arc, arcs.ends)
        found = pt.specify_shape(found, weights.person_group.shape)
        entry = weights.entry(tables)
        if entry is not None:
            found += entry
        if len(self._blend) == 1:
            return found
        return (found.reshape((self.definition.type_count, *self._blend.shape)) * self._blend).sum(
            axis=1
        )

    def type_logliks(self, params: Tensors) -> Any:
        if not self.definition.types:
            raise InputError(NO_TYPES)
        return self._by_type(params) + mixture.log_shares(
            params, self._type_covariates.to_numpy(float)
        )

    def loglik(self, params: Tensors) -> Any:
        if self.definition.types:
            return mixture.log_sum_first(self.type_logliks(params))
        return self._by_type(params)[0]

    def terms(self, params: Tensors) -> dict[str, Any]:
        if len(self.weights.group) > 1 or not self._one_path:
            return super().terms(params)
        # A transition is credited to the row it leads to, as its recorded draw is.
        order, tables = np.argsort(self.histories.row), self.engine.tables.build(params)
        terms = {
            name: weight[0][order] for name, weight in self.weights.parts(params, tables).items()
        }
        moves = pt.roll(terms.get("transitions", pt.zeros(len(order))), 1)
        entry = self.weights.entry(tables)
        if entry is not None:
            terms["transitions"] = moves[self.panel.first].inc(entry[0])
        elif "transitions" in terms:
            terms["transitions"] = moves
        return terms

    def derived(self, params: Tensors) -> Derived:
        if not self.definition.types:
            return {}
        covariates = self._type_covariates.to_numpy(float)
        return mixture.derived_shares(params, self.definition.type_count, covariates)

    def validate(self, values: Values) -> None:
        self.engine.checked_tables(values)
        if self.definition.misclassification:
            (matrix,) = evaluate(self.engine.report_matrix(as_tensors(self.parameters, values)))
            if (matrix < 0).any() or not np.allclose(matrix.sum(axis=1), 1):
                raise InputError("Each row of the misclassification matrix must sum to 1.")

    @property
    def interpolates(self) -> bool:
        return bool(np.ptp(self._blend) > 0)

    def refined(self) -> Problem | None:
        finer = {name: process.finer() for name, process in self.definition.continuous.items()}
        if not (finer or self.interpolates):
            return None
        return self.model.with_options(interpolate=None, states=finer).bind(self.data)

    @cached_property
    def _follow_up(self) -> np.ndarray:
        """How long each is simulated: one who stopped, for as long as she might have been seen."""
        model, length = self.definition, self.panel.length
        stopped = model.stops[self.panel.choice[self.panel.first + length - 1]]
        if stopped.all():
            return np.full(len(length), len(model.periods or ()) or length.max())
        to_the_end = self.data[model.time].max() + 1 - self.people[model.time].to_numpy()
        return np.where(stopped, np.minimum(to_the_end, length.max()), length)

    @cached_property
    def _simulator(self) -> Simulator:
        if self.definition.interpolate:
            return self.simulator_for(self.definition, self.people, self._follow_up)
        return Simulator(self.engine, self._follow_up)

    def simulator_for(self, model: Declaration, people: pd.DataFrame, length: Any) -> Simulator:
        return Simulator.for_people(model, people, length)

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        return self._simulator.run(values, rng)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        model, axis = self.definition, data[self.definition.time]
        seen = [
            name for name in model.states if name in self.data and self.data[name].notna().all()
        ]
        if model.periods is None and seen:  # Time means nothing in a stationary model.
            edges = np.unique(
                np.quantile(self.data[seen[0]], np.linspace(0, 1, 13)[:-1], method="lower")
            )
            bins = np.maximum(np.searchsorted(edges, data[seen[0]], side="right") - 1, 0)
            axis = pd.Series(edges[bins], index=data.index, name=seen[0])
        tables = {
            f"share choosing {choice}": (data[model.choice] == code).groupby(axis).mean()
            for choice, code in zip(model.choices, model.choice_codes)
        }
        return statistics(
            tables | {f"mean {n}": data[n].groupby(axis).mean() for n in model.outcomes}
        )

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        model = changed_model(self.definition, policy)
        people, length = self.people, self._follow_up
        if policy.people is not None:
            people, length = policy.people, np.array(len(model.periods or ()) or length.max())
        people = changed_people(model, policy, people)
        simulator = self.simulator_for(model, people, length)

        def run(values: Values, seed: int) -> pd.Series:
            changed = policy.change_values(model.all_parameters, values)
            lives = simulator.run(changed, np.random.default_rng(seed), true=True)
            found = dict(pd.Series((outcomes or simulator.averages)(lives), dtype=float))
            return pd.Series(found | welfare(simulator, policy, self.parameters, values, changed))

        return run
