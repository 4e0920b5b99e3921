import numpy as np

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet


def test_with_earnings_the_posterior_is_nearly_normal_given_the_ridges_axes(real):
    problem = dc.models.WorkMarriage(form="structural").bind(real("nlsy79_women.csv"))
    posterior = Posterior(problem, PriorSet(problem, None, {"discount": 0.9}))
    space, objective = posterior.space, posterior.objective()
    start, scale = space.default_start()
    mode = optimise.maximise(objective, posterior.to_ridge(start), scale, 0.01)

    def error_of_a_normal(axis):
        free = np.setdiff1d(np.arange(space.size), [*space.weak, space.names.index(axis)])
        steps = optimise.axes_of(mode.precision[np.ix_(free, free)])
        given = optimise.holding(objective, mode.x, free)
        draws = np.random.default_rng(0).normal(size=(30, len(free)))
        return np.std([given(mode.x[free] + steps @ z)[0] + z @ z / 2 for z in draws])

    first, second = map(error_of_a_normal, problem.hints.bend_axes)
    assert first < 1.5 and second > 3
