"""The probabilities of shocks, of exogenous moves and of offers, as one table."""

import itertools
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine import dependence
from bayes_dcdp.engine.logit.layout import Layout, Places
from bayes_dcdp.engine.state_space import combine
from bayes_dcdp.errors import InputError


class Chances:
    """The rows are: ones; then each shock row's draws; then each offer row's arrivals.

    Attributes:
        shock_row: [states, choices] the row of the first draw, or 0 where nothing is drawn.
        offer_row: [states] the row of the first pattern of arrivals, or 0 if no offer is needed.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.space, self.model = layout, layout.space, layout.model
        space, uses = layout.space, layout.uses
        random = bool(self.model.shocks or self.model.processes)
        state, choice = np.nonzero(space.moving & random)
        row = layout.rows(uses.shocks, state)
        if "choice" in uses.shocks:
            row = combine(row, choice)
        self._shocks = layout.places(uses.shocks, row.max(initial=-1) + 1, row, state, choice)
        self.shock_row = np.zeros(space.feasible.shape, dtype=np.int64)
        self.shock_row[state, choice] = 1 + row * len(space.draws)
        self._first_offer = 1 + len(self._shocks) * len(space.draws)

        self.arrivals = np.array(list(itertools.product([1, 0], repeat=len(self.model.offers))))
        waiting = np.flatnonzero(space.needs.any(axis=1))
        row = layout.rows(uses.offers, waiting)
        self._offers = layout.places(uses.offers, row.max(initial=-1) + 1, row, waiting)
        self.offer_row = np.zeros(len(space), dtype=np.int64)
        self.offer_row[waiting] = self._first_offer + row * len(self.arrivals)
        self.count = self._first_offer + len(self._offers) * len(self.arrivals)

    def _stacked(self, probabilities: list[Any], at: Places) -> Any:
        zeros = np.zeros((len(at), self.layout.width))
        return pt.stack([zeros + probability for probability in probabilities], axis=1)

    def _joint(self, marginals: list[Any], rows: int) -> Any:
        """From independent [rows, values, groups or 1] to [rows × combinations, groups]."""
        joint, width = marginals[0], self.layout.width
        if joint.type.shape[-1] != width:
            joint = joint + np.zeros(width)
        for marginal in marginals[1:]:
            joint = (joint[:, :, None] * marginal[:, None]).reshape((rows, -1, width))
        return joint.reshape((-1, width))

    def _draws(self, params: Tensors, densities_apart: bool) -> Any:
        model, at = self.model, self._shocks
        x, p = self.layout.arguments(params, at)
        marginals = [
            self._stacked(dependence.shock_probabilities(model, name, x, p), at)
            for name in model.shocks
        ]
        digits = self.space.digits(at.state)
        for name, process in model.processes.items():
            now = digits[..., list(model.states).index(name)]
            matrix = process.transitions(name, params)
            if densities_apart and process.continuous:
                matrix = pt.constant(np.ones(process.support.shape))
            marginal = pt.specify_shape(matrix[now], (*now.shape, len(process.grid)))
            marginals.append(marginal.transpose(0, 2, 1))
        return self._joint(marginals, len(at))

    def _arrivals(self, params: Tensors) -> Any:
        x, p = self.layout.arguments(params, self._offers)
        offers = range(len(self.model.offers))
        chances = [dependence.offer_probability(self.model, i, x, p) for i in offers]
        marginals = [self._stacked([chance, 1 - chance], self._offers) for chance in chances]
        return self._joint(marginals, len(self._offers))

    def build(self, params: Tensors, densities_apart: bool = False) -> Any:
        """[rows, groups]; `densities_apart` leaves out the moves of continuous processes."""
        parts = [pt.constant(np.ones((1, self.layout.width)))]
        if len(self._shocks):
            parts.append(self._draws(params, densities_apart))
        if len(self._offers):
            parts.append(self._arrivals(params))
        return pt.specify_shape(pt.concatenate(parts), (self.count, self.layout.width))

    def validate(self, table: np.ndarray) -> None:
        for kind, block, at, count in [
            ("shocks", table[1 : self._first_offer], self._shocks, len(self.space.draws)),
            ("offers", table[self._first_offer :], self._offers, len(self.arrivals)),
        ]:
            block = block.reshape(-1, count, self.layout.width)
            sums = block.sum(axis=1)
            sound = (np.abs(sums - 1) < 1e-6) & (
                (block >= 0).all(axis=1) | bool(self.model.continuous)
            )
            for row, group in np.argwhere(~sound)[:1]:
                raise InputError(
                    f"In the state ({self.layout.where(at, row, group)}) the probabilities of the "
                    f"{kind} are {np.round(block[row, :20, group], 4).tolist()}, summing to "
                    f"{sums[row, group]:.6g}. They must be non-negative and sum to 1."
                )
