"""The shocks' covariance and the wages' measurement errors, from the parameters."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Derived, Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.declare.ordering import matrix_in_order
from bayes_dcdp.engine.functions import symbolic_parameters
from bayes_dcdp.errors import InputError


def parameters_read(model: Declaration) -> set[str]:
    """Those on which a covariance of the user's depends."""
    if model.normal_shocks is None:
        return set()
    p = namespace.parameters(model, symbolic_parameters(model))
    namespace.call("covariance", model.normal_shocks.covariance, p)
    return namespace.names_read(p)


class Covariance:
    """Σ = diag(sd) L L′ diag(sd), unless the user gives Σ itself.

    With partial correlations r, L[i, j] = r[i, j] Π_{k<j} √(1 − r[i, k]²) and r[i, i] = 1.

    Attributes:
        linked: [choices, choices] whether two shocks can be correlated.
    """

    def __init__(self, model: Declaration, shocks: NormalShocks) -> None:
        self.model, self.shocks, self.count = model, shocks, len(model.choices)
        for name in parameters_read(model).intersection(model.heterogeneity.personal):
            raise InputError(
                f"The covariance is the same for everyone, so it cannot use {name!r}, which "
                "differs between people."
            )
        self._pays = model.among(shocks.wages)
        self.linked = np.eye(self.count, dtype=bool)
        for group in shocks.groups(model.choices):
            members = [model.index_of(choice) for choice in group]
            self.linked[np.ix_(members, members)] = True
        self._pairs = {
            label: (model.index_of(second), model.index_of(first))
            for label, (first, second) in shocks.correlations(model.choices).items()
        }

    def _spread(self, values: TensorVariable, chosen: np.ndarray) -> TensorVariable:
        """One value for each chosen choice, and zeros for the rest."""
        return pt.zeros(self.count)[np.flatnonzero(chosen)].set(values)

    def _correlation(self, params: Tensors) -> TensorVariable:
        identity = np.eye(self.count)
        if not self._pairs:
            return pt.constant(identity)
        rows, columns = np.array(list(self._pairs.values())).T
        partial = pt.zeros(identity.shape)[rows, columns].set(params["shock_correlation"])
        # What the earlier shocks leave unexplained of each one's s.d.
        left = pt.exp(0.5 * pt.log1p(-(partial**2)) @ np.triu(np.ones(identity.shape), 1))
        factor = (partial + identity) * left
        return factor @ factor.T

    def _given(self, params: Tensors) -> TensorVariable:
        p = namespace.parameters(self.model, params)
        rows = namespace.call("covariance", self.shocks.covariance, p)
        rows = matrix_in_order("The covariance", rows, self.model.choices)
        try:
            matrix = pt.as_tensor_variable(rows) if hasattr(rows, "owner") else pt.stacklists(rows)
        except (TypeError, ValueError, NotImplementedError):
            matrix = pt.zeros(())
        if matrix.ndim != 2 or any(size not in (None, self.count) for size in matrix.type.shape):
            raise InputError(f"covariance must give a {self.count} by {self.count} matrix.")
        return pt.specify_shape(matrix.astype("float64"), (self.count, self.count))

    def matrix(self, params: Tensors) -> TensorVariable:
        if self.shocks.covariance is not None:
            return self._given(params)
        parts = [("wage_sd", self._pays), ("shock_sd", ~self._pays)]
        sd = pt.add(*(self._spread(params[name], chosen) for name, chosen in parts if chosen.any()))
        return sd[:, None] * self._correlation(params) * sd[None, :]

    def error_sd(self, params: Tensors) -> TensorVariable:
        if not self.shocks.measurement_error:
            return pt.zeros(self.count)
        return self._spread(params["wage_error_sd"], self._pays)

    def derived(self, params: Tensors) -> Derived:
        """The plain correlations of the pairs whose parameters are partial ones."""
        choices = self.model.choices
        plain = {f"{choices[j]}:{choices[i]}": (i, j) for i, j in self._pairs.values()}
        implied = {label: pair for label, pair in plain.items() if label not in self._pairs}
        if not implied:
            return {}
        rows, columns = np.array(list(implied.values())).T
        return {"implied_correlation": (list(implied), self._correlation(params)[rows, columns])}

    def check(self, matrix: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        certain = np.abs(values["shock_correlation"]) >= 1 if self._pairs else np.zeros(0, bool)
        lacking = ~(np.diag(matrix) > 0)
        with np.errstate(all="ignore"):
            correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if certain.any():
            cause = f"shock_correlation[{list(self._pairs)[certain.argmax()]}] is 1 or -1"
        elif lacking.any():
            cause = f"the variance for {self.model.choices[lacking.argmax()]!r} is not positive"
        elif not np.isfinite(correlation).all():
            cause = "it holds a number that is not finite"
        elif not np.allclose(correlation, correlation.T, rtol=0, atol=1e-9):
            cause = "it is not symmetric"
        elif np.linalg.eigvalsh(correlation)[0] < 1e-12:
            cause = f"its correlations, {np.round(correlation, 3).tolist()}, cannot hold together"
        else:
            return
        raise InputError(
            f"The shocks' covariance is not positive definite: {cause}. Every s.d. must be above "
            "0, and no shock may follow exactly from the others."
        )
