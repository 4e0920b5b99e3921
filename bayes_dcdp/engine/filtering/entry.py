"""The states in which each person may stand in her first row, and the model's probability of each."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.filtering.flow import Cohorts, Flow
from bayes_dcdp.engine.filtering.steady_state import SteadyState
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.laws.cells import LogProbs, Requests
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.panels.people import UNSEEN

_LEAST_MASS = 1e-300


class Entry:
    """A *candidate* is a state that agrees with a unit's first row and that the model can reach.

    Attributes:
        unit, state: [candidates], sorted by unit.
        is_given: Whether every unit has one candidate, which is taken as given.
    """

    def __init__(self, units: Units, requests: Requests, table: Checker) -> None:
        self._units, self._model, origins = units, units.model, units.origins
        traced = origins.traced[units.person[units.origin_unit]]
        self.unit, self.state = units.origin_unit[~traced], units.origin_state[~traced]
        self.is_given = not traced.any()
        if self.is_given:
            return
        if self._model.steady_state:
            self._steady_state = SteadyState(units, requests)
            self.unit, self.state, self._place = self._steady_state.candidates
        else:
            unit, state, place = self._trace(requests, np.flatnonzero(traced))
            given = np.full((len(place), len(self.unit)), -1)  # The last mass will be 1.
            order = np.argsort(np.concatenate([self.unit, unit]), kind="stable")
            self.unit = np.concatenate([self.unit, unit])[order]
            self.state = np.concatenate([self.state, state])[order]
            self._place = np.concatenate([given, place], axis=1)[:, order]
        self._refuse_unreachable(table)

    def mass(self, params: Tensors, log_probs: LogProbs) -> TensorVariable:
        """[copies, candidates]: P(alive and in that state by then | type), or 1 if it is given.

        Types' shares that depend on the first row already hold all that it says of her type. So
        the masses are then conditional on that row, and sum to 1 within each type.
        """
        mass = self._reached(params, log_probs)
        if not self._model.entry_covariates:
            return mass
        units, node_weights = self._units, self._model.heterogeneity.node_weights
        entrant = units.entrant[:, self.unit]
        type_index, node = np.divmod(units.type_of(self.unit) + 0 * entrant, len(node_weights))
        cell = combine(entrant.ravel(), type_index.ravel()).reshape(entrant.shape)
        total = pt.zeros(cell.max() + 1)[cell].inc(mass * node_weights[node])
        return mass / total[cell]

    def _reached(self, params: Tensors, log_probs: LogProbs) -> TensorVariable:
        if self._model.steady_state:
            return self._steady_state.masses(params, log_probs)[self._place] + _LEAST_MASS
        initial = pt.constant(np.ones(len(self._initial_origin)))
        origins = self._units.origins
        for name, process in self._model.processes.items():
            place = self._initial_origin, self._model.place_of(name)
            if origins.drawn[place].any():
                probability = process.initial(name, params)[origins.positions[place]]
                initial *= pt.switch(origins.drawn[place], probability, 1.0)
        mass = pt.concatenate([self._flow.masses(params, log_probs, initial), np.ones(1)])
        return mass[self._place] + _LEAST_MASS

    def _trace(
        self, requests: Requests, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The candidates of the units that own the origins `at`, and where their masses lie."""
        units, model, origins = self._units, self._model, self._units.origins
        unit, own_first = np.unique(units.origin_unit[at], return_index=True)
        origin = units.origin[at[own_first]]
        cohort = combine(units.origin_state[at[own_first]], *origins.drawn[origin].T)
        person = units.person[unit]
        step = origins.people[model.time].to_numpy()[person] - origins.time[origin]
        longest = pd.Series(step).groupby(cohort).max().to_numpy()
        cohorts, lane = Cohorts.of(units, unit, cohort, longest)

        leaders = unit[first_of_each(cohort)]
        at = at[np.isin(units.origin_unit[at], leaders)]
        origin_cohort = np.searchsorted(leaders, units.origin_unit[at])
        self._flow = Flow(requests, cohorts, origin_cohort, units.origin_state[at])
        nodes = self._flow.states
        self._initial_origin = units.origin[at][self._flow.lanes(nodes[np.arange(len(at))])[0]]

        seen, positions = origins.seen[person], units.solver.space.positions(nodes.state)
        always_seen = (seen != UNSEEN).all(axis=0)
        wanted = pd.DataFrame(np.column_stack([cohort, step, seen[:, always_seen]]))
        offered = np.column_stack([nodes.cohort, nodes.step, positions[:, always_seen]])
        pairs = wanted.reset_index(names="who").merge(
            pd.DataFrame(offered).reset_index(names="node")
        )
        who, node = pairs["who"].to_numpy(), pairs["node"].to_numpy()
        agrees = ((seen[who] == UNSEEN) | (seen[who] == positions[node])).all(axis=1)
        who, nodes = who[agrees], nodes[node[agrees]]
        return unit[who], nodes.state, self._flow.mass_of(nodes, lane[:, who])

    def _refuse_unreachable(self, table: Checker) -> None:
        origins, model = self._units.origins, self._model
        lost = ~np.isin(np.arange(len(origins.people)), self._units.person[self.unit])
        shown = (origins.seen[lost] != UNSEEN).any(axis=0)
        since = "in the long run" if model.steady_state else "from the states' starts by then"
        table.report(
            table.first & lost[table.person],
            " or ".join(np.compress(shown, list(model.states))) or model.time,
            f"holds a state in a first row that the model cannot reach {since}",
        )
        table.finish()
