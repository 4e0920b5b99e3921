"""Correcting a quick solver's continuation values by a finer solver's, near the posterior.

Their difference e, and its Jacobian J in the free parameters, are measured at an *anchor* θ₀, the
posterior mode. With d = (θ − θ₀) / (posterior s.d.), the quick values gain

    (e + J d) · exp(−(mean(d²) / 12²)⁴).

So at the anchor the likelihood and its gradient are the finer solver's, and the quick one supplies
only the curvature. It is the values that are corrected, because a term that is linear in the
parameters would make the log-likelihood unbounded wherever its tails are flat.

Where the correction has faded, a search can climb the quick solver's error to a peak that the model
does not have. So the finer solver ranks all the modes, and around each distant *rival* the
log-likelihood is shifted by the error measured at it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.approximation import Approximation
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
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.runtime.parallel import run_all

Vector = Callable[[Tensors], TensorVariable]
# What the finer solver adds to the log-likelihood, at each of some points.
Errors = Callable[[Sequence[Values]], np.ndarray]

_STEP, _NEAR, _REACH = 1e-3, 1.0, 12.0  # In posterior s.d.
_MOST_ANCHORS = 6
_UNSOLVED = -1e3  # The error at a mode where the finer solver gives no likelihood.


@dataclass(frozen=True, kw_only=True, eq=False)
class Correction(Approximation):
    moving: np.ndarray  # The free elements that the values depend on, by position among all.
    anchor: np.ndarray  # [moving]
    sd: np.ndarray  # [moving]
    error: np.ndarray  # [values]
    slopes: np.ndarray  # [moving, values]: the error's Jacobian, per s.d.
    rivals: np.ndarray | None = None  # [rivals, moving]
    rival_errors: np.ndarray | None = None  # [rivals]
    moved: np.ndarray | None = None  # [1]: how far the mode is from the anchor, in s.d.
    finer_grids: np.ndarray | None = None  # How many times the model's grids were refined first.
    choice_nodes: np.ndarray | None = None  # Those used, if the model's own were too few.

    def anchor_by_element(self, parameters: Parameters) -> dict[str, float]:
        return dict(zip(np.array(elements_of(parameters))[self.moving].tolist(), self.anchor))

    def _distance(self, parameters: Parameters, params: Tensors) -> TensorVariable:
        flat = pt.concatenate([pt.atleast_1d(params[name]) for name in parameters])
        return (flat[self.moving] - self.anchor) / self.sd

    def of_values(self, parameters: Parameters, params: Tensors) -> TensorVariable:
        """What to add to the quick solver's values."""
        distance = self._distance(parameters, params)
        mean_square = (distance**2).sum() / max(len(self.sd), 1)
        return pt.exp(-((mean_square / _REACH**2) ** 4)) * (self.error + distance @ self.slopes)

    def of_loglik(self, parameters: Parameters, params: Tensors) -> TensorVariable:
        """What to add to the total log-likelihood: the error at a rival, if that is nearest."""
        assert self.rivals is not None
        places = (np.vstack([self.anchor, self.rivals]) - self.anchor) / self.sd
        nearness = (1 + ((self._distance(parameters, params) - places) ** 2).sum(axis=1)) ** -4
        return nearness[1:] @ self.rival_errors / nearness.sum()


class Differences:
    """A vector as a function of the free elements, and its Jacobian by finite differences.

    Attributes:
        moving: The free elements that it depends on.
    """

    def __init__(self, parameters: Parameters, vector: Vector, search: Search) -> None:
        self._parameters, self._fixed = parameters, search.fixed

        def build(params: Tensors) -> list[TensorVariable]:
            result = vector(params)
            read = set(ancestors([result]))
            used = elements_of({n: item for n, item in parameters.items() if params[n] in read})
            self.moving = [element for element in used if element in search.free]
            return [result]

        self._function = interpret_named(shapes_of(parameters), build)

    def _at(self, free: pd.Series) -> np.ndarray:
        """Without the checks of `as_values`, since a step may leave a simplex."""
        numbers, shapes = {**self._fixed, **free}, shapes_of(self._parameters)
        values = {
            name: np.reshape([numbers[element] for element in item.elements(name)], shapes[name])
            for name, item in self._parameters.items()
        }
        return self._function(values)[0]

    def around(self, point: pd.Series, sd: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The vector, and its Jacobian per s.d. as [moving, values]."""
        beside = [point + _STEP * sd * (point.index == element) for element in self.moving]
        results = np.array(run_all(self._at, [point, *beside]))
        return results[0], (results[1:] - results[0]) / _STEP


def ranked_modes(problem: Problem, errors_at: Errors, search: Search) -> Arrays:
    """The highest first, as the finer solver has them, in arrays that a checkpoint can keep."""
    heights, modes = zip(*search.all_modes(problem))
    values = [as_values(problem.parameters, {**search.fixed, **mode}) for mode, _ in modes]
    errors = np.nan_to_num(errors_at(values), nan=_UNSOLVED, neginf=_UNSOLVED)
    order = np.argsort(-(heights + errors))
    return {
        "modes": np.array([mode for mode, _ in modes])[order],
        "errors": errors[order],
        "sd": np.sqrt(np.diag(modes[order[0]][1])),
    }


def _measure(
    error: Differences, parameters: Parameters, anchor: pd.Series, sd: pd.Series
) -> Arrays:
    at_anchor, jacobian = error.around(anchor, sd)
    return Correction(
        moving=pd.Index(elements_of(parameters)).get_indexer(pd.Index(error.moving)),
        anchor=anchor[error.moving].to_numpy(),
        sd=sd[error.moving].to_numpy(),
        error=at_anchor,
        slopes=jacobian,
    ).to_arrays()


def _with_rivals(correction: Correction, modes: np.ndarray, errors: np.ndarray) -> Correction:
    """The rivals are those of these lower modes that lie beyond the correction's full strength."""
    squares = (((modes - correction.anchor) / correction.sd) ** 2).sum(axis=1)
    far = squares > (0.75 * _REACH) ** 2 * len(correction.sd)
    return (
        replace(correction, rivals=modes[far], rival_errors=errors[far])
        if far.any()
        else correction
    )


def find_correction(
    parameters: Parameters,
    ranked: Arrays,
    error_in_values: Vector,
    corrected: Callable[[Arrays], Problem],
    search: Search,
) -> Correction:
    """Correct at the first of the `ranked` modes and find the mode again, until it stays put."""
    modes = pd.DataFrame(ranked["modes"], columns=list(search.free))
    anchor, sd = modes.iloc[0], pd.Series(ranked["sd"], search.free)
    error = Differences(parameters, error_in_values, search)
    for step in range(1, _MOST_ANCHORS + 1):
        arrays = search.kept(step, partial(_measure, error, parameters, anchor, sd))
        mode, covariance = search.mode_from(corrected(arrays), anchor)
        moved = ((mode - anchor) / sd).abs().max()
        search.say(f"The finer solver moves the mode by up to {moved:.1f} s.d.")
        if moved <= _NEAR:
            correction = replace(Correction.from_arrays(arrays), moved=np.array([moved]))
            return _with_rivals(
                correction, modes[error.moving].to_numpy()[1:], ranked["errors"][1:]
            )
        anchor, sd = mode, pd.Series(np.sqrt(np.diag(covariance)), search.free)
    raise InputError(
        f"The solver is too coarse for these data: after {_MOST_ANCHORS} corrections by a finer "
        f"one, the estimates still move by {moved:.1f} s.d. Raise `nodes`, or use more `knots` or none."
    )
