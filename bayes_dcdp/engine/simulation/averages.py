"""The default outcomes of a policy: averages over simulated lives, or over the exact distribution."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.filtering.flow import Cohorts, Flow
from bayes_dcdp.engine.functions import gather
from bayes_dcdp.engine.laws.cells import ChoiceProbabilities, Requests
from bayes_dcdp.engine.laws.outcomes import OutcomeLaw
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.simulation.dated import CLOCK, HEARS, Dated
from bayes_dcdp.engine.simulation.simulate import Simulator
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.ops.evaluate import interpret_named

MOST_EXACT_ARCS = 2_000_000  # Beyond that, simulating is quicker.


class Averages:
    """Weighted means over person-periods, in the cells of a breakdown."""

    def __init__(self, model: Declaration, rows: pd.DataFrame, cells: list[np.ndarray]) -> None:
        """`rows` are in the data's columns, and `cells` are their keys in the breakdown."""
        self._model, choice = model, rows[model.choice]
        self._cell = combine(*cells)
        keys = [key[first_of_each(self._cell)] for key in cells]
        self._index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
        self._group = keys[0]
        self._shares = model.choice_outcomes(choice)
        self._stops = choice.isin(np.array(model.choice_codes)[model.stops]).to_numpy()
        self._means: dict[str, pd.Series] = {}
        money = ["consumption", "wealth"] if model.saves else []
        for name in [*money, *model.states, *model.wage_columns]:
            if name in model.named_states:
                for value in model.states[name].values:
                    self._means[f"share with {name} {value}"] = rows[name] == value
            elif name != CLOCK:
                self._means[f"mean {name}"] = rows[name]

    def __call__(
        self, weight: np.ndarray, outcomes: Mapping[str, np.ndarray], people: np.ndarray
    ) -> pd.DataFrame:
        """Given each row's weight and outcomes, and the total weight of each group's lives."""
        model, cell = self._model, self._cell

        def mean(values: pd.Series | np.ndarray) -> np.ndarray:
            numbers = np.asarray(values, dtype=float)
            total = np.bincount(cell, weight * np.nan_to_num(numbers))
            with np.errstate(invalid="ignore"):
                return total / np.bincount(cell, weight * ~np.isnan(numbers))

        table = {name: mean(values) for name, values in self._shares.items()}
        if model.terminal:
            table["share who stop"] = np.bincount(cell, weight * self._stops) / people[self._group]
        if model.terminal or model.survival:
            table["periods per person"] = np.bincount(cell, weight) / people[self._group]
        table |= {name: mean(values) for name, values in self._means.items()}
        table |= {f"mean {name}": mean(values) for name, values in outcomes.items()}
        return pd.DataFrame(table, self._index)[np.bincount(cell, weight) > 0].sort_index()


def group_weights(by: Breakdown) -> np.ndarray:
    return np.bincount(by.group, by.population.weights.to_numpy())


def simulated_averages(
    model: Declaration, lives: pd.DataFrame, by: Breakdown, copies: int
) -> pd.DataFrame:
    outcomes = {name: lives[name].to_numpy() for name in model.outcomes}
    averages = Averages(model, lives, by.cells(lives))
    return averages(by.population.weight_of(lives), outcomes, copies * group_weights(by))


def is_discrete(model: Declaration) -> bool:
    """Whether the distribution over states says all that the default outcomes need."""
    return not (model.saves or model.continuous or model.wage_columns)


class ExactAverages:
    """The same averages with no noise, from the distribution pushed forward from people's starts.

    A *member* is one type at one start. Members who have the same future share a lane of the flow.
    """

    def __init__(self, simulator: Simulator, by: Breakdown, dated: Dated | None) -> None:
        model, solver = simulator.model, simulator.solver
        self._model, self._by = model, by
        type_index, start = np.indices(solver.group.shape).reshape(2, -1)
        state, group = solver.space.entries.ravel(), solver.group.ravel()
        person = simulator.starts.person[start]
        time, length = simulator.time[person], simulator.length[person]
        traits = {name: trait[person] for name, trait in simulator.traits.items()}
        self._weight = by.population.weights.to_numpy()[person]

        cohort = combine(state, time * bool(dated))
        keys = [group, by.paths[person], length, time * bool(by.period)]
        if model.outcomes or dated:  # These may read covariates that the solver does not.
            keys += traits.values()
        lanes = cohort * len(cohort) + combine(*keys)
        _, example, self._lane = np.unique(lanes, return_index=True, return_inverse=True)
        leader = first_of_each(cohort)
        cohorts = Cohorts(
            steps=pd.Series(length).groupby(cohort).max().to_numpy(),
            lane_cohort=cohort[example],
            lane_group=group[example],
            lane_traits={
                name: own[example] for name, own in (traits | {"type": type_index}).items()
            },
            forced={HEARS: dated.announced - 1 - time[leader]} if dated else {},
        )
        requests, origins = Requests(solver), (np.arange(len(leader)), state[leader])
        self._flow = flow = Flow(requests, cohorts, *origins, MOST_EXACT_ARCS, ends_on_choice=True)

        # Each decision in each lane is a row, for as long as the lane's members are followed.
        node, lane, place = flow.lanes(flow.decisions)
        followed = flow.decisions.step[node] < length[example[lane]]
        made, member = flow.decisions[node[followed]], example[lane[followed]]
        self._place = place[followed]
        columns = {name: column[followed] for name, column in flow.columns(flow.decisions).items()}
        self._lay_out_outcomes(requests, columns, Situations(made.state, group[member]))
        rows = pd.DataFrame(model.with_names(columns))
        rows["id"] = by.population.weights.index[person[member]]
        rows[model.time] = time[member] + made.step
        rows[model.choice] = np.array(model.choice_codes)[made.choice]
        rows = dated.shown(rows) if dated else rows
        self._averages = Averages(model, rows, by.cells(rows))
        self._choices = solver.likelihood(requests.joined())
        shapes = shapes_of(model.all_parameters) | {"[initial]": (len(example),)}
        self._function = interpret_named(shapes, self._build)

    def _lay_out_outcomes(self, requests: Requests, columns: Columns, at: Situations) -> None:
        model = self._model
        self._laws, self._asked, self._seen = {}, {}, {}
        for name, outcome in model.outcomes.items():
            self._laws[name] = law = OutcomeLaw(model, name, columns, at)
            self._seen[name] = model.among(outcome.when or model.choices)[columns["choice"]]
            if law.asks_at:
                self._asked[name] = ChoiceProbabilities(requests, law.asks_at)

    def _build(self, inputs: Tensors) -> list[TensorVariable]:
        params = {name: inputs[name] for name in self._model.all_parameters}
        log_probs = self._choices.log_prob(params)
        sure = {HEARS: pt.constant(1.0, dtype="float64")} if HEARS in params else {}
        masses = self._flow.masses(params | sure, log_probs, inputs["[initial]"])
        results = [gather(masses, self._place)]
        for name, law in self._laws.items():
            probabilities = self._asked[name](log_probs) if name in self._asked else None
            results.append(law.expectation(*law.moments(params, probabilities)))
        return results

    def __call__(self, values: Values, starting: np.ndarray) -> pd.DataFrame:
        initial = np.bincount(self._lane, starting.ravel() * self._weight)
        mass, *means = self._function(values | {"[initial]": initial})
        outcomes = {
            name: np.where(self._seen[name], mean, np.nan) for name, mean in zip(self._laws, means)
        }
        return self._averages(mass, outcomes, group_weights(self._by))
