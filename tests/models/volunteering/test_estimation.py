"""Fits of volunteering on equation 24: what they recover, allow and refuse."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytensor.graph.traversal import applys_between
from scipy import special, stats
from small_models import QUICK, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.cli.commands.estimation import maximum_beside
from bayes_dcdp.core.parameters import as_tensors
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods import guards, labels, particles, scores, search
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, PARAMETERS, changed, keeping_pace
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results import assemble

Model = dc.models.Volunteering
TRUTH = {
    "crra_exponent": 0.3,
    "marriage_offer": 0.15,
    "employment_error[usual]": 0.1,
    "type_logit[type1:constant]": 0.0,
}
SMALL = Model(free=list(TRUTH), histories=1024, anchors=3)
TINY = Model(free="marriage_offer", histories=256, anchors=2, rounds=1)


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
    return dc.sample(SMALL, survey(500), seed=1, progress=False)


def test_by_default_nothing_is_held():
    assert PriorSet(Model().bind(survey(20)), None, None).space.free == ELEMENTS


def test_tastes_that_keep_pace_leave_the_exponent_its_own_prior():
    problem = Model().bind(survey(20))
    priors = PriorSet(problem, None, None)
    posterior, exponents = Posterior(problem, priors), np.array([0.12, 0.273, 0.5])
    values = [coefficients.flat(keeping_pace({"crra_exponent": value})) for value in exponents]
    logs = [
        posterior.log_prior(priors.space.unconstrain(dict(zip(ELEMENTS, own))))[0] for own in values
    ]
    expected = stats.beta.logpdf(exponents, 3, 7) + np.log(exponents * (1 - exponents))
    np.testing.assert_allclose(np.diff(logs), np.diff(expected), atol=1e-8)


def test_a_prior_of_your_own_on_a_taste_is_in_utils():
    problem = Model(free=["crra_exponent", "warm_glow[young]"]).bind(survey(20))
    priors = PriorSet(problem, {"warm_glow[young]": "Normal(1, 2)"}, None)
    posterior = Posterior(problem, priors)
    exponents, glows = np.array([0.2, 0.4]), np.array([0.5, -3.0])
    points = priors.space.unconstrain({"crra_exponent": exponents, "warm_glow[young]": glows})
    expected = stats.beta.logpdf(exponents, 3, 7) + stats.norm.logpdf(glows, 1, 2)
    expected += np.log(exponents * (1 - exponents)) + exponents * np.log(30_000)  # The Jacobian.
    np.testing.assert_allclose(
        np.diff([posterior.log_prior(x)[0] for x in points]), np.diff(expected)
    )


def test_behaviour_reporting_and_types_are_recovered_from_the_papers_values(fit):
    table, truth = fit.summary().loc[list(TRUTH)], pd.Series(TRUTH)
    start = pd.Series(coefficients.flat(changed({})), ELEMENTS)[truth.index]
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all(), table
    assert ((start - truth).abs() > 3 * table["sd"]).all(), table
    assert fit.summary().filter(like="type_shares", axis=0)["mean"].sum() == pytest.approx(1)
    assert any("98 of the 102 parameters are held" in note for note in fit.record["notes"])
    assert any("on an approximation" in note for note in fit.record["notes"])
    assert fit.converged, fit.findings


def test_the_maximum_is_at_an_anchor_of_its_own(fit):
    estimate, table = maximum_beside(fit), fit.summary().loc[list(TRUTH)]
    assert_recovers(estimate, TRUTH)
    np.testing.assert_allclose(estimate.table.loc[list(TRUTH), "mle_se"], table["sd"], rtol=0.25)
    local = estimate._problem.approximation
    move = local.line.of(estimate.params) - local.anchor
    assert np.abs(move * np.linalg.norm(local.jacobian, axis=0)).max() < 2
    assert not np.array_equal(local.scores, fit._problem.approximation.scores)


def test_a_stored_fit_gives_loo_types_and_policies(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = dc.load(tmp_path / "fit.nc")
    again._verify_model()
    verdict = dc.check(again).loc["LOO", "verdict"]
    # Effective parameters: the four, and more as simulation noise widens the posterior.
    widening = 1 + again._problem.approximation.noise.max() ** 2
    assert 3 < float(verdict.split("with ")[1].split()[0]) < 6 * widening

    types = again.type_probabilities(5)
    np.testing.assert_allclose(types.sum(axis=1), 1)
    full_time = again.data[again.data["employment"] == 4]
    wage = np.log(full_time["wage"]).groupby(full_time["id"]).mean().dropna()
    assert types.loc[wage.nlargest(20).index].mean().idxmax() == "type3"
    assert types.loc[wage.nsmallest(10).index].mean().idxmax() in ("type0", "type1")

    credit = again.counterfactual("tax_credit", draws=3).loc["share volunteering"]
    assert 0.05 < credit["difference_q05"] < credit["difference_q95"] < credit["baseline"]


def test_draws_beyond_the_linear_range_trip_their_guard(fit):
    problem, far = fit._problem, changed(TRUTH | {"crra_exponent": 0.42})
    assert guards.linearisation(SMALL, problem.sample, problem.approximation, [far]).disqualifies


def test_a_fit_to_the_smoothing_trips_its_guard(fit):
    local = fit._problem.approximation
    worse = replace(local, unsmoothing=-np.abs(local.unsmoothing))
    assert guards.smoothing(local).passed and guards.smoothing(worse).disqualifies


@pytest.mark.parametrize(
    ("gaps", "apart", "passes"),
    [
        ([0, 14, 16, 30, 74], [2.0, 1.5, 1.6, 2.9, 18.0], True),
        ([0, 90, 140, 350, 770], [2.6, 12.5, 8.2, 14.8, 26.7], True),  # Others fit far worse.
        ([0], [6.0], True),  # The last stage moved on from the only climb.
        ([0, 4, 7, 12, 13], [1.5, 2.0, 3.1, 6.9, 2.2], False),  # Others fit as well.
    ],
)
def test_types_are_refused_if_others_fit_as_well(fit, gaps, apart, passes):
    heights = np.c_[-np.array(gaps), np.full(len(gaps), 7.0)]
    local = replace(fit._problem.approximation, heights=heights, apart=np.array(apart))
    assert guards.local_maxima(local).disqualifies != passes


def test_other_labels_are_the_same_types_and_other_shares_are_not(fit):
    local, no_prior = fit._problem.approximation, np.zeros((len(TRUTH), len(TRUTH)))
    *_, reversed_labels = labels.relabellings(local.anchor_values)
    assert search.types_apart(local, no_prior, reversed_labels) < 1e-6
    rarer = {"type_logit": np.tile([-5.0, 0, 0, 0], 3) * np.repeat([1, 2, 3], 4)}
    assert search.types_apart(local, no_prior, local.anchor_values | rarer) > 4


def test_a_search_that_ends_too_soon_is_not_converged_and_says_how_to_go_on():
    model = Model(free="standard", histories=256, anchors=1, rounds=1)
    data = survey(600, {"marriage_error[married]": 0.2})
    with pytest.warns(dc.FitWarning):
        found = dc.sample(model, data, **QUICK | {"draws": 20, "chains": 1})
    failed = {finding.topic: finding for finding in found.findings if finding.disqualifies}
    assert {"Anchor", "Curvature", "Matches", "Held values"} <= set(failed)
    assert "larger option rounds" in failed["Curvature"].remedy
    assert "object most to marriage_error[married]" in failed["Held values"].verdict


def test_the_data_object_to_a_wrong_held_cost():
    model = Model(free="marriage_offer", histories=1024, anchors=1, rounds=1)
    found = dc.mle(model, survey(600, {"child_cost[volunteering]": 1000}))
    assert "object most to child_cost[volunteering]" in "\n".join(found.warnings)


def test_an_executor_runs_the_histories_to_the_same_result():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments, **named):
            self.tasks += 1
            return super().submit(*arguments, **named)

    sample, values = Model().bind(survey(30)).sample, changed({})
    line = coefficients.Line(["discount"], coefficients.flat(values), [])
    wanted = scores.Simulation(values, 0.25, 16, 256, 4, np.ones(30), [0])
    with Counting(2) as executor:
        found = scores.simulate(sample, line, wanted, executor)
    np.testing.assert_array_equal(found.scores(), scores.simulate(sample, line, wanted).scores())
    assert executor.tasks == 4


@pytest.mark.slow
def test_an_interrupted_search_resumes_to_the_same_draws(tmp_path, monkeypatch):
    data, settings, simulate, made = (
        survey(40),
        QUICK | {"draws": 20, "tune": 10, "chains": 1},
        scores.simulate,
        [],
    )

    def counted(*arguments):
        made.append(arguments)
        if len(made) == stop_at:
            raise KeyboardInterrupt
        return simulate(*arguments)

    monkeypatch.setattr(scores, "simulate", counted)
    stop_at = 0
    whole, needed = dc.sample(TINY, data, **settings), len(made)
    stop_at = 2 * needed
    with pytest.raises(KeyboardInterrupt):
        dc.sample(TINY, data, checkpoint=tmp_path, **settings)
    resumed = dc.sample(TINY, data, checkpoint=tmp_path, **settings)
    assert needed > 1 and len(made) == stop_at + 1
    pd.testing.assert_frame_equal(resumed.summary(), whole.summary())


def test_reports_that_the_model_cannot_produce_name_the_women_and_the_column():
    data = survey(40, {})
    data.loc[data["id"].isin([3, 8, 21]), "birth"] = 1
    with pytest.raises(dc.InputError, match=r"3 of the 40 women.*woman 8 \(column 'birth'\)"):
        dc.mle(TINY, data, fixed={"birth_error": 1e-4})


def fit_on_the_op(women, draws, **options):
    model = Model(free="marriage_offer", reweighted=8, **options)
    people = pd.DataFrame({"education": 1, "age": [22] * women})
    data = model.simulate(changed({"marriage_offer": 0.15}), people=people, seed=0)
    priors = {"marriage_offer": "Uniform(0.02, 0.4)"}
    return dc.sample(
        model, data, priors=priors, **QUICK | {"draws": draws, "tune": 30, "chains": 1}
    )


def test_a_reweighted_fit_samples_the_op_and_says_so():
    found = fit_on_the_op(women=16, draws=20, histories=256, anchors=1, rounds=1)
    assert any("on the op itself" in note for note in found.record["notes"])
    loglik = found._problem.loglik(as_tensors(PARAMETERS, changed({})))
    assert particles.EQUATION_24 in [node.op for node in applys_between([], [loglik])]


@pytest.mark.slow
def test_the_chains_on_the_op_find_the_posterior_that_quadrature_does():
    found = fit_on_the_op(women=100, draws=400, histories=1024, anchors=2)
    grid = np.linspace(0.025, 0.395, 25)
    tensors = (as_tensors(PARAMETERS, changed({"marriage_offer": value})) for value in grid)
    weights = special.softmax(
        evaluate(*(found._problem.loglik(params).sum() for params in tensors))
    )
    mean = weights @ grid
    sd, row = np.sqrt(weights @ (grid - mean) ** 2), found.summary().loc["marriage_offer"]
    assert abs(row["mean"] - mean) < 0.3 * sd and row["sd"] == pytest.approx(sd, rel=0.25)
    assert abs(mean - 0.15) < 3 * sd < 0.12
