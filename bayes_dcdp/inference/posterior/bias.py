"""Whether an approximate likelihood is biased at these estimates.

A true likelihood's score has a mean of 0 over data that the model makes. If this one's mean is b,
and H is the precision, then to first order the estimates are off by H⁻¹b. The mean is taken over
copies of the data simulated at the mode, so it has a standard error of 1 / √copies, in s.d.
"""

import numpy as np
import pandas as pd

from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.likelihood import Likelihood

TOLERANCE = 0.25  # In standard deviations of the estimates.
_MOST_COPIES, _MOST_ROWS = 200, 500_000
_SURE = 3.0  # Standard errors by which a bias must be over the tolerance.


def bias_of(likelihood: Likelihood, mode: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, float]:
    """By coordinate, and its standard error, in s.d. The columns of `axes` are 1 s.d. long."""
    problem, values, rng = likelihood.problem, likelihood.values(mode), np.random.default_rng(0)
    count = int(np.clip(_MOST_ROWS // len(problem.data), 4, _MOST_COPIES))
    copies = [problem.replicate(values, rng) for _ in range(count)]
    data = pd.concat(
        copy.assign(id=problem.ids.get_indexer(copy["id"]) + i * len(problem.ids))
        for i, copy in enumerate(copies)
    )
    simulated = problem.model.bind(data.reset_index(drop=True))
    if problem.survey_weights is not None:
        weights = problem.survey_weights.to_numpy()[simulated.ids % len(problem.ids)]
        simulated.survey_weights = pd.Series(weights, simulated.ids)
    score = Likelihood(simulated, likelihood.space)(mode)[1] / count
    return axes @ (score @ axes) / np.linalg.norm(axes, axis=1), count**-0.5


def refuse_bias(likelihood: Likelihood, mode: np.ndarray, axes: np.ndarray, remedy: str) -> None:
    bias, error = bias_of(likelihood, mode, axes)
    worst = np.abs(bias).argmax()
    if abs(bias[worst]) > TOLERANCE + _SURE * error:
        raise InputError(
            f"On data simulated at the estimates, the likelihood misplaces "
            f"{likelihood.space.names[worst]} by {abs(bias[worst]):.2g} s.d. {remedy}"
        )
