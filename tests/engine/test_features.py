"""Stopping, exogenous states, foreseen covariates, personal rules and nests, as users meet them."""

import numpy as np
import pandas as pd
import plain_solver
import pytest
from quick import shrink
from scipy.special import expit
from small_models import TRAINING_TRUTH, assert_recovers, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import LIFETIME_MONEY, LIFETIME_UTILITY
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.results.counterfactual import outcomes_at

POINTS = np.linspace(-1.5, 1.5, 9)
AR1_TRUTH = {"price_mean": 0.2, "price_persistence": 0.7, "price_sd": 0.4}
TAXES = pd.DataFrame({"fee": np.repeat(range(3), 6), "period": np.tile(range(6), 3)})
TAXES["tax"] = np.cos(TAXES["period"] + TAXES["fee"])


def priced(process):
    work = lambda x, p: p.money * (0.5 * x.skill + x.price)  # noqa: E731
    return {"states": {"price": process}, "utility": {"work": work}}


# Each feature's changes to the training model, and the true values of what it adds.
FEATURES = {
    "stopping": (
        {
            "utility": {"quit": lambda x, p: p.scrap},
            "terminal": ["quit"],
            "terminal_value": lambda x, p: p.bequest * x.skill,
            "parameters": {"scrap": "Normal(0, 3)", "bequest": "Normal(0, 3)"},
        },
        {"scrap": 0.8, "bequest": 0.7},
    ),
    "chain": (
        priced(dc.Markov([0, 1], start=0)),
        {"price_from_0": [0.7, 0.3], "price_from_1": [0.1, 0.9]},
    ),
    "tauchen": (priced(dc.AR1(POINTS, start=0.1)), AR1_TRUTH),
    "rouwenhorst": (priced(dc.AR1(POINTS, method="rouwenhorst", start=0.1)), AR1_TRUTH),
    "foreseen": (
        {
            "foreseen": {"tax": dc.Foreseen(TAXES, by="fee")},
            "utility": {"work": lambda x, p: (0.5 * p.money - p.burden * x.tax) * x.skill},
            "parameters": {"burden": "Normal(0, 3)"},
        },
        {"burden": 0.3},
    ),
    "rules": (
        {
            "types": dc.Types(2),
            "feasible": {"train": lambda x: x.skill < 2 + 3 * x.type},
            "states": {
                "skill": dc.State(
                    range(13),
                    start=0,
                    next=lambda x: x.skill + x.chose("train") * (1 + (x.fee > 1)),
                )
            },
        },
        {"type_shares": [0.3, 0.7]},
    ),
    "nests": (
        {"utility": {"rest": 0}, "nests": {"active": ["work", "train"]}},
        {"active_nesting": 0.5},
    ),
}


def simulated(feature, people):
    changes, added = FEATURES[feature]
    model, truth = training().with_options(**changes), TRAINING_TRUTH | added
    return model, truth, model.simulate(truth, people=trainees(people), seed=0)


@pytest.mark.parametrize("feature", FEATURES)
def test_recovery(feature):
    model, truth, data = simulated(feature, 3000)
    estimate = dc.mle(model, data, starts=1)
    assert_recovers(estimate, truth)
    assert estimate.table["mle_se"].max() < 0.2


def test_a_fit_with_every_feature_reloads_and_predicts(tmp_path, monkeypatch):
    model, truth = training(agent="naive"), TRAINING_TRUTH | {"present_bias": 0.7}
    for feature in ("stopping", "rouwenhorst", "foreseen", "rules"):
        model, truth = model.with_options(**FEATURES[feature][0]), truth | FEATURES[feature][1]
    model = model.with_options(nests={"active": ["work", "train"]}, periods=range(3))
    data = model.simulate(truth | {"active_nesting": 0.5}, people=trainees(60), seed=0)
    shrink(monkeypatch)
    fit = dc.sample(
        model, data, fixed={"discount": 0.8, "present_bias": 0.7}, seed=1, progress=False
    )
    fit.save(tmp_path / "fit.nc")
    again = dc.load(tmp_path / "fit.nc", model=model)
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    states = pd.DataFrame({"period": 1, "skill": [0, 2], "price": 0.3, "fee": 1})
    decisions = again.decisions(states, draws=3)
    assert list(decisions.query("skill == 2 and type == 1")["choice"]) == ["work", "quit"]
    assert (decisions["probability_q05"] < decisions["probability_q95"]).all()
    table = again.counterfactual(dc.Policy(covariates={"fee": 0}, welfare=True))
    assert np.isfinite(table.loc[["share who stop", LIFETIME_UTILITY]]).all(axis=None)


def test_stopping_has_its_closed_form():
    """Waiting is worth V = log(exp(δV) + exp(prize)), which at δ = ½ is a quadratic in exp(V / 2)."""
    model = dc.DynamicModel(
        periods=None,
        states={},
        utility={"wait": 0, "stop": lambda x, p: p.prize},
        terminal="stop",
        parameters={"prize": "Normal(0, 3)"},
    )
    table = model.decisions({"prize": np.log(6), "discount": 0.5}, pd.DataFrame({"case": [1]}))
    np.testing.assert_allclose(table["value"], np.log([3, 6]))
    np.testing.assert_allclose(table["probability"], [1 / 3, 2 / 3])


def test_those_who_stopped_are_replicated_for_as_long_as_the_others():
    model, truth, data = simulated("stopping", 2000)
    data = data[data["period"] < 4]
    problem = model.bind(data)
    again = problem.replicate(as_values(problem.parameters, truth), np.random.default_rng(1))
    assert (data.groupby("id").size() < 4).mean() > 0.3
    np.testing.assert_allclose(
        *(rows.groupby("period").size() for rows in (again, data)), rtol=0.08
    )


def test_rouwenhorst_on_its_own_nodes_is_the_textbooks_chain():
    nodes, matrix = plain_solver.rouwenhorst(7, *AR1_TRUTH.values())
    states = pd.DataFrame({"period": 0, "skill": 0, "fee": 1, "price": nodes})

    def decisions(process, values):
        work = lambda x, p: np.exp(x.price) * x.skill  # noqa: E731
        model = training().with_options(states={"price": process}, utility={"work": work})
        return DecisionTable(model, states)(TRAINING_TRUTH | values)

    pd.testing.assert_frame_equal(
        decisions(dc.AR1(nodes, method="rouwenhorst"), AR1_TRUTH),
        decisions(dc.Markov(nodes, matrix), {}),
        rtol=1e-10,
    )


def test_a_continuous_column_is_binned():
    _, truth, data = simulated("chain", 50)
    noisy = data.assign(
        price=data["price"] + np.random.default_rng(0).uniform(-0.45, 0.45, len(data))
    )
    exact, binned = (
        training().with_options(**priced(dc.Markov([0, 1], binned=b))) for b in (False, True)
    )
    np.testing.assert_allclose(binned.loglik(truth, noisy), exact.loglik(truth, data))
    with pytest.raises(dc.InputError, match="binned=True"):
        exact.loglik(truth, noisy)


def test_a_finer_grid_measures_the_error_of_binning():
    model, truth, data = simulated("tauchen", 200)
    problems = [model.bind(data)]
    for _ in range(2):
        problems.append(problems[-1].refined())
    coarse, fine, finest = (problem.model.loglik(truth, data) for problem in problems)
    assert 0 < (fine - finest).std() < 0.7 * (coarse - finest).std()


def test_a_labelled_matrix_is_aligned():
    matrix = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], index=[5, 2], columns=[5, 2])
    assert dc.Markov([2, 5], matrix).matrix == ((0.7, 0.3), (0.1, 0.9))


def test_paths_from_the_data_themselves():
    model, truth, data = simulated("foreseen", 30)
    by_id = model.with_options(foreseen={"tax": dc.Foreseen(data, by="id")})
    np.testing.assert_allclose(by_id.loglik(truth, data), model.loglik(truth, data))
    early = data[data["period"] < 4]
    held = TAXES.assign(tax=np.cos(TAXES["period"].clip(upper=3) + TAXES["fee"]))
    one, other = (
        model.with_options(foreseen={"tax": path}).loglik(truth, early)
        for path in (dc.Foreseen(early, by="id", hold_last=True), dc.Foreseen(held, by="fee"))
    )
    np.testing.assert_allclose(one, other)


def test_a_rule_on_a_continuous_covariate_makes_few_regimes():
    model = training(feasible={"train": lambda x: x.fee < 1})
    people = pd.DataFrame({"fee": np.linspace(0, 2, 500)})
    data = model.simulate(TRAINING_TRUTH, people=people, seed=0)
    assert model.bind(data).solver.space.regimes == 2
    assert data.loc[data["choice"] == "train", "fee"].between(0, 1).all()
    with pytest.raises(dc.InputError, match="'fee' is interpolated"):
        model.with_options(interpolate=("fee", 3)).bind(data)


def welfare_gain(model, values, data, policy):
    problem = model.bind(data)
    values = as_values(problem.parameters, values)
    before, after = (outcomes_at(problem, arm, values) for arm in (policy.baseline(), policy))
    return after - before


@pytest.mark.parametrize("money", ["money", lambda params: params["money"]])
def test_a_gift_is_worth_its_present_value_in_money(data, money):
    def paid(utility):
        return lambda x, p: utility(x, p) + p.money * x.gift

    utility = {choice: paid(function) for choice, function in training().utility.items()}
    model = training(utility=utility, foreseen={"gift": np.zeros(6)}, agent="naive")
    values = TRAINING_TRUTH | {"money": 2.0, "present_bias": 0.5}
    policy = dc.Policy(covariates={"gift": lambda gift: gift + 3 * (gift.index >= 4)}, money=money)
    gain = welfare_gain(model, values, data[:60], policy)
    assert gain[LIFETIME_MONEY] == pytest.approx(3 * (0.8**4 + 0.8**5))
    assert gain[LIFETIME_UTILITY] == pytest.approx(2 * gain[LIFETIME_MONEY])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (dc.Policy(money="taste"), "money='-NAME'"),
        (dc.Policy(money="mony"), "Did you mean 'money'"),
        (dc.Policy(parameters={"discount": 0.5}, welfare=True), "two values of discount"),
    ],
)
def test_welfare_that_has_no_meaning_is_refused(data, policy, message):
    with pytest.raises(dc.InputError, match=message):
        welfare_gain(training(), TRAINING_TRUTH, data[:60], policy)


def test_the_replacement_hazard_is_the_likelihoods():
    model = dc.models.Replacement()
    table = model.decisions(model.published(), pd.DataFrame({"state": [70, 2, 30]}))
    assert list(table) == ["state", "choice", "probability", "value"]
    keep, replace = (table[table["choice"] == choice] for choice in ("keep", "replace"))
    rows = pd.DataFrame(
        {"id": range(3), "period": 0, "state": [70, 2, 30], "replace": 1, "usage": 1}
    )
    likelihood = np.exp(model.loglik(model.published(), rows)) / model.published()["usage"]["1"]
    np.testing.assert_allclose(replace["probability"], likelihood)
    np.testing.assert_allclose(expit(replace["value"] - keep["value"].to_numpy()), likelihood)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"period": [1], "fee": [1]}, "'skill' is missing"),
        ({"period": [9], "fee": [1], "skill": [0]}, "from 0 to 5"),
        ({"period": [0], "fee": [1], "skill": [6]}, "rows of `states` that cannot occur"),
        ({"period": [0], "fee": [1], "skill": [0], "value": [1]}, "'value' of its own"),
    ],
)
def test_faulty_states(states, message):
    with pytest.raises(dc.InputError, match=message):
        training().decisions(TRAINING_TRUTH, pd.DataFrame(states))


NEST = {"nests": {"all": ["work", "train"]}}


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: dc.Markov([1, 2], [[0.5, 0.5], [0.5, 0.4]]), r"row for 2 .*summing to 0\.9"),
        (lambda: dc.Markov([1, 2], [[1.5, -0.5], [0, 1]]), "non-negative"),
        (lambda: dc.Markov([1, 2], np.eye(3)), "2 by 2"),
        (lambda: dc.Markov(range(500)), "from 2 to 50"),
        (lambda: dc.AR1(7), "np.linspace"),
        (lambda: dc.AR1(POINTS, hidden=True), "binned=False"),
        (lambda: training(terminal=["retire"]), "Unknown choice 'retire'"),
        (lambda: training(steady_state=True), "lives without end"),
        (lambda: training(varies={"mony": dc.Varies()}), "Did you mean 'money'"),
        (lambda: training(periods=None, terminal_value=1.0), "needs `periods`"),
        (lambda: training(periods=None, foreseen={"tax": [1]}), "need `periods`"),
        (lambda: training(foreseen={"tax": [1, 2]}), "Expected 6 numbers"),
        (lambda: training(foreseen={"tax": TAXES}), "several values for period"),
        (lambda: training(foreseen={"tax": dc.Foreseen(TAXES[:-1], by="fee")}), "fee 2, period 5"),
        (lambda: training(nests={"one": ["work"]}), "two choices or more"),
        (lambda: training(nests=dict.fromkeys("ab", ("work", "train"))), "nested twice"),
        (lambda: training(**NEST, parameters={"all_nesting": "Uniform(0, 2)"}), "from 0 to 1"),
    ],
)
def test_bad_declarations(declare, message):
    with pytest.raises(dc.InputError, match=message):
        declare()


@pytest.mark.parametrize("nesting", [0.0, -0.5, 1.2])
def test_a_nesting_parameter_outside_its_range(data, nesting):
    with pytest.raises(dc.InputError, match=r"'all_nesting' must be"):
        training(**NEST).loglik(TRAINING_TRUTH | {"all_nesting": nesting}, data[:6])
    with pytest.raises(dc.InputError, match=r"'all_nesting' must be"):
        dc.mle(training(**NEST), data[:6], fixed={"all_nesting": nesting})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": ["train"]}, r"row after a terminal choice.*person \d+, period \d"),
        (
            {"states": {"price": dc.Markov([0, 1], np.eye(2))}},
            "'price' makes a move.*probability 0",
        ),
        ({"foreseen": {"price": np.zeros(6)}}, "'price' differs from the model's"),
        ({"foreseen": {"tax": dc.Foreseen(TAXES[:12], by="fee")}}, "no value for fee 2"),
        ({"feasible": {"train": lambda x: x.fee > 0}}, "not feasible"),
    ],
)
def test_data_that_the_declaration_rules_out(data, changes, message):
    with pytest.raises(dc.InputError, match=message):
        training().with_options(**changes).bind(data.assign(price=data["period"] % 2))
