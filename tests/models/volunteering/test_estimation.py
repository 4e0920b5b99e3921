"""Fits of volunteering on equation 24: what they recover, allow and warn of."""

import numpy as np
import pandas as pd
import pytest
from small_models import QUICK, assert_gradient, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.cli.commands.estimation import maximum_beside
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import guards, sml, smoothing
from bayes_dcdp.models.volunteering.likelihoods.synthetic import Summaries
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, PARAMETERS, SPREADS, TASTES, changed
from bayes_dcdp.models.volunteering.women import to_rows
from bayes_dcdp.results import assemble

Model = dc.models.Volunteering
TRUTH = {
    "crra_exponent": 0.3,
    "marriage_offer": 0.15,
    "employment_error[usual]": 0.1,
    "type_logit[type1:constant]": 0.0,
}
SMALL = Model(free=list(TRUTH), histories=1024, anchors=4, rounds=3)


def survey(n, changes=TRUTH):
    """Young women of one education need the fewest simulated years."""
    people = pd.DataFrame({"education": 1, "age": 23 + np.arange(n) % 8})
    return Model().simulate(changed(changes), people=people, seed=0)


@pytest.fixture(autouse=True, scope="module")
def few_replicates():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assemble, "PREDICTIVE_DRAWS", 3)  # Each simulates the whole survey again.
        yield


@pytest.fixture(scope="module")
def fit():
    return dc.sample(SMALL, survey(500), **QUICK)


@pytest.mark.slow
def test_behaviour_reporting_and_types_are_recovered_from_the_papers_values(fit):
    table, truth = fit.summary().loc[list(TRUTH)], pd.Series(TRUTH)
    start = pd.Series(coefficients.flat(changed({})), ELEMENTS)[truth.index]
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all(), table
    assert ((start - truth).abs() > 3 * table["sd"]).all(), table
    assert fit.summary().filter(like="type_shares", axis=0)["mean"].sum() == pytest.approx(1)
    assert any("98 of the 102 parameters are held" in note for note in fit.record["notes"])
    passed = {finding.topic: finding.passed for finding in fit.findings}
    topics = ("Held values", "Numerical error", "Unlikely women")
    assert all(passed[topic] for topic in topics), fit.findings


@pytest.mark.slow
def test_a_fit_says_when_its_search_may_end_too_low(fit):
    def warned(*free):
        arrays = fit._problem.approximation.to_arrays() | {
            "free": [ELEMENTS.index(name) for name in free]
        }
        notes = SMALL.bind(fit.data).using(arrays).notes
        return any("below the highest maximum" in note for note in notes)

    assert warned("income_share", "children_utility[married]")
    assert not warned("income_share", "crra_exponent")


@pytest.mark.slow
def test_the_maximum_lies_beside_the_posterior(fit):
    estimate, table = maximum_beside(fit), fit.summary().loc[list(TRUTH)]
    assert_recovers(estimate, TRUTH)
    np.testing.assert_allclose(estimate.table.loc[list(TRUTH), "mle_se"], table["sd"], rtol=0.25)


@pytest.mark.slow
def test_a_stored_fit_gives_loo_types_and_policies(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = dc.load(tmp_path / "fit.nc")
    again._verify_model()
    verdict = dc.check(again).loc["LOO", "verdict"]
    # Effective parameters: the four, and more as simulation noise widens the posterior.
    widening = 1 + guards.noise_ratios(again._problem.approximation).max() ** 2
    assert 3 < float(verdict.split("with ")[1].split()[0]) < 6 * widening

    types = again.type_probabilities(5)
    np.testing.assert_allclose(types.sum(axis=1), 1)
    full_time = again.data[again.data["employment"] == 4]
    wage = np.log(full_time["wage"]).groupby(full_time["id"]).mean().dropna()
    assert types.loc[wage.nlargest(20).index].mean().idxmax() == "type3"
    assert types.loc[wage.nsmallest(10).index].mean().idxmax() in ("type0", "type1")

    credit = again.counterfactual("tax_credit", draws=3).loc["share volunteering"]
    assert 0.05 < credit["difference_q05"] < credit["difference_q95"] < credit["baseline"]


@pytest.mark.slow
def test_the_gradient_of_the_anchored_likelihood(fit):
    class Anchored(Model):
        def bind(self, data):
            return fit._problem

    assert_gradient(Anchored(), None, changed({}))


@pytest.mark.slow
def test_draws_beyond_the_linear_range_trip_their_guard(fit):
    arrays, summaries = fit._problem.approximation, Summaries(fit._problem.sample, 16)
    far = changed(TRUTH | {"crra_exponent": 0.42})
    assert not guards.linearisation(arrays, summaries, [far]).passed


def test_few_histories_and_a_wrong_held_value_are_reported():
    model = Model(free="crra_exponent", histories=256, anchors=1, rounds=1)
    found = "\n".join(dc.mle(model, survey(600, {"marriage_error[married]": 0.2})).warnings)
    assert "effective matches" in found and "object most to marriage_error[married]" in found


@pytest.mark.slow
def test_an_interrupted_search_resumes_to_the_same_draws(tmp_path, monkeypatch):
    model, data = Model(free="marriage_offer", histories=256, anchors=2, rounds=1), survey(40)
    settings, simulate, made = QUICK | {"draws": 20, "tune": 10, "chains": 1}, sml.simulate, []

    def counted(*arguments):
        made.append(arguments)
        if len(made) == stop_at:
            raise KeyboardInterrupt
        return simulate(*arguments)

    monkeypatch.setattr(sml, "simulate", counted)
    stop_at = 0
    whole, needed = dc.sample(model, data, **settings), len(made)
    stop_at = 2 * needed
    with pytest.raises(KeyboardInterrupt):
        dc.sample(model, data, checkpoint=tmp_path, **settings)
    resumed = dc.sample(model, data, checkpoint=tmp_path, **settings)
    assert needed > 1 and len(made) == stop_at + 1
    pd.testing.assert_frame_equal(resumed.summary(), whole.summary())


def test_reports_that_the_model_cannot_produce_name_the_women_and_the_column():
    data = survey(40, {})
    data.loc[data["id"].isin([3, 8, 21]), "birth"] = 1
    model = Model(free="crra_exponent", histories=256, anchors=2, rounds=1)
    with pytest.raises(dc.InputError, match=r"3 of the 40 women.*woman 8 \(column 'birth'\)"):
        dc.mle(model, data, fixed={"birth_error": 1e-4})


@pytest.mark.slow
def test_every_parameter_can_be_free_and_the_weak_ones_are_flagged():
    people = pd.DataFrame({"education": np.arange(600) % 3, "age": 25 + np.arange(600) % 26})
    data = Model().simulate(changed(TRUTH), people=people, seed=0)
    fit = dc.sample(Model(free="all", histories=4000, anchors=3, rounds=1), data, **QUICK)
    table, truth = fit.summary().loc[ELEMENTS], coefficients.flat(changed(TRUTH))
    assert (
        not fit.record["fixed"] and ((table["q05"] < truth) & (truth < table["q95"])).mean() > 0.8
    )
    assert "discount" in dc.check(fit).loc["Identification", "verdict"]


@pytest.mark.slow
def test_the_bias_from_smoothing_is_measured():
    """At a high temperature the score objects to the true variance of a shock, until corrected."""
    model, rows = (
        Model(temperature=1.0, histories=4096),
        to_rows(Model().bind(survey(1200, {})).data),
    )
    line = Line(["shock_cholesky[l11]", "shock_cholesky[l22]"], coefficients.flat(changed({})))
    x = line.of(changed({}))
    scores = sml.simulate(model, rows, line, x, 512, np.ones(len(rows)), [0]).scores()
    bias, _ = smoothing.bias(smoothing.changes(model, rows, changed({}), [1]), scores)
    sd = np.linalg.norm(scores, axis=0)
    assert (scores.sum(axis=0) / sd).min() < -4
    assert (np.abs(scores.sum(axis=0) - bias) < 3 * sd).all()


def test_the_priors_expect_tastes_of_the_papers_size():
    priors = np.concatenate([parameter.prior for parameter in PARAMETERS.values()])
    tastes = np.flatnonzero(np.isin(ELEMENTS, TASTES))
    means = np.array([float(priors[i].removeprefix("Normal(").split(",")[0]) for i in tastes])
    papers = (coefficients.flat(changed({})) / SPREADS)[tastes]
    expected = np.sum((means / SPREADS[tastes]) ** 2 + 1)
    assert expected == pytest.approx(papers @ papers, rel=0.01)


@pytest.mark.slow
def test_the_summaries_tell_the_true_values_from_others():
    summaries = Summaries(Model().bind(survey(1200, {})).sample, 16)
    assert guards.misfit_at(changed({}), summaries, 0).passed
    wrong = guards.misfit_at(changed({"income_share": 0.35}), summaries, 0)
    assert not wrong.passed and "local maximum" in wrong.remedy
