from small_models import training

import bayes_dcdp as dc


def test_prior_predictive(data):
    wide = dc.prior_predictive(training(), data, draws=40)
    wrong = dc.prior_predictive(
        training(), data, priors={"taste": "Normal(8, 0.1)", "money": "Normal(1, 0.1)"}, draws=40
    )
    assert not wide["outside"].any() and wrong["outside"].all()
