"""The MLE beside a posterior, which starts from what mapping that posterior found."""

import pandas as pd
import pytest
from default_posterior import posterior_and_prior_draws
from small_models import training

from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.inference.geometry.survey import Geometry, survey
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet


@pytest.fixture(scope="module")
def problem(data):
    return training().bind(data[data["id"] <= 60])


def test_it_gives_the_same_estimate_sooner_and_only_in_the_same_coordinates(problem):
    mapped = survey(*posterior_and_prior_draws(problem), True, None)
    explored = Geometry.from_arrays(mapped.to_arrays()).explored
    alone, helped = (estimate_problem(problem, None, explored=e) for e in (None, explored))
    pd.testing.assert_frame_equal(helped.table, alone.table, rtol=1e-4)
    assert helped.gradients < 0.8 * alone.gradients

    held = {"discount": 0.5}
    alone, helped = (estimate_problem(problem, held, explored=e) for e in (None, explored))
    assert helped.gradients == alone.gradients and helped.loglik == alone.loglik


def test_nothing_is_handed_on_from_under_a_prior_of_the_users(problem):
    priors = PriorSet(problem, {"money": "Normal(3, 0.01)"}, None)
    draws = posterior_and_prior_draws(problem)[1]
    assert survey(Posterior(problem, priors), draws, True, None).explored is None
