"""A quadratic in place of costly residuals, and the correction of draws made under it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.inference.sampling.importance import reliability, smoothed_weights
from bayes_dcdp.inference.target.optimise import axes_of
from bayes_dcdp.inference.target.step_posterior import StepPosterior
from bayes_dcdp.models.parameters import Tensors
from bayes_dcdp.parallel import run_all

_SPREAD = 1.3  # Of the points that it is fitted to, in posterior s.d.


def _terms(z: Any, size: int, xp: Any = np) -> Any:
    left, right = np.triu_indices(size)
    return xp.concatenate([np.ones(1), z, z[left] * z[right]])


def quadratic_loglik(step: StepPosterior) -> Callable[[Tensors], Any]:
    """Fitted to twice as many exact solutions as it has coefficients, around the mode."""
    mode = step.mode(step.centre)
    exact = step.least_squares(step.centre).residuals
    size = len(step.own)
    axes = axes_of(mode.jacobian.T @ mode.jacobian + step.curvature)
    points = (
        mode.x
        + _SPREAD
        * np.random.default_rng(0).standard_normal(((size + 1) * (size + 2) + 4, size))
        @ axes.T
    )
    residuals = np.array(run_all(exact, points))
    natural = np.array([step.natural(point) for point in points])
    if not np.isfinite(residuals).all():
        raise InputError(
            f"Near its mode {step.step.title} has no solution at some values. Fix a parameter or "
            "narrow its range."
        )
    centre = natural.mean(axis=0)
    standard = (
        np.linalg.pinv(natural - centre, rtol=1e-13)
        @ (points - points.mean(axis=0))
        @ np.linalg.inv(axes).T
    )
    coefficients = np.linalg.lstsq(
        [_terms((point - centre) @ standard, size) for point in natural], residuals
    )[0]

    def loglik(params: Tensors) -> Any:
        z = (
            pt.concatenate([pt.atleast_1d(params[name]) for name in step.step.parameters]) - centre
        ) @ standard
        return -0.5 * ((_terms(z, size, pt) @ coefficients) ** 2).sum()

    return loglik


def correct(
    step: StepPosterior, x: np.ndarray, rough: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray, Finding]:
    """Which draws to keep, by resampling each chain in order; their exact log-likelihoods; and a verdict.

    `x` is [chains, draws, the step's coordinates], and `rough` the quadratic's log-likelihoods.
    """
    residuals = np.array(run_all(step.least_squares(step.centre).residuals, np.concatenate(x)))
    exact = np.nan_to_num(-0.5 * (residuals**2).sum(axis=1), nan=-1e6)
    weights, shape = smoothed_weights(exact - rough)
    (passed, figures), length = reliability(weights, shape), x.shape[1]
    places = (np.arange(length) + np.random.default_rng([seed, 3]).random((len(x), 1))) / length
    kept = np.concatenate(
        [
            chain * length
            + np.minimum(np.searchsorted(np.cumsum(own) / own.sum(), places[chain]), length - 1)
            for chain, own in enumerate(weights.reshape(len(x), -1))
        ]
    )
    verdict = (
        f"NUTS ran on a quadratic approximation, and all {len(weights):,} draws were resampled against exact "
        f"solutions ({figures})."
    )
    remedy = "The correction is unreliable. Refit with the option surrogate=False."
    return kept, exact[kept], Finding("Surrogate", passed, verdict, "" if passed else remedy)
