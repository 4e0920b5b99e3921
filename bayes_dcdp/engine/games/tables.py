"""A game's payoffs and laws of motion, as functions of the parameters."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.functions import (
    Evaluator,
    Function,
    number,
    probe,
)
from bayes_dcdp.engine.games.graph import GameGraph, lotteries_of, places
from bayes_dcdp.engine.laws.sites import Sites
from bayes_dcdp.engine.laws.transitions import SURVIVAL, lottery
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.errors import InputError

Payoffs = Mapping[tuple[int, int], Any]  # By role and choice, a function of x and p or a number.


class Tables[T](NamedTuple):
    """Tensors, or their values."""

    payoff: T  # [sites]
    transition: T  # [groups, arcs]
    discount: T  # [groups]


class Tabulator:
    """`site` is [groups, entries]: each one's place among the payoffs."""

    def __init__(
        self, graph: GameGraph, model: Declaration, payoffs: Payoffs, traits: Columns
    ) -> None:
        self._graph, self._model, self._traits = graph, model, traits
        cast, space = graph.cast, graph.space
        ended = space.ended[graph.plays.state[graph.entry_play]]
        parts = [("the terminal value", model.terminal_value or 0.0, ended)]
        for (role, j), function in payoffs.items():
            what = f"the utility of {cast.choices_of(role)[j]!r} to {cast.roles[role].player}"
            own = (graph.entry_role == role) & (graph.entry_choice == j) & ~ended
            parts.append((what, function, own))
        self.site = np.zeros((len(traits["type"]), len(ended)), dtype=np.int32)
        self._sites: list[Sites] = []
        self._names: list[str] = []  # Of each site's function.
        for what, function, own in parts:
            if own.any():
                columns = places(space, graph.plays[graph.entry_play[own]], traits)
                payoff = partial(number, what, function)
                probe(
                    model, what, payoff, {name: column[:1, :1] for name, column in columns.items()}
                )
                sites = Sites(model, partial(_listed, payoff), columns)
                self.site[:, own] = len(self._names) + sites.of_place
                self._names += [what] * len(sites)
                self._sites.append(sites)
        names = [*lotteries_of(model), *model.processes] if len(graph.arcs.source) else []
        columns = places(space, graph.arcs.play, traits)
        self._lotteries = {name: lottery(model, name, columns) for name in names}
        self._evaluate = Evaluator(model, self._tensors)

    def build(self, params: Tensors) -> Tables[TensorVariable]:
        arcs, groups = self._graph.arcs, len(self.site)
        payoff = [sites.evaluate(params)[0] + np.zeros(len(sites)) for sites in self._sites]
        # A shock that only a policy has, and this model lacks, takes its first value.
        sure = np.ones((groups, len(arcs.source)))
        for name in arcs.drawn.keys() - self._lotteries.keys():
            sure *= arcs.drawn[name] == 0
        transition = pt.constant(sure)
        for name, draw in self._lotteries.items():
            site = np.atleast_2d(draw.site.reshape(-1, draw.site.shape[-1]))
            entry = arcs.drawn.get(name, 0) * draw.sites + site
            transition = transition * draw.table(params).ravel()[entry]
        discount = namespace.parameters(self._model, params, self._traits).discount
        return Tables(
            payoff=pt.specify_shape(pt.concatenate(payoff), len(self._names)),
            transition=pt.specify_shape(transition, sure.shape),
            discount=pt.specify_shape(discount + np.zeros(groups), groups),
        )

    def _tensors(self, params: Tensors) -> list[Sequence[TensorVariable]]:
        return [self.build(params), [draw.table(params) for draw in self._lotteries.values()]]

    def evaluate(self, values: Values) -> Tables[np.ndarray]:
        """Or raise an error that says where the tables make no sense."""
        (payoff, transition, discount), draws = self._evaluate(values)
        for site in np.flatnonzero(~np.isfinite(payoff))[:1]:
            play = self._graph.entry_play[np.argwhere(self.site == site)[0, 1]]
            raise InputError(
                f"In the state ({self._graph.space.describe(self._graph.plays.state[play])}) "
                f"{self._names[site]} can be {payoff[site]}. Keep it finite, or rule the choice "
                "out with `feasible`."
            )
        for name, table in zip(self._lotteries, draws):
            sums_to_1 = name == SURVIVAL or np.allclose(table.sum(axis=0), 1)
            if not (sums_to_1 and (table >= 0).all()):
                raise InputError(f"The probabilities of {name!r} must be at least 0 and sum to 1.")
        return Tables(payoff, transition, discount)


def _listed(payoff: Function, x: Namespace, p: Namespace) -> list[TensorVariable]:
    return [payoff(x, p)]
