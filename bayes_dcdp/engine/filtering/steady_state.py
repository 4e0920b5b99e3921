"""The long-run distribution over states, in which people are met if the model has no horizon.

With P the matrix of moves between states, under her own choice probabilities, it is the π that
solves π (I − P + 11′) = 1′. That says πP = π and π1 = 1.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.filtering.flow import Cohorts, Flow
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.laws.cells import LogProbs, Requests
from bayes_dcdp.engine.laws.transitions import every_draw, following
from bayes_dcdp.engine.numbering import determines
from bayes_dcdp.engine.solver import Solver
from bayes_dcdp.errors import InputError


class SteadyState:
    """`candidates` are the origins that can recur: their units, states and places in `masses`."""

    def __init__(self, units: Units, requests: Requests) -> None:
        states, label = _recurrent_classes(units.solver, np.unique(units.origin_state))
        origin_class = label[np.searchsorted(states, units.origin_state)]
        recurs = origin_class >= 0
        unit, state = units.origin_unit[recurs], units.origin_state[recurs]
        origin_class = origin_class[recurs]
        if not determines(unit, origin_class):
            raise InputError(
                "The model has several steady states, and a first row does not say which applies. "
                "Fill in the states' columns there, or leave out steady_state."
            )
        self._chains: list[_Chain] = []
        place, offset = np.zeros((len(units.group), len(unit)), dtype=np.int64), 0
        for number in np.unique(origin_class):
            members, own = states[label == number], origin_class == number
            one_cohort, one_step = np.zeros(own.sum(), dtype=int), np.ones(1, dtype=int)
            cohorts, lane = Cohorts.of(units, unit[own], one_cohort, one_step)
            self._chains.append(_Chain(requests, cohorts, members))
            place[:, own] = offset + lane * len(members) + np.searchsorted(members, state[own])
            offset += len(cohorts.lane_group) * len(members)
        self.candidates = unit, state, place

    def masses(self, params: Tensors, log_probs: LogProbs) -> TensorVariable:
        by_class = [chain.stationary(params, log_probs).ravel() for chain in self._chains]
        return pt.concatenate(by_class)


class _Chain:
    """One closed class of states. Its matrix is one step of a flow, with a cohort for each state."""

    def __init__(self, requests: Requests, lanes: Cohorts, states: np.ndarray) -> None:
        count, width = len(states), len(lanes.lane_group)
        cohorts = Cohorts(
            steps=np.ones(count, dtype=int),
            lane_cohort=np.repeat(np.arange(count), width),
            lane_group=np.tile(lanes.lane_group, count),
            lane_traits={name: np.tile(trait, count) for name, trait in lanes.lane_traits.items()},
        )
        self._flow = Flow(requests, cohorts, np.arange(count), states)
        reached = self._flow.states[self._flow.states.step == 1]
        node, lane, self._place = self._flow.lanes(reached)
        target, source = np.searchsorted(states, reached.state)[node], reached.cohort[node]
        self._entry = lane % width, target, source
        self._shape = (width, count, count)

    def stationary(self, params: Tensors, log_probs: LogProbs) -> TensorVariable:
        """[lanes, states]."""
        width, count, _ = self._shape
        mass = self._flow.masses(params, log_probs, pt.ones(width * count))
        transposed = pt.zeros(self._shape)[self._entry].set(mass[self._place])
        solution = pt.linalg.solve(np.eye(count) + 1 - transposed, np.ones(count), b_ndim=1)
        return pt.maximum(pt.specify_shape(solution, (width, count)), 0)


def _recurrent_classes(solver: Solver, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All states that these lead to, in order, and the closed class of each, or -1 if it has none."""
    frontier, moves = states, []
    while len(frontier):
        moves.append(_moves(solver, frontier))
        frontier = np.setdiff1d(moves[-1][1], states)
        states = np.union1d(states, frontier)
    source, target = np.searchsorted(states, np.concatenate(moves, axis=1))
    graph = sparse.coo_array((np.ones(len(source)), (source, target)), (len(states), len(states)))
    label = connected_components(graph, connection="strong")[1]
    left = label[source[label[source] != label[target]]]
    return states, np.where(np.isin(label, left), -1, label)


def _moves(solver: Solver, states: np.ndarray) -> np.ndarray:
    """[2, moves]: every pair of one of these states and a state that can follow it."""
    model, space = solver.model, solver.space
    parent, choice = np.nonzero(space.feasible_at(states))
    way, drawn = every_draw([model], space, states[parent])
    state = states[parent[way]]
    return np.array([state, following(model, space, state, choice[way], drawn)])
