import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from saving_models import HOUSEHOLD_TRUTH, gradient_and_differences, household, saver, savers
from scipy.special import logsumexp

import bayes_dcdp as dc
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.results.counterfactual import outcomes_at

SAVER_TRUTH = {"discount": 0.9, "risk_aversion": 2.0, "consumption_error_sd": 0.05}
TWO = {"utility": {"live": 0, "work": -0.1}}
AT_TEN = pd.DataFrame({"period": [0], "wealth": [10.0]})


@pytest.fixture(scope="module")
def data():
    return household().simulate(HOUSEHOLD_TRUTH, people=savers(60), seed=0)


def share_consumed(discount, rho, years, gross=1.02):
    return 1 / (((discount * gross) ** (1 / rho) / gross) ** np.arange(years)).sum()


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_one_choice_with_borrowing_is_the_permanent_income_model_in_any_unit(unit):
    def repayable(x, p):
        return unit * (1 - 1.02 ** (x.period - 5)) / 0.02

    model = saver(
        income=dc.Income(np.log(unit)),
        budget=lambda x, p: 1.02 * x.saving + x.income,
        borrowing_limit=repayable,
    )
    wealth = unit * np.array([-4.0, 0.0, 30.0])
    found = model.decisions(SAVER_TRUTH, pd.DataFrame({"period": 0, "wealth": wealth}))
    permanent = wealth + unit * (1 - 1.02**-5) / 0.02
    np.testing.assert_allclose(
        found["consumption"], share_consumed(0.9, 2, 6) * permanent, rtol=1e-6
    )


@pytest.mark.parametrize(("gross", "max_wealth"), [(300, None), (1.02, 5)])
def test_a_grid_that_wealth_outgrows_is_widened(gross, max_wealth):
    model = saver(budget=lambda x, p: gross * x.saving, max_wealth=max_wealth)
    lives = model.simulate(SAVER_TRUTH | {"consumption_error_sd": 0}, people=AT_TEN)
    shares = [share_consumed(0.9, 2, years, gross) for years in range(6, 0, -1)]
    np.testing.assert_allclose(lives["consumption"] / lives["wealth"], shares)


def test_a_move_of_probability_zero_does_not_forbid_borrowing():
    """With tenure she surely earns 2 in both later periods, and so spreads 4.5 over three."""
    model = saver(
        periods=3,
        states={"tenure": dc.State([0, 1], next=lambda x: x.hired)},
        shocks={"hired": dc.Shock([0, 1], lambda x, p: [0.5 - x.tenure / 2, 0.5 + x.tenure / 2])},
        budget=lambda x, p: x.saving + 0.2 + 1.8 * x.hired,
        borrowing_limit=lambda x, p: 1.5 * x.tenure,
    )
    states = pd.DataFrame({"period": [0], "wealth": 0.5, "tenure": 1})
    table = model.decisions({"discount": 1.0, "risk_aversion": 2.0}, states)
    assert table["consumption"].item() == pytest.approx(1.5)


def test_a_borrowing_limit_by_type_rules_out_the_type_that_could_not_be_in_debt():
    by_type = {"limit": dc.Parameter("HalfNormal(1)", by_type=True)}
    parts = {"periods": 2, "budget": lambda x, p: x.saving + 2}
    model = saver(
        **parts, borrowing_limit=lambda x, p: p.limit, parameters=by_type, types=dc.Types(2)
    )
    row = pd.DataFrame({"id": [1], "period": 0, "wealth": -0.5, "consumption": 0.5})
    mixed = model.loglik(SAVER_TRUTH | {"limit": [0.1, 1], "type_shares": [0.6, 0.4]}, row)
    alone = saver(**parts, borrowing_limit=1).loglik(SAVER_TRUTH, row)
    assert mixed.item() == pytest.approx(alone.item() + np.log(0.4))


def test_a_bequest_is_left_only_by_those_rich_enough():
    model = saver(periods=1, bequest=dc.Bequest(4 / 0.9, shift=2))
    found = model.decisions(SAVER_TRUTH, pd.DataFrame({"period": 0, "wealth": [0.5, 10.0]}))
    # 1 / c² = 4 / (2 + M − c)².
    np.testing.assert_allclose(found["consumption"], [0.5, 4.0])


def test_a_budget_may_be_flat_in_places_and_use_tensors_methods():
    capped = saver(periods=2, budget=lambda x, p: pt.minimum(x.saving, 3) + 0 * p.discount.exp())
    people = pd.DataFrame({"wealth": [2.0, 10.0]})
    lives = capped.simulate(SAVER_TRUTH | {"consumption_error_sd": 0}, people=people)
    expected = [2 * share_consumed(0.9, 2, 2, 1.0), 7]
    np.testing.assert_allclose(lives.query("period == 0")["consumption"], expected, rtol=0.03)


@pytest.mark.parametrize(
    "bonus", [lambda saving: pt.sigmoid(5 * (saving - 3)), lambda saving: pt.clip(saving, 3, 3.001)]
)
def test_a_sharp_bend_in_the_budget_is_not_taken_for_a_jump(bonus):
    model = saver(budget=lambda x, p: x.saving + bonus(x.saving))
    assert 0 < model.decision_rule(AT_TEN)(SAVER_TRUTH)["consumption"].item() < 10


def test_money_in_large_units_gives_the_same_decisions_or_an_error():
    def spent(unit, rho):
        model = saver(
            income=dc.Income(np.log(unit), 0.4),
            budget=lambda x, p: 1.02 * x.saving + x.income,
            floor=0.8 * unit,
            income_nodes=7,
        )
        states = pd.DataFrame({"period": 0, "wealth": unit * np.linspace(0.3, 20, 50)})
        table = model.decision_rule(states)(SAVER_TRUTH | {"risk_aversion": rho})
        return table["consumption"] / unit

    np.testing.assert_allclose(spent(30_000, 3), spent(1, 3), rtol=1e-3)
    with pytest.raises(dc.InputError, match="lost to rounding"):
        spent(30_000, 5)


def test_the_order_of_choices_and_their_codes_change_nothing(data):
    model = household()
    turned = household(utility=dict(reversed(model.utility.items())), codes=[1, 0], choice="works")
    recoded = data.assign(works=(data["choice"] == "work").astype(int)).drop(columns="choice")
    expected = model.loglik(HOUSEHOLD_TRUTH, data)
    np.testing.assert_allclose(turned.loglik(HOUSEHOLD_TRUTH, recoded), expected, rtol=1e-10)
    named = recoded.assign(works=data["choice"])
    np.testing.assert_allclose(turned.loglik(HOUSEHOLD_TRUTH, named), expected, rtol=1e-10)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.loglik(HOUSEHOLD_TRUTH, data), expected)
    with pytest.raises(TypeError):
        model.utility["rest"] = 1


def test_the_states_moves_add_to_the_likelihood(data):
    problem = household().bind(data)
    params = {name: pt.constant(np.float64(value)) for name, value in HOUSEHOLD_TRUTH.items()}
    terms = problem.terms(params)
    *parts, total = evaluate(*terms.values(), problem.loglik(params))
    assert list(terms) == ["choices", "consumption", "transitions"]
    ill = data.query("period > 0")["ill"]
    assert parts[2].sum() == pytest.approx(np.log(np.where(ill, 0.3, 0.7)).sum())
    assert np.sum(parts) == pytest.approx(total.sum())


def test_types_and_covariates_are_a_mixture_of_separate_models():
    def budget(x, p):
        return (1.02 + x.premium) * x.saving

    by_type = {"discount": dc.Parameter("Beta(8, 2)", by_type=True)}
    model = saver(budget=budget, covariates="premium", parameters=by_type, types=dc.Types(2))
    truth = SAVER_TRUTH | {"discount": [0.8, 0.95], "type_shares": [0.3, 0.7]}
    lives = model.simulate(truth, people=savers(200).assign(premium=[0, 0.1] * 100), seed=0)
    alone = saver(budget=budget, covariates="premium")
    each = [alone.loglik(SAVER_TRUTH | {"discount": discount}, lives) for discount in (0.8, 0.95)]
    found = model.loglik(truth, lives)
    np.testing.assert_allclose(found, logsumexp(each, axis=0, b=[[0.3], [0.7]]), rtol=1e-9)
    exact, differences = gradient_and_differences(model, truth, lives)
    np.testing.assert_allclose(exact, differences, rtol=1e-4, atol=1e-3)

    table = model.decisions(truth, AT_TEN.assign(premium=0.1))
    assert list(table["type"]) == [1, 2]
    expected = [10 * share_consumed(discount, 2, 6, 1.12) for discount in (0.8, 0.95)]
    np.testing.assert_allclose(table["consumption"], expected)
    estimate = dc.mle(model, lives, starts=1).table
    z = (estimate["mle"] - [0.8, 0.95, 2.0, 0.05, 0.3, 0.7]) / estimate["mle_se"]
    assert z.abs().max(skipna=False) < 3.5


def test_without_consumption_its_error_is_not_estimated(data):
    problem = household().bind(data.assign(consumption=np.nan))
    assert "consumption" not in problem.explains
    assert list(problem.held(set(problem.parameters))) == ["consumption_error_sd"]
    with pytest.raises(dc.InputError, match="No row has"):
        saver().bind(pd.DataFrame({"id": 1, "period": [0], "wealth": 1.0, "consumption": np.nan}))


@pytest.mark.parametrize(
    ("parts", "change", "message"),
    [
        ({"budget": lambda x, p: 20 - x.saving}, {}, "does not rise with saving"),
        ({"budget": lambda x, p: 5 + x.income}, {}, "does not rise with saving"),
        ({"budget": lambda x, p: x.saving + 2 * (x.saving < 3)}, {}, "does not rise.*saving of 2.[89]"),
        ({"budget": lambda x, p: x.saving + 0.01 * (x.saving < 3)}, {}, "not rise.*by 0.01.*saves 3[.] "),
        ({"budget": lambda x, p: 1.1 * x.saving + (x.saving > 4)}, {}, "jumps by 1 at .period=0.*saves 4[.] "),
        ({"budget": lambda x, p: pt.sqrt(8 - x.saving)}, {}, "not finite"),
        ({"budget": lambda x, p: x.wealth}, {}, "In the budget: Unknown variable 'wealth'"),
        ({"budget": lambda x, p: x.saving if x.saving > 0 else 0}, {}, "In the budget"),
        ({"budget": lambda x, p: x.saving + x.saving**3}, {"risk_aversion": 0.5}, "beyond the grid"),
        ({}, {"risk_aversion": 0}, "not concave"),
        ({}, {"risk_aversion": -1}, "'risk_aversion' must be"),
        ({"multiplier": {"live": lambda x, p: 3 - x.period}}, {}, "not concave.*period=3"),
        ({"bequest": dc.Bequest(-1)}, {}, "bequest.*concave"),
        ({"utility": {"live": lambda x, p: np.log(x.period)}}, {}, "utility is -inf at .period=0"),
        ({"borrowing_limit": 1}, {}, "below next period's borrowing limit"),
        ({"borrowing_limit": -1}, {}, "not negative"),
        ({"income": dc.Income(0, -1)}, {}, "s.d. not negative"),
        ({"income": dc.Income(0, 0.3), "budget": lambda x, p: x.saving + x.income,
          "borrowing_limit": 0.2, "periods": 2}, {}, "as good as 0"),
        ({"survival": lambda x, p: 1.1 - x.period / 10}, {}, "period=0.*survival is 1.1"),
        ({"survival": 0.9, "bequest": dc.Bequest(1, 0.5), "borrowing_limit": 1, "floor": 1}, {}, "die owing 1"),
        ({"offers": [dc.Offer("live", 0.5)]}, {}, "Without an offer no choice"),
        (TWO | {"offers": [dc.Offer("work", 1.2)]}, {"taste_scale": 1}, "offer is not from 0 to 1"),
        (TWO | {"nests": {"all": ["live", "work"]}}, {"taste_scale": 1, "all_nesting": 0}, "above 0"),
        (TWO | {"normal_shocks": dc.NormalShocks(covariance=np.ones((2, 2)))}, {}, "positive definite"),
        ({"grid_points": 100_000, "periods": 500}, {}, "too large"),
    ],
)  # fmt: skip
def test_what_cannot_be_solved_is_refused(parts, change, message):
    with pytest.raises(dc.InputError, match=message):
        saver(**parts).decisions(SAVER_TRUTH | change, AT_TEN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limit": 0.1}, "above the borrowing limit, which is -0.1.*person 1"),
        ({"interest": -2.0}, "does not rise"),
        ({"illness": 1.2}, "probabilities of the shocks"),
        ({"bequest": -1.0}, "bequest"),
        ({"floor": -5.0}, "below next period's borrowing limit"),
    ],
)
def test_values_that_break_the_model_are_named_or_have_no_likelihood(data, change, message):
    indebted = data.assign(wealth=data["wealth"].mask(data.index == 0, -0.3))
    assert np.isfinite(household().loglik(HOUSEHOLD_TRUTH, indebted)).all()
    with pytest.raises(dc.InputError, match=message):
        household().loglik(HOUSEHOLD_TRUTH | change, indebted)
    assert (evaluate(household().logp(HOUSEHOLD_TRUTH | change, indebted))[0] == -np.inf).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"budget": 1.02}, "budget must be a function"),
        ({"utility": {}}, "number of choices"),
        ({"utility": {"live": "none"}}, "finite number or a function"),
        ({"multiplier": {"lives": 2}}, "Did you mean 'live'"),
        ({"income": dc.Income(0, when=["work"])}, "Unknown choice 'work'"),
        ({"income": 3}, "dc.Income"),
        ({"periods": None}, "periods"),
        ({"covariates": ["wealth"]}, "reserved"),
        ({"states": {"a": dc.State([0, 1], hidden=True)}}, "hidden"),
        ({"terminal_value": 1.0}, "use `bequest`"),
        ({"terminal": ["live"], "borrowing_limit": 1}, "never repay"),
        ({"normal_shocks": dc.NormalShocks()}, "number of choices"),
        (TWO | {"normal_shocks": dc.NormalShocks(wages={"work": 0})}, "state beside her wealth"),
        (TWO | {"normal_shocks": dc.NormalShocks(knots={})}, "negative weights"),
    ],
)
def test_a_bad_declaration_is_refused(parts, message):
    with pytest.raises(dc.InputError, match=message):
        saver(**parts)


def test_only_differences_between_normal_shocks_can_be_estimated():
    rows = pd.DataFrame({"id": [1, 2], "period": 0, "wealth": 2.0, "choice": ["live", "work"]})
    model = saver(**TWO, normal_shocks=dc.NormalShocks(correlated=False))
    with pytest.raises(
        dc.InputError, match=r"cannot tell shock_sd\[live\], shock_sd\[work\] apart"
    ):
        dc.mle(model, rows.assign(consumption=0.5))


def test_simulating_needs_a_starting_wealth():
    for people in (None, pd.DataFrame({"period": [0]})):
        with pytest.raises(dc.InputError, match="wealth"):
            saver().simulate(SAVER_TRUTH, people=people)


def test_a_policy_may_change_the_budget_and_the_people():
    problem = saver().bind(saver().simulate(SAVER_TRUTH, people=savers(5), seed=0))
    policy = dc.Policy(options={"budget": lambda x, p: 1.1 * x.saving}, people=AT_TEN)
    values = {name: np.array(value) for name, value in SAVER_TRUTH.items()}
    first = outcomes_at(
        problem, policy, values, 0, lambda lives: {"c": lives["consumption"].iloc[0]}
    )
    assert first["c"] == pytest.approx(10 * share_consumed(0.9, 2, 6, 1.1))


def test_lifetime_utility_is_the_log_sum_of_the_first_decisions(data):
    problem = household().bind(data)
    values = {name: np.array(value) for name, value in HOUSEHOLD_TRUTH.items()}
    found = outcomes_at(problem, dc.Policy(welfare=True), values)
    first = DecisionTable(household(), data.query("period == 0"))(HOUSEHOLD_TRUTH)
    expected = 0.08 * logsumexp(first["value"].to_numpy().reshape(-1, 2) / 0.08, axis=1).mean()
    assert found["expected lifetime utility"] == pytest.approx(expected)
    with pytest.raises(dc.InputError, match="two values of discount"):
        outcomes_at(problem, dc.Policy(parameters={"discount": 0.5}, welfare=True), values)
    with pytest.raises(dc.InputError, match="money has no one value"):
        outcomes_at(problem, dc.Policy(money="pay"), values)


@pytest.mark.parametrize(
    ("dates", "periods"),
    [({"start": 1}, [1, 2]), ({"start": 1, "announced": 0}, [1, 2]), ({"start": 1, "end": 1}, [1])],
)
def test_a_dated_policy_moves_consumption_from_when_she_hears_of_it(dates, periods):
    """With no discounting or interest, she spreads what she knows that she will have evenly."""
    model = saver(periods=4, budget=lambda x, p: x.saving)
    truth = SAVER_TRUTH | {"discount": 1.0}
    problem = model.bind(model.simulate(truth, people=AT_TEN, seed=0))
    policy = dc.Policy(options={"budget": lambda x, p: x.saving + 1.5}, **dates)
    values = {name: np.array(value) for name, value in truth.items()}
    spent = outcomes_at(problem, policy, values, 0, lambda lives: {
        f"period {t}": c for t, c in lives.groupby("period")["consumption"].mean().items()
    })  # fmt: skip
    total = 10 + 1.5 * len(periods)
    first = total / 4 if "announced" in dates else 2.5
    np.testing.assert_allclose(spent, [first, *[(total - first) / 3] * 3], rtol=1e-6)


def test_a_fit_of_format_2_opens_although_its_likelihood_left_out_rows():
    """Seven of its twelve people have an empty choice, and so an unknown state after it."""

    def tired(pay):
        return saver(
            name="tired",
            periods=4,
            utility={"rest": 0, "work": lambda x, p: -p.effort * (1 + x.tired)},
            states={"tired": dc.State([0, 1], start=0, next=lambda x: x.chose("work"))},
            income=dc.Income(pay, 0.3, when=["work"]),
            budget=lambda x, p: 1.02 * x.saving + x.income + 0.2,
            parameters={"effort": "HalfNormal(1)"},
            grid_points=64,
            income_nodes=5,
        )

    file = Path(__file__).parents[2] / "formats" / "fit_v2_saving.nc"
    with pytest.warns(dc.FitWarning, match="Fit it again"):
        fit = dc.load(file, model=tired(0.5))
    assert fit.summary().loc["effort", "mean"] == pytest.approx(0.162722, abs=1e-6)
    assert len(fit.decisions(AT_TEN.assign(tired=0), draws=2)) == 2
    with pytest.raises(dc.InputError, match="not the model that was fitted"):
        dc.load(file, model=tired(0.6))


def noisy_types(count, seed):
    """Two types that consumption hardly tells apart, and the growth of wealth does."""
    model = saver(
        income=dc.Income(0, 0.2),
        budget=lambda x, p: 1.02 * x.saving + x.income,
        parameters={"discount": dc.Parameter("Beta(8, 2)", by_type=True)},
        types=dc.Types(2),
        grid_points=64,
        income_nodes=7,
    )
    truth = SAVER_TRUTH | {
        "discount": [0.7, 0.95],
        "type_shares": [0.4, 0.6],
        "consumption_error_sd": 0.4,
    }
    people = pd.DataFrame({"wealth": np.linspace(1, 10, count)})
    return model, model.simulate(truth, people=people, seed=seed)


def test_a_fit_whose_bias_is_taken_out_says_so_and_can_be_saved(tmp_path):
    model, lives = noisy_types(40, 1)  # So few that the bias is under half an s.d.
    fixed = {"risk_aversion": 2.0, "discount": [0.7, 0.95], "consumption_error_sd": 0.4}
    fit = dc.sample(model, lives, fixed=fixed, draws=100, tune=50, chains=1, seed=1, progress=False)
    assert any("bias" in note for note in fit.record["notes"])
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc", model=model, data=lives)
    np.testing.assert_array_equal(loaded._problem.tilt.slope, fit._problem.tilt.slope)


@pytest.mark.slow
def test_with_types_the_estimates_are_not_biased_by_what_wealth_reveals():
    model, lives = noisy_types(20_000, 0)
    table = dc.mle(model, lives, fixed={"risk_aversion": 2.0}, starts=1).table
    z = (table["mle"] - [0.7, 0.95, 0.4, 0.4, 0.6]) / table["mle_se"]
    assert z.abs().max(skipna=False) < 3


@pytest.mark.slow
def test_a_likelihood_ratio_is_of_the_likelihood_whose_bias_was_taken_out():
    model, lives = noisy_types(300, 1)
    fixed = {"risk_aversion": 2.0, "discount": [0.7, 0.95], "consumption_error_sd": 0.4}
    estimate = dc.mle(model, lives, fixed=fixed, starts=1)
    assert any("bias" in note for note in estimate.notes)
    share, error = estimate.table.iloc[0][["mle", "mle_se"]]
    test = dc.lr_test(estimate, {"type_shares": [share + error, 1 - share - error]})
    assert test.statistic == pytest.approx(1, abs=0.15)
