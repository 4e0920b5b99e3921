import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from small_models import CASES, assert_gradient, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_tensors
from bayes_dcdp.models.work_marriage.heterogeneity import LATER_TYPES
from bayes_dcdp.models.work_marriage.selection import selection_terms
from bayes_dcdp.ops.evaluate import evaluate

Model = dc.models.WorkMarriage


@pytest.fixture
def women():
    return dc.read(CASES / "work_marriage/data.csv")


def few_groups(n):
    index = np.arange(n)
    education, nonwhite, south = np.array(
        [
            [12, 0, 0],
            [12, 1, 0],
            [12, 0, 1],
            [14, 0, 0],
            [14, 1, 1],
            [16, 0, 0],
            [16, 1, 0],
            [16, 0, 1],
        ]
    )[index % 8].T
    return pd.DataFrame(
        {
            "age": education + 6,
            "last_age": 36,
            "education": education,
            "nonwhite": nonwhite,
            "south": south,
        }
    )


def test_known_answers(women):
    expected = pd.read_csv(CASES / "work_marriage/expected.csv", index_col="id")["loglik"]
    np.testing.assert_allclose(
        Model().loglik(Model().published(), women), expected, atol=1e-6, rtol=0
    )


def test_paper_scale_exactly_and_interpolated():
    data = dc.read(CASES / "work_marriage/paper_scale.csv")
    exact = Model().loglik(Model().published(), data)
    assert exact.sum() == pytest.approx(-5319.6056, abs=1e-4)
    with pytest.warns(dc.FitWarning, match="interpolated"):
        error = Model(wage_nodes=3).loglik(Model().published(), data) - exact
    assert 0 < error.abs().max() < 0.005 and abs(error.sum()) < 0.05


def test_gradient_on_the_known_cases(women):
    assert_gradient(
        Model(), women, Model().published(), fixed={"birth": Model().published()["birth"]}
    )


@pytest.mark.parametrize("husbands", [True, False])
def test_gradient_with_earnings_types_and_joint_births(husbands):
    model = Model(form="structural", types=4, births="joint")
    truth = model.demo(0).truth
    data = model.simulate(truth, seed=0, people=few_groups(16).query("education == 16"))
    if not husbands:
        data = data.drop(columns="husband_earnings")
        truth = {k: v for k, v in truth.items() if not k.startswith("husband")}
        truth |= {"husband_terms_home": [0.08, -0.005], "husband_terms_working": [0.02, -0.001]}
        with pytest.warns(dc.FitWarning, match="not identified"):
            model.loglik(truth, data)
    assert_gradient(model, data, truth, tolerance=1e-4)


def test_a_type_with_its_own_earnings_is_the_one_type_model_with_other_baselines():
    model, single = Model(form="structural", types=4, type_earnings=True), Model(form="structural")
    truth = model.demo(0).truth | {"type_both_taste": np.array([0.1, -0.2, 0.3])}
    data = model.simulate(truth, seed=0, people=few_groups(16).query("education == 16"))
    problem = model.bind(data)
    (found,) = evaluate(problem.type_logliks(as_tensors(problem.parameters, truth)))
    shifts = {
        "earnings": "type_earnings",
        "marriage_taste": "type_marriage_taste",
        "work_taste": "type_work_taste",
        "joint_taste": "type_both_taste",
    }
    for kind, share in enumerate(truth["type_shares"]):
        own = {name: value for name, value in truth.items() if not name.startswith("type")}
        for name, shift in shifts.items():
            own[f"{name}[baseline]"] = truth[name]["baseline"] + [0, *truth[shift]][kind]
        np.testing.assert_allclose(found[kind] - np.log(share), single.loglik(own, data))
    assert_gradient(model, data, truth, fixed={"birth": truth["birth"]}, tolerance=1e-4)
    with pytest.raises(dc.InputError, match="needs form='structural' and types=4"):
        Model(type_earnings=True)


def test_the_structural_form_implies_the_reduced_one():
    structural = Model(form="structural")
    data = structural.simulate(structural.published(), n=12, seed=0)
    problem = structural.bind(data)
    choices = evaluate(
        problem.terms(as_tensors(problem.parameters, structural.published()))["choices"]
    )[0]
    assert choices.sum() == pytest.approx(Model().loglik(Model().published(), data).sum())


@pytest.mark.parametrize("offer", [0.35, 1.0])
def test_selection_terms_against_simulated_shocks(offer):
    rng, values = np.random.default_rng(0), np.array([0.0, -0.3, 0.8, 0.4])
    shocks, offered = rng.gumbel(size=(1_000_000, 4)), rng.random(1_000_000) < offer
    single = np.array([0, -np.inf, 0, -np.inf])
    choice = (values + shocks + np.where(offered[:, None], 0, single)).argmax(axis=1)
    odds = offer * softmax(values) + (1 - offer) * softmax(values + single)
    found = np.array(evaluate(*selection_terms(list(odds), offer, np.arange(4)))).T
    simulated = [(shocks[choice == j, 1:] - shocks[choice == j, :1]).mean(axis=0) for j in range(4)]
    np.testing.assert_allclose(found, simulated, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("types", [1, 4])
def test_minimum_distance_recovers_the_structure(types):
    model = Model(form="structural", types=types)
    truth = model.demo(0).truth
    estimate = dc.minimum_distance(
        model, model.simulate(truth, seed=0, people=few_groups(4000)), fixed={"discount": 0.85}
    )
    assert_recovers(estimate, truth)
    assert estimate.statistics["degrees_of_freedom"] == 3
    assert estimate.statistics["p_value"] > 0.001
    assert estimate.table.at["earnings_sd", "mle_se"] == pytest.approx(
        truth["earnings_sd"] / np.sqrt(2 * estimate.data["earnings"].count()), rel=0.1
    )


@pytest.mark.slow
def test_minimum_distance_says_when_its_estimates_fit_the_choices_badly(real):
    with pytest.warns(dc.FitWarning, match="log-likelihood is 32. below its maximum"):
        dc.minimum_distance(
            Model(form="structural"), real("nlsy79_women.csv"), fixed={"discount": 0.85}
        )


@pytest.mark.slow
def test_the_second_stage_weighs_each_types_selection_terms_by_her_choices():
    model, single = Model(form="structural", types=4), Model(form="structural")
    truth = model.demo(0).truth
    data = model.simulate(truth, seed=0, people=few_groups(16).query("education == 16"))

    def design(structural, params):
        stages = structural.bind(data).stages()
        implied = stages.implied(as_tensors(structural.bind(data).parameters, params))
        reduced = {name: implied[name] for name in stages.reduced.parameters}
        return evaluate(stages.regressions[0].design(reduced), stages.reduced.loglik(reduced))

    (marriage, work), by_type = truth["type_taste"], []
    for likes_work, likes_marriage in np.ndindex(2, 2):
        own = {name: value for name, value in truth.items() if not name.startswith("type")}
        for name, shift in [
            ("marriage_taste", likes_marriage * marriage),
            ("work_taste", likes_work * work),
            ("joint_taste", likes_work * truth["type_joint_taste"]),
        ]:
            own[f"{name}[baseline]"] = truth[name]["baseline"] + shift
        by_type.append(design(single, own))
    designs, logliks = map(np.array, zip(*by_type))
    posterior = softmax(logliks + np.log(truth["type_shares"].to_numpy())[:, None], axis=0)
    woman = pd.factorize(data["id"])[0][data["earnings"].notna()]
    expected = (designs * posterior[:, woman, None]).sum(axis=0)
    np.testing.assert_allclose(design(model, truth)[0], expected, atol=1e-9)


@pytest.mark.slow
def test_differences_in_earnings_between_types_are_recovered():
    model = Model(form="structural", types=4, type_earnings=True)
    truth = model.demo(0).truth | {"type_earnings": pd.Series([6.0, 12, 20], LATER_TYPES)}
    data = model.simulate(truth, seed=0, people=few_groups(3000))
    free = ("type_", "earnings", "discount")
    fixed = {name: value for name, value in truth.items() if not name.startswith(free)}
    assert_recovers(dc.mle(model, data, fixed=fixed, starts=1), truth)


@pytest.mark.slow
def test_the_real_panel_reaches_its_highest_maximum_with_the_discount_factor_free(real):
    estimate = dc.mle(Model(), real("nlsy79_women.csv"))
    assert estimate.loglik == pytest.approx(-12593.03, abs=0.01)
    assert estimate.params["discount"] == pytest.approx(0.958, abs=0.001)


@pytest.mark.slow
def test_the_real_panel_reaches_its_known_maxima(real):
    data = real("nlsy79_women.csv")
    estimate = dc.mle(Model(), data, fixed={"discount": 0.95})
    assert estimate.loglik == pytest.approx(-12593.1, abs=0.1)
    np.testing.assert_allclose(
        estimate.params["birth"], [5.202, -0.085, -0.453, 0.827, 0.387, -0.048, 1.187], atol=1e-3
    )
    assert "no manufacturing_wage" in estimate.notes[0]


def test_every_problem_is_reported_at_once_with_its_woman(women):
    women.loc[1, "work"], women.loc[3, "education"] = 2, 9
    women.loc[women.index[women["id"] == 3][2], "married"] = -4
    women = women.drop(women.index[women["id"] == 2][1]).rename(columns={"south": "soth"})
    with pytest.raises(dc.InputError) as error:
        Model(gaps="error").loglik(Model().published(), women)
    lines = str(error.value).splitlines()
    for parts in [
        ("'work'", "woman 1, age 20"),
        ("'education'", "woman 1"),
        ("'married'", "woman 3", "missing code"),
        ("gap", "woman 2"),
        ("'south' is missing", "'soth'"),
    ]:
        assert any(all(part in line for part in parts) for line in lines), parts
