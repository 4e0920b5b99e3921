"""The likelihood ratio's distribution, from samples simulated at the smaller model's estimate.

Simulation stops early once `ENOUGH` ratios have reached the observed one, since the hypothesis will
then plainly stand. After n samples the p-value is ENOUGH / n, which is as valid as that of a full run.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.checks.restrictions.hypothesis import first_step_elements
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.population import constant_columns
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.results.estimate import Estimate

ENOUGH = 20
_MOST_FAILURES = 3  # And a further 2% of the samples.


@dataclass(frozen=True)
class Bootstrap:
    restricted: Estimate
    estimate: Estimate
    starts: int
    seed: int
    executor: Any

    def p_value(self, statistic: float, replications: int) -> tuple[float, str]:
        """With its description. A sample that cannot be fitted counts in the hypothesis's favour."""
        reached = failures = 0
        for count in range(1, replications + 1):
            try:
                reached += self.statistic(count) >= statistic
            except InputError as error:
                reached, failures = reached + 1, failures + 1
                if failures >= _MOST_FAILURES + 0.02 * count:
                    raise InputError(
                        f"This test must be simulated, but {failures} of the first {count} "
                        f"simulated samples could not be fitted. {error}"
                    ) from error
            if reached == ENOUGH:
                break
        p_value = ENOUGH / count if reached == ENOUGH else (reached + 1) / (count + 1)
        unfitted = f" ({failures} unfitted, and counted as reaching it)" if failures else ""
        return p_value, f"a parametric bootstrap of {count} samples{unfitted}"

    def statistic(self, index: int) -> float:
        """In one simulated sample."""
        problem = self.restricted._problem
        values = as_values(problem.parameters, self.restricted.params)
        sample = problem.replicate(values, np.random.default_rng([self.seed, 7, index]))
        # Such as covariates that only the larger model reads.
        others = constant_columns(self.estimate._problem.data, without=sample.columns)
        sample = sample if others.empty else sample.join(others, on="id")
        return 2 * (self._maximum(self.estimate, sample) - self._maximum(self.restricted, sample))

    def _maximum(self, like: Estimate, sample: pd.DataFrame) -> float:
        """A first step is estimated afresh."""
        early = first_step_elements(like)
        fixed = {name: value for name, value in like.fixed.items() if name not in early}
        problem = like._problem.model.bind(sample)
        return estimate_problem(problem, fixed, self.starts, self.seed, self.executor).loglik
