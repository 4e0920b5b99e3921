"""One arm of a policy, solved at one set of parameter values."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_dcdp.core.population import Population


class Scenario(ABC):
    """Equal generators give equal shocks, so two arms differ only by the policy."""

    population: Population

    @abstractmethod
    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        """One simulated life for each person, under her own id, with nothing hidden."""

    @abstractmethod
    def outcomes(self, rng: np.random.Generator, copies: int) -> Mapping[str, float]:
        """The model's own outcomes, weighted by the population.

        They are exact where the model can compute them, and `rng` is then unused. Otherwise they
        are averaged over `copies` simulated lives of each person.
        """

    def samples(self, rng: np.random.Generator, copies: int) -> Iterator[pd.DataFrame]:
        """`lives` that many times over, which a model may simulate together."""
        for _ in range(copies):
            yield self.lives(rng)

    def welfare(self) -> Mapping[str, float]:
        """Lifetime utility, and its worth in money, as far as the policy asks for them."""
        return {}
