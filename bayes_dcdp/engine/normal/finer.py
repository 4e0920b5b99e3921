"""The solver that a quick one is corrected by and checked against."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NODE_COUNTS, NormalShocks
from bayes_dcdp.errors import InputError

_FINER_NODES = 512  # The fewest that give choice probabilities more nodes too.


def _denser_knots(model: Declaration, shocks: NormalShocks, time: int) -> dict[str, np.ndarray]:
    """With a state's middle value between each two."""
    found = {}
    for name, knots in shocks.knots_at(time).items():
        values = np.sort(model.states[name].values)
        at = np.unique(
            np.searchsorted(values, [*knots, values[0], np.inf]).clip(0, len(values) - 1)
        )
        found[name] = np.r_[knots, values[np.setdiff1d((at[1:] + at[:-1]) // 2, at)]]
    return found


def on_finer_solver[T](model: Declaration, build: Callable[[Declaration], T]) -> T:
    """`build`, with more nodes and every state or, if they are too many, twice the knots."""
    shocks = model.normal_shocks
    assert shocks is not None
    nodes = min(max(4 * shocks.emax_nodes, _FINER_NODES), NODE_COUNTS[-1])
    try:
        return build(model.with_options(normal_shocks=replace(shocks, nodes=nodes, knots=None)))
    except InputError as error:
        if "too large" not in str(error):
            raise
    denser = partial(_denser_knots, model, shocks)
    return build(model.with_options(normal_shocks=replace(shocks, nodes=nodes, knots=denser)))
