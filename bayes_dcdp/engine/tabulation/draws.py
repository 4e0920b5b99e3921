"""The joint probabilities of what follows a choice, or of the offers that come before it."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine import functions
from bayes_dcdp.engine.functions import Evaluator, Function, Reads
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.states import States
from bayes_dcdp.engine.tabulation.groups import Groups
from bayes_dcdp.engine.tabulation.rows import Rows
from bayes_dcdp.errors import InputError

_SURVIVAL = "survival"  # Its one outcome is to stay alive.


class Draw(NamedTuple):
    what: str
    outcomes: int
    probabilities: Function  # [..., outcomes]

    def of_first(self, x: Namespace, p: Namespace) -> TensorVariable:
        return self.probabilities(x, p)[..., 0]


class Draws:
    """Independent draws that are made together. In a joint outcome the last moves fastest."""

    def __init__(self, model: Declaration, each: list[Draw], sample: Columns) -> None:
        self.each, self.outcomes = each, math.prod(draw.outcomes for draw in each)
        reads = [functions.probe(model, draw.what, draw.of_first, sample) for draw in each]
        self.reads: Reads = frozenset().union(*reads)


def after_choices(model: Declaration, sample: Columns) -> Draws:
    """Staying alive, and each draw of the shocks. `sample` has every variable at one place."""

    def alive(x: Namespace, p: Namespace) -> TensorVariable:
        probability = functions.survival(model, x, p)[..., None]
        return pt.switch((probability < 0) | (probability > 1), np.nan, probability)

    each = []
    for name, shock in model.shocks.items():
        distribution = partial(functions.shock_distribution, model, name)
        each.append(Draw(f"the probabilities of {name!r}", len(shock.values), distribution))
    if model.is_mortal:
        each.append(Draw(_SURVIVAL, 1, alive))
    return Draws(model, each, {**sample, "choice": np.zeros((1, 1), dtype=int)})


def offers(model: Declaration, sample: Columns) -> Draws:
    """Each offer arrives or does not, so in the first joint outcome all of them do."""

    def distribution(index: int, x: Namespace, p: Namespace) -> TensorVariable:
        arrives = functions.offer_probability(model, index, x, p)
        return pt.stack([arrives, 1 - arrives], axis=-1)

    each = [
        Draw(f"the probabilities of offer {i + 1} and of its absence", 2, partial(distribution, i))
        for i in range(len(model.offers))
    ]
    return Draws(model, each, sample)


class DrawTable:
    """Each of its `Rows` has an entry for each joint outcome.

    Attributes:
        first: In the shape of `drawn`, the entry of the first outcome, or -1 if nothing is drawn.
        shape: [entries, groups or 1].
    """

    def __init__(
        self, draws: Draws, space: States, groups: Groups, state: np.ndarray, drawn: np.ndarray
    ) -> None:
        """`drawn` is [states] or [states, choices]: where among these states the draws are made."""
        self._model, self._draws = space.model, draws
        place, *choice = np.nonzero(drawn & bool(draws.each))
        self._rows = rows = Rows.at(space, groups, draws.reads, state[place], *choice)
        self.first = np.full(drawn.shape, -1)
        self.first[place, *choice] = rows.of_place * draws.outcomes
        self.shape = rows.count * draws.outcomes, rows.width
        self._evaluate = Evaluator(self._model, lambda params: [self._marginals(params)])

    def _marginals(self, params: Tensors) -> list[TensorVariable]:
        """[rows, outcomes, groups or 1] for each draw."""
        rows = self._rows
        x, p = functions.arguments(self._model, params, rows.columns())
        return [
            pt.atleast_3d(draw.probabilities(x, p)).transpose(0, 2, 1)
            + np.zeros((rows.count, draw.outcomes, rows.width))
            for draw in self._draws.each
        ]

    def build(self, params: Tensors) -> TensorVariable:
        if not self._rows.count:
            return pt.constant(np.zeros(self.shape))
        joint, *others = self._marginals(params)
        for marginal in others:
            joint = joint[:, :, None] * marginal[:, None]
            joint = joint.reshape((self._rows.count, -1, self._rows.width))
        return joint.reshape(self.shape)

    def validate(self, values: Values) -> None:
        """Each draw by itself, since their product could hide a fault."""
        marginals = self._evaluate(values)[0] if self._rows.count else []
        for draw, marginal in zip(self._draws.each, marginals):
            sums = marginal.sum(axis=1)
            sums_to_1 = (np.abs(sums - 1) < 1e-6) | (draw.what == _SURVIVAL)
            for row, group in np.argwhere(~((marginal >= 0).all(axis=1) & sums_to_1))[:1]:
                fault = (
                    f"are {np.round(marginal[row, :20, group], 4).tolist()}, summing to "
                    f"{sums[row, group]:.6g}. They must be non-negative and sum to 1."
                )
                if draw.what == _SURVIVAL:
                    fault = "is not between 0 and 1, as a probability must be."
                raise InputError(
                    f"In the state ({self._rows.where(row, group)}) {draw.what} {fault}"
                )
