"""Calling a model's functions once for each distinct set of the variables that they read."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.functions import symbolic_parameters, variables_read
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.states import States


def state_columns(model: Declaration, space: States, state: np.ndarray) -> dict[str, np.ndarray]:
    """The time and the states, with each continuous process at the level of its point."""
    columns = space.columns(state)
    for name, process in model.continuous.items():
        columns[name] = np.array(process.values)[space.position(state, name)]
    return columns


class Sites:
    """Some *places*, and the fewer *sites* among them that a function can tell apart.

    Attributes:
        read: The columns that the function reads.
        asks_probabilities: Whether it calls `x.probability`.
        of_place: Each place's site, in an array that broadcasts against the columns.
        example: [sites] a place at each, as a flat index into `of_place`.
    """

    def __init__(
        self,
        model: Declaration,
        function: Callable[[Namespace, Namespace], Sequence[TensorVariable]],
        columns: Columns,
        situations: Sequence[np.ndarray] = (),
    ) -> None:
        """`columns` broadcast against each other. `situations` are arrays that tell apart the
        places whose choice probabilities differ, if the function may ask for those."""
        self._model, self._function = model, function
        self._columns = {name: np.ravel(own[(0,) * own.ndim]) for name, own in columns.items()}
        probabilities = pt.tensor(dtype="float64", shape=(len(model.choices), 1))
        x, p = self._arguments(symbolic_parameters(model), probabilities if situations else None)
        function(x, p)
        self.read = variables_read(model, x, p)
        self.asks_probabilities = "probability" in self.read

        keys = [columns[name] for name in columns if name in self.read]
        keys += situations if self.asks_probabilities else ()
        shape = np.broadcast_shapes((1,), *(key.shape for key in keys))
        site = combine(
            *(np.broadcast_to(key, shape).ravel() for key in keys), rows=math.prod(shape)
        )
        self.of_place, self.example = site.reshape(shape), first_of_each(site)
        for name in self.read.intersection(columns):
            self._columns[name] = self.at_sites(columns[name])

    def __len__(self) -> int:
        return len(self.example)

    def at_sites(self, by_place: np.ndarray) -> np.ndarray:
        place = np.unravel_index(self.example, self.of_place.shape)
        return np.broadcast_to(by_place, self.of_place.shape)[place]

    def _arguments(
        self, params: Tensors, probabilities: TensorVariable | None
    ) -> tuple[Namespace, Namespace]:
        model = self._model
        entries: dict[str, Any] = dict(self._columns)
        if probabilities is not None:
            entries["probability"] = lambda choice: probabilities[model.index_of(choice)]
        return namespace.variables(model, entries), namespace.parameters(model, params, entries)

    def evaluate(
        self, params: Tensors, probabilities: TensorVariable | None = None
    ) -> list[TensorVariable]:
        """The function's results. `probabilities` is [choices, sites], if it asks for them."""
        return list(self._function(*self._arguments(params, probabilities)))
