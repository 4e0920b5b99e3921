"""The states and groups of some women, laid out for the kernels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_dcdp.core.parameters import Values, shapes_of
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.solver import Entrants, Situations
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.models.welfare.anchors import choose_anchors
from bayes_dcdp.models.welfare.tables import Payoff, Primitives, Tables
from bayes_dcdp.models.welfare.women import TRAITS
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.normal import hermite, legendre

MOST_EXACT_GROUPS = 24


class Quadrature(NamedTuple):
    wage: int  # Gauss–Hermite nodes in the recursion.
    arc: int  # Gauss–Legendre nodes of the bivariate normal there.
    choice: int  # Gauss–Hermite nodes of a choice's probability.
    interpolates: bool = False  # Whether many groups are read off a few anchors.


class Recursion:
    """Women of one type who share their covariates are a group.

    Attributes:
        group: [types, entrants].
        anchors, weights: [groups, k]. A group's continuation values are a weighted sum of those of
            k groups that are solved; without interpolation, they are its own.
        targets: [states, 3, draws] the next state after each choice and draw.
    """

    def __init__(
        self, model: Declaration, entrants: Entrants, log_wage: Payoff, quadrature: Quadrature
    ) -> None:
        self.model, self.quadrature = model, quadrature
        traits, types = model.traits(entrants.people), np.arange(model.type_count)
        age = entrants.people[model.time].to_numpy()
        self.space = space = StateSpace(model, age, entrants.positions, traits)
        covariates = np.column_stack([*traits.values()])
        distinct, alike = np.unique(covariates, axis=0, return_inverse=True)
        count = len(distinct)
        self.group = types[:, None] * count + alike
        groups = dict(zip(traits, np.tile(distinct.T, len(types)))) | {"type": types.repeat(count)}
        self.tables = Tables(model, space, log_wage, groups)

        many = count > MOST_EXACT_GROUPS and list(traits) == TRAITS
        self.interpolates = quadrature.interpolates and many
        chosen, weights = np.arange(count), np.ones((count, 1))
        if self.interpolates:
            chosen, weights = choose_anchors(distinct)
        solved = (types[:, None] * count + chosen).ravel()
        # Either one row of anchors serves all the groups of a type, or each has a row of one.
        anchors = np.arange(len(solved), dtype=np.int32).reshape(-1, weights.shape[1])
        self.anchors = anchors.repeat(count if self.interpolates else 1, axis=0)
        self.weights = np.tile(weights, (len(types), 1))
        self._solved_entry = self.tables.entry[:, solved[lanes.padded(len(solved))]]
        # A choice that is closed is never made, so it may lead wherever work does.
        self.targets = np.where(space.moving[..., None], space.target, space.target[:, 1:2])

    def check_size(self, most: int) -> None:
        size = len(self.space) * self._solved_entry.shape[1]
        check_size(size, most, "states × groups of benefits and schooling", "Round the benefits.")

    def entries(self, at: Situations) -> np.ndarray:
        """[3, situations]: the places of their payoffs."""
        return self.tables.entry[self.tables.row[at.state].T, at.group]

    def arguments(self, primitives: Primitives[Any], at: Situations) -> tuple[Any, ...]:
        """Those of `solve_welfare`, for the gaps in these situations."""
        return (
            primitives.payoffs[self._solved_entry],
            primitives.draws,
            primitives.rates,
            primitives.shocks,
            hermite(self.quadrature.wage),
            legendre(self.quadrature.arc),
            self.tables.row,
            self.targets.reshape(3 * len(self.space), -1),
            np.column_stack([at.state, at.group]).astype(np.int32),
            self.anchors,
            self.weights,
        )

    @cached_property
    def evaluate(self) -> Callable[[Values], list[np.ndarray]]:
        """From the parameters' values to the fields of `Primitives`."""
        return interpret_named(shapes_of(self.model.all_parameters), self.tables.build)
