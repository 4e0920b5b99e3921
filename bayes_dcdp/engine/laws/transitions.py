"""The probabilities of what happens after a choice: survival, shocks, and the moves of processes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.functions import gather, shock_distribution, survival
from bayes_dcdp.engine.laws.sites import Sites
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.states import States

SURVIVAL = "(survival)"  # Among the names of shocks and processes, the draw of staying alive.


class Lottery(ABC):
    """One random draw, made at many places. Places at one *site* have the same probabilities."""

    site: np.ndarray  # For each place, in an array that broadcasts against the places.
    sites: int
    options: int

    @abstractmethod
    def table(self, params: Tensors) -> TensorVariable:
        """[options, sites]."""

    def log_probability(self, params: Tensors, option: np.ndarray) -> TensorVariable:
        """Of the option drawn at each place; 0 where that is negative, which stands for any."""
        entry = np.where(option < 0, -1, option * self.sites + self.site)
        used, place = np.unique(entry, return_inverse=True)
        probability = self.table(params).ravel()[used[used >= 0]]
        if used[0] < 0:
            probability = pt.concatenate([np.ones(1), probability])
        return gather(log_or_minus_infinity(probability), place)


def log_or_minus_infinity(probability: TensorVariable) -> TensorVariable:
    """One history of several may be impossible, which must not spoil the gradient of their sum."""
    impossible = probability <= 0
    return pt.switch(impossible, -np.inf, pt.log(pt.switch(impossible, 1.0, probability)))


class DeclaredLottery(Lottery):
    """A shock, or survival, whose probabilities are a function of the user's."""

    def __init__(self, model: Declaration, name: str, columns: Columns) -> None:
        self._model, self._name = model, name
        self._sites = Sites(model, self._probabilities, columns)
        self.site, self.sites, self.read = self._sites.of_place, len(self._sites), self._sites.read
        self.options = 1 if name == SURVIVAL else len(model.shocks[name].values)

    def _probabilities(self, x: Namespace, p: Namespace) -> list[TensorVariable]:
        model, name = self._model, self._name
        if name == SURVIVAL:
            return [survival(model, x, p)[..., None]]
        return [shock_distribution(model, name, x, p)]

    def table(self, params: Tensors) -> TensorVariable:
        (table,) = self._sites.evaluate(params)
        return pt.specify_shape(table + np.zeros((self.sites, 1)), (self.sites, self.options)).T


class ProcessLottery(Lottery):
    """A process's move to one of its values or, if it is continuous, to the nearest point."""

    def __init__(self, model: Declaration, name: str, columns: Columns) -> None:
        self._model, self._name = model, name
        self._now, self.site = np.unique(columns[name], return_inverse=True)
        self.sites, self.options = len(self._now), len(model.processes[name].values)

    def table(self, params: Tensors) -> TensorVariable:
        name, process = self._name, self._model.processes[self._name]
        if name in self._model.continuous:
            return self._model.continuous[name].bins_after(name, params, self._now.astype(float)).T
        position = (self._now[:, None] == process.grid).argmax(axis=1)
        return process.moves(name, params)[position].T


def lottery(model: Declaration, name: str, columns: Columns) -> Lottery:
    return (ProcessLottery if name in model.processes else DeclaredLottery)(model, name, columns)


def possible_draws(model: Declaration, space: States, name: str, state: np.ndarray) -> np.ndarray:
    """[states, options]: the values that a shock or a process can really take next."""
    declared = model.shocks.get(name) or model.processes[name]
    if name in model.shocks or name in model.continuous:
        return np.ones((len(state), len(declared.values)), dtype=bool)
    return model.processes[name].support[space.position(state, name)]


def every_draw(
    models: Sequence[Declaration], space: States, state: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each way in which the first model's shocks and processes can fall, under any of the models.

    Returns the place of its state among these, and the option that it draws for each.
    """
    parent, drawn = np.arange(len(state)), dict[str, np.ndarray]()
    for name in [*models[0].shocks, *models[0].processes]:
        having = [model for model in models if name in model.shocks or name in model.processes]
        possible = [possible_draws(model, space, name, state[parent]) for model in having]
        way, option = np.nonzero(np.any(possible, axis=0))
        drawn = {earlier: chosen[way] for earlier, chosen in drawn.items()} | {name: option}
        parent = parent[way]
    return parent, drawn


def following(
    model: Declaration, space: States, state: np.ndarray, choice: np.ndarray, drawn: Columns
) -> np.ndarray:
    """The next states, given the option drawn for each shock and process."""
    draw = np.zeros(len(state), dtype=np.int64)
    for name, shock in model.shocks.items():
        draw = draw * len(shock.values) + drawn[name]
    moved = np.array([drawn[name] for name in model.processes], dtype=np.int64)
    return space.following(state, choice, draw, moved.reshape(-1, len(state)).T)
