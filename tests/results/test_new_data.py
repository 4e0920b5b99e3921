"""Predicting and scoring data that were not fitted."""

import normal_models
import numpy as np
import pandas as pd
import pytest
import saving_models
from scipy.special import logsumexp
from small_models import HELD, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.results.new_data import NewData
from bayes_dcdp.results.storage import record_of

TYPED = {"money": 1.0, "taste": [-4.0, 1.5], "type_shares": [0.5, 0.5]} | HELD
KNOWN = {name: TYPED[name] for name in ("taste", "type_shares", "discount")}


def typed():
    taste = dc.Parameter("Normal(0, 5)", by_type=True)
    return training(types=dc.Types(2), parameters={"money": "Normal(0, 3)", "taste": taste})


@pytest.fixture(scope="module")
def lives():
    return typed().simulate(TYPED, people=trainees(300), seed=0)


@pytest.fixture(scope="module")
def early(lives):
    return dc.mle(typed(), lives.query("period < 3"), fixed=KNOWN, starts=1)


def test_other_people_are_scored_by_the_posterior_mean_of_their_likelihood(fit):
    # Their ids are the fitted people's, as in any two simulated samples.
    others = training().simulate(fit.draws(1)[0], people=trainees(40), seed=5)
    score = fit.log_score(others, draws=3)
    logliks = [training().loglik(draw, others) for draw in fit.draws(3)]
    expected = logsumexp(logliks, axis=0) - np.log(3)
    np.testing.assert_allclose(score.people["log_score"], expected)
    assert score.rows == 240 and score.total == pytest.approx(expected.sum())
    assert score.se == pytest.approx(expected.std(ddof=1) * np.sqrt(40))
    assert (score - score).total == 0
    assert fit.predict(0, data=others)["id"].nunique() == 40


def test_later_rows_are_scored_given_the_earlier_ones(early, lives):
    model, later = typed(), lives.query("period >= 3")
    expected = model.loglik(early.params, lives) - model.loglik(early.params, early.data)
    for new in (later, lives, later.rename(columns=str.upper).sample(frac=1, random_state=0)):
        score = early.log_score(new)
        np.testing.assert_allclose(score.people["log_score"], expected)
        assert score.rows == len(later)


def test_later_rows_are_predicted_from_what_the_earlier_ones_say_of_her_type(early, lives):
    later = lives.query("period >= 3").reset_index(drop=True)
    predicted = early.predict(1, data=later)
    pd.testing.assert_frame_equal(predicted[["id", "period"]], later[["id", "period"]])
    keen = later["id"].map(early.type_probabilities()["type2"] > 0.5)
    shares = [(rows["choice"] == "train").groupby(keen).mean() for rows in (later, predicted)]
    assert shares[0].diff().iloc[1] > 0.5
    np.testing.assert_allclose(*shares, atol=0.08)
    # What she really chose in the later rows plays no part.
    idle = later.assign(choice="work", skill=later.groupby("id")["skill"].transform("first"))
    pd.testing.assert_frame_equal(early.predict(1, data=idle), predicted)


def test_a_predictive_check_of_later_rows_covers_only_those(early, lives, monkeypatch):
    monkeypatch.setattr("bayes_dcdp.results.predictive.PREDICTIVE_DRAWS", 5)
    table = early.predictive_check(lives).loc["share choosing train"].loc["period"]
    assert list(table.index) == ["3", "4", "5"]
    np.testing.assert_allclose(table["observed"], table["predicted"], atol=0.07)
    assert early.type_probabilities().shape == (300, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.query("period < 3"), "no new row"),
        (lambda rows: rows.assign(id=rows["id"] + 999).drop(columns="fee"), "'fee' is missing"),
        (lambda rows: rows.query("period >= 3").assign(fee=7), "fee"),
        (lambda rows: rows.query("period >= 3").assign(choice="rest"), "choice"),
        (lambda rows: rows.assign(fee=rows["fee"].mask(rows["id"] == 1, 5)), "share ids"),
    ],
)
def test_data_that_do_not_fit_are_refused(early, lives, change, message):
    for method in (early.log_score, early.predictive_check):
        with pytest.raises(dc.InputError, match=message):
            method(change(lives))


def _women():
    demo = dc.models.WorkMarriage().demo(0)
    return demo.model, demo.truth, demo.data.query("id <= 12"), "age", 26


def _traders():
    model, truth = normal_models.typed(), normal_models.TYPED
    return model, truth, model.simulate(truth, people=normal_models.people(12), seed=0), "period", 2


def _households():
    model, truth = saving_models.household(), saving_models.HOUSEHOLD_TRUTH
    return model, truth, model.simulate(truth, people=saving_models.savers(12), seed=0), "period", 2


@pytest.mark.parametrize("study", [_women, _traders, _households])
def test_later_rows_of_a_built_in_model_and_with_normal_shocks_and_saving(study):
    model, truth, rows, time, first_new = study()
    earlier, later = rows[rows[time] < first_new], rows[rows[time] >= first_new]
    fitted = model.bind(earlier)
    new = NewData(model, record_of(fitted), fitted.parameters, fitted, later)
    values = as_values(fitted.parameters, truth)
    expected = model.loglik(truth, rows) - model.loglik(truth, earlier)
    np.testing.assert_allclose(new.score([values]).people["log_score"], expected)
    predicted = new.to_predict.replicate(values, np.random.default_rng(0))
    np.testing.assert_array_equal(predicted[["id", time]], later[["id", time]])


def test_kfold_scores_each_cluster_with_a_fit_that_left_it_out(data):
    rows = data.query("id <= 60").assign(village=lambda rows: rows["id"] % 20)
    score = dc.kfold(
        training(), rows, folds=2, estimator=dc.mle, fixed=HELD, starts=1, cluster="village"
    )
    people = score.people
    assert people.groupby(people.index % 20)["fold"].nunique().eq(1).all()
    left_out = rows["id"].map(people["fold"] == 1)
    params = dc.mle(training(), rows[~left_out], fixed=HELD, starts=1).params
    expected = training().loglik(params, rows[left_out])
    np.testing.assert_allclose(people["log_score"][expected.index], expected, rtol=1e-5)
    assert len(expected) == 30 and score.rows == 360
