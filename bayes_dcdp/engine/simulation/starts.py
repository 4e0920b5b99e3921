"""Where simulated people begin, and the probability of each type and state given what is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.filtering.entry import Entry
from bayes_dcdp.engine.filtering.origins import find_origins
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.laws.cells import Requests
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.panels.people import UNSEEN, check_people
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named


@dataclass(frozen=True)
class Starts:
    """A person has one *start* for each state that she may be in.

    Attributes:
        model: The one whose grids the positions refer to.
        people: A checked row for each person, in the order of their ids.
        person: [starts], in order.
        positions: [starts, states].
        probabilities: From values to [types, starts], which sum to 1 for each person.
    """

    model: Declaration
    people: pd.DataFrame
    person: np.ndarray
    positions: np.ndarray
    probabilities: Callable[[Values], np.ndarray]

    def moved_to(self, model: Declaration, people: pd.DataFrame) -> "Starts":
        """The same people, with the same types, as a changed model and a changed table have them."""
        table, seen = check_people(model, people)
        positions = seen[self.person]
        for i, (name, state) in enumerate(model.states.items()):
            unseen = positions[:, i] == UNSEEN
            if not unseen.any():
                continue
            if name in self.model.states:
                position = self.positions[unseen, self.model.place_of(name)]
                old = np.array(self.model.states[name].values)[position]
                if name in model.continuous:
                    positions[unseen, i] = model.continuous[name].nearest(old)
                else:
                    positions[unseen, i] = pd.Index(state.values).get_indexer(old)
            elif len(state.origins) == 1:
                positions[unseen, i] = state.origins[0]
            if (positions[:, i] == UNSEEN).any():
                raise InputError(
                    f"Under the policy some {model.noun.many} have no value of {name!r}. Give it one start."
                )
        return Starts(model, table.finish(), self.person, positions, self.probabilities)


def starts_of(model: Declaration, people: pd.DataFrame) -> Starts:
    """From a user's table with a row for each person."""
    return starts_at_first_rows(model, *check_people(model, people))


def starts_at_first_rows(
    model: Declaration, table: Checker, seen: np.ndarray, began: np.ndarray | None = None
) -> Starts:
    """Given each person's covariates and the states that her first row shows."""
    origins = find_origins(model, table, seen, began)
    people, types = origins.people, np.arange(model.type_count)[:, None]

    def shares(params: Tensors, person: np.ndarray, type_index: np.ndarray) -> TensorVariable:
        logs = model.heterogeneity.log_shares(params, origins.type_covariates(model))
        return pt.exp(logs + np.zeros((model.type_count, len(people))))[type_index, person]

    if not origins.traced.any():
        weight = partial(shares, person=origins.person, type_index=types)
        return weighed(model, people, origins.person, origins.positions, types, weight)
    units = Units(model.without_interpolation(), origins, people)
    requests = Requests(units.solver)
    entry = Entry(units, requests, table)
    choices = units.solver.likelihood(requests.joined()) if requests else None
    person, type_index = units.person[entry.unit], units.type_of(entry.unit)

    def reached(params: Tensors) -> TensorVariable:
        mass = entry.mass(params, choices.log_prob(params) if choices else {})
        return mass * shares(params, person, type_index)

    positions = units.solver.space.positions(entry.state)
    return weighed(model, people, person, positions, type_index, reached)


def weighed(
    model: Declaration,
    people: pd.DataFrame,
    person: np.ndarray,
    positions: np.ndarray,
    type_index: np.ndarray,
    weight: Callable[[Tensors], TensorVariable],
) -> Starts:
    """From candidates, which may repeat, and their weights on any scale as [copies, candidates]."""
    order = np.argsort(person, kind="stable")
    start = combine(person[order], *positions[order].T)
    example = order[first_of_each(start)]
    start = start[np.argsort(order)]
    function = interpret_named(shapes_of(model.all_parameters), lambda params: [weight(params)])

    def probabilities(values: Values) -> np.ndarray:
        table = np.zeros((model.type_count, len(example)))
        np.add.at(table, (type_index, start), function(values)[0])
        return table / np.bincount(person[example], table.sum(axis=0))[person[example]]

    return Starts(model, people, person[example], positions[example], probabilities)
