"""The kernels of volunteering against plain implementations, and their gradients."""

import numpy as np
import pandas as pd
import plain_volunteering as plain
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from small_models import assert_gradient

import bayes_dcdp as dc
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.kernels import equation_24, lives
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods import scores
from bayes_dcdp.models.volunteering.likelihoods.labels import relabellings
from bayes_dcdp.models.volunteering.likelihoods.measure import smoothing_bias
from bayes_dcdp.models.volunteering.likelihoods.particles import Particles
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, changed, keeping_pace, pace

Model = dc.models.Volunteering
MOVED = {
    "crra_exponent": 0.2745,
    "volunteer_return_part_time": 0.08,
    "marriage_offer": 0.1,
    "discount": 0.945,
    "husband_wage[constant]": 8.2,
    "husband_sd[effect]": 0.57,
}
AHEAD = histories.look_ahead_normals(16)


def choices_of(life):
    """From an array whose first axis has the fields."""
    return (life[at.EMPLOYMENT] + 6 * life[at.MARRIED] + 12 * life[at.BIRTH]).astype(int)


@pytest.mark.parametrize("exponent", [0.15, 0.45])
def test_the_solver_against_a_plain_one_over_whole_lives(exponent):
    values = keeping_pace({"crra_exponent": exponent, "child_cost[birth]": 9000})
    noise = histories.draw_noise(1, np.random.default_rng(0))
    table = np.hstack([coefficients.by_cell(values), coefficients.settings(values, 0.0)])
    (path,) = lives.live(table, np.arange(16)[None] % at.CELLS, AHEAD, noise)
    life = path[0].transpose(1, 2, 0)
    assert len(set(choices_of(life)[9:12].ravel())) > 6
    for lane in range(9, 12):
        expected = plain.Woman(values, *divmod(lane, 4), AHEAD).live(
            noise[0, ..., lane].astype(float)
        )
        np.testing.assert_array_equal(choices_of(life)[lane], expected[:, 0])
        np.testing.assert_allclose(life[[at.WAGE, at.HUSBAND], lane].T, expected[:, 1:], atol=1e-4)


class PlainParticles:
    """The choices that the kernel drew for women of the highest education, weighted afresh."""

    def __init__(self, drawn, values):
        self.drawn, self.values = drawn, values
        setting = np.r_[np.zeros(at.COEFFICIENTS), coefficients.settings(drawn.anchor, 0.25)[0]]
        self.temperature = setting[at.TEMPERATURE] * pace(values["crra_exponent"])
        self.ramp = setting[[at.RAMP_A_CHILD, at.RAMP_A_BIRTH, at.RAMP_LENGTH]]

    def meet(self, woman, past, he, noise):
        """Her husband or suitor, and his importance ratio: the anchor's values proposed his wage."""
        effect, innovation = noise[[equation_24.EFFECT, equation_24.INNOVATION]]
        age, sd = 21 + len(past), self.values["husband_sd"][0]
        level = plain.Woman(self.drawn.anchor, 2, 0, AHEAD).husband(age, effect, 0)
        standard = (level - woman.husband(age, 0, 0)) / sd
        ratio = (
            stats.norm.pdf(standard)
            / sd
            / stats.norm.pdf(effect)
            * self.drawn.anchor["husband_sd"][0]
        )
        return woman.next_husband(past, *he, (standard, innovation)), ratio

    def shocks(self, noise, lane):
        return self.drawn.draws.shocks[int(noise[equation_24.SHOCK_SET, 0]), ..., lane]

    def early_years(self, life, years):
        """A shared life as it enters the survey, and its log weight."""
        tile, lane = divmod(life, 16)
        woman = plain.Woman(self.values, 2, tile, AHEAD, self.ramp)
        choices, proposed = self.drawn.record.early_choices[tile, :years, :, lane].T
        choices, he, logged = choices.astype(int), (0, 0), 0
        for a, noise in enumerate(self.drawn.draws.early_noise[tile, : years + 1]):
            he, ratio = self.meet(woman, choices[:a], he, noise[:, lane])
            if a < years:
                chances = woman.chances(
                    choices[:a], self.shocks(noise, lane), he, self.temperature, ratio
                )
                logged += np.log(chances.mean(axis=0)[choices[a]]) - proposed[a]
        return logged, (woman, choices, he, ratio)

    def window(self, rows, particle, woman, past, he, ratio):
        """The chance of a particle's choices and her reports, over the chance of proposing them."""
        (tile, lane), total = divmod(particle, 16), 1.0
        for t, row in enumerate(rows.itertuples()):
            noise, (choice, proposed) = (
                self.drawn.draws.noise[tile, t],
                self.drawn.record.choices[tile, t, :, lane],
            )
            if t:
                he, ratio = self.meet(woman, past, he, noise[:, lane])
            joint = woman.with_reports(
                row, past, self.shocks(noise, lane), he, self.temperature, ratio
            )
            total *= joint.sum() if t == 4 else joint[int(choice)] / np.exp(proposed)
            past = np.r_[past, choice].astype(int)
        return total


def test_reweighted_particles_against_a_plain_implementation_with_missing_answers():
    cheap = {"child_cost[birth]": 9000, "marriage_offer": 0.3}
    anchor, values = changed(cheap), changed(MOVED | cheap | {"marriage_offer": 0.33})
    people = pd.DataFrame({"education": 2, "age": [22] * 3})
    data = Model().simulate(changed(cheap | {"non_response[constant]": 1.5}), people=people, seed=1)
    data.loc[::7, ["married", "wage"]] = np.nan
    data.loc[::4, ["birth", "husband_wage"]] = np.nan
    assert (data["responded"] == 0).any()
    sample, rng = Model().bind(data).sample, np.random.default_rng(0)
    drawn = Particles(sample, anchor, 0.25, 16, 16, np.ones(3, int), rng, np.float64)
    chosen = drawn.record.choices[:, :4, 0]
    assert (chosen % 12 >= 6).any() and (chosen >= 12).any()

    again = PlainParticles(drawn, values)
    logs, entrants = zip(*(again.early_years(life, 1) for life in range(64)))
    weights, expected = special.softmax(np.reshape(logs, (4, 16)), axis=1).ravel(), np.zeros((4, 3))
    for particle, (life, rate) in enumerate(drawn.record.picks):
        rows = data[data["id"] == data["id"].unique()[particle // 16]]
        window = again.window(rows, particle, *entrants[int(life)])
        expected[int(life) // 16, particle // 16] += weights[int(life)] * window / np.exp(rate)
    found = drawn.again(values, 0.25).likelihood * np.exp(sample.log_density_constants)
    np.testing.assert_allclose(
        found / expected.sum(axis=0), expected / expected.sum(axis=0), atol=1e-5
    )


def test_particles_agree_with_the_papers_unguided_simulator():
    """Equation 24 as printed: whole lives by the hard maximum, each times the chance of the reports."""
    values, people = changed({}), pd.DataFrame({"education": 1, "age": [23, 26, 30] * 8})
    data = Model().simulate(values, people=people, seed=2)
    data.loc[data["year"] != 2002, ["wage", "husband_wage"]] = np.nan
    rng, count, sample = np.random.default_rng(0), 12_000, Model().bind(data).sample
    life = histories.draw_lives(values, 16, np.arange(4, 8).repeat(count), rng).transpose(2, 0, 1)
    choices = choices_of(life)

    drawn = Particles(sample, values, 0.02, 16, 4000, np.full(24, 125), rng, scored=False)
    guided = (drawn.draws.shares.T * drawn.simulated.likelihood).sum(axis=0)
    variances = drawn.simulated.squares / guided**2 + 0.05**2  # And the shared lives' error.
    guided, z = np.log(guided) + sample.log_density_constants, []
    for i, (_, own) in enumerate(data.groupby("id")):
        chance = np.repeat(drawn.draws.shares[i], count)
        for row in own.itertuples():
            now = life[[at.YOUNG, at.OLD, at.WAGE, at.HUSBAND], :, row.age - 21].astype(float)
            chance *= plain.reports(values, row, choices[:, row.age - 21], *now)
        matches = chance.sum() ** 2 / (chance**2).sum()
        if matches > 30:
            error = guided[i] - np.log(chance.sum() / count)
            z.append(error / np.sqrt(variances[i] + 1 / matches))
    assert len(z) >= 12 and np.abs(z).max() < 3.5 and abs(np.mean(z)) < 3 / np.sqrt(len(z)), z


def mixed_ages():
    people = pd.DataFrame({"education": [0, 2] * 12, "age": [22, 24, 29, 33, 42, 51] * 4})
    people.loc[people["education"] == 0, "age"] = 23
    return Model().simulate(changed({"non_response[constant]": 0}), people=people, seed=0)


def test_the_gradient_of_equation_24_in_every_parameter():
    assert_gradient(Model(reweighted=8), mixed_ages(), changed(MOVED), tolerance=2e-4)


def test_the_slope_by_the_temperature_counts_the_logit_and_the_floors_ramp():
    sample, values = Model().bind(mixed_ages().query("education == 2")).sample, changed(MOVED)
    rng, step = np.random.default_rng(0), 1e-7
    drawn = Particles(sample, values, 0.5, 16, 32, np.full(12, 2), rng, np.float64)
    warmer, cooler = (drawn.again(values, 0.5 * np.exp(h)).likelihood for h in (step, -step))
    total = drawn.simulated.likelihood.sum(axis=0)
    slope, of_logit = (
        drawn.simulated.gradient[..., row] / total for row in (at.SMOOTHING, at.PACE)
    )
    np.testing.assert_allclose(slope, (warmer - cooler) / (2 * step) / total, atol=1e-4)
    assert np.abs(slope - of_logit * pace(values["crra_exponent"])).max() > 0.01


def test_the_noise_in_the_smoothings_bias_is_counted_and_adds_no_bias():
    """Every woman's true change is zero, and its error is correlated with her score's."""
    folds, women, found, variances = 8, 200, [], []
    true_scores = np.random.default_rng(0).standard_normal((women, 1))
    for seed in range(300):
        shared, own = np.random.default_rng([1, seed]).standard_normal((2, folds, women))
        sums = scores.Sums(
            likelihood=np.ones((folds, 1, women)),
            gradient=true_scores + 0.5 * shared[..., None],
            squares=np.ones(women),
            tiles=np.ones(women),
            warming=2 * (shared + own),
        )
        bias, errors = smoothing_bias(sums)
        found.append(bias[0])
        variances.append(scores.covariance_of(errors)[0, 0])
    assert abs(np.mean(found)) < 3 * np.std(found) / np.sqrt(300)
    assert np.std(found) == pytest.approx(np.sqrt(np.mean(variances)), rel=0.15)


def test_single_precision_gives_the_likelihood_and_scores_of_double():
    sample, values = Model().bind(mixed_ages().query("education == 2")).sample, changed(MOVED)
    single, double = (
        Particles(sample, values, 0.25, 16, 32, np.full(12, 2), np.random.default_rng(0), precision)
        for precision in (np.float32, np.float64)
    )
    double.record = type(single.record)(*(array.astype(float) for array in single.record))
    found, expected = single.simulated, double.again(values, 0.25, scored=True)
    total = expected.likelihood.sum(axis=0)
    np.testing.assert_allclose(found.likelihood.sum(axis=0), total, rtol=2e-3)
    own, wanted = (each.gradient.sum(axis=0) / total[:, None] for each in (found, expected))
    assert (np.abs(own - wanted) <= 0.01 * np.abs(wanted).max(axis=0) + 1e-4).all()
    # With tastes that keep pace, a lean of 0.007 a woman is an s.d. of the exponent in the paper's sample.
    line = coefficients.Line(ELEMENTS, coefficients.flat(values), ELEMENTS)
    by_exponent = line.jacobian(coefficients.by_cell, line.of(values))[single.cells, :, 0]
    lean = np.einsum("twc,tc->w", found.gradient - expected.gradient, by_exponent) / total
    assert abs(lean.mean()) < 5e-4


def test_a_new_order_of_the_types_is_the_same_model():
    values, women = changed({}), (np.arange(30) % 3, np.arange(30))

    def types(values):
        """Each one's share of every woman, and its wage constants by education."""
        wages = coefficients.by_cell(values)[:, [at.PT_CONSTANT, at.FT_CONSTANT]].reshape(3, 4, 2)
        table = np.hstack([coefficients.log_type_shares(values, *women), *wages])
        return table[table[:, -1].argsort()]

    orders = list(relabellings(values))
    assert len({tuple(order["full_time_wage"]) for order in orders}) == 24
    for order in orders:
        np.testing.assert_allclose(types(order), types(values), atol=1e-12)


@pytest.mark.slow
def test_the_bias_from_smoothing_is_measured():
    """At a high temperature the score objects to the true variance of a shock, until corrected."""
    people = pd.DataFrame({"education": 1, "age": 23 + np.arange(2400) % 8})
    values = changed({})
    sample = Model().bind(Model().simulate(values, people=people, seed=0)).sample
    line = coefficients.Line(
        ["shock_cholesky[l11]", "shock_cholesky[l22]"], coefficients.flat(values), []
    )
    sums = scores.simulate(
        sample, line, scores.Simulation(values, 0.7, 16, 8192, 8, np.ones(2400), [0])
    )
    own = sums.scores()
    bias, sd = smoothing_bias(sums)[0], np.linalg.norm(own, axis=0)
    assert (own.sum(axis=0) / sd).min() < -4
    assert (np.abs(own.sum(axis=0) - bias) < 3 * sd).all()


@pytest.mark.slow
def test_the_op_compiles_and_is_the_likelihood():
    model = Model(reweighted=8)
    data, exponent = model.simulate(model.published(), n=10, seed=0), pt.dscalar()
    with pytest.warns(dc.FitWarning, match="simulation noise"):
        logp = model.logp(model.published() | {"crra_exponent": exponent}, data)
    np.testing.assert_allclose(logp.eval({exponent: 0.273}), model.loglik(model.published(), data))
