"""Calling a model's functions once for each distinct set of the variables that they read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Columns, States

Function = Callable[[Namespace, Namespace], Sequence[Any]]  # From x and p to a list of tensors.


def state_columns(model: Declaration, space: States, state: np.ndarray) -> dict[str, np.ndarray]:
    """The time and the states, with each continuous process at the level of its point."""
    columns = space.columns(state)
    for name, process in model.continuous.items():
        columns[name] = np.array(process.values)[space.positions(state)[:, model.place_of(name)]]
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
        function: Function,
        columns: Columns,
        situations: Sequence[np.ndarray] = (),
    ) -> None:
        """`columns` broadcast against each other. `situations` are arrays that tell apart the
        places whose choice probabilities differ, if the function may ask for those."""
        self._model, self._function = model, function
        self._columns = {
            name: np.ravel(column[(0,) * column.ndim]) for name, column in columns.items()
        }
        self._find_what_is_read(offer_probabilities=bool(situations))
        keys = [columns[name] for name in columns if name in self.read]
        keys += situations if self.asks_probabilities else ()
        shape = np.broadcast_shapes((1,), *(key.shape for key in keys))
        codes = [pd.factorize(np.broadcast_to(key, shape).ravel())[0] for key in keys]
        site = combine(np.zeros(shape, dtype=int).ravel(), *codes)
        self.of_place, self.example = site.reshape(shape), first_of_each(site)
        self._columns |= {
            name: self.at_sites(columns[name]) for name in columns if name in self.read
        }

    def __len__(self) -> int:
        return len(self.example)

    def at_sites(self, by_place: np.ndarray) -> np.ndarray:
        place = np.unravel_index(self.example, self.of_place.shape)
        return np.broadcast_to(by_place, self.of_place.shape)[place]

    def _arguments(self, params: Tensors, probabilities: Any) -> tuple[Namespace, Namespace]:
        model = self._model
        entries: dict[str, Any] = dict(self._columns)
        if probabilities is not None:
            entries["probability"] = lambda choice: probabilities[model.index_of(choice)]
        return namespace.variables(model, entries), namespace.parameters(model, params, entries)

    def _find_what_is_read(self, offer_probabilities: bool) -> None:
        model = self._model
        shapes = shapes_of(model.all_parameters)
        params = {name: pt.tensor(dtype="float64", shape=shape) for name, shape in shapes.items()}
        probabilities = pt.tensor(dtype="float64", shape=(len(model.choices), 1))
        x, p = self._arguments(params, probabilities if offer_probabilities else None)
        self._function(x, p)
        self.read = namespace.names_read(x)
        self.asks_probabilities = "probability" in self.read
        if "chose" in self.read:
            self.read.add("choice")
        if self.read.intersection(model.paths):
            self.read.add(model.time)
        for name in namespace.names_read(p):
            if model.heterogeneity.differs(name, model.all_parameters[name]):
                self.read |= {"type", *model.heterogeneity.columns_of(name)}

    def evaluate(self, params: Tensors, probabilities: Any = None) -> list[TensorVariable]:
        """The function's results. `probabilities` is [choices, sites], if it asks for them."""
        return list(self._function(*self._arguments(params, probabilities)))
