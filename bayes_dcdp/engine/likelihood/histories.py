"""Every history of states and true choices that agrees with a person's rows, as a graph.

With everything seen there is one history each. Unseen states and misclassified choices make
them branch and merge; `solvers.paths` sums over them.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.panel import Panel
from bayes_dcdp.engine.state_space import StateSpace, combine, first_of_each
from bayes_dcdp.errors import InputError

MAX_ARCS = 20_000_000


@dataclass(frozen=True)
class Histories:
    """An arc is one row's state and true choice, and the draw that follows (-1: any)."""

    row: np.ndarray
    state: np.ndarray
    choice: np.ndarray
    draw: np.ndarray
    source: np.ndarray
    first_arc: np.ndarray
    ends: np.ndarray


def trace(space: StateSpace, panel: Panel, table: Checker) -> Histories:
    """Follow everyone forward one row at a time; rows that no history explains are errors."""
    # Types that the rules treat differently start from different states.
    entries = np.sort(space.entries[:, : len(panel.first)].T, axis=1)
    person, kind = np.nonzero(np.diff(entries, axis=1, prepend=-1))
    state = entries[person, kind]
    slot, slots = np.zeros(len(person), dtype=np.int64), 1
    ends = np.zeros(len(panel.first), dtype=np.int64)
    infeasible, stuck = np.zeros((2, len(panel.person)), dtype=bool)
    arcs: list[tuple[np.ndarray, ...]] = []
    for step in range(panel.length.max()):
        row = panel.first[person] + step
        possible = space.feasible[state]
        if not space.model.misclassification:
            possible = possible & (np.arange(possible.shape[1]) == panel.choice[row, None])
        at, choice = np.nonzero(possible)
        infeasible[row], infeasible[row[at]] = True, False
        if sum(len(part[0]) for part in arcs) + len(at) * len(space.draws) > MAX_ARCS:
            raise InputError(
                f"More than {MAX_ARCS:,} steps of unseen histories agree with the data. Give the "
                "states' columns where they are known, or use fewer people, periods or states."
            )
        last = panel.length[person[at]] == step + 1
        move, draw, target = _moves(space, panel, row[at], state[at], choice, last)
        stuck[row[at]], stuck[row[at[move]]] = True, False
        at, choice = at[move], choice[move]
        # Usually each person has one way on, and nothing can merge.
        single = (np.diff(person[at]) > 0).all()
        key = np.arange(len(at)) if single else combine(person[at], target)
        arcs.append((row[at], state[at], choice, draw, slot[at], slots + key))
        first = key if single else first_of_each(key)
        person, state, slot = person[at][first], target[first], slots + np.arange(len(first))
        slots += len(first)
        done = state < 0
        ends[person[done]] = slot[done]
        person, state, slot = person[~done], state[~done], slot[~done]

    table.report(infeasible, space.model.choice, "holds a choice that is not feasible in its state")
    unreachable = np.roll(stuck, 1)
    seen = (panel.digits[unreachable] >= 0).any(axis=0)
    table.report(
        unreachable,
        " or ".join(name for name, given in zip(space.model.states, seen) if given),
        "cannot follow from the previous row's state and choice by the model's laws of motion",
    )
    table.finish()
    row, state, choice, draw, source, into = (np.concatenate(part) for part in zip(*arcs))
    order = np.argsort(into, kind="stable")
    first_arc = np.searchsorted(into[order], np.arange(slots + 1))
    indices = (index.astype(np.int32) for index in (source[order], first_arc, ends))
    return Histories(row[order], state[order], choice[order], draw[order], *indices)


def _moves(
    space: StateSpace,
    panel: Panel,
    row: np.ndarray,
    state: np.ndarray,
    choice: np.ndarray,
    last: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each way on: its position among the given choices, its draw and the next state."""
    model, ahead = space.model, np.where(last, row, row + 1)
    target = np.where(last[:, None], -1, space.target[state, choice])
    seen = panel.digits[ahead][:, None, :]
    fits = ((space.digits(target) == seen) | (seen < 0)).all(axis=2) | last[:, None]
    recorded = np.where(last[:, None], -1, panel.shocks[ahead])[:, None, :]
    matches = ((space.draws == recorded) | (recorded < 0)).all(axis=2)
    # States and shocks may be rounded apart, as mileage is. If both are recorded and the state
    # can be reached, the state says where she is and the shock how likely that was.
    apart = ~(fits & matches).any(axis=1) & fits.any(axis=1) & (seen >= 0).all(axis=(1, 2))
    target[apart] = target[apart, fits[apart].argmax(axis=1)][:, None]
    fits = (fits | apart[:, None]) & matches

    single = np.where(fits, target, -1).max(axis=1) == np.where(fits, target, 2**31 - 1).min(axis=1)
    if not model.fit_transitions and (fits.any(axis=1) & ~single).any():
        raise InputError(
            "With fit_transitions=False every state that moves at random needs its column, "
            "filled in every row."
        )
    weightless = single & (fits.all(axis=1) | (not model.fit_transitions))
    fits[weightless] = np.arange(fits.shape[1]) == fits[weightless].argmax(axis=1)[:, None]
    move, draw = np.nonzero(fits)
    return move, np.where(weightless[move], -1, draw), target[move, draw]
