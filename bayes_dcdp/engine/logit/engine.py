"""A declared model laid out for the solver, for a given set of people."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine import dependence
from bayes_dcdp.engine.dependence import Dependence
from bayes_dcdp.engine.logit.groups import group_people
from bayes_dcdp.engine.logit.joint_space import StateSpace, combine, first_of_each
from bayes_dcdp.engine.logit.layout import Layout
from bayes_dcdp.engine.logit.tables import Tables
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.dynamic_logit import FINITE_HORIZON, INFINITE_HORIZON, NESTED
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.solvers.finite_horizon import AHEAD, END_CELL, FIRST_CELL, STATES, read_cells
from bayes_dcdp.solvers.lanes import WIDTH

MAX_VALUES = 250_000_000  # States × groups; 2 GB for each chain that runs.


class Engine:
    """People who share covariates share a group, and each type of them is a further group.

    Attributes:
        group: [types, people].
        menus: [states, patterns of arriving offers] the open choices, as bit masks.
        arrays: The solver's index arrays: states, menus, nodes, edges and any nests.
        spans: What each tile of eight groups can reach; see `solvers.finite_horizon`.
    """

    def __init__(self, model: Declaration, people: pd.DataFrame, digits: np.ndarray) -> None:
        self.model, self.people = model, people
        self.traits = model.traits(people)
        uses = Dependence(model, self.traits)
        uses.shocks |= set(model.processes)
        self.space = space = StateSpace(model, people[model.time].to_numpy(), digits, self.traits)
        self._groups = groups = group_people(space, self.traits, uses.covariates)
        self.group, self.group_count = groups.of, int(groups.in_use.sum())
        self.tables = tables = Tables(Layout(space, uses, groups.traits, groups.regime))
        node, nodes, edges = self._nodes()
        self.menus = self._open_choices()
        first_menu, menus = self._menu_rows()
        rows = [tables.group_utility.row, tables.state_utility.row, first_menu[:-1], first_menu[1:]]
        plain = space.feasible.all(axis=1) & (tables.chances.offer_row == 0)
        arrays = [np.column_stack([*rows, plain, node]), menus, nodes, edges]
        self.op = INFINITE_HORIZON if space.stationary else FINITE_HORIZON
        if model.nests:
            self.op, bits = NESTED, 1 << np.arange(len(model.utility))
            arrays.append(np.bincount(model.nest_of, bits, len(model.nests) + 1))
        self.arrays = [array.astype(np.int32) for array in arrays]
        self.spans = self._spans(node)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Choices with the same prospects share a node, whose value is computed once."""
        space = self.space
        state, choice = np.nonzero(space.feasible)
        target = space.target[state, choice]
        sure = (target == target[:, :1]).all(axis=1)
        row = np.where(sure, 0, self.tables.chances.shock_row[state, choice])
        key = combine(space.block[state], row, *target.T)
        node = np.full(space.feasible.shape, -1)
        node[state, choice] = key
        first = first_of_each(key)
        target, row, draw = target[first], row[first, None], np.arange(target.shape[1])
        used = (target >= 0) & np.where(sure[first, None], draw == 0, space.expected(state[first]))
        local = target[used] - space.start[space.block[target[used]]]
        edges = np.column_stack([local, (row + draw)[used]])
        # A last node without edges is what a period without states points to.
        return node, np.cumsum(np.r_[0, used.sum(axis=1), 0]), edges

    def _open_choices(self) -> np.ndarray:
        model, arrivals = self.model, self.tables.chances.arrivals
        bits = 1 << np.arange(len(model.utility))
        masks = np.repeat((self.space.feasible @ bits)[:, None], len(arrivals), axis=1)
        for i, offer in enumerate(model.offers):
            withheld = self.space.needs[:, i, None] & (arrivals[:, i] == 0)
            masks[withheld] &= ~sum({1 << model.index_of(choice) for choice in offer.choices})
        stuck = np.flatnonzero((masks == 0).any(axis=1))
        if len(stuck):
            raise InputError(
                f"Without an offer no choice is feasible in the state "
                f"({self.space.describe(stuck[0])}). Leave one open that needs no offer."
            )
        return masks

    def _menu_rows(self) -> tuple[np.ndarray, np.ndarray]:
        pattern, row = np.arange(self.menus.shape[1]), self.tables.chances.offer_row[:, None]
        used = (row > 0) | (pattern == 0)
        menus = np.column_stack([self.menus[used], (row + pattern)[used]])
        return np.r_[0, np.cumsum(used.sum(axis=1))], menus

    def _spans(self, node: np.ndarray) -> np.ndarray:
        space, periods, entry = self.space, len(self.space.times), self.space.entries
        block = self._groups.regime[::WIDTH, None] * periods + np.arange(periods)
        start = space.start[block]
        # One past the last state, and the last node, that each tile needs in each period.
        state_end = space.start[block + 1] if space.stationary else start.copy()
        np.maximum.at(state_end, (self.group // WIDTH, space.period[entry]), entry + 1)
        node_end = np.r_[0, np.maximum.accumulate(node.max(axis=1) + 1)]
        target_end = np.r_[0, np.maximum.accumulate(space.target.max(axis=(1, 2)) + 1)]
        for t in range(1, periods):
            state_end[:, t] = np.maximum(state_end[:, t], target_end[state_end[:, t - 1]])
        states, first_node = state_end - start, node_end[start]
        nodes = node_end[state_end] - first_node
        size = int(states.sum()) * WIDTH
        if size > MAX_VALUES:
            raise InputError(
                f"The model is too large: {len(space):,} states and {self.group_count:,} groups "
                f"of people need {size * 8 / 1e9:.1f} GB a chain, against a limit of "
                f"{MAX_VALUES * 8 / 1e9:.0f} GB. Round continuous covariates to merge groups."
            )
        here = (np.cumsum(states) - states.ravel()).reshape(states.shape)
        ahead = here if space.stationary else here + states
        in_use = self._groups.in_use[:, None]
        columns = [start, states, np.where(nodes > 0, first_node, node_end[-1]), nodes, here, ahead]
        return np.stack(np.broadcast_arrays(*columns, 0, 0, in_use), axis=-1).astype(np.int32)

    def solved_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a state and a group that is solved for it."""
        state, group = np.meshgrid(np.arange(len(self.space)), np.unique(self.group), indexing="ij")
        span = self.spans[group // WIDTH, self.space.period[state]]
        solved = (span[..., 0] <= state) & (state < span[..., 0] + span[..., STATES])
        return state[solved], group[solved]

    def _cells(self, state: np.ndarray, group: np.ndarray, choice: np.ndarray) -> np.ndarray:
        ahead = self.spans[group // WIDTH, self.space.period[state], AHEAD]
        return np.column_stack([state, group, choice, ahead]).astype(np.int32)

    def log_probabilities(self, tables: list[Any], *requests: np.ndarray) -> list[Any]:
        """Symbolic log-probabilities for arrays whose first axis is (state, group, choice)."""
        state, group, choice = np.concatenate([cells.reshape(3, -1) for cells in requests], axis=1)
        block = group // WIDTH * len(self.space.times) + self.space.period[state]
        key = ((block * len(self.space) + state) * WIDTH + group % WIDTH) * 32 + choice
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        cells = self._cells(state[first], group[first], choice[first])
        spans = self.spans.copy()
        bounds = np.searchsorted(block[first], np.arange(spans[..., 0].size + 1))
        spans[..., FIRST_CELL].flat, spans[..., END_CELL].flat = bounds[:-1], bounds[1:]
        found = pt.specify_shape(self.op.result(*tables, *self.arrays, spans, cells), len(cells))
        parts = np.split(inverse, np.cumsum([request[0].size for request in requests]))
        return [found[at.reshape(request.shape[1:])] for at, request in zip(parts, requests)]

    @cached_property
    def evaluate_tables(self) -> Callable[[Values], list[np.ndarray]]:
        function = interpret_named(shapes_of(self.model.all_parameters), self.tables.build)

        def evaluate(values: Values) -> list[np.ndarray]:
            try:
                return function(values)
            except IndexError as error:
                raise dependence.failure(error) from error

        return evaluate

    def checked_tables(self, values: Values) -> list[np.ndarray]:
        self.model.check_values(values)
        tables = self.evaluate_tables(values)
        self.tables.validate(tables)
        return tables

    def solve_values(self, tables: list[np.ndarray]) -> np.ndarray:
        _, values = self.op.forward(*tables, *self.arrays, self.spans, np.empty((0, 4)))
        if np.isnan(values).any():
            raise InputError("The model has no stable solution at these parameter values.")
        return values

    def read(
        self, tables: list[np.ndarray], values: np.ndarray, state: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Choice probabilities as [states, choices], for a model without nests."""
        row, choice = np.nonzero(self.space.feasible[state])
        cells = self._cells(state[row], group[row], choice)
        found = np.zeros((len(state), len(self.model.utility)))
        found[row, choice] = np.exp(read_cells(*tables, *self.arrays, values, cells)[0])
        return found

    def solve(self, tables: list[np.ndarray]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """`read` as a function of states and groups."""
        return partial(self.read, tables, self.solve_values(tables))

    def report_matrix(self, params: Tensors) -> Any:
        """P(reported choice | true choice), with true choices as rows."""
        count = len(self.model.utility)
        if self.model.misclassification is True:
            rate, identity = params["misclassification"], np.eye(count)
            return identity * (1 - rate) + (1 - identity) * rate / (count - 1)
        p = namespace.Namespace("parameter", params)
        rows = namespace.call("misclassification", self.model.misclassification, p)
        if isinstance(rows, list | tuple):
            rows = pt.stack(
                [pt.stack(row) if isinstance(row, list | tuple) else row for row in rows]
            )
        matrix = pt.as_tensor_variable(rows).astype("float64")
        if matrix.ndim != 2 or any(size not in (None, count) for size in matrix.type.shape):
            raise InputError(f"misclassification must give a {count} by {count} matrix.")
        return pt.specify_shape(matrix, (count, count))
