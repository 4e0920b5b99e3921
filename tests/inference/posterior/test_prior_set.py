import numpy as np
import pandas as pd
import pymc as pm
import pytest
from small_models import HELD, choices, logit

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import by_element, discount_parameter
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet


def prior_set(taste, priors=None):
    model = logit(lambda x, p: p.taste[0] + p.taste[1], {"taste": taste})
    return PriorSet(model.bind(choices([1, 0])), priors, pd.Series(HELD))


YOUNG, OLD = pm.Normal.dist(0, 1), pm.Normal.dist(5, 2)
LABELS = ["young", "old"]


@pytest.mark.parametrize(
    ("declared", "given"),
    [
        ([YOUNG, OLD], None),
        (pd.Series({"old": "Normal(5, 2)", "young": "Normal(0, 1)"}), None),
        ("Normal(0, 9)", {"taste": [YOUNG, OLD]}),
        ("Normal(0, 9)", {"taste": {"old": OLD, "young": YOUNG}}),
        ("Normal(0, 1)", pd.Series({"taste[old]": "Normal(5, 2)"})),
    ],
)
def test_each_element_keeps_its_own_prior(declared, given):
    draws = prior_set(dc.Parameter(declared, labels=LABELS), given).draw(
        4000, np.random.default_rng(0)
    )
    np.testing.assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [[0, 5], [1, 2]], atol=0.1)


def test_a_prior_that_the_parameters_range_cuts_is_reported():
    taste = dc.Parameter("Uniform(0, 1)", labels=LABELS)
    assert (
        "'taste[old]' only from 0 to 1" in prior_set(taste, {"taste[old]": "Normal(1, 1)"}).notes[0]
    )
    assert not prior_set(taste, {"taste": "Normal(0.5, 0.1)"}).notes


def test_an_improper_prior_is_refused():
    with pytest.raises(dc.InputError, match="proper"):
        prior_set(dc.Parameter(labels=LABELS), {"taste": pm.Flat.dist()}).draw(
            9, np.random.default_rng(0)
        )


@pytest.mark.parametrize("fixed", [{}, {"type_logit[type2:z]": 0.0}])
def test_the_prior_of_types_does_not_depend_on_a_covariates_origin_or_units(fixed):
    def log_odds(z):
        taste = {"taste": dc.Parameter(by_type=True)}
        model = logit(lambda x, p: p.taste, taste, ["z"], types=dc.Types(2, covariates=["z"]))
        problem = model.bind(choices([0, 1, 1], z=z))
        posterior = Posterior(problem, PriorSet(problem, None, HELD | fixed))
        x = posterior.priors.draw(3, np.random.default_rng(0))[0]
        values = posterior.likelihood.values(x)
        numbers = by_element(problem.parameters, values, True)
        np.testing.assert_allclose(posterior.space.unconstrain(numbers), x)
        return values["type_logit"] @ [np.ones(3), z]

    years = np.array([0.0, 1, 5])
    np.testing.assert_allclose(log_odds(years), log_odds(19_600 + 10 * years))


@pytest.mark.parametrize("years", [1 / 365, 1 / 12, 1, 5])
def test_the_discount_factors_default_means_the_same_for_any_period(years):
    draws = discount_parameter(years).priors[0].draw(4000, 1, np.random.default_rng(0))
    quantiles = np.quantile(draws ** (1 / years), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(quantiles, [0.57, 0.82, 0.96], atol=0.06)
