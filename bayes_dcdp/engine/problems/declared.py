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
from bayes_dcdp.engine.problems.fit_statistics import fit_statistics
from bayes_dcdp.engine.simulation.scenarios import Arm, Presentation
from bayes_dcdp.engine.simulation.simulate import Simulator
from bayes_dcdp.engine.simulation.starts import Starts, starts_at_first_rows, starts_of, weighed
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate

MOST_INTERPOLATION_NODES = 20
# What a refinement adds to each end of an AR(1)'s points, as a share of their span.
WIDENING = 0.125


class DeclaredProblem(Problem):
    """Attributes:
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
        self.people, self.ids = origins.people, pd.Index(origins.people["id"])
        richest = np.nanmax(np.abs(panel.numbers("wealth")), initial=0.0) if model.saves else 0.0
        self.units = Units(model, origins, int(self.data[model.time].max()), float(richest))
        self.solver = self.units.solver
        self.likelihood = PanelLikelihood(self.units, panel, table)
        self._parts = explained(self.likelihood)
        self.explains = list(self._parts)
        self.cell_likelihood = self.solver.likelihood(self.likelihood.cells)
        self.notes += notes_on(self.likelihood)
        self.hints = Hints(held_in_mle=model.heterogeneity.fixed_effects)
        self.parameters = dict(model.all_parameters)
        self._type_covariates = origins.type_covariates(model)
        covariates = dict(zip(model.type_covariates, self._type_covariates.T))
        scaled = model.heterogeneity.parameters(self.people.assign(**covariates))
        self.parameters |= {
            name: item for name, item in scaled.items() if name not in model.parameters
        }

    def _by_type(self, params: Tensors, left_out: Sequence[str] = ()) -> TensorVariable:
        return self.likelihood.by_type(params, self.cell_likelihood.log_prob(params), left_out)

    def _over_types(self, by_type: TensorVariable) -> TensorVariable:
        return mixture.log_sum_first(by_type) if self.definition.type_count > 1 else by_type[0]

    def type_logliks(self, params: Tensors) -> TensorVariable:
        if not self.definition.types:
            raise InputError(NO_TYPES)
        by_class, nodes = self._by_type(params), len(self.definition.heterogeneity.nodes)
        if nodes == 1:
            return by_class
        return mixture.log_sum_first(
            by_class.reshape((-1, nodes, len(self.ids))).transpose(1, 0, 2)
        )

    def person_moments(self, params: Tensors) -> dict[str, TensorVariable]:
        """For each parameter that differs between people, [2, people]: its mean and mean square
        given her data."""
        model, by_class = self.definition, self._by_type(params)
        posterior = pt.exp(by_class - mixture.log_sum_first(by_class))
        columns = model.traits(self.people) | {"type": np.arange(model.type_count)[:, None]}
        p = namespace.parameters(model, params, columns)
        names = [
            n
            for n, parameter in self.parameters.items()
            if model.heterogeneity.differs(n, parameter)
        ]
        return {
            n: pt.stack([(posterior * p[n] ** power).sum(axis=0) for power in (1, 2)])
            for n in names
        }

    def loglik(self, params: Tensors) -> TensorVariable:
        return self._over_types(self._by_type(params))

    def loglik_of(self, params: Tensors, parts: Sequence[str]) -> TensorVariable:
        left_out = [name for part, name in self._parts.items() if part not in parts]
        if {"choices", *self.definition.wage_columns}.intersection(left_out):
            return super().loglik_of(params, parts)
        return self._over_types(self._by_type(params, left_out))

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
        if "type_logit" not in params:
            return {}
        shares = pt.exp(mixture.log_shares(params, self._type_covariates))
        weights = self.population.weights.to_numpy()
        labels = mixture.type_labels(
            self.definition.type_count // len(self.definition.heterogeneity.nodes)
        )
        return {"type_shares": (labels, shares @ (weights / weights.sum()))}

    def validate(self, values: Values) -> None:
        self.definition.check_values(values)
        self.solver.solve(values)
        if self.likelihood.reports:
            params = as_tensors(self.parameters, values)
            check_matrices(evaluate(self.likelihood.reports.reports.matrices(params))[0])

    def refined(self) -> Problem | None:
        model = self.refined_definition()
        return None if model is self.definition else model.bind(self.data)

    def refined_definition(self) -> Declaration:
        """With more nodes of every kind, and finer grids that reach further and cover the data."""
        model = self.definition.finer() or self.definition
        for name, process in model.continuous.items():
            ends = [
                process.values[0],
                process.values[-1],
                *self.data.reindex(columns=[name])[name].dropna(),
            ]
            margin = WIDENING * np.ptp(ends)
            model = model.with_options(
                states={name: process.covering(min(ends) - margin, max(ends) + margin)}
            )
        if self.units.interpolates:
            nodes = {name: 2 * count for name, count in model.interpolated.items()}
            model = model.with_options(
                interpolate=nodes if max(nodes.values()) <= MOST_INTERPOLATION_NODES else None
            )
        if model.random_coefficients:
            model = model.with_options(random_coefficients=model.random_coefficients.finer())
        return model

    @cached_property
    def _first_starts(self) -> Starts:
        """At each person's first row or, with saving, the first that shows her wealth and state."""
        model = self.definition.without_interpolation()
        panel, histories = self.panel, self.likelihood.histories
        if not model.saves or histories.weighed[histories.candidate >= 0].all():
            return starts_at_first_rows(
                model, self._table, panel.positions[panel.first], self._began
            )
        rows = np.full(len(panel.first), len(panel.person))
        np.minimum.at(
            rows, panel.person[histories.row[histories.weighed]], histories.row[histories.weighed]
        )
        return self.starts_at(rows[rows < len(panel.person)], given_data=False)

    def starts_at(self, rows: np.ndarray, given_data: bool) -> Starts:
        """People at these rows, with the states, and if `given_data` the types, that their data imply."""
        model, histories, units = self.definition, self.likelihood.histories, self.units
        at = np.flatnonzero(np.isin(histories.row, rows))

        def posterior(params: Tensors) -> TensorVariable:
            # A decision's posterior probability is the derivative of log L in its log-probability.
            nudge = pt.zeros(self.likelihood.decisions.shape)
            by_type = self.likelihood.by_type(
                params, self.cell_likelihood.log_prob(params), nudge=nudge
            )
            total = self._over_types(by_type) if given_data else by_type
            weight = pt.maximum(pt.grad(total.sum(), nudge)[:, at], 0)
            if given_data or model.type_count == 1:
                return weight
            shares = pt.exp(
                model.heterogeneity.log_shares(params, self._type_covariates)
            ) + np.zeros(by_type.type.shape)
            return (
                weight * shares[units.type_of(histories.unit[at]), units.person[histories.unit[at]]]
            )

        people = self.panel.cells.iloc[rows].reset_index(drop=True).astype({model.time: int})
        people["id"] = self.ids[self.panel.person[rows]]
        person = np.searchsorted(rows, histories.row[at])
        positions = self.solver.space.positions(histories.state[at])
        return weighed(
            model, people, person, positions, units.type_of(histories.unit[at]), posterior
        )

    def _last_times(self, starts: Starts) -> np.ndarray:
        last = self.panel.numbers(self.definition.time)[self.panel.last]
        return last[self.ids.get_indexer(starts.people["id"])].astype(int)

    @cached_property
    def _simulator(self) -> Simulator:
        """Someone who stopped is followed for as long as she might have been seen."""
        model, panel, starts = self.definition, self.panel, self._first_starts
        time, last = starts.people[model.time].to_numpy(), self._last_times(starts)
        length = last - time + 1
        stopped = (panel.reported[panel.last] <= model.stops).all(axis=1)[
            self.ids.get_indexer(starts.people["id"])
        ]
        if model.terminal and stopped.all():
            length = np.full(len(length), len(model.periods or ()) or length.max())
        elif model.terminal or model.survival:
            longest = np.minimum(last.max() - time + 1, length.max())
            length = np.where(
                stopped | bool(model.misclassification or model.survival), longest, length
            )
        return self.simulator_for(starts, length)

    def simulator_for(self, starts: Starts, length: np.ndarray) -> Simulator:
        """For copies of the data. It shares the likelihood's solver if that serves the same entrants."""
        origins = self.units.origins
        same = (
            not origins.traced.any()
            and not self.definition.interpolate
            and not self.definition.saves
        )
        return Simulator(starts, length, solver=self.solver if same else None)

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """It lacks the periods that the data skip, and is empty where they could have been filled."""
        model, panel = self.definition, self.panel
        lives = self.presentation.as_data(self._simulator.run(values, rng))
        person = self.ids.get_indexer(lives["id"])
        row = (
            panel.first[person]
            + lives[model.time].to_numpy()
            - self.people[model.time].to_numpy()[person]
        )
        within = row <= panel.last[person]
        row = np.where(within, row, 0)
        follows_choice = {*model.outcomes, *model.wage_columns, *model.shocks, "id"}
        for name in lives.columns.intersection(panel.cells.columns).difference(
            list(follows_choice)
        ):
            empty = within & panel.cells[name].isna().to_numpy()[row]
            if empty.any():
                lives[name] = lives[name].mask(empty)
        return lives[~within | panel.in_data[row]].reset_index(drop=True)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        return fit_statistics(self.definition, self.population, self.data, data)

    def changed_definition(self, policy: Policy) -> Declaration:
        return self.definition.with_options(**policy.options) if policy.options else self.definition

    def follow_up(self, policy: Policy, starts: Starts) -> np.ndarray | int:
        """How long a policy follows each person. Where lives can end, the data's lengths are outcomes."""
        model = self.definition
        if policy.people is None and not (policy.from_last_row or model.terminal or model.survival):
            return self._last_times(starts) - starts.people[model.time].to_numpy() + 1
        return np.iinfo(np.int32).max if model.periods else int(self.panel.length.max())

    def starts_of(self, people: pd.DataFrame) -> Starts:
        return starts_of(self.definition, people)

    def scenarios(self, policy: Policy) -> Arm:
        model, panel, population = self.definition, self.panel, self.population_of(policy.people)
        if policy.people is not None:
            starts = self.starts_of(policy.people)
        elif policy.from_last_row:
            going_on = (panel.reported[panel.last] & ~model.stops).any(axis=1)
            if model.saves:
                going_on &= ~np.isnan(panel.numbers("wealth")[panel.last])
            if not going_on.any():
                raise InputError(
                    "Nobody can go on from her last row: all have stopped, or lack wealth there."
                )
            starts = self.starts_at(panel.last[going_on], given_data=True)
        else:
            starts = self._first_starts
        if len(starts.people) < len(population.weights):
            population = Population.of(
                starts.people["id"], population.weights.reindex(starts.people["id"])
            )
        people = starts.people if policy.people is None else policy.people
        length = policy.periods or self.follow_up(policy, starts)
        return self.arm(policy, starts, people, length, population)

    def arm(
        self,
        policy: Policy,
        starts: Starts,
        people: pd.DataFrame,
        length: np.ndarray | int,
        population: Population,
    ) -> Arm:
        changed = self.changed_definition(policy)
        return Arm(policy, starts, people, changed, length, population, self.presentation)
