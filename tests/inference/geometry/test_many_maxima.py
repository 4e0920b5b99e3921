import numpy as np
import pytensor.tensor as pt
from default_posterior import posterior_and_prior_draws
from small_models import trainees, training

import bayes_dcdp as dc
from bayes_dcdp.inference.geometry.modes import many_maxima
from bayes_dcdp.inference.geometry.survey import survey
from bayes_dcdp.inference.posterior.optimise import Point


def peaks(*heights):
    return [Point(np.array([10.0 * i]), h, np.zeros(1), np.eye(1)) for i, h in enumerate(heights)]


def test_two_peaks_and_relabelled_copies_of_them_are_no_cause_for_doubt():
    assert not many_maxima(peaks(-5, -5, -40, -40.1, -np.inf), rows=100)
    (finding,) = many_maxima(peaks(-40, -5, -5, -90), rows=100)
    assert "3 local maxima, the second 35 log points below" in finding.verdict
    assert not finding.passed and not finding.disqualifies


def test_searches_that_stalled_far_below_the_mode_are_no_rivals():
    assert not many_maxima(peaks(-4000, -7700, -9000), rows=7500)
    assert many_maxima(peaks(-50_000, -50_400, -50_900), rows=18_000)


def test_a_rugged_likelihood_gets_the_caution():
    def train(x, p):
        return 0.5 * x.skill - x.fee + 0.3 * pt.cos(40 * p.odd) + 0.5 * p.odd

    model = training(
        utility={"work": lambda x, p: 0.5 * x.skill, "train": train},
        parameters={"odd": dc.Parameter("Normal(0, 0.3)", weak=True)},
    )
    data = model.simulate({"odd": 0.94, "discount": 0.9}, people=trainees(1000), seed=0)
    mapped = survey(*posterior_and_prior_draws(model.bind(data)), True, None)
    assert "Searches" in [finding.topic for finding in mapped.findings]
