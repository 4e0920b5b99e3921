"""The parts of a model that is estimated in steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.parameters import Tensor, Tensors, Values

# From a step's parameters, as [points, elements], to whitened residuals [points, residuals].
Misfit = Callable[[np.ndarray], np.ndarray]
# The same residuals at one point, and their Jacobian as [residuals, elements] by parameter.
Linearised = tuple[np.ndarray, Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class Classical:
    """A step's point estimate of some elements, taking the earlier steps' as known."""

    values: np.ndarray
    covariance: np.ndarray
    statistics: Mapping[str, float]


@dataclass(frozen=True)
class Step:
    """Part of a model that is estimated given the parts before it.

    Attributes:
        parameters: Those that it estimates.
        loglik: Its symbolic log-likelihood, a scalar.
        misfit: Given the earlier parameters, residuals whose squares sum to −2 loglik. Only a
            model's first step may do without.
        classical: From values and the free elements' names; by default the least misfit.
        linearised: The residuals and their exact Jacobian in its own parameters and, with a
            surrogate, in the earlier ones. A step with a `misfit` of several numbers needs it.
        surrogate: Whether the residuals are so costly that NUTS should run on a quadratic in their
            place, whose draws are then corrected. Only a model's last step may ask for this.
        feeds_back: Whether it informs the earlier steps, as in a joint posterior. All steps agree.
    """

    title: str
    parameters: Sequence[str]
    loglik: Callable[[Tensors], Tensor]
    misfit: Callable[[Values], Misfit] | None = None
    classical: Callable[[Values, Sequence[str]], Classical] | None = None
    linearised: Callable[[Values], Linearised] | None = None
    surrogate: bool = False
    feeds_back: bool = False
