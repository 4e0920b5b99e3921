"""Where tests of the geometry start."""

import numpy as np

from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet


def posterior_and_prior_draws(problem, seed=0):
    """`seed` may be a generator, which is then used as it stands."""
    posterior = Posterior(problem, PriorSet(problem, None, None))
    return posterior, posterior.priors.draw(500, np.random.default_rng(seed))
