"""A declared model bound to a panel."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core import mixture
from bayes_dcdp.core.abilities import NO_TYPES
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.core.parameters import Derived, Tensors, Values, as_tensors
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.filtering.origins import find_origins
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.laws.reports import check_matrices
from bayes_dcdp.engine.likelihood.description import explained, notes_on
from bayes_dcdp.engine.likelihood.panel_likelihood import PanelLikelihood
from bayes_dcdp.engine.panels.panel import check_panel
from bayes_dcdp.engine.problems import copies
from bayes_dcdp.engine.problems.fit_statistics import fit_statistics
from bayes_dcdp.engine.problems.refinement import refined_definition
from bayes_dcdp.engine.problems.starts import first_weighed_rows, rows_to_go_on_from, starts_at_rows
from bayes_dcdp.engine.simulation.scenarios import Arm, Followed, Presentation
from bayes_dcdp.engine.simulation.simulate import Simulator
from bayes_dcdp.engine.simulation.starts import Starts, starts_at_first_rows, starts_of
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate


class DeclaredProblem(Problem):
    """The likelihood of a panel, copies of it, and policies for its people.

    Attributes:
        definition: The declared model. `model` is the same, unless a built-in model made it.
        people: Each person's first row.
    """

    presentation = Presentation()

    def __init__(
        self,
        model: Declaration,
        table: Checker,
        reported: np.ndarray | None = None,
        began: np.ndarray | None = None,
    ) -> None:
        """`check_panel` explains `reported`, and `find_origins` `began`."""
        self.model = self.definition = model
        self._table, self._began, self.period_column = table, began, model.time
        self.panel = panel = check_panel(model, table, reported)
        self.data, self.notes = table.finish(), table.notes
        origins = find_origins(model, table, panel.positions[panel.first], began)
        self.people, self.ids = origins.people, panel.ids
        self.units = Units(model, origins, self.data)
        self.solver = self.units.solver
        self.likelihood = PanelLikelihood(self.units, panel, table)
        self._parts = explained(self.likelihood)
        self.explains = list(self._parts)
        self.cell_likelihood = self.solver.likelihood(self.likelihood.cells)
        self.notes += notes_on(self.likelihood)
        self.hints = Hints(held_in_mle=model.heterogeneity.fixed_effects)

        self._type_covariates = origins.type_covariates(model)
        covariates = dict(zip(model.type_covariates, self._type_covariates.T))
        scaled = model.heterogeneity.parameters(self.people.assign(**covariates))
        scaled = {name: item for name, item in scaled.items() if name not in model.parameters}
        self.parameters = {**model.all_parameters, **scaled}

    def _by_type(self, params: Tensors, left_out: Sequence[str] = ()) -> TensorVariable:
        return self.likelihood.by_type(params, self.cell_likelihood.log_prob(params), left_out)

    def type_logliks(self, params: Tensors) -> TensorVariable:
        if not self.definition.types:
            raise InputError(NO_TYPES)
        by_class, nodes = self._by_type(params), len(self.definition.heterogeneity.nodes)
        if nodes == 1:
            return by_class
        by_node = by_class.reshape((-1, nodes, len(self.ids))).transpose(1, 0, 2)
        return mixture.log_sum_first(by_node)

    def person_moments(self, params: Tensors) -> dict[str, TensorVariable]:
        """For each parameter that differs between people, [2, people]: E θ and E θ² given her data."""
        model, by_class = self.definition, self._by_type(params)
        posterior = pt.exp(by_class - mixture.log_sum_first(by_class))
        columns = model.traits(self.people) | {"type": np.arange(model.type_count)[:, None]}
        p = namespace.parameters(model, params, columns)
        return {
            name: pt.stack([(posterior * p[name] ** power).sum(axis=0) for power in (1, 2)])
            for name, parameter in self.parameters.items()
            if model.heterogeneity.differs(name, parameter)
        }

    def loglik(self, params: Tensors) -> TensorVariable:
        return self.likelihood.over_types(self._by_type(params))

    def loglik_of(self, params: Tensors, parts: Sequence[str]) -> TensorVariable:
        left_out = [name for part, name in self._parts.items() if part not in parts]
        if {"choices", *self.definition.wage_columns}.intersection(left_out):
            return super().loglik_of(params, parts)
        return self.likelihood.over_types(self._by_type(params, left_out))

    def terms(self, params: Tensors) -> dict[str, TensorVariable]:
        if not self.likelihood.splits_by_row:
            return super().terms(params)
        terms = self.likelihood.by_row(params, self.cell_likelihood.log_prob(params))
        if set(self.definition.wage_columns).intersection(self._parts.values()):
            terms = {"choices and wages": terms.pop("choices"), **terms}
        elif "choices" not in self._parts:
            del terms["choices"]
        return terms

    @property
    def counted(self) -> np.ndarray:
        panel, rows = self.panel, self.likelihood.histories.row[self.likelihood.choices.at]
        shows = ~panel.reported.all(axis=1)
        for name in [*self.definition.recorded_columns, *self.definition.outcomes]:
            shows |= ~np.isnan(panel.numbers(name))
        return (shows & np.isin(np.arange(len(shows)), rows))[panel.in_data]

    def derived(self, params: Tensors) -> Derived:
        types = self.definition.types
        if types is None or "type_logit" not in params:
            return {}
        shares = pt.exp(mixture.log_shares(params, self._type_covariates))
        weights = self.population.weights.to_numpy()
        mean = shares @ (weights / weights.sum())
        return {"type_shares": (mixture.type_labels(types.count), mean)}

    def validate(self, values: Values) -> None:
        self.definition.check_values(values)
        self.solver.solve(values)
        if self.likelihood.reports:
            params = as_tensors(self.parameters, values)
            check_matrices(evaluate(self.likelihood.reports.reports.matrices(params))[0])

    def refined(self) -> Problem | None:
        model = refined_definition(self.definition, self.data, self.units.interpolates)
        return None if model is self.definition else model.bind(self.data)

    @cached_property
    def _first_starts(self) -> Starts:
        """At each person's first row or, with saving, the first that shows her wealth and state."""
        rows = first_weighed_rows(self.likelihood)
        if self.definition.saves and not np.array_equal(rows, self.panel.first):
            return self.starts_at(rows, given_data=False)
        model = self.definition.without_interpolation()
        seen = self.panel.positions[self.panel.first]
        return starts_at_first_rows(model, self._table, seen, self._began)

    def starts_at(self, rows: np.ndarray, given_data: bool) -> Starts:
        """People at these rows, with the states, and if `given_data` the types, that their data imply."""
        return starts_at_rows(
            self.definition, self.likelihood, self.cell_likelihood, rows, given_data
        )

    @cached_property
    def simulator(self) -> Simulator:
        """Of copies of the data."""
        starts = self._first_starts
        return self.simulator_for(starts, copies.lengths(self.panel, starts))

    def simulator_for(self, starts: Starts, length: np.ndarray) -> Simulator:
        """It shares the likelihood's solver if that serves the same entrants."""
        model = self.definition
        has_other_entrants = self.units.origins.traced.any() or model.interpolate or model.saves
        return Simulator(starts, length, solver=None if has_other_entrants else self.solver)

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        lives = self.presentation.as_data(self.simulator.run(values, rng))
        return copies.with_gaps_of(self.panel, self.definition, lives)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        return fit_statistics(self.definition, self.population, self.data, data)

    def changed_definition(self, policy: Policy) -> Declaration:
        return self.definition.with_options(**policy.options) if policy.options else self.definition

    def follow_up(self, policy: Policy, starts: Starts) -> np.ndarray | int:
        """How long a policy follows each person. Where lives can end, the data's lengths are outcomes."""
        model = self.definition
        if policy.people is None and not (policy.from_last_row or model.terminal or model.survival):
            return copies.periods_left(self.panel, starts)
        return np.iinfo(np.int32).max if model.periods else int(self.panel.length.max())

    def starts_of(self, people: pd.DataFrame) -> Starts:
        return starts_of(self.definition, people)

    def scenarios(self, policy: Policy) -> Arm:
        population = self.population_of(policy.people)
        if policy.people is not None:
            starts = self.starts_of(policy.people)
        elif policy.from_last_row:
            starts = self.starts_at(rows_to_go_on_from(self.likelihood), given_data=True)
        else:
            starts = self._first_starts
        ids = starts.people["id"]
        if len(ids) < len(population.weights):
            population = Population.of(ids, population.weights.reindex(ids))
        people = starts.people if policy.people is None else policy.people
        length = policy.periods or self.follow_up(policy, starts)
        return self.arm(policy, Followed(starts, people, length, population))

    def arm(self, policy: Policy, followed: Followed) -> Arm:
        return Arm(policy, followed, self.changed_definition(policy), self.presentation)
