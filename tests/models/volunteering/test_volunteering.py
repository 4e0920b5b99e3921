import numpy as np
import pandas as pd
import plain_volunteering as plain
import pytensor.tensor as pt
import pytest
from scipy import special
from small_models import QUICK, assert_gradient, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.models.parameters import as_tensors
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.lives import live
from bayes_dcdp.models.volunteering.kernels.reports import summarise
from bayes_dcdp.models.volunteering.likelihoods import guards, sml
from bayes_dcdp.models.volunteering.likelihoods.synthetic import Summaries
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, PARAMETERS, SETS, changed
from bayes_dcdp.models.volunteering.women import to_rows
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results import assemble

Model = dc.models.Volunteering
MOVED = {
    "crra_exponent": 0.2745,
    "volunteer_return_part_time": 0.08,
    "marriage_offer": 0.1,
    "discount": 0.945,
}


def women(n, education=1):
    return pd.DataFrame({"education": np.resize(education, n), "age": 25 + np.arange(n) % 27})


@pytest.fixture(scope="module")
def panel():
    """One education keeps the simulations to four cells."""
    return Model().simulate(changed({"crra_exponent": 0.285}), people=women(1500), seed=0)


@pytest.fixture(scope="module")
def posterior(panel):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assemble, "PREDICTIVE_DRAWS", 3)  # Each simulates the whole survey again.
        return dc.sample(Model(free="core", histories=3072), panel, **QUICK)


def choices_of(path):
    life = histories.by_history(path).astype(int)
    return life[at.EMPLOYMENT] + 6 * life[at.CONCEIVES] + 12 * life[at.MARRIED]


def follow(values, cell, choices, noise, history):
    woman = plain.Woman(values, cell // 4, cell % 4, histories.look_ahead_normals(16))
    return woman.follow(choices, noise[history // 8, :, :, history % 8], 0.25)


def test_the_solver_against_a_plain_one_over_whole_lives():
    values, cell = changed({"child_cost[birth]": 9000}), 10
    noise = histories.draw_noise(1, histories.SCORES, np.random.default_rng(0))
    arguments = (
        histories.look_ahead_normals(16),
        noise,
        histories.NO_TILES,
        [0.25, histories.SCORES],
    )
    path, scores = live(coefficients.behaviour(values)[[cell]], *arguments)
    assert len(set(choices_of(path)[:3].ravel())) > 8
    for r in range(3):
        expected = follow(values, cell, choices_of(path)[r], noise, r)
        so_far, own = (scores[0, :, row + at.COEFFICIENTS, r] for row in (at.SO_FAR, at.OWN))
        np.testing.assert_allclose(so_far, expected[:, 0].cumsum(), atol=1e-8)
        np.testing.assert_allclose(own, expected[:, 1] - expected[:, 0], atol=1e-8)
        np.testing.assert_allclose(
            path[0, :, [at.WAGE, at.HUSBAND], r].T, expected[:, 2:], atol=1e-10
        )


def test_choices_are_drawn_with_the_probabilities_that_are_scored():
    """Scores then have mean zero."""
    behaviour = coefficients.behaviour(changed({}))[[6]]
    _, scores = histories.draw_lives(
        behaviour, 16, 150, np.random.default_rng(0), 0.5, histories.SCORES
    )
    lifetime = scores[:, -1, : at.COEFFICIENTS].transpose(0, 2, 1).reshape(-1, at.COEFFICIENTS)
    assert np.abs(lifetime.mean(axis=0) / lifetime.std(axis=0)).max() * len(lifetime) ** 0.5 < 4


def test_equations_24_to_26_against_a_plain_implementation_with_missing_answers():
    model = Model(likelihood="sml")
    data = model.simulate(
        changed({"non_response[constant]": 0.5}), people=women(12, 2).assign(age=21), seed=1
    )
    data.loc[::7, ["married", "wage"]] = np.nan
    data.loc[::4, ["birth", "husband_wage"]] = np.nan
    assert (data["responded"] == 0).any()
    problem, anchor, values = model.bind(data), changed({}), changed(MOVED)
    drawn = sml.Reweighted(model, problem.sample, anchor, 8, [0])
    (found,) = evaluate(drawn.type_logliks(as_tensors(PARAMETERS, values)))

    choices, expected = choices_of(drawn.path)[:, :5], np.zeros((4, 12))
    for kind in range(4):
        own = range(8 * (8 + kind), 8 * (9 + kind))
        then, now = (
            [follow(v, 8 + kind, choices[r], drawn.noise, r) for r in own] for v in (anchor, values)
        )
        weights = special.softmax(
            [(b - a)[range(5), [1, 0, 1, 0, 1]].sum() for a, b in zip(then, now)]
        )
        for i, (_, rows) in enumerate(data.groupby("id")):
            expected[kind, i] = weights @ [
                plain.match(values, rows, choices[r], life) for r, life in zip(own, now)
            ]
    shares = special.softmax(np.r_[0, values["type_logit"].reshape(3, 4) @ [1, 0, 1, -4]])
    np.testing.assert_allclose(
        special.logsumexp(found, axis=0), np.log(shares @ expected), atol=1e-7
    )


def test_the_gradient_of_equation_24_in_every_parameter():
    model = Model(likelihood="sml", free="all", reweighted=8)
    data = model.simulate(
        changed({"non_response[constant]": 0}), people=women(60, [0, 1, 2]), seed=0
    )
    assert_gradient(model, data, changed(MOVED), tolerance=2e-4)


@pytest.mark.slow
def test_the_op_compiles_and_is_the_likelihood():
    model = Model(likelihood="sml", reweighted=8)
    data, exponent = model.simulate(model.published(), n=10, seed=0), pt.dscalar()
    with pytest.warns(dc.FitWarning, match="simulation noise"):
        logp = model.logp(model.published() | {"crra_exponent": exponent}, data)
    np.testing.assert_allclose(logp.eval({exponent: 0.273}), model.loglik(model.published(), data))


def test_summaries_by_hand():
    rows = pd.DataFrame(
        {
            "id": 1, "year": range(2000, 2005), "age": range(46, 51), "education": 2, "birth": np.nan,
            "responded": [1, None, 1, None, 1], "employment": [6, None, 3, None, 1],
            "married": [0, 1, 1, None, 1],
            "wage": np.exp([11.1, np.nan, 9.1, np.nan, np.nan]),
            "husband_wage": np.exp([np.nan, np.nan, 11.9, np.nan, 20]),
        }
    )  # fmt: skip
    (found,) = summarise(to_rows(Model().bind(rows).data))[0]
    u = special.softmax(-((1 / 6 - np.array([-1, -0.2, 0.45, 1.05])) ** 2) / 0.32)
    core = [1, 0, 1, 0, 0, 1, -1, 0, 0, 0.5, 0.75, 0, 0.5, u[0], u[2], u[3]]
    np.testing.assert_allclose(found[:23], [*core, 1, 0.25, 1, 1, 1, u[1], 0.25], atol=1e-12)
    np.testing.assert_allclose(found[-7:], [*core[10:], 0.5 / 6], atol=1e-12)


def test_the_synthetic_posterior_recovers_and_says_what_it_is(posterior, tmp_path):
    table = posterior.summary()
    assert (
        abs(table.loc["crra_exponent", "mean"] - 0.285)
        < 3 * table.loc["crra_exponent", "sd"]
        < 0.015
    )
    assert table.loc["risk_aversion", "mean"] == pytest.approx(
        1 - table.loc["crra_exponent", "mean"]
    )
    assert table.filter(like="type_shares", axis=0)["mean"].sum() == pytest.approx(1)
    assert any("not the paper's" in note for note in posterior.record["notes"])
    assert len(posterior.record["fixed"]) == len(ELEMENTS) - 6 and len(SETS["standard"]) == 24
    passed = {finding.topic: finding.passed for finding in posterior.findings}
    assert all(
        passed[topic] for topic in ("Anchor", "Simulation noise", "Summaries", "Numerical error")
    )

    posterior.save(tmp_path / "fit.nc")
    again = dc.load(tmp_path / "fit.nc", model=posterior.model)  # Which compares the likelihoods.
    credit = again.counterfactual("tax_credit", draws=3).loc["share volunteering"]
    assert 0.05 < credit["difference_q05"] < credit["difference_q95"] < credit["baseline"]


def test_the_gradient_of_the_synthetic_likelihood(posterior):
    class Anchored(Model):
        def bind(self, data):
            return posterior._problem

    assert_gradient(Anchored(), None, changed({}))


def test_a_far_anchor_trips_its_guard(panel):
    model = Model(free="crra_exponent", histories=256, anchors=1, start={"crra_exponent": 0.25})
    assert any("from the anchor" in message for message in dc.mle(model, panel).warnings)


def test_too_few_histories_trip_the_noise_guard():
    model = Model(free="crra_exponent", histories=256)
    data = model.simulate(model.published(), people=women(9000), seed=0)
    assert any("simulation noise" in message for message in dc.mle(model, data).warnings)


def test_a_wrong_held_value_trips_the_chi_square(panel):
    found = dc.mle(
        Model(free="crra_exponent", histories=256, anchors=2), panel, fixed={"marriage_offer": 0.2}
    )
    assert any("chi-square" in message for message in found.warnings)


def test_draws_beyond_the_linear_range_trip_their_guard(posterior):
    arrays, summaries = posterior._problem.approximation, Summaries(posterior._problem.sample, 16)
    assert not guards.linearisation(arrays, summaries, [changed({"crra_exponent": 0.36})]).passed


@pytest.mark.slow
def test_sml_recovers_classification_rates_and_type_shares():
    truth = {
        "employment_error": [0.3, 0.1],
        "marriage_error": [0.05, 0.06],
        "type_logit[type1:constant]": -0.3,
    }
    data = Model().simulate(changed(truth), people=women(1200), seed=0)
    found = dc.mle(Model(likelihood="sml", free=list(truth), histories=1500), data)
    assert_recovers(found, truth)
    assert found.table.loc["employment_error[usual]", "mle_se"] < 0.025


@pytest.mark.slow
def test_sml_carries_its_noise_and_counts_matches_by_either_route(monkeypatch):
    """With so few histories the noise is most of the interval."""
    simulated, at_anchor = {}, sml.at_anchor

    def once(model, sample, line, x, count, seed):
        """Both routes start from the same scores."""
        key = (*x, count, *seed)
        if key not in simulated:
            simulated[key] = at_anchor(model, sample, line, x, count, seed)
        return dict(simulated[key])

    monkeypatch.setattr(sml, "at_anchor", once)
    data = Model().simulate(changed({}), people=women(2000), seed=0)
    model = Model(likelihood="sml", free="crra_exponent", histories=256, anchors=1)
    scores, solver = (dc.mle(model.with_options(reweighted=count), data) for count in (0, 8))
    assert any("effective matches" in message for message in scores.warnings)
    assert any("simulation noise" in message for message in scores.warnings)
    one, other = (found.table.loc["crra_exponent"] for found in (scores, solver))
    assert abs(one["mle"] - other["mle"]) < 0.5 * one["mle_se"]
    assert_recovers(scores, {"crra_exponent": 0.273})


def test_a_prior_frees_a_parameter_and_the_reporting_process_needs_sml(panel):
    with pytest.raises(dc.InputError, match=r"birth_error.*likelihood='sml'"):
        dc.sample(Model(), panel, priors={"birth_error": "Beta(2, 100)"}, progress=False)


def test_a_missing_wave_is_non_response_and_row_order_is_irrelevant(panel):
    model, data = Model(likelihood="sml", reweighted=8), panel[panel["id"] <= 20].copy()
    wave = (data["id"] == 3) & (data["year"] == 2002)
    data.loc[wave, ["employment", "married", "birth", "wage", "husband_wage"]] = np.nan
    data.loc[wave, "responded"] = 0
    shuffled = data[~wave].sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(*(model.loglik(model.published(), d) for d in (data, shuffled)))


@pytest.mark.parametrize(
    ("column", "year", "value", "message"),
    [
        ("employment", 2000, 7, "from 1 to 6"),
        ("employment", 2001, 3, "unless she gave an interview"),
        ("education", 2000, 12, "0 for under 12"),
        ("married", 2003, -1, "missing code"),
        ("responded", 2002, None, "interview years"),
        ("age", 2003, 40, "rise by one"),
        ("year", 2003, 2002, "repeats"),
        ("year", 2003, 2009, "five years"),
        ("wage", 2000, 0, "positive"),
        ("birth", 2004, 1, "after 45"),
    ],
)
def test_impossible_codes_name_the_woman(panel, column, year, value, message):
    data = panel[panel["id"] <= 30].copy()
    data.loc[(data["id"] == 22) & (data["year"] == year), column] = value
    with pytest.raises(dc.InputError, match=f"{message}.*woman 22"):
        Model().bind(data)


def test_wages_in_thousands_and_impossible_parameters_are_refused(panel):
    with pytest.raises(dc.InputError, match="dollars a year"):
        Model().bind(panel.assign(wage=panel["wage"] / 1000))
    with pytest.raises(dc.InputError, match="true report"):
        Model().simulate(changed({"stray_error": 0.3}))


@pytest.mark.slow
def test_replication_agrees_with_an_independent_implementation_and_prints_its_misses():
    table = Model().replication().set_index("target")
    independent = {
        "Share of type 1": (0.122, 0.003), "Share of type 3": (0.228, 0.003),
        "Table 9, share home": (0.100, 0.012), "Table 9, share full_time": (0.278, 0.015),
        "Table 9, share part_time_volunteer at 50 to 55": (0.261, 0.02),
        "Table 10, stays full_time": (0.468, 0.03),
        "Table 11, married": (0.703, 0.02), "Table 11, birth": (0.056, 0.003),
        "Table 11, separating": (0.071, 0.005),
        "Table 11, part-time wage ($)": (32_000, 1600), "Table 11, husband's wage ($)": (62_700, 3100),
        "Table 13, baseline, children": (0.530, 0.03),
        "Table 13, baseline, lifetime earnings ($)": (283_000, 11_000),
        "Table 13, warm_glow_only, share volunteering": (0.276, 0.015),
        "Table 13, tax_credit, share volunteering": (0.478, 0.015),
        "Table 13, no_volunteering, share full_time": (0.525, 0.02),
        "Table 13, % gain in lifetime earnings from the tax credit": (8.2, 1.5),
    }  # fmt: skip
    for target, (value, slack) in independent.items():
        assert table.loc[target, "computed"] == pytest.approx(value, abs=slack), target
    assert table.loc["Table 9, share full_time", "note"].startswith("miss")
