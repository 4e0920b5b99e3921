"""The MLE beside a posterior, which starts from what mapping that posterior found."""

import pandas as pd
import pytensor.tensor as pt
import pytest
from default_posterior import posterior_and_prior_draws
from small_models import HELD, TRIAL, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.cli.commands.estimation import maximum_beside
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


def test_the_maximum_beside_a_fit_is_no_lower_than_its_draws():
    """Only a narrow bump in `odd` can give the true taste, and the usual searches miss it."""

    def train(x, p):
        bumps = 0.2 * pt.exp(-(p.odd**2)) + 2 * pt.exp(-(((p.odd - 2.3) / 0.01) ** 2))
        return 0.5 * x.skill - x.fee - bumps

    model = training(
        utility={"work": lambda x, p: 0.5 * x.skill, "train": train},
        parameters={"odd": "Normal(0, 1)"},
    )
    truth = {"odd": 2.305, **HELD}
    data = model.simulate(truth, people=trainees(300), seed=0)
    fit = dc.sample(model, data, priors={"odd": "Normal(2.305, 0.002)"}, **TRIAL)
    at_truth = model.loglik(truth, data).sum()
    assert dc.mle(model, data, fixed=HELD).loglik < at_truth - 10
    assert maximum_beside(fit).loglik >= at_truth
