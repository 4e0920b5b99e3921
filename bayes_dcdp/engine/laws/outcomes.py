"""The distribution of an `Outcome` at some places, for the likelihood and the simulator alike."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import ndtr

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.functions import gather, number
from bayes_dcdp.engine.laws.sites import Sites
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.errors import InputError


class OutcomeLaw:
    """`asks_at` holds the situations whose choice probabilities its functions read, if they do."""

    def __init__(self, model: Declaration, name: str, columns: Columns, at: Situations) -> None:
        """`columns` and the arrays of `at` broadcast against each other."""
        self.name, self._outcome = name, model.outcomes[name]
        situations: Sequence[np.ndarray] = [part for part in vars(at).values() if part is not None]
        self._sites = Sites(model, self._moments, columns, situations)
        asks = self._sites.asks_probabilities
        self.asks_at = Situations(*map(self._sites.at_sites, situations)) if asks else None

    def _moments(self, x: Namespace, p: Namespace) -> list[TensorVariable]:
        what, outcome = f"the outcome {self.name!r}", self._outcome
        functions = outcome.mean, 0.0 if outcome.sd is None else outcome.sd
        return [number(what, function, x, p) for function in functions]

    def moments(
        self, params: Tensors, probabilities: TensorVariable | None
    ) -> list[TensorVariable]:
        """The mean and s.d. at each place. `probabilities` is [choices, situations asked]."""
        zeros, site = np.zeros(len(self._sites)), self._sites.of_place
        moments = self._sites.evaluate(params, probabilities)
        return [gather(moment + zeros, site) if moment.ndim else moment for moment in moments]

    def log_density(
        self, seen: np.ndarray, mean: TensorVariable, sd: TensorVariable
    ) -> TensorVariable:
        """Of the outcome in levels, so that normal and lognormal models can be compared."""
        if self._outcome.distribution == "binary":
            probability = seen * mean + (1 - seen) * (1 - mean)
            return pt.switch((mean < 0) | (mean > 1), np.nan, pt.log(probability))
        if self._outcome.distribution == "lognormal":
            return normal_log_density(np.log(seen), mean, sd) - np.log(seen)
        return normal_log_density(seen, mean, sd)

    def expectation(self, mean: TensorVariable, sd: TensorVariable) -> TensorVariable:
        return pt.exp(mean + sd**2 / 2) if self._outcome.distribution == "lognormal" else mean

    def draw(self, mean: np.ndarray, sd: np.ndarray, normals: np.ndarray) -> np.ndarray:
        if self._outcome.distribution != "binary":
            level = mean + sd * normals
            return np.exp(level) if self._outcome.distribution == "lognormal" else level
        if not np.all((mean >= 0) & (mean <= 1)):
            raise InputError(
                f"The mean of the binary outcome {self.name!r} is its probability, so it must lie "
                "from 0 to 1. Pass an index through pt.sigmoid."
            )
        return (ndtr(normals) < mean).astype(float)


def normal_log_density(
    seen: np.ndarray, mean: TensorVariable, sd: TensorVariable
) -> TensorVariable:
    return -0.5 * ((seen - mean) / sd) ** 2 - (pt.log(sd) + 0.5 * np.log(2 * np.pi))
