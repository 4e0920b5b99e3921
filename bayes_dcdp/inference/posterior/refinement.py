"""Refining a solver's grids and nodes until their error does not move the estimates.

Let ℓ be the log-likelihood, ℓ' a finer solver's, and H the precision at the mode θ. To first order
the finer solver would move the mode by

    H⁻¹ [∇ℓ'(θ) − ∇ℓ(θ)],

which costs two of its gradients to measure. `dc.check` repeats the comparison over the draws.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from bayes_dcdp.core.abilities import HasStandIn, finer_of, tilt_of
from bayes_dcdp.core.base import Problem
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.bias import COPIES, without_bias
from bayes_dcdp.inference.posterior.jumps import refuse_jumps
from bayes_dcdp.inference.posterior.likelihood import Likelihood

TOLERANCE = 0.2  # In standard deviations of the estimates.
MOST_REFINEMENTS = 5
_BESIDE = 0.1  # Gradients are taken this many s.d. to either side, as the mode may be on a kink.
_REMEDY = (
    "Give the model grids or nodes that cover its data more closely, simplify it so that finer "
    "ones fit, or fix the parameter."
)


class Refiner:
    """Judges each solver in turn. `scale` is the prior's, and bounds the s.d. of flat directions."""

    def __init__(self, scale: np.ndarray, only_if_unsound: bool = False) -> None:
        self._only_if_unsound = only_if_unsound
        self._scale, self._shift, self._element = scale, np.nan, ""

    def finer_if_needed(self, likelihood: Likelihood, mode: np.ndarray) -> Problem | None:
        """The problem to estimate with instead, or None if this one is accurate at its mode."""
        problem = likelihood.problem
        if isinstance(problem, HasStandIn) or tilt_of(problem):
            problem.validate(likelihood.values(mode))
            return None  # A stand-in has guards of its own, and a tilt is the last word.
        try:
            problem.validate(likelihood.values(mode))
        except InputError as error:
            return _wide_enough(likelihood, mode, error)
        if self._only_if_unsound:
            return None
        axes = cache(partial(self._axes, likelihood, mode))
        if remedy := problem.hints.remedy_for_jumps:
            refuse_jumps(likelihood, mode, axes(), remedy)
        finer = self._finer(likelihood, mode, axes)
        if finer is None and (remedy := problem.hints.remedy_for_bias):
            return without_bias(likelihood, mode, axes(), remedy)
        return finer

    def _finer(
        self, likelihood: Likelihood, mode: np.ndarray, axes: Callable[[], np.ndarray]
    ) -> Problem | None:
        problem = likelihood.problem
        try:
            finer = finer_of(problem)
        except InputError as error:
            self._at_limit(problem, error)
            return None
        if finer is None:
            return None
        self._measure(likelihood, Likelihood(finer, likelihood.space), mode, axes())
        if self._shift <= TOLERANCE:
            return None
        if problem.refinements >= MOST_REFINEMENTS:
            raise self._refusal(f"It has been refined {problem.refinements} times already.")
        return finer

    def _axes(self, likelihood: Likelihood, mode: np.ndarray) -> np.ndarray:
        """Uncorrelated steps of one s.d."""
        prior = np.diag(self._scale**-2.0)
        rough = optimise.information(likelihood, mode, prior * 1e4)
        return optimise.axes_of(optimise.positive(rough, self._scale, 0) + prior)

    def _measure(
        self, likelihood: Likelihood, finer: Likelihood, mode: np.ndarray, axes: np.ndarray
    ) -> None:
        """The largest shift in any coordinate, or the root mean square along the axes if larger."""
        step = _BESIDE * axes.mean(axis=1)
        change = np.mean([finer(x)[1] - likelihood(x)[1] for x in (mode + step, mode - step)], 0)
        along_axes = change @ axes
        shifts = np.abs(axes @ along_axes) / np.linalg.norm(axes, axis=1)
        largest = np.max([*shifts, np.sqrt(np.mean(along_axes**2))])
        self._shift = float(np.nan_to_num(largest, nan=np.inf))
        self._element = likelihood.space.names[shifts.argmax()]

    def _at_limit(self, problem: Problem, error: InputError) -> None:
        """No finer solver can be had. A refinement at least halves the error that it measured."""
        if not problem.refinements or np.isnan(self._shift):
            warn(f"The solver's error could not be measured, as there is none finer. {error}")
        elif self._shift / 2 > TOLERANCE:
            raise self._refusal(f"It cannot be refined further: {error}")

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"The solver is too coarse for these data: refining it moves {self._element} by "
            f"{self._shift:.2g} s.d. {why} {_REMEDY}"
        )


def _wide_enough(likelihood: Likelihood, mode: np.ndarray, error: InputError) -> Problem:
    """The first refinement that is sound at the mode, as it will be if a grid was too short."""
    problem: Problem | None = likelihood.problem
    while problem and problem.refinements < MOST_REFINEMENTS:
        try:
            problem = finer_of(problem)
        except InputError:
            break
        if problem and _is_sound(problem, likelihood, mode):
            return problem
    raise InputError(f"The model is not sound at the values that fit best. {error}")


def _is_sound(problem: Problem, likelihood: Likelihood, mode: np.ndarray) -> bool:
    try:
        problem.validate(likelihood.values(mode))
    except InputError:
        return False
    return True


def refinement_notes(problem: Problem) -> list[str]:
    notes = []
    if count := problem.refinements:
        notes.append(
            problem.hints.when_refined
            or "The model's grids and nodes were too coarse for these data, and were refined "
            f"{'once' if count == 1 else f'{count} times'}. Its own `loglik` uses the original ones."
        )
    if tilt_of(problem):
        notes.append(
            "The likelihood is an approximation. Its bias was measured on simulated panels and taken "
            f"out, which leaves a simulation error of {COPIES**-0.5:.2f} s.d. The model's own `loglik` "
            "is not so corrected."
        )
    return notes
