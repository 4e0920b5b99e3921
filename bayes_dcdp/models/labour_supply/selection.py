"""The correction of step 1 for who works."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, special

from bayes_dcdp.core.binary import mills_ratio
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply.design import cross_product, side_by_side

_REMEDY = "Set the option selection=False."


def _probit_index(parts: Sequence[Any], works: np.ndarray) -> np.ndarray:
    """By BFGS on the sparse design, whitened so that the gradient is roughly in standard errors."""
    if works.all():
        raise InputError(f"Cannot estimate participation: it never varies in these data. {_REMEDY}")
    sign, regressors = np.where(works, 1.0, -1.0), side_by_side(*parts)
    whiten = whitener(cross_product(regressors) / 2)

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        index = sign * (regressors @ (coefficients @ whiten))
        return -special.log_ndtr(index).sum(), -whiten @ (sign * mills_ratio(index) @ regressors)

    found = optimize.minimize(loss, np.zeros(len(whiten)), jac=True, method="BFGS")
    # On a large survey, rounding ends the search a little short of SciPy's tolerance.
    if not np.linalg.norm(found.jac) < 1e-2:
        raise InputError(f"The estimate of participation did not converge. {_REMEDY}")
    return regressors @ (found.x @ whiten)


class Selection:
    """`terms` are the first three moments of the participation probit's error, given that she works."""

    def __init__(self, regressors: Sequence[Any], works: np.ndarray) -> None:
        k = _probit_index(regressors, works)
        ratio = mills_ratio(k)
        self.terms = np.column_stack([ratio, 1 - k * ratio, (2 + k**2) * ratio])
        self._scores = np.where(works, ratio, -mills_ratio(-k))
        slope = -ratio * (k + ratio)
        slopes = np.column_stack([slope, -ratio - k * slope, 2 * k * ratio + (2 + k**2) * slope])
        self._response = works @ slopes / (self._scores @ (self._scores + k))

    def errors(self, coefficients: np.ndarray) -> np.ndarray:
        """What each row adds to the reduced form's errors, by moving the probit's estimates.

        The probit has a coefficient for every instrument, so its noise lies exactly where the
        instruments' signal is looked for. Left out, it biases LIML when that signal is weak.
        """
        return -np.outer(self._scores, self._response @ coefficients)
