import numpy as np
import pytensor.tensor as pt
import pytest
from default_posterior import posterior_and_prior_draws
from scipy.special import logsumexp, softmax
from small_models import TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.inference.geometry.survey import survey
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.inference.sampling.standardised import Standardised
from bayes_dcdp.ops.evaluate import interpret


def test_the_jacobians_of_both_changes_of_variables(data):
    def check(forward, jacobian, x, at):
        function = interpret([x], [forward, jacobian])
        matrix = [
            (function(at + step)[0] - function(at - step)[0]) / 2e-6
            for step in 1e-6 * np.eye(len(at))
        ]
        assert function(at)[1] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)

    rng = np.random.default_rng(0)
    space = Space(
        {
            "shares": dc.Parameter("Dirichlet(1)", labels="abc"),
            "rising": dc.Parameter("Gamma(2, 1)", labels="abc", ordered=True),
            "mixed": dc.Parameter(
                ["Normal(0, 1)", "Uniform(2, 5)", "HalfNormal(1)", "Beta(1, 1)"], labels="abcd"
            ),
            "capped": dc.Parameter(upper=3),
        },
        {"mixed[d]": 0.5},
    )
    x, at = pt.tensor(shape=(space.size,)), rng.normal(size=space.size)
    params, jacobian = space.expand(x)
    free = pt.concatenate(
        [params["shares"][:2], params["rising"], params["mixed"][:3], params["capped"][None]]
    )
    check(free, jacobian.sum(), x, at)
    np.testing.assert_allclose(
        space.unconstrain(dict(zip(space.names, interpret([x], [free])(at)[0]))), at
    )

    problem = training(agent="naive").bind(data)
    transport = survey(*posterior_and_prior_draws(problem, rng), True, None).transports[0]
    standard = pt.tensor(shape=(4,))
    check(*transport(standard)[:2], standard, rng.normal(size=4))


@pytest.mark.slow
def test_an_axis_for_a_bend_changes_neither_the_prior_nor_the_posterior_mass():
    """As an importance sampler, each transport has even weights and finds the same evidence."""
    model, rng, found = (
        training(agent="naive", covariates=["fee", "keen"]),
        np.random.default_rng(0),
        {},
    )
    train = model.utility["train"]
    model = model.with_options(
        utility=model.utility | {"train": lambda x, p: train(x, p) + p.zeal * x.keen},
        parameters=model.parameters | {"zeal": "Normal(0, 1)"},
    )
    people = trainees(600).assign(keen=np.resize([-1, 1], 600))
    truth = TRAINING_TRUTH | {"present_bias": 0.8, "zeal": 0.0}
    problem = model.bind(model.simulate(truth, people=people, seed=0))
    # Taste trades off with present bias, and is refused.
    for axes in (["absent", "taste", "zeal"], ["taste"]):
        problem.hints = Hints(bend_axes=axes)
        posterior, prior_draws = posterior_and_prior_draws(problem, rng)
        transports = survey(posterior, prior_draws, True, None).transports
        sampler = Standardised(posterior, transports, 0)
        function = sampler.function(lambda z, s=sampler: [s.log_density(z) + z @ z / 2])
        logs = np.array([function(z)[0] for z in rng.standard_normal((500, 5))])
        assert 1 / (softmax(logs) ** 2).sum() > 350
        found[len(transports[0].weak)] = logsumexp(logs)
    assert found[3] == pytest.approx(found[2], abs=0.15)
