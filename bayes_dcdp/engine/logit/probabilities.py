"""The probabilities of what follows a choice, and of offers, as the solver's tables."""

import math
from abc import ABC, abstractmethod

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.dependence import Uses
from bayes_dcdp.engine.functions import (
    offer_probability,
    shock_distribution,
    survival,
)
from bayes_dcdp.engine.logit.layout import Layout
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.logit.arrays import SURE

_SURVIVAL = "survival"


class _Joint(ABC):
    """The joint distribution of some independent draws, wherever they are made.

    The table begins with a row of ones. Then each distinct place has a row for each outcome. It
    has a column for each group only if the probabilities depend on the person.

    Attributes:
        row: The row of the first outcome, or `SURE` where nothing is drawn.
        draws: How many there are, or 0 if they are made nowhere.
    """

    def __init__(self, layout: Layout, uses: Uses, drawn: np.ndarray, sizes: dict[str, int]):
        """`drawn` is [states] or [states, choices]; `sizes` counts each named draw's outcomes."""
        self.layout, self.model, self._sizes = layout, layout.model, sizes
        self.outcomes = math.prod(sizes.values())
        state, *choice = np.nonzero(drawn & bool(sizes))
        place = layout.rows(uses, state)
        if "choice" in uses:
            place = combine(place, *choice)
        self._places = layout.places(uses, place.max(initial=-1) + 1, place, state, *choice)
        self.draws = len(sizes) if len(state) else 0
        self.row = np.full(drawn.shape, SURE)
        self.row[state, *choice] = 1 + place * self.outcomes
        self._columns = layout.width if uses & layout.uses.personal else 1
        self.shape = (1 + len(self._places) * self.outcomes, max(self._columns, WIDTH))

    @abstractmethod
    def _distributions(self, x: Namespace, p: Namespace) -> list[TensorVariable]:
        """[..., outcomes] for each draw."""

    def marginals(self, params: Tensors) -> list[TensorVariable]:
        """[places, outcomes, columns] for each draw."""
        if not self.draws:
            return []
        given = self._distributions(*self.layout.arguments(params, self._places))
        return [
            pt.atleast_3d(marginal).transpose(0, 2, 1)
            + np.zeros((len(self._places), size, self._columns))
            for marginal, size in zip(given, self._sizes.values(), strict=True)
        ]

    def build(self, params: Tensors) -> TensorVariable:
        if not self.draws:
            return pt.constant(np.ones(self.shape))
        joint, *others = self.marginals(params)
        for marginal in others:
            joint = joint[:, :, None] * marginal[:, None]
            joint = joint.reshape((len(self._places), -1, self._columns))
        table = pt.concatenate([np.ones((1, self._columns)), joint.reshape((-1, self._columns))])
        table = pt.specify_shape(table, (self.shape[0], self._columns))
        return table + np.zeros(WIDTH) if self._columns == 1 else table

    def validate(self, marginals: list[np.ndarray]) -> None:
        for name, marginal in zip(self._sizes, marginals):
            sums = marginal.sum(axis=1)
            sound = (marginal >= 0).all(axis=1) & ((np.abs(sums - 1) < 1e-6) | (name == _SURVIVAL))
            for place, group in np.argwhere(~sound)[:1]:
                fault = (
                    f"the probabilities of {name} are "
                    f"{np.round(marginal[place, :20, group], 4).tolist()}, summing to "
                    f"{sums[place, group]:.6g}. They must be non-negative and sum to 1."
                )
                if name == _SURVIVAL:
                    fault = "survival is not between 0 and 1, as a probability must be."
                where = self.layout.where(self._places, place, group)
                raise InputError(f"In the state ({where}) {fault}")


class Transitions(_Joint):
    """P(alive next period, and a draw of the shocks). `row` is [states, choices]."""

    def __init__(self, layout: Layout) -> None:
        model, uses = layout.model, layout.uses
        sizes = {repr(name): len(shock.values) for name, shock in model.shocks.items()}
        self.mortal = model.survival not in (None, 1)
        if self.mortal:
            sizes[_SURVIVAL] = 1
        super().__init__(layout, uses.shocks | uses.survival, layout.space.moving, sizes)

    def _distributions(self, x: Namespace, p: Namespace) -> list[TensorVariable]:
        model = self.model
        shocks = [shock_distribution(model, name, x, p) for name in model.shocks]
        if not self.mortal:
            return shocks
        alive = survival(model, x, p)[..., None]
        return [*shocks, pt.switch((alive < 0) | (alive > 1), np.nan, alive)]


class Arrivals(_Joint):
    """P(which offers arrive). `row` is [states]."""

    def __init__(self, layout: Layout) -> None:
        offers = len(layout.model.offers)
        sizes = {f"offer {i + 1} and of its absence": 2 for i in range(offers)}

        super().__init__(layout, layout.uses.offers, layout.space.needs.any(axis=1), sizes)

    def _distributions(self, x: Namespace, p: Namespace) -> list[TensorVariable]:
        offers = range(len(self.model.offers))
        arrives = [offer_probability(self.model, i, x, p) for i in offers]
        return [pt.stack([probability, 1 - probability], axis=-1) for probability in arrives]
