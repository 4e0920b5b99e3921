"""The copies of each person that are solved: one for each type and interpolation node."""

import itertools

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.filtering.origins import Origins
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.engine.solvers import solver_for


class Units:
    """A *unit* is followed through one graph of states, which all of its *copies* share.

    Usually a unit is a person, and her copies are her types and nodes. If the rules treat the types
    differently they have different states, and each type of each person is a unit.

    Attributes:
        person: [units].
        type, group: [copies, units].
        origin, origin_unit, origin_state: Each origin of each unit, sorted by unit.
        interpolates: Whether anyone's log-likelihood is interpolated between nodes.
    """

    def __init__(self, model: Declaration, origins: Origins, rows: pd.DataFrame) -> None:
        """`rows` are all that the solver will be asked about."""
        self.model, self.origins = model, origins
        copies, self._node_weights = _at_nodes(model, origins.people)
        self.interpolates = bool(np.ptp(self._node_weights) > 0)
        people = [copy.iloc[origins.person].assign(**{model.time: origins.time}) for copy in copies]
        positions = np.tile(origins.positions, (len(copies), 1))
        self.entrants = Entrants.of(model, pd.concat(people, ignore_index=True), positions, rows)
        self.solver = solver_for(model, self.entrants)

        types, count, origin_count = model.type_count, len(origins.people), len(origins.person)
        self._shape = (types, len(copies), count)
        entries = self.solver.space.entries[:, :origin_count]
        self._types_apart = bool((entries != entries[0]).any())
        graphs = types if self._types_apart else 1
        self.person = np.tile(np.arange(count), graphs)
        graph, self.origin = np.divmod(np.arange(graphs * origin_count), origin_count)
        self.origin_unit = graph * count + origins.person[self.origin]
        self.origin_state = entries[graph, self.origin]
        type_index, node, person = map(self._by_copy, np.indices(self._shape))
        self.type = type_index if self._types_apart else type_index[:, :1]
        self.entrant = node * origin_count + origins.first[person]
        self.group = self.solver.group[type_index, self.entrant]

    def _by_copy(self, by_type: np.ndarray) -> np.ndarray:
        """From [types, nodes, people] to [copies, units]."""
        if self._types_apart:
            return by_type.transpose(1, 0, 2).reshape(self._shape[1], -1)
        return by_type.reshape(-1, self._shape[2])

    def type_of(self, unit: np.ndarray) -> np.ndarray:
        """An array that broadcasts to [copies, these units]."""
        return self.type[:, unit] if self._types_apart else self.type

    def by_type(self, by_copy: TensorVariable) -> TensorVariable:
        """From log-likelihoods as [copies, units] to [types, people], interpolating over nodes."""
        types, nodes, count = self._shape
        if nodes == 1:
            return by_copy.reshape((types, count)) if self._types_apart else by_copy
        if self._types_apart:
            by_node = by_copy.reshape((nodes, types, count)).transpose(1, 0, 2)
        else:
            by_node = by_copy.reshape(self._shape)
        return (by_node * self._node_weights).sum(axis=1)


def _at_nodes(model: Declaration, people: pd.DataFrame) -> tuple[list[pd.DataFrame], np.ndarray]:
    """The people at every combination of nodes, and each combination's weight as [nodes, people]."""
    names = list(model.interpolated)
    others = [people[name] for name in model.person_columns if name not in names]
    alike = list(people.groupby(others or np.zeros(len(people))).indices.values()) if names else []
    axes = [
        zip(*_chebyshev(people[name].to_numpy(float), alike, count))
        for name, count in model.interpolated.items()
    ]
    copies, weights = [], []
    for corner in itertools.product(*axes):
        copies.append(people.assign(**{name: level for name, (level, _) in zip(names, corner)}))
        weights.append(np.prod([np.ones(len(people)), *(weight for _, weight in corner)], axis=0))
    return copies, np.array(weights)


def _chebyshev(
    own: np.ndarray, alike: list[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and polynomial interpolation weights for one covariate, both [count, people].

    People who are `alike` in the other covariates share Chebyshev nodes over their own range. If
    they have no more than `count` distinct values, each keeps her own, exactly.
    """
    nodes, weights = np.tile(own, (count, 1)), np.full((count, len(own)), 1 / count)
    unit_nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    at_nodes = np.polynomial.chebyshev.chebvander(unit_nodes, count - 1)
    for rows in alike:
        if len(np.unique(own[rows])) > count:
            middle, half = (own[rows].max() + own[rows].min()) / 2, np.ptp(own[rows]) / 2
            nodes[:, rows] = (middle + half * unit_nodes)[:, None]
            at_own = np.polynomial.chebyshev.chebvander((own[rows] - middle) / half, count - 1)
            weights[:, rows] = np.linalg.solve(at_nodes.T, at_own.T)
    return nodes, weights
