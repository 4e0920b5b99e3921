"""Correcting a quick solver's continuation values by a finer solver's, near the posterior.

Their difference, and its slope in each free parameter, is measured at an *anchor*, the posterior
mode. Adding both makes the likelihood and its gradient those of the finer solver there, and leaves
the quick one to supply only the curvature. Far from the anchor the correction fades out.

It is the values that are corrected, because a term that is linear in the parameters would make the
log-likelihood unbounded wherever its tails are flat.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayes_dcdp.errors import Finding
from bayes_dcdp.models.abilities import Search
from bayes_dcdp.models.base import Problem
from bayes_dcdp.models.parameters import Arrays, Parameters, Tensors, shapes_of
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.parallel import run_all

Solver = Callable[[Tensors], Any]  # From parameters to a vector of continuation values.

_STEP, _NEAR, _REACH = 1e-3, 1.0, 12.0  # Posterior s.d.
_MOST_ANCHORS = 4


def _elements(parameters: Parameters) -> list[str]:
    return [element for name, item in parameters.items() for element in item.elements(name)]


def anchor_of(arrays: Mapping[str, np.ndarray], parameters: Parameters) -> dict[str, float]:
    return dict(zip(np.array(_elements(parameters))[arrays["moving"]].tolist(), arrays["anchor"]))


def correction(arrays: Mapping[str, np.ndarray], parameters: Parameters, params: Tensors) -> Any:
    """What to add to the quick solver's values."""
    flat = pt.concatenate([pt.atleast_1d(params[name]) for name in parameters])
    distance = (flat[arrays["moving"]] - arrays["anchor"]) / arrays["sd"]
    nearness = pt.exp(-(((distance**2).sum() / (_REACH**2 * max(len(arrays["sd"]), 1))) ** 4))
    return nearness * (arrays["error"] + distance @ arrays["slopes"])


class _Difference:
    """The finer solver's values less the quick one's, as a function of every element."""

    def __init__(self, parameters: Parameters, quick: Solver, finer: Solver, search: Search):
        inputs = {n: pt.tensor(dtype="float64", shape=s) for n, s in shapes_of(parameters).items()}
        difference = finer(inputs) - quick(inputs)
        read = set(ancestors([difference]))
        self._parameters, self._fixed = parameters, search.fixed
        self._function = interpret(list(inputs.values()), [difference])
        used = _elements({name: item for name, item in parameters.items() if inputs[name] in read})
        self._moving = [element for element in used if element in search.free]

    def _at(self, free: pd.Series) -> np.ndarray:
        numbers, shapes = {**self._fixed, **free}, shapes_of(self._parameters)
        values = [
            np.reshape([numbers[element] for element in item.elements(name)], shapes[name])
            for name, item in self._parameters.items()
        ]
        return self._function(*values)[0]

    def measure(self, anchor: pd.Series, sd: pd.Series) -> Arrays:
        beside = [anchor + _STEP * sd * (anchor.index == element) for element in self._moving]
        errors = np.array(run_all(self._at, [anchor, *beside]))
        return {
            "moving": pd.Index(_elements(self._parameters)).get_indexer(self._moving),
            "anchor": anchor[self._moving].to_numpy(),
            "sd": sd[self._moving].to_numpy(),
            "error": errors[0],
            "slopes": (errors[1:] - errors[0]) / _STEP,
        }


def find_correction(
    problem: Problem,
    quick: Solver,
    finer: Solver,
    corrected: Callable[[Arrays], Problem],
    search: Search,
) -> Arrays:
    """Correct at the mode and find the mode again, until it stays put."""

    def as_arrays(mode: pd.Series, covariance: pd.DataFrame) -> Arrays:
        return {"mode": mode.to_numpy(), "sd": np.sqrt(np.diag(covariance))}

    search.say("Finding the mode, where a finer solver will correct the quick one")
    found = search.kept(0, lambda: as_arrays(*search.highest_mode(problem)))
    difference = _Difference(problem.parameters, quick, finer, search)
    for step in range(1, _MOST_ANCHORS + 1):
        anchor, sd = (pd.Series(found[part], search.free) for part in ("mode", "sd"))
        arrays = search.kept(step, partial(difference.measure, anchor, sd))
        found = as_arrays(*search.mode_from(corrected(arrays), anchor))
        moved = np.abs((found["mode"] - anchor) / sd).max()
        search.say(f"The finer solver moves the mode by up to {moved:.1f} s.d.")
        if moved <= _NEAR:
            break
    return arrays | {"moved": np.array([moved])}


def unsettled(arrays: Mapping[str, np.ndarray]) -> list[Finding]:
    moved = arrays["moved"][0] if "moved" in arrays else 0.0
    verdict = (
        f"The mode is still {moved:.1f} s.d. from where the finer solver corrected the quick one, "
        f"after {_MOST_ANCHORS} tries."
    )
    remedy = "Raise `nodes` or use more knots, and do not trust these estimates."
    return [Finding("Anchor", False, verdict, remedy)] if moved > _NEAR else []
