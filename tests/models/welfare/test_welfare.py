import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import CASES, assert_gradient, likelihood_at

import bayes_dcdp as dc
from bayes_dcdp.cli.study import Study
from bayes_dcdp.declare.declaration import AGENTS
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.models.welfare.definition import declare
from bayes_dcdp.models.welfare.experiments import cells
from bayes_dcdp.models.welfare.kernels import choice_moments
from bayes_dcdp.models.welfare.women import first_rows
from bayes_dcdp.solvers.normal import hermite, legendre

Welfare = dc.models.Welfare


@pytest.fixture
def women():
    return dc.read(CASES / "welfare/data.csv")


@pytest.mark.parametrize(
    ("accuracy", "tolerance"), [(None, 0.001), ("fast", 0.05), ("finest", 1e-5)]
)
@pytest.mark.filterwarnings("ignore:With accuracy='fast'")
def test_known_answers(women, accuracy, tolerance):
    loglik = Welfare(accuracy=accuracy).loglik(Welfare().published(), women)
    np.testing.assert_allclose(
        loglik, pd.read_csv(CASES / "welfare/expected.csv")["loglik"], atol=tolerance, rtol=0
    )


def test_anchors_stay_close_to_solving_every_group():
    params = Welfare().published()
    data = Welfare().simulate(params, n=150, seed=0)
    with pytest.warns(dc.FitWarning, match="interpolated"):
        error = Welfare(accuracy="fast").loglik(params, data) - Welfare().loglik(params, data)
    assert error.abs().max() < 0.05


@pytest.mark.parametrize("agent", AGENTS)
def test_gradient(women, agent):
    model = Welfare(agent=agent)
    few = women if agent == "sophisticated" else women[women["id"] < 9]
    params = model.published() | ({"present_bias": 1.3} if agent == "partly_naive" else {})
    assert_gradient(model, few, params, {"fertility": params["fertility"]}, 1e-4)


def test_the_kernel_against_plain_monte_carlo():
    rng, sd0, sd2, rho = np.random.default_rng(0), 5.0, 4.0, -0.35
    welfare, log_wage, home = rng.normal([[8], [2], [7]], [[3], [0.4], [3]], (3, 8))
    shocks = [sd0**2, sd2**2, sd0**2 + sd2**2 - 2 * rho * sd0 * sd2, 0.4]
    z = (
        stats.qmc.MultivariateNormalQMC([0, 0, 0], [[1, 0, rho], [0, 1, 0], [rho, 0, 1]], rng=0)
        .random(2**17)
        .T[..., None]
    )
    options = np.array([welfare + sd0 * z[0], np.exp(log_wage + 0.4 * z[1]), home + sd2 * z[2]])
    plain = [
        options.max(axis=0).mean(axis=0),
        *((options.argmax(axis=0) == d).mean(axis=0) for d in (0, 2)),
    ]
    np.testing.assert_allclose(
        choice_moments(welfare, log_wage, home, shocks, hermite(24), legendre(8))[0],
        plain,
        atol=2e-3,
    )


def test_the_agents_nest(women):
    params, women = Welfare().published(), women[women["id"] < 6]
    for agent, naivety in [("sophisticated", 0), ("naive", 1)]:
        partly = Welfare(agent="partly_naive").loglik(params | {"naivety": naivety}, women)
        np.testing.assert_allclose(Welfare(agent=agent).loglik(params, women), partly)
    unbiased = {name: value for name, value in params.items() if name != "present_bias"}
    np.testing.assert_allclose(
        Welfare(agent="exponential").loglik(unbiased, women),
        Welfare().loglik(params | {"present_bias": 1}, women),
    )


def test_present_bias_may_exceed_1_and_its_prior_leaves_the_question_open(women):
    problem = Welfare().bind(women[women["id"] < 4])
    priors = PriorSet(problem, None, {"fertility": Welfare().published()["fertility"]})
    assert priors.space.bounds["present_bias"] == (0, np.inf)
    log_bias = priors.draw(2000, np.random.default_rng(0))[
        :, priors.space.names.index("present_bias")
    ]
    assert (log_bias < 0).mean() == pytest.approx(0.5, abs=0.04)


def test_the_general_solver_agrees_on_the_same_declaration(women):
    women = women[women["id"] < 4]
    model, params = declare(Welfare(agent="naive")), Welfare(agent="naive").published()
    own = model.normal_shocks
    general = model.with_options(
        normal_shocks=dc.NormalShocks(wages=own.wages, covariance=own.covariance)
    )
    lags = {"on_welfare": "welfare", "worked": "work"}
    states = {name: women["previous_choice"] == choice for name, choice in lags.items()}
    rows = women.assign(**{name: 1 * state for name, state in states.items()}).drop_duplicates("id")
    np.testing.assert_allclose(
        Welfare(agent="naive").loglik(params, rows), general.loglik(params, rows), atol=2e-3
    )


def test_the_old_word_for_the_exponential_agent_still_opens():
    old, model = {"agent": "time_consistent"}, Welfare(agent="exponential")
    assert Welfare.restore(old) == Study(model="welfare", options=old).build_model() == model


def test_simulated_lives_agree_with_the_likelihood():
    model, people = Welfare(), pd.concat([cells()] * 500).drop(columns="id")
    values = model.published()
    data = model.simulate(values, people=people, seed=0)
    likelihood, x = likelihood_at(model, data, values, {"fertility": values["fertility"]})
    steps = 1e-6 * np.diag(likelihood.space.default_start()[1])
    scores = np.array(
        [likelihood.pointwise(x + step) - likelihood.pointwise(x - step) for step in steps]
    )
    scores = scores[scores.std(axis=1) > 0]
    assert np.abs(scores.mean(axis=1) / stats.sem(scores, axis=1)).max() < 3.9
    np.testing.assert_allclose(
        model.bind(data).held({"fertility"})["fertility"], values["fertility"], atol=0.15
    )


def test_benefit_schedule():
    table = pd.DataFrame(
        {
            "state": ["a", "a", "a", "b", "b"],
            "children": [1, 2, 3, 1, 3],
            "benefit": [3, 4, 5, 7, 11],
        }
    )
    np.testing.assert_allclose(Welfare.benefit_schedule(table).iloc[:, 1:], [[2, 1], [5, 2]])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", 35, "horizon"),
        ("children", 5, "max_children"),
        ("wage", 9000, "must be empty"),
        ("wage", 0, "positive"),
        ("previous_choice", None, "first row"),
        ("children", None, "first row"),
    ],
)
def test_errors_name_the_woman(women, column, value, message):
    women.loc[0, column] = value
    with pytest.raises(dc.InputError, match=rf"'{column}'.*{message}.*woman 1\b"):
        Welfare().loglik(Welfare().published(), women)


@pytest.mark.parametrize(("column", "value"), [("experience", 9), ("previous_choice", "work")])
def test_a_past_that_contradicts_her_choices_is_refused(women, column, value):
    assert women.loc[0, "choice"] != "work"
    women.loc[1, column] = value
    with pytest.raises(dc.InputError, match=rf"'{column}' disagrees.*woman 1\b"):
        Welfare().bind(women)


def test_decisions_are_the_simulators_shares():
    model = Welfare()
    woman = {"children": 2, "experience": 1, "previous_choice": "home", "schooling": 11}
    states = pd.DataFrame(
        {"age": [32, 29], **woman, "benefit_base": 2500, "benefit_per_child": 900}
    )
    params = model.published()
    # Everyone is of the first type.
    params["type_logit"] = np.where(params["type_logit"].index.str.endswith("constant"), -50, 0)
    table = model.decisions(params, states)
    assert list(table) == [*states, "type", "choice", "probability", "value"]
    people = states.loc[states.index.repeat(20_000)].assign(last_age=lambda rows: rows["age"])
    lives = model.simulate(params, people=people, seed=0)
    shares = lives.groupby("age")["choice"].value_counts(normalize=True)
    expected = table.query("type == 1").set_index(["age", "choice"])["probability"]
    assert (expected > 0.05).sum() >= 4
    np.testing.assert_allclose(shares.reindex(expected.index, fill_value=0), expected, atol=0.012)


def test_decisions_take_more_nodes_where_the_wage_outweighs_the_other_shocks():
    params = Welfare().published() | {"welfare_sd": 1200, "home_sd": 1200, "wage_sd": 0.8}
    states = cells()[:2].assign(age=33)
    table = Welfare().decisions(params, states).query("choice == 'work'")["probability"]
    model = declare(Welfare(accuracy="finest")).finer().finer()
    rows = first_rows(states, 4, key=None)
    best, coarse = (
        DecisionTable(m, rows)(params).query("choice == 'work'")["probability"]
        for m in (model, declare(Welfare(accuracy="fine")))
    )
    assert (table - best).abs().max() < 0.002 < (coarse - best).abs().max()
