"""The kernels of volunteering against plain implementations, and their gradients."""

import numpy as np
import pandas as pd
import plain_volunteering as plain
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import applys_between
from scipy import special
from small_models import QUICK, assert_gradient

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_tensors
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.lives import live
from bayes_dcdp.models.volunteering.likelihoods import particles
from bayes_dcdp.models.volunteering.parameters import PARAMETERS, changed
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results import assemble

Model = dc.models.Volunteering
MOVED = {
    "crra_exponent": 0.2745,
    "volunteer_return_part_time": 0.08,
    "marriage_offer": 0.1,
    "discount": 0.945,
}
AHEAD = histories.look_ahead_normals(16)


def choices_of(path):
    life = histories.by_history(path).astype(int)
    return life[at.EMPLOYMENT] + 6 * life[at.CONCEIVES] + 12 * life[at.MARRIED]


def test_the_solver_against_a_plain_one_over_whole_lives():
    values = changed({"child_cost[birth]": 9000})
    noise = histories.draw_noise(1, histories.SCORES, np.random.default_rng(0))
    path, scores = live(
        coefficients.behaviour(values)[[10]], AHEAD, noise, [0.25, histories.SCORES]
    )
    assert len(set(choices_of(path)[:3].ravel())) > 8
    for r in range(3):
        expected = plain.Woman(values, 2, 2, AHEAD).follow(
            choices_of(path)[r], noise[0, ..., r], 0.25
        )
        so_far, own = (scores[0, :, row + at.COEFFICIENTS, r] for row in (at.SO_FAR, at.OWN))
        np.testing.assert_allclose(so_far, expected[:, 0].cumsum(), atol=1e-7)
        np.testing.assert_allclose(own, expected[:, 1] - expected[:, 0], atol=1e-7)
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


def plain_years(drawn, values, life, years):
    """A woman of a shared life's type, its choices, their log-probability, and her husband next."""
    tile, lane = divmod(life, 8)
    woman = plain.Woman(values, 2, tile, AHEAD, 0.25 * particles.RAMP_A_DEGREE)
    choices, he, logged = drawn.lives[tile, :years, at.E_CHOICE, lane].astype(int), (0, 0), 0
    for a in range(years + 1):
        noise = drawn.early_noise[tile, a, :, lane]
        he = woman.next_husband(choices[:a], *he, noise[[at.N_EFFECT, at.N_INNOVATION]])
        if a < years:
            shocks = drawn.shocks[int(noise[at.N_SHOCKS]), ..., lane]
            logged += np.log(woman.chances(choices[:a], shocks, he, 0.25).mean(axis=0)[choices[a]])
    return woman, choices, logged, he


def plain_window(drawn, rows, particle, woman, past, he):
    """The chance of a particle's choices and her reports, over the chance of proposing them."""
    tile, lane = divmod(particle, 8)
    total = 1.0
    for t, row in enumerate(rows.itertuples()):
        noise, (choice, proposed) = drawn.noise[tile, t, :, lane], drawn.choices[tile, t, :, lane]
        if t:
            he = woman.next_husband(past, *he, noise[[at.N_EFFECT, at.N_INNOVATION]])
        shocks = drawn.shocks[int(noise[at.N_SHOCKS]), ..., lane]
        joint = woman.with_reports(row, past, shocks, he, 0.25)
        total *= joint.sum() if t == 4 else joint[int(choice)] / np.exp(proposed)
        past = np.r_[past, choice].astype(int)
    return total


def test_reweighted_particles_against_a_plain_implementation_with_missing_answers():
    model, anchor, values = Model(), changed({"child_cost[birth]": 9000}), changed(MOVED)
    values["child_cost"] = anchor["child_cost"]
    people = pd.DataFrame({"education": 2, "age": [23] * 4})
    data = model.simulate(changed({"non_response[constant]": 1.5}), people=people, seed=1)
    data.loc[::7, ["married", "wage"]] = np.nan
    data.loc[::4, ["birth", "husband_wage"]] = np.nan
    assert (data["responded"] == 0).any()
    rows = model.bind(data).sample.rows
    drawn = particles.Particles(model, rows, anchor, 8, np.ones(4, int), np.random.default_rng(0))
    assert (drawn.choices[:, :4, 0] % 12 >= 6).any() and (drawn.choices[:, :4, 0] >= 12).any()
    (found,) = evaluate(drawn.reweighted(as_tensors(PARAMETERS, values)))

    then, now = ([plain_years(drawn, v, life, 2) for life in range(32)] for v in (anchor, values))
    ratios = np.reshape([b[2] - a[2] for a, b in zip(then, now)], (4, 8))
    weights, expected = special.softmax(ratios, axis=1).ravel(), np.zeros((4, 4))
    for i, (_, own) in enumerate(data.groupby("id")):
        for lane, (life, rate) in enumerate(drawn.picked[i].T):
            woman, past, _, he = now[int(life)]
            window = plain_window(drawn, own, 8 * i + lane, woman, past, he)
            expected[int(life) // 8, i] += weights[int(life)] * window / np.exp(rate)
    found = np.exp(found + particles.density_constants(rows))
    np.testing.assert_allclose(
        found / expected.sum(axis=0), expected / expected.sum(axis=0), atol=1e-6
    )


def test_particles_agree_with_the_papers_unguided_simulator():
    """Equation 24 as printed: whole lives by the hard maximum, each times the chance of the reports."""
    model, values = Model(temperature=0.02), changed({})
    people = pd.DataFrame({"education": 1, "age": [23, 26, 30] * 8})
    data = model.simulate(values, people=people, seed=2)
    data.loc[data["year"] != 2002, ["wage", "husband_wage"]] = np.nan
    rng, count = np.random.default_rng(0), 6000
    path, _ = histories.draw_lives(coefficients.behaviour(values)[4:8], 16, count // 8, rng)
    life, choices = histories.by_history(path), choices_of(path)

    rows = model.bind(data).sample.rows
    drawn = particles.Particles(model, rows, values, 4000, np.full(24, 250), rng)
    guided = (drawn.shares * np.exp(drawn.logs)).sum(axis=0)
    variances = drawn.squared_weights() / guided**2 + 0.05**2  # And the shared lives' error.
    guided, z = np.log(guided) + particles.density_constants(rows), []
    for i, (_, own) in enumerate(data.groupby("id")):
        chance = np.repeat(drawn.shares[:, i], count)
        for row in own.itertuples():
            now = life[[at.YOUNG, at.OLD, at.WAGE, at.HUSBAND], :, row.age - 21]
            chance *= plain.reports(values, row, choices[:, row.age - 21], *now)
        matches = chance.sum() ** 2 / (chance**2).sum()
        if matches > 30:
            error = guided[i] - np.log(chance.sum() / count)
            z.append(error / np.sqrt(variances[i] + 1 / matches))
    assert len(z) >= 12 and np.abs(z).max() < 3.5 and abs(np.mean(z)) < 3 / np.sqrt(len(z)), z


def test_the_gradient_of_equation_24_in_every_parameter():
    model = Model(free="all", reweighted=8)
    people = pd.DataFrame({"education": [0, 2] * 12, "age": [22, 24, 29, 33, 42, 51] * 4})
    people.loc[people["education"] == 0, "age"] = 23
    data = model.simulate(changed({"non_response[constant]": 0}), people=people, seed=0)
    assert_gradient(model, data, changed(MOVED), tolerance=2e-4)


def fit_on_the_op(monkeypatch, women, draws, **options):
    monkeypatch.setattr(assemble, "PREDICTIVE_DRAWS", 1)
    model = Model(free="marriage_offer", reweighted=8, rounds=1, **options)
    people = pd.DataFrame({"education": 1, "age": [22] * women})
    data = model.simulate(changed({"marriage_offer": 0.15}), people=people, seed=0)
    priors = {"marriage_offer": "Uniform(0.02, 0.4)"}
    return dc.sample(
        model, data, priors=priors, **QUICK | {"draws": draws, "tune": 30, "chains": 1}
    )


@pytest.mark.slow
def test_a_reweighted_fit_samples_the_op_and_says_so(monkeypatch):
    fit = fit_on_the_op(monkeypatch, women=16, draws=20, histories=256, anchors=1)
    assert any("solves the model again" in note for note in fit.record["notes"])
    loglik = fit._problem.loglik(as_tensors(PARAMETERS, changed({})))
    assert particles.FOLLOW_WOMEN in [node.op for node in applys_between([], [loglik])]


@pytest.mark.slow
def test_nuts_on_the_op_finds_the_posterior_that_quadrature_does(monkeypatch):
    fit = fit_on_the_op(monkeypatch, women=100, draws=400, histories=1024, anchors=2)
    grid = np.linspace(0.025, 0.395, 25)
    tensors = (as_tensors(PARAMETERS, changed({"marriage_offer": value})) for value in grid)
    logliks = [fit._problem.loglik(params).sum() for params in tensors]
    weights = special.softmax(evaluate(*logliks))
    mean = weights @ grid
    sd, found = np.sqrt(weights @ (grid - mean) ** 2), fit.summary().loc["marriage_offer"]
    assert abs(found["mean"] - mean) < 0.3 * sd and found["sd"] == pytest.approx(sd, rel=0.25)
    assert abs(mean - 0.15) < 3 * sd < 0.12


@pytest.mark.slow
def test_the_op_compiles_and_is_the_likelihood():
    model = Model(reweighted=8)
    data, exponent = model.simulate(model.published(), n=10, seed=0), pt.dscalar()
    with pytest.warns(dc.FitWarning, match="simulation noise"):
        logp = model.logp(model.published() | {"crra_exponent": exponent}, data)
    np.testing.assert_allclose(logp.eval({exponent: 0.273}), model.loglik(model.published(), data))
