"""Choices at given states and wealth, laid out as the kernel that reads decisions needs them."""

import numpy as np

from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.solvers.saving.decide import LONGEST_RUN


def lay_out_points(
    tree: Tree, state: np.ndarray, cell: np.ndarray, wealth: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The arguments of `decide` from `first_cell` to `most_choices`, for the cells that she acts on."""
    first_cell, order = tree.links.first_cell, np.lexsort((wealth, state))
    state = state[order]
    position = np.arange(len(state)) - np.searchsorted(state, state)
    starts = np.flatnonzero(position % LONGEST_RUN == 0)
    misjudges = tree.model.agent in ("naive", "partly_naive")
    return (
        first_cell + first_cell[-1] if misjudges else first_cell,
        state[starts].astype(np.int32),
        np.r_[starts, len(state)].astype(np.int32),
        wealth[order].astype(float),
        (cell[order] - first_cell[state]).astype(np.int32),
        order.astype(np.int32),
        np.array([len(tree.model.utility)], dtype=np.int32),
    )
