"""What smoothing the choices does to the score, when the women take the hard maximum.

To first order, a score's mean under the hard maximum is its covariance with the change in the
woman's log-likelihood when the smoothing is removed. That change goes as the temperature's square,
so it is extrapolated from the same particles at a slightly lower temperature.
"""

import numpy as np
from scipy.special import logsumexp

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering.likelihoods import particles
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.runtime.parallel import run_all

_COOLER, _SIMULATIONS = 0.9, 2
_OF_THE_HISTORIES, _FEWEST = 16, 64  # Common random numbers make few enough.


def changes(
    model: VolunteeringOptions, rows: np.ndarray, values: Values, seed: list[int]
) -> np.ndarray:
    """[simulations, women]."""
    count = max(model.histories // _OF_THE_HISTORIES, _FEWEST)
    shares = particles.log_shares(rows, values)

    def change(index: int) -> np.ndarray:
        drawn = particles.Simulation(model, rows, values, count, [*seed, index])
        cooler = drawn.logs_at(_COOLER * model.temperature)
        rise = logsumexp(cooler + shares, axis=0) - logsumexp(drawn.logs + shares, axis=0)
        return rise / (1 - _COOLER**2)

    return np.array(run_all(change, range(_SIMULATIONS)))


def bias(changes: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the total of `scores` [women, coordinates], and the covariance of that figure's error."""
    centred = scores - scores.mean(axis=0)
    variances = changes.var(axis=0, ddof=1) / len(changes)
    return changes.mean(axis=0) @ centred, (centred.T * variances) @ centred
