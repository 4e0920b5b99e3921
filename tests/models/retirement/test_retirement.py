import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from plain_saving import retirement_without_shocks
from saving_models import gradient_and_differences
from scipy.stats import norm

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import shapes_of
from bayes_dcdp.models.retirement.known_answers import FIVE_NODES, FOUR_ROWS, NO_SHOCKS
from bayes_dcdp.ops.evaluate import interpret_named

MODEL = dc.models.Retirement()
TRUTH = MODEL.published()
SHORT = dc.models.Retirement(periods=8, grid_points=64, income_nodes=5)


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate(TRUTH, n=40, seed=0)


@pytest.fixture(scope="module")
def fit():
    people = pd.DataFrame({"wealth": np.linspace(1, 25, 150)})
    lives = SHORT.simulate(TRUTH, people=people, seed=1)
    priors = [dc.paper_prior("welfare", "discount"), {"risk_aversion": "LogNormal(0.5, 0.5)"}]
    fixed = {name: TRUTH[name] for name in ("income", "income_sd", "taste_scale")}
    settings = {"draws": 100, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    return dc.sample(SHORT, lives, priors=priors, fixed=fixed, **settings)


def test_every_known_answer_is_met():
    table = MODEL.replication()
    assert len(table) == 73 and not table["note"].str.contains("miss").any()


@pytest.mark.parametrize(
    ("years", "discount", "rho", "disutility", "pay", "interest"),
    [(5, 0.98, 1.0, 1.0, 20, 0.0), (20, 0.98, 1.0, 1.0, 20, 0.0), (8, 0.95, 2.0, 0.1, 10, 0.03)],
)
def test_without_shocks_it_is_the_closed_form(years, discount, rho, disutility, pay, interest):
    wealth = np.linspace(1, 200, 200)
    values, spent = retirement_without_shocks(
        wealth, years, discount, rho, disutility, pay, interest
    )
    params = NO_SHOCKS | {"discount": discount, "risk_aversion": rho, "disutility": disutility}
    model = dc.models.Retirement(periods=years, interest=interest, income_nodes=3)
    found = model.decisions(
        params | {"income": [np.log(pay), 0, 0]}, pd.DataFrame({"period": 0, "wealth": wealth})
    )
    best = found[found["probability"] == 1]
    np.testing.assert_allclose(best["value"], values.max(axis=0), atol=1e-6)
    expected = spent[values.argmax(axis=0), np.arange(200)]
    np.testing.assert_allclose(best["consumption"], expected, atol=2e-3)


@pytest.mark.parametrize(("floor", "rho"), [(0.001, 1.95), (0.0, 1.0), (0.0, 0.5), (0.001, 6.0)])
def test_a_retiree_follows_the_closed_form_at_any_wealth(floor, rho):
    wealth = np.array([5.0, 50.0, 1e6])
    states = pd.DataFrame({"period": 0, "wealth": wealth, "retired": 1})
    found = MODEL.with_options(floor=floor).decisions(TRUTH | {"risk_aversion": rho}, states)
    value, consumption = retirement_without_shocks(wealth, 25, 1 / 1.05, rho, 0, 0, 0.05)[:, 0]
    assert list(found["choice"]) == ["retire"] * 3 and (found["probability"] == 1).all()
    np.testing.assert_allclose(found["consumption"], consumption, rtol=1e-4)
    np.testing.assert_allclose(found["value"], value, rtol=1e-3)


def test_decisions_are_continuous_through_log_utility():
    states = pd.DataFrame({"period": [0, 10, 23], "wealth": [40.0, 5.0, 15.0]})
    rule, columns = MODEL.decision_rule(states), ["probability", "value", "consumption"]
    at_one = rule(TRUTH | {"risk_aversion": 1})
    assert list(at_one) == ["period", "wealth", "retired", "choice", *columns]
    for step in (-1e-10, 1e-10):
        near = rule(TRUTH | {"risk_aversion": 1 + step})
        np.testing.assert_allclose(near[columns], at_one[columns], atol=1e-7)


@pytest.mark.filterwarnings("error")
def test_decisions_do_not_depend_on_a_grid_that_is_too_coarse():
    """The floor puts jumps in next period's marginal value, which five nodes miss by far."""
    states = pd.DataFrame({"period": 0, "wealth": np.linspace(1, 30, 20)})
    coarse = SHORT.with_options(periods=4, floor=3)
    fine = coarse.with_options(grid_points=1024, income_nodes=301)
    tables = [model.decisions(TRUTH, states)["consumption"] for model in (coarse, fine)]
    np.testing.assert_allclose(*tables, rtol=0.01)


def test_money_in_large_units_is_not_fitted_under_the_default_priors(data):
    in_dollars = data.assign(wealth=1e4 * data["wealth"], consumption=1e4 * data["consumption"])
    with pytest.raises(dc.InputError, match="Measure money"):
        dc.mle(MODEL, in_dollars)


def test_the_known_gradient():
    problem = MODEL.with_options(**FIVE_NODES, grid_points=1024).bind(FOUR_ROWS)
    names = ["discount", "risk_aversion", "disutility", "taste_scale", "income_sd"]

    def slopes(params):
        return pt.grad(problem.loglik(params).sum(), [params[name] for name in names])

    found = interpret_named(shapes_of(problem.parameters), slopes)(TRUTH)
    np.testing.assert_allclose(found, [0.69, 3.52, 8.38, -5.04, -0.46], atol=0.02)


@pytest.mark.parametrize("change", [{}, {"risk_aversion": 1.0, "taste_scale": 0.02}])
def test_the_gradient_matches_differences(data, change):
    exact, differences = gradient_and_differences(MODEL, TRUTH | change, data)
    np.testing.assert_allclose(exact, differences, rtol=2e-4, atol=1e-2)


@pytest.mark.parametrize("error", ["levels", "logs"])
def test_the_likelihood_is_that_of_the_decisions_less_the_empty_cells(data, error):
    model = MODEL.with_options(consumption_error=error)
    holes = data.assign(
        consumption=data["consumption"].mask(data.index % 4 == 0),
        wealth=data["wealth"].mask(data.index % 11 == 0),
        choice=data["choice"].mask(data.index % 7 == 0),
    )
    # The next row's state gives an empty choice away, but in the last period.
    rows = holes.assign(choice=data["choice"].where(data["period"] < 24, holes["choice"]))
    rows = rows.dropna(subset="wealth").rename(columns={"choice": "seen", "consumption": "c"})
    rows = model.decisions(TRUTH, rows)
    rows = rows[rows["seen"].isna() | (rows["seen"] == rows["choice"])]
    if error == "logs":
        density = norm.pdf(np.log(rows["c"]), np.log(rows["consumption"]), 0.5) / rows["c"]
    else:
        density = pd.Series(norm.pdf(rows["c"], rows["consumption"], 0.5), rows.index)
    by_row = (rows["probability"] * density.fillna(1)).groupby([rows["id"], rows["period"]]).sum()
    with (
        pytest.warns(dc.FitWarning, match="leaves out 91 rows"),
        pytest.warns(dc.FitWarning, match="143 had no choice"),
    ):
        found = model.loglik(TRUTH, holes)
    np.testing.assert_allclose(found, np.log(by_row).groupby("id").sum(), rtol=1e-10)


def test_shuffled_rows_text_ids_and_late_entry(data):
    whole = MODEL.loglik(TRUTH, data)
    untidy = data.drop(columns="retired").sample(frac=1, random_state=0)
    found = MODEL.loglik(TRUTH, untidy.assign(id=untidy["id"].map("p{:03}".format)))
    np.testing.assert_allclose(found, whole, rtol=1e-12)
    early, late = (MODEL.loglik(TRUTH, data.query(part)) for part in ("period < 9", "period >= 9"))
    np.testing.assert_allclose(early + late, whole, rtol=1e-12)
    for model in (MODEL, MODEL.with_options(survival=0.99)):
        with pytest.raises(dc.InputError, match="Add the column 'retired'"):
            model.loglik(TRUTH, untidy.query("period >= 9"))


def test_an_empty_choice_is_summed_over():
    rows = pd.DataFrame({"id": 1, "period": range(3), "wealth": 40.0, "consumption": 4.0})
    each = [MODEL.loglik(TRUTH, rows.assign(choice=["work", c, "retire"])) for c in MODEL.choices]
    with pytest.warns(dc.FitWarning, match="1 had no choice"):
        summed = MODEL.loglik(TRUTH, rows.assign(choice=["work", None, "retire"]))
    np.testing.assert_allclose(summed, np.logaddexp(*each), rtol=1e-10)


def test_without_taste_shocks_a_choice_is_certain_or_impossible():
    params = TRUTH | {"taste_scale": 0}
    rows = pd.DataFrame({"id": [1, 2], "period": 0, "wealth": 5.0, "choice": ["work", "retire"]})
    assert list(SHORT.loglik(params, rows.assign(consumption=np.nan))) == [0, -np.inf]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("wealth", 0.0, "above the borrowing limit"),
        ("wealth", -3.0, "above the borrowing limit"),
        ("wealth", np.inf, "must be a number"),
        ("choice", "work", "not feasible"),
        ("choice", "study", "must be one of work, retire"),
        ("period", 25, "from 0 to 24"),
        ("period", 23, "repeats"),
        ("retired", 0, "cannot follow"),
    ],
)
def test_a_bad_cell_is_named(data, column, value, message):
    bad = data.copy()
    bad.loc[24, column] = value
    with pytest.raises(dc.InputError, match=f"(?s)'{column}'.*{message}.*person 1"):
        MODEL.loglik(TRUTH, bad)


@pytest.mark.parametrize(
    "options",
    [{"interest": -1}, {"interest": "5%"}, {"floor": -1}, {"periods": 0}, {"periods": 2.5},
     {"first_age": np.nan}, {"grid_points": 3}, {"quadrature": "simpson"}, {"max_wealth": -1}],
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises(dc.InputError, match=next(iter(options))):
        dc.models.Retirement(**options)


def test_it_is_immutable_picklable_and_takes_numpy_scalars():
    model = dc.models.Retirement(periods=np.int64(3), interest=np.float32(0.5), floor=np.float64(1))
    copy = pickle.loads(pickle.dumps(model))
    assert copy.options() == model.options() and type(model.options()["periods"]) is int
    assert copy.simulate(TRUTH, n=5, seed=0).equals(model.simulate(TRUTH, n=5, seed=0))
    for name in ("interest", "floor"):
        with pytest.raises(AttributeError):
            setattr(model, name, 0)


@pytest.mark.parametrize("periods", [1, 2])
def test_the_shortest_lives(periods):
    model = dc.models.Retirement(periods=periods)
    lives = model.simulate(TRUTH | {"consumption_error_sd": 0}, n=30, seed=0)
    last = lives[lives["period"] == periods - 1]
    np.testing.assert_allclose(last["consumption"], last["wealth"])
    assert np.isfinite(model.loglik(TRUTH, lives)).all()


def test_simulated_lives_obey_the_budget_and_the_decisions():
    lives = MODEL.simulate(TRUTH | {"consumption_error_sd": 0}, n=2000, seed=0)
    pay = lives.groupby("id")["wealth"].shift(-1) - 1.05 * (lives["wealth"] - lives["consumption"])
    works, age = lives["choice"] == "work", lives["period"] + 21
    assert pay[~works].abs().max() < 1e-9
    shock = (np.log(pay[works]) - (0.75 + 0.04 * age - 0.0002 * age**2)).dropna()
    assert abs(shock.mean()) < 0.01 and shock.std() == pytest.approx(0.35, abs=0.01)
    chance = MODEL.decisions(TRUTH, lives).query("choice == 'work'")["probability"]
    assert abs(works.sum() - chance.sum()) < 3.5 * np.sqrt((chance * (1 - chance)).sum())


def test_a_fit_under_a_papers_prior_recovers_and_is_checked(fit):
    table = fit.summary()
    z = (table["mean"] - pd.Series(TRUTH)[table.index].astype(float)) / table["sd"]
    assert len(z) == 4 and z.abs().max() < 3.5
    findings = dc.check(fit)
    assert findings.loc["Numerical error", "passed"] and "Jumps" not in findings.index
    assert "A finer solver" in findings.loc["Numerical error", "verdict"]
    assert fit.idata["log_likelihood"].to_dataset().to_dataarray().shape[-1] == 150
    assert set(fit.to_prior(["discount", "risk_aversion"]).names) == {"discount", "risk_aversion"}


def test_a_saved_fit_gives_decisions_and_counterfactuals(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc")
    assert loaded.model.options() == SHORT.options()
    table = loaded.decisions(pd.DataFrame({"period": [0], "wealth": [10.0]}), draws=10)
    assert (table["consumption_q05"] < table["consumption_q95"]).all() and len(table) == 2
    assert (loaded.counterfactual({}, draws=2)["difference"] == 0).all()
    effects = {
        name: loaded.counterfactual(name, draws=2)["difference"] for name in SHORT.policies()
    }
    assert effects["windfall"]["share choosing work"] < 0 < effects["windfall"]["mean consumption"]
    assert effects["higher_pay"]["mean consumption"] > 0 > effects["lower_interest"]["mean wealth"]
    assert effects["no_income_risk"]["mean wealth"] < 0


def test_a_fit_is_refused_where_consumption_jumps():
    model = SHORT.with_options(income_nodes=1, grid_points=128)
    truth = TRUTH | {"taste_scale": 0.002, "income_sd": 0.0, "consumption_error_sd": 0.05}
    lives = model.simulate(truth, people=pd.DataFrame({"wealth": np.linspace(1, 25, 300)}), seed=1)
    fixed = {name: value for name, value in truth.items() if name != "disutility"}
    with pytest.raises(dc.InputError, match="jumps that its gradient does not see"):
        dc.mle(model, lives, fixed=fixed, starts=1)


@pytest.mark.slow
def test_a_posterior_of_volunteering_is_the_prior_here():
    names, settings = ["discount", "risk_aversion"], {"chains": 1, "seed": 1, "progress": False}
    earlier = dc.models.Volunteering(
        free="crra_exponent,discount", histories=512, anchors=1, rounds=1
    )
    women = pd.DataFrame({"education": 1, "age": 25 + np.arange(300) % 27})
    survey = earlier.simulate(earlier.published(), people=women, seed=0)
    first = dc.sample(earlier, survey, draws=300, **settings)

    truth = TRUTH | {"discount": 0.95, "risk_aversion": 0.727, "disutility": 1.0}
    lives = SHORT.simulate(truth, people=pd.DataFrame({"wealth": np.linspace(1, 25, 30)}), seed=1)
    fixed = {name: truth[name] for name in ("income", "income_sd")}
    second = dc.sample(
        SHORT, lives, priors=first.to_prior(names), fixed=fixed, draws=300, **settings
    )
    before, after = (fit.summary().loc[names] for fit in (first, second))
    # Thirty short lives say little about risk aversion, so what is known of it was carried.
    assert (after["sd"] < 1.2 * before["sd"]).all()
    assert ((after["mean"] - pd.Series(truth)[names]).abs() < 3.5 * after["sd"]).all()


@pytest.mark.slow
def test_maximum_likelihood_recovers_all_nine_with_errors_that_agree():
    """This maximum is on a kink, where a row's wealth is just at the borrowing constraint."""
    table = dc.mle(MODEL, MODEL.simulate(TRUTH, n=1000, seed=1), starts=1).table
    truth = pd.Series(TRUTH).explode().to_numpy(float)
    assert (np.abs(table["mle"] - truth) < 3 * table["mle_se"]).all()
    np.testing.assert_allclose(table["mle_se"], table["se_outer_product"], rtol=0.15)
