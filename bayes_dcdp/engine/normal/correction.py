"""Correcting a quick solver's continuation values by a finer solver's, near the posterior.

Their difference, and its slope in each free parameter, is measured at an *anchor*, the posterior
mode. Adding both makes the likelihood and its gradient those of the finer solver there, and leaves
the quick one to supply only the curvature. Far from the anchor the correction fades out.

Out there a search can climb the quick solver's error to a peak that the model does not have. So
the finer solver ranks all the modes, and around each distant *rival* the log-likelihood is shifted
by the error measured at it.

It is the values that are corrected, because a term that is linear in the parameters would make the
log-likelihood unbounded wherever its tails are flat.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import (
    Arrays,
    Parameters,
    Tensors,
    Values,
    as_values,
    elements_of,
    shapes_of,
)
from bayes_dcdp.errors import Finding
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.runtime.parallel import run_all

Solver = Callable[[Tensors], Any]  # From parameters to a vector of continuation values.
Errors = Callable[
    [Sequence[Values]], np.ndarray
]  # What the finer solver adds to the log-likelihood.

_STEP, _NEAR, _REACH = 1e-3, 1.0, 12.0  # Posterior s.d.
_MOST_ANCHORS = 4
_UNSOLVED = -1e3  # The error at a mode where the finer solver gives no likelihood.


def anchor_of(arrays: Mapping[str, np.ndarray], parameters: Parameters) -> dict[str, float]:
    return dict(zip(np.array(elements_of(parameters))[arrays["moving"]].tolist(), arrays["anchor"]))


def _distance(arrays: Mapping[str, np.ndarray], parameters: Parameters, params: Tensors) -> Any:
    flat = pt.concatenate([pt.atleast_1d(params[name]) for name in parameters])
    return (flat[arrays["moving"]] - arrays["anchor"]) / arrays["sd"]


def rivals_shift(arrays: Mapping[str, np.ndarray], parameters: Parameters, params: Tensors) -> Any:
    """What to add to the total log-likelihood: the error at whichever rival is nearest, if any is."""
    places = np.vstack([0 * arrays["sd"], (arrays["rivals"] - arrays["anchor"]) / arrays["sd"]])
    squares = ((_distance(arrays, parameters, params) - places) ** 2).sum(axis=1)
    nearness = (1 + squares) ** -4
    return nearness[1:] @ arrays["rival_errors"] / nearness.sum()


def correction(arrays: Mapping[str, np.ndarray], parameters: Parameters, params: Tensors) -> Any:
    """What to add to the quick solver's values."""
    distance = _distance(arrays, parameters, params)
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
        used = elements_of(
            {name: item for name, item in parameters.items() if inputs[name] in read}
        )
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
            "moving": pd.Index(elements_of(self._parameters)).get_indexer(self._moving),
            "anchor": anchor[self._moving].to_numpy(),
            "sd": sd[self._moving].to_numpy(),
            "error": errors[0],
            "slopes": (errors[1:] - errors[0]) / _STEP,
        }


def _ranked_modes(problem: Problem, errors_at: Errors, search: Search) -> Arrays:
    """The highest first, as the finer solver has them."""
    heights, modes = zip(*search.all_modes(problem))
    values = [as_values(problem.parameters, {**search.fixed, **mode}) for mode, _ in modes]
    errors = np.nan_to_num(errors_at(values), nan=_UNSOLVED, neginf=_UNSOLVED)
    order = np.argsort(-(heights + errors))
    return {
        "modes": np.array([mode for mode, _ in modes])[order],
        "errors": errors[order],
        "sd": np.sqrt(np.diag(modes[order[0]][1])),
    }


def _rivals(ranked: Arrays, arrays: Arrays, parameters: Parameters, search: Search) -> Arrays:
    """The modes that lie beyond the correction's full strength."""
    modes = pd.DataFrame(ranked["modes"], columns=list(search.free))
    places = modes[list(anchor_of(arrays, parameters))].to_numpy()
    squares = (((places - arrays["anchor"]) / arrays["sd"]) ** 2).sum(axis=1)
    far = squares > (0.75 * _REACH) ** 2 * len(arrays["sd"])
    far[0] = False
    return {"rivals": places[far], "rival_errors": ranked["errors"][far]} if far.any() else {}


def find_correction(
    problem: Problem,
    solvers: tuple[Solver, Solver],
    errors_at: Errors,
    corrected: Callable[[Arrays], Problem],
    search: Search,
) -> Arrays:
    """Correct at the mode and find the mode again, until it stays put.

    `solvers` are the quick and the finer one.
    """
    search.say("Finding the mode, where a finer solver will correct the quick one")
    ranked = search.kept(0, partial(_ranked_modes, problem, errors_at, search))
    anchor, sd = (pd.Series(part, search.free) for part in (ranked["modes"][0], ranked["sd"]))
    difference = _Difference(problem.parameters, *solvers, search)
    for step in range(1, _MOST_ANCHORS + 1):
        arrays = search.kept(step, partial(difference.measure, anchor, sd))
        mode, covariance = search.mode_from(corrected(arrays), anchor)
        moved = ((mode - anchor) / sd).abs().max()
        search.say(f"The finer solver moves the mode by up to {moved:.1f} s.d.")
        if moved <= _NEAR:
            break
        anchor, sd = mode, pd.Series(np.sqrt(np.diag(covariance)), search.free)
    rivals = _rivals(ranked, arrays, problem.parameters, search)
    return arrays | rivals | {"moved": np.array([moved])}


def unsettled(arrays: Mapping[str, np.ndarray]) -> list[Finding]:
    moved = arrays["moved"][0] if "moved" in arrays else 0.0
    verdict = (
        f"The mode is still {moved:.1f} s.d. from where the finer solver corrected the quick one, "
        f"after {_MOST_ANCHORS} tries."
    )
    remedy = "Raise `nodes` or use more knots, and do not trust these estimates."
    return [Finding("Anchor", False, verdict, remedy)] if moved > _NEAR else []
