import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from normal_models import SHOCKS, TRUTH, TYPED, covariance, people, trades, typed
from plain_normal import PlainNormal
from scipy import stats

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.engine.normal import space
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.ops.evaluate import evaluate


def plain(fee, taste, bias=1.0, expected=1.0, stops=False):
    def rewards(t, skill):
        found = {
            0: (-fee, -0.1 + 0.2 * skill, skill + 1),
            1: (taste, None, None if stops else skill),
        }
        return found | ({2: (0, 0.3 + 0.02 * t, skill)} if skill < 2 else {})

    return PlainNormal(rewards, 3, covariance(), 0.9, bias, expected)


def outcomes(problem, values, policy):
    scenario = problem.scenarios(policy)(as_values(problem.parameters, values))
    whole = Breakdown.whole(scenario.population)
    averages = scenario.outcomes(np.random.default_rng(1), 1, whole)
    return pd.concat([averages, scenario.welfare(whole)], axis=1).iloc[0]


def plain_likelihoods(data, *settings, **named):
    solvers = {fee: plain(fee, *settings, **named) for fee in data["fee"].unique()}
    return np.array([
        solvers[rows["fee"].iloc[0]].history(
            rows["period"].iloc[0], rows["skill"].iloc[0],
            rows["choice"].map(trades().index_of), rows["wage"], [0.3, np.nan, 0.4],
        )
        for _, rows in data.groupby("id")
    ])  # fmt: skip


@pytest.fixture(scope="module")
def panel():
    """With some wages unseen, a late entrant and an early leaver."""
    data = trades().simulate(TRUTH, people=people(9), seed=0)
    data.loc[::3, "wage"] = np.nan
    return data.drop(index=[0, 7])


@pytest.mark.parametrize(
    ("agent", "extra", "expected"),
    [
        ("exponential", {}, 1.0),
        ("sophisticated", {"present_bias": 0.3}, 0.3),
        ("naive", {"present_bias": 0.3}, 1.0),
        ("partly_naive", {"present_bias": 0.3, "naivety": 0.5}, 0.65),
    ],
)
def test_likelihood_against_brute_force(panel, agent, extra, expected):
    found = trades(agent=agent).loglik(TRUTH | extra, panel)
    brute = plain_likelihoods(panel, 1.2, extra.get("present_bias", 1.0), expected)
    np.testing.assert_allclose(found, np.log(brute), atol=0.02)


def test_types_mix_by_person(panel):
    """The first person enters late, and her state is evidence of her type."""
    shares = np.tile([[0.4], [0.6]], 9)
    trained = np.array([plain(0.0, taste).likelihood(0, 0, 0) for taste in (0.8, 1.6)])
    shares[:, 0] *= trained if panel["skill"].iloc[0] else 1 - trained
    by_type = [plain_likelihoods(panel, taste) for taste in (0.8, 1.6)]
    brute = np.average(by_type, axis=0, weights=shares)
    np.testing.assert_allclose(typed().loglik(TYPED, panel), np.log(brute), atol=0.02)


def test_terminal_choices():
    model = trades(terminal=["home"])
    values = TRUTH | {"taste": 15}  # So that putting it off costs about a wage.
    data = model.simulate(values, people=people(9), seed=0)
    stops = data["choice"] == "home"
    assert len(data) < 36 and not stops[data.duplicated("id", keep="last")].any()
    brute = plain_likelihoods(data, 15, stops=True)
    np.testing.assert_allclose(model.loglik(values, data), np.log(brute), atol=0.02)


@pytest.mark.parametrize(("agent", "bias"), [("exponential", 1), ("sophisticated", 0.3)])
def test_lifetime_utility(panel, agent, bias):
    model = trades(agent=agent)
    values = TRUTH | ({"present_bias": bias} if bias < 1 else {})
    table = outcomes(model.bind(panel), values, dc.Policy(people=people(1), welfare=True))
    assert table.iloc[-1] == pytest.approx(plain(0, 1.2, bias, bias).value(0, 0), abs=0.005)


def test_an_exact_wage_gives_the_closed_form_of_selection():
    model = dc.DynamicModel(
        periods=[0],
        states={"none": dc.State([0], start=0)},
        utility={"work": 0, "home": 1.5},
        parameters={},
        normal_shocks=dc.NormalShocks(wages={"work": 0.2}),
    )
    wage = np.array([0.3, 1.0, 2.0, 6.0])
    data = pd.DataFrame({"id": range(4), "period": 0, "choice": "work", "wage": wage})
    values = {"wage_sd": 0.5, "shock_sd": 0.7, "shock_correlation": 0.6, "discount": 0.9}
    given = 0.6 * 0.7 * (np.log(wage) - 0.2) / 0.5
    expected = stats.lognorm.logpdf(wage, 0.5, scale=np.exp(0.2))
    expected += stats.norm.logcdf(wage - 1.5, given, 0.7 * 0.8)
    np.testing.assert_allclose(model.loglik(values, data), expected, atol=1e-8)


def test_a_covariance_of_ones_own_and_the_order_of_choices_change_nothing(panel):
    own = trades(normal_shocks=replace(SHOCKS, covariance=lambda p: (p.pay / 0.3) * covariance()))
    values = {name: value for name, value in TRUTH.items() if name in own.all_parameters}
    expected = trades().loglik(TRUTH, panel)
    np.testing.assert_allclose(own.loglik(values, panel), expected, atol=1e-9)
    fields = ["periods", "covariates", "states", "feasible", "parameters"]
    backwards = dc.DynamicModel(
        utility=dict(reversed(own.utility.items())),
        normal_shocks=replace(SHOCKS, covariance=covariance()[::-1, ::-1]),
        **{name: getattr(own, name) for name in fields},
    )
    found = backwards.loglik(values | {"wage_error_sd": [0.4, 0.3]}, panel)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_labelled_covariance_is_read_by_its_labels(panel):
    names = trades().choices
    table = pd.DataFrame(covariance(), names, names).iloc[[2, 0, 1], [1, 0, 2]]
    values = {name: TRUTH[name] for name in ["pay", "growth", "taste", "wage_error_sd", "discount"]}
    for given in (table, table.to_dict(), lambda p: table.map(lambda cell: cell * p.pay / 0.3)):
        own = trades(normal_shocks=replace(SHOCKS, covariance=given))
        np.testing.assert_allclose(own.loglik(values, panel), trades().loglik(TRUTH, panel))


def test_the_gradient_and_the_curvature_are_smooth():
    knots = replace(SHOCKS, knots={"skill": [2, 5]})
    model = typed(periods=9, agent="partly_naive", normal_shocks=knots)
    values = TYPED | {"present_bias": 0.6, "naivety": 0.3}
    problem = model.bind(model.simulate(values, people=people(30), seed=0))
    assert problem.solver.space.interpolates
    likelihood = Likelihood(problem, Space(problem.parameters, {}))
    x = likelihood.space.unconstrain(by_element(problem.parameters, values, True))
    slopes = [
        (likelihood.pointwise(x + step) - likelihood.pointwise(x - step)).sum() / 2e-4
        for step in 1e-4 * np.eye(len(x))
    ]
    np.testing.assert_allclose(likelihood(x)[1], slopes, rtol=1e-4, atol=1e-4)
    # With kinks at the nodes, short and long differences of the gradient would disagree.
    short, long = ((likelihood(x + h)[1] - likelihood(x - h)[1]) / h for h in (1e-6, 1e-4))
    np.testing.assert_allclose(short, long, rtol=2e-3, atol=0.02)


def test_decisions_agree_with_brute_force_and_with_simulation():
    states = pd.DataFrame({"period": [0, 2], "skill": [0, 2], "fee": 0.3})
    table = typed().decisions(TYPED, states).set_index(["period", "type", "choice"]).sort_index()
    assert len(table) == 10  # Labour is closed to the skilled.
    brute = plain(0.3, 1.6)
    shares = [brute.likelihood(0, 0, choice) for choice in range(3)]
    first = table.loc[0, 2].loc[["trade", "home", "labour"]]
    np.testing.assert_allclose(first["probability"], shares, atol=0.003)
    worth = -0.3 + np.exp(-0.1 + 0.5**2 / 2) + 0.9 * brute.value(1, 1)
    assert first.loc["trade", "value"] == pytest.approx(worth, abs=0.005)
    lives = typed().simulate(TYPED, people=pd.DataFrame({"fee": [0.3] * 40_000}), periods=1, seed=0)
    mixed = 0.4 * table.loc[0, 1]["probability"] + 0.6 * table.loc[0, 2]["probability"]
    assert (lives["choice"].value_counts(normalize=True) - mixed).abs().max() < 0.008


def test_interpolation_is_close_and_refined_is_the_full_solution():
    full = trades(periods=20)
    # Labour closes at a skill of 2, so the value has a corner there.
    knots = {"skill": [1, 2, 2, 3, 6, 9, 12, 15]}
    coarse = full.with_options(normal_shocks=replace(SHOCKS, knots=knots))
    values = TRUTH | {"growth": 0.05}
    data = coarse.simulate(values, people=people(30), seed=0)
    gap = (coarse.loglik(values, data) - full.loglik(values, data)).abs().max()
    assert 0 < gap < 0.02
    assert (
        data["choice"] == full.simulate(values, people=people(30), seed=0)["choice"]
    ).mean() > 0.99
    problem = coarse.bind(data)
    assert "interpolated" in problem.notes[0]
    assert not problem.refined().solver.space.interpolates and problem.refined().shocks.nodes == 512


def test_too_many_states_are_refused_and_refined_by_more_knots(monkeypatch):
    coarse = trades(periods=20, normal_shocks=replace(SHOCKS, knots={"skill": [6, 12]}))
    problem = coarse.bind(coarse.simulate(TRUTH, people=people(3), seed=0))
    monkeypatch.setattr(space.NormalSpace, "most_states", 150)
    with pytest.raises(dc.InputError, match=r"too large: 153 states.*knots"):
        trades(periods=20).bind(problem.data)
    last = [p.solver.space.lattices[-1].codes().tolist() for p in (problem, problem.refined())]
    assert last == [[0, 6, 12, 19], [0, 3, 6, 9, 12, 15, 19]]


def test_the_mle_recovers_the_truth():
    model, truth = trades(periods=6), TRUTH
    data = model.simulate(truth, people=people(1200), seed=0)
    estimate = dc.mle(model, data, starts=1)
    table = estimate.table
    assert not estimate.warnings
    known = pd.Series(by_element(model.all_parameters, truth, True))
    assert ((table["mle"] - known) / table["mle_se"]).loc[known.index].abs().max(skipna=False) < 3
    assert table.loc["growth", "mle_se"] < 0.02


def test_a_policy_shares_its_shocks_with_the_baseline(panel):
    problem = trades().bind(panel)

    def outcome(**changes):
        return outcomes(problem, TRUTH, dc.Policy(people=people(600), **changes))

    pd.testing.assert_series_equal(outcome(parameters={"taste": 1.2}), outcome())
    assert outcome(covariates={"fee": 0})["mean skill"] > outcome()["mean skill"] + 0.1
    assert (
        outcome(options={"feasible": {"home": lambda x: x.skill < 0}})["share choosing home"] == 0
    )
    with pytest.raises(dc.InputError, match="between Gumbel and normal"):
        outcome(options={"normal_shocks": None})


@pytest.mark.parametrize(("announced", "end"), [(2, None), (1, 2)])
def test_a_dated_tax_against_brute_force(panel, announced, end):
    def taxed(t, skill):
        rewards = untaxed.rewards(t, skill)
        in_force = 2 <= t <= (end or 3)
        return rewards | ({0: (lambda wage: 0.6 * wage, *rewards[0][1:])} if in_force else {})

    untaxed = plain(0, 1.2)
    informed, mass, trading = PlainNormal(taxed, 3, covariance(), 0.9), np.eye(5)[0], []
    for t in range(4):
        solver = informed if t >= announced else untaxed
        trade = mass * [solver.likelihood(t, skill, 0) for skill in range(5)]
        mass += np.roll(trade, 1) - trade
        trading.append(trade.sum())
    tax = {"utility": {"trade": lambda x, p: 0.6 * x.wage}}
    crowd = pd.DataFrame({"fee": np.zeros(10_000)})
    policy = dc.Policy(options=tax, people=crowd, start=2, announced=announced, end=end)
    share = outcomes(trades().bind(panel), TRUTH, policy)["share choosing trade"]
    assert share == pytest.approx(np.mean(trading), abs=0.01)


def test_functions_may_use_pytensor_and_index_by_state(panel):
    model = trades(
        utility={"home": lambda x, p: pt.log(p.tastes[x.skill]).clip(-9, 9)},
        parameters={"tastes": dc.Parameter("HalfNormal(3)", labels=range(4))},
    )
    values = TRUTH | {"tastes": np.exp(1.2)}
    np.testing.assert_allclose(model.loglik(values, panel), trades().loglik(TRUTH, panel))
    pd.testing.assert_frame_equal(
        model.simulate(values, people=people(9), seed=0),
        trades().simulate(TRUTH, people=people(9), seed=0),
    )


def test_models_are_immutable_and_can_be_pickled(panel):
    wages = dict(SHOCKS.wages)
    shocks = dc.NormalShocks(wages=wages, measurement_error=np.True_, nodes=np.int64(16))
    model = trades(normal_shocks=shocks)
    wages.clear()
    copy = pickle.loads(pickle.dumps(model.bind(panel))).model
    pd.testing.assert_series_equal(copy.loglik(TRUTH, panel), model.loglik(TRUTH, panel))
    with pytest.raises(TypeError):
        shocks.wages["home"] = 0


@pytest.mark.parametrize(
    ("choice", "changes", "message"),
    [
        ("trade", {"wage": 0.0}, "'wage' must be a positive number"),
        ("trade", {"wage": -5.5}, "'wage' must be a positive number"),
        ("home", {"wage": 2.0}, "must be empty unless the choice is"),
        ("home", {"skill": 3}, "'skill' cannot follow"),
    ],
)
def test_faulty_data(panel, choice, changes, message):
    data = panel.copy()
    row = data.index[(data["choice"] == choice) & (data["period"] == 2)][0]
    data.loc[row, list(changes)] = list(changes.values())
    with pytest.raises(dc.InputError, match=message):
        trades().bind(data)


def test_an_infeasible_choice():
    choices = ["trade", "trade", "labour", "home"]
    data = pd.DataFrame({"id": 1, "period": range(4), "choice": choices, "fee": 0, "wage": np.nan})
    with pytest.raises(dc.InputError, match=r"not feasible.*period 2"):
        trades().bind(data)


@pytest.mark.parametrize(
    ("matrix", "changes", "cause"),
    [
        (None, {"shock_correlation": [0, 1, 0]}, r"shock_correlation\[trade:labour\] is 1"),
        (None, {"shock_sd": 0}, "variance for 'home'"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], {}, "cannot hold together"),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], {}, "not symmetric"),
    ],
)
def test_a_covariance_that_is_not_positive_definite(panel, matrix, changes, cause):
    model = trades(normal_shocks=replace(SHOCKS, covariance=matrix))
    values = {
        name: value for name, value in (TRUTH | changes).items() if name in model.all_parameters
    }
    for use in (
        lambda: model.loglik(values, panel),
        lambda: model.simulate(values, people=people(2)),
        lambda: model.decisions(values, panel),
    ):
        with pytest.raises(dc.InputError, match=f"not positive definite.*{cause}"):
            use()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"periods": None, "normal_shocks": replace(SHOCKS, knots={"skill": [1]})}, "need `periods`"),
        ({"offers": [dc.Offer(["trade", "home", "labour"], 0.5)]}, "Without an offer"),
        ({"offers": [dc.Offer(["labour"], 1.5)]}, "probabilities of offer 1"),
        ({"shocks": {"luck": dc.Shock([0, 1], lambda x, p: [0.5, p.pay])}}, "summing to 0.8"),
        ({"shocks": {"luck": dc.Shock([0, 1], lambda x, p: [0.5, p.pay])}, "survival": 0.9}, "sum to 1"),
        ({"utility": {"trade": lambda x, p: -0.2 * x.wage}}, "increasing function of the wage"),
        ({"utility": {"trade": lambda x, p: pt.maximum(x.wage, 1)}}, "never be flat"),
        ({"utility": {"trade": lambda x, p: pt.log(x.wage - 0.1)}}, "every wage above 0"),
        ({"utility": {"home": lambda x, p: x.wage}}, "utility of 'home'.*wage"),
        ({"normal_shocks": replace(SHOCKS, covariance=pd.DataFrame(np.eye(3), list("abc")))}, "labelled"),
        ({"nests": {"work": ["trade", "labour"]}}, "`nests`"),
        ({"parameters": {"shock_sd": "Normal(0, 1)"}}, "impossible values"),
        ({"parameters": {"wage_sd": dc.Parameter("Exponential(1)", labels=["labour", "trade"])}}, "order"),
        ({"normal_shocks": dc.NormalShocks(wages={"farm": 0})}, "farm"),
        ({"normal_shocks": replace(SHOCKS, column="skill")}, "used twice"),
        ({"normal_shocks": replace(SHOCKS, covariance=np.eye(2))}, "3 by 3"),
        ({"normal_shocks": replace(SHOCKS, knots={"talent": [1]})}, "talent"),
        ({"normal_shocks": replace(SHOCKS, knots={"skill": [1.5]})}, "knot 1.5"),
        ({"utility": {"home": lambda x, p: np.log(x.skill)}}, r"utility of 'home' is -inf.*skill=0"),
    ],
)  # fmt: skip
def test_what_is_not_supported_is_refused(changes, message):
    with pytest.raises(dc.InputError, match=message):
        model = trades().with_options(**changes)
        values = {name: value for name, value in TRUTH.items() if name in model.all_parameters}
        model.simulate(values, people=people(3))


def test_a_survival_above_1_has_no_likelihood_for_a_sampler_to_accept(panel):
    model = trades(survival=lambda x, p: p.alive, parameters={"alive": "Normal(1, 1)"})
    possible, impossible = evaluate(*(model.logp(TRUTH | {"alive": a}, panel) for a in (0.9, 1.1)))
    assert np.isfinite(possible).all() and not np.isfinite(impossible).any()
