"""What policies do to declared models, against plain calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.results.counterfactual import counterfactual

PERIODS, TOP, HELD = 8, 3, {"discount": 0.9}
VALUES = {"taste": -0.5, "growth": 0.4} | HELD
TYPED = {"taste": [-2.5, 1.0], "growth": 0.1, "type_shares": [0.5, 0.5]} | HELD
WORK = "share choosing work"


def working(**changes):
    parts = {
        "periods": range(PERIODS),
        "covariates": ["tax"],
        "states": {
            "years": dc.State(
                range(TOP + 1),
                start=0,
                next=lambda x: np.minimum(x.years + 1, TOP) * x.chose("work"),
            )
        },
        "utility": {"home": 0, "work": lambda x, p: p.taste + p.growth * x.years - x.tax},
        "parameters": {
            "taste": dc.Parameter("Normal(0, 3)", by_type="types" in changes),
            "growth": "Normal(0, 1)",
        },
    }
    return dc.DynamicModel(**parts | changes)


def simulated(model, values, count, **columns):
    return model.simulate(
        values, people=pd.DataFrame({"tax": 0.0, **columns}, range(count)), periods=PERIODS, seed=0
    )


def effect(model, values, data, policy, **settings):
    problem = model.bind(data)
    return counterfactual(problem, [as_values(problem.parameters, values)], policy, **settings)


def plain_work(taxes, announced, discounts=(0.9, 0.9)):
    """The share who work in each period, if people learn of these taxes in that period."""

    def probabilities(taxes, discount):
        value, found = np.zeros(TOP + 1), []
        for tax in taxes[::-1]:
            work = (
                -0.5 + 0.4 * np.arange(TOP + 1) - tax + discount * np.append(value[1:], value[-1])
            )
            found.append(expit(work - discount * value[0]))
            value = np.logaddexp(work, discount * value[0])
        return found[::-1]

    before, after = probabilities(0 * taxes, discounts[0]), probabilities(taxes, discounts[1])
    mass, shares = np.eye(TOP + 1)[0], []
    for t in range(PERIODS):
        workers = mass * (after if t >= announced else before)[t]
        shares.append(workers.sum())
        mass = np.r_[1 - workers.sum(), workers[:-2], workers[-2:].sum()]
    return shares


DATES = [
    {"start": 4},
    {"start": 4, "announced": 1},
    {"start": 3, "announced": 2, "end": 5},
    {"end": 2},
]


@pytest.mark.parametrize("periods", [range(PERIODS), None])
@pytest.mark.parametrize("dates", DATES, ids=str)
def test_a_dated_policy_is_the_plain_calculation(dates, periods):
    model, time = working(periods=periods), np.arange(PERIODS if periods else 400)
    taxes = 1.0 * (time >= dates.get("start", 0)) * (time <= dates.get("end", 400))
    expected = plain_work(taxes, dates.get("announced", dates.get("start", 0)))
    change = {"covariates": {"tax": 1}} if "end" in dates else {"parameters": {"taste": -1.5}}
    table = effect(
        model, VALUES, simulated(model, VALUES, 5), dc.Policy(**change, **dates), by="period"
    )
    np.testing.assert_allclose(table.xs(WORK, level="outcome")["policy"], expected, atol=1e-9)


def test_simulated_lives_follow_a_dated_policy_and_show_its_covariates():
    def by_period(lives):
        return (
            lives.assign(work=lives["choice"] == "work")
            .groupby("period")[["work", "tax"]]
            .mean()
            .stack()
        )

    policy = dc.Policy(
        covariates={"tax": 1},
        start=3,
        announced=2,
        end=5,
        people=pd.DataFrame({"tax": np.zeros(20_000)}),
    )
    table = effect(working(), VALUES, simulated(working(), VALUES, 5), policy, outcomes=by_period)[
        "policy"
    ].unstack()
    taxes = np.array([0.0, 0, 0, 1, 1, 1, 0, 0])
    np.testing.assert_allclose(table["tax"], taxes)
    np.testing.assert_allclose(table["work"], plain_work(taxes, 2), atol=0.01)


def test_a_surprise_may_change_the_discount_factor_or_ban_a_choice():
    data, crowd = simulated(working(), VALUES, 5), pd.DataFrame({"tax": np.zeros(20_000)})
    table = effect(
        working(),
        VALUES,
        data,
        dc.Policy(parameters={"discount": 0}, start=4, people=crowd),
        by="period",
    )
    np.testing.assert_allclose(
        table.xs(WORK, level="outcome")["policy"], plain_work(np.zeros(8), 4, (0.9, 0)), atol=0.01
    )
    ban = dc.Policy(
        options={"feasible": {"work": lambda x: x.years < 0}}, start=4, announced=2, end=4
    )
    table = effect(working(), VALUES, data, ban, by="period")
    np.testing.assert_allclose(
        table.xs(WORK, level="outcome")["policy"], plain_work(500 * np.eye(8)[4], 2), atol=1e-9
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (dc.Policy(covariates={"tax": 1}, start=8), "outside the model's periods"),
        (dc.Policy(covariates={"tax": 1}, start=4, periods=3), "nobody would hear"),
        (dc.Policy(parameters={"discount": 0.5}, start=4, end=5), "permanent surprise"),
        (dc.Policy(covariates={"tax": 1}, start=4, welfare=True), "hear of later"),
    ],
)
def test_dates_that_make_no_sense_are_refused(policy, message):
    with pytest.raises(dc.InputError, match=message):
        effect(working(), VALUES, simulated(working(), VALUES, 5), policy)


def test_a_policy_does_not_change_anyones_type():
    model = working(types=dc.Types(2, covariates=["school"]))
    values = {"taste": [-2.5, 1], "growth": 0.1, "type_logit": [-2, 4]} | HELD
    data = simulated(model, values, 10, school=[0, 1] * 5)
    table = effect(model, values, data, dc.Policy(covariates={"school": 1}))
    assert table.at[WORK, "difference"] == pytest.approx(0, abs=1e-12)


def test_people_in_mid_life_keep_what_their_state_says_of_their_type():
    model = working(types=dc.Types(2))
    data = simulated(model, TYPED, 6000)
    idle = data.query("period == 4 and years == 0")[["id", "period", "years", "tax"]]
    later = data[data["id"].isin(idle["id"])].query("period >= 4")
    table = effect(model, TYPED, data[:80], dc.Policy(people=idle))
    assert table.at[WORK, "baseline"] == pytest.approx(
        (later["choice"] == "work").mean(), abs=0.015
    )


def test_a_policy_from_the_last_row_knows_what_each_history_says():
    model = working(types=dc.Types(2))
    data = simulated(model, TYPED, 3000)
    early = (
        data.query("period <= 4")
        .drop(columns="years")
        .assign(keen=lambda d: d["choice"].eq("work").groupby(d["id"]).transform("sum") > 2)
    )
    keen = early.loc[early["keen"], "id"]
    table = effect(model, TYPED, early[early["keen"]], dc.Policy(from_last_row=True), by="period")
    seen = data[data["id"].isin(keen)].query("period == 7")["choice"].eq("work").mean()
    assert table.at[(7, WORK), "baseline"] == pytest.approx(seen, abs=0.03)


def test_one_censored_person_does_not_set_the_horizon():
    model = working(terminal=["home"])
    data = simulated(model, VALUES, 50)
    cut = data.drop(data["period"].idxmax())
    whole, censored = (
        effect(model, VALUES, rows, {"taste": 1.0})["policy"] for rows in (data, cut)
    )
    pd.testing.assert_series_equal(whole, censored)
    assert whole["periods per person"] > 6


def buyers(process, **changes):
    parts = {
        "periods": range(10),
        "states": {"price": process},
        "utility": {"buy": lambda x, p: 6 - 2 * x.price, "wait": 0},
        "parameters": {},
    }
    return dc.DynamicModel(**parts | changes)


PRICES = {"price_mean": 3, "price_persistence": 0.5, "price_sd": 0.2} | HELD


def test_a_policy_that_moves_an_ar1_off_its_grid_widens_it():
    def outcomes(lives):
        return {
            "buy": (lives["choice"] == "buy").mean(),
            "exact": expit(6 - 2 * lives["price"]).mean(),
        }

    model = buyers(dc.AR1(np.linspace(2.1, 3.9, 21), start=3))
    data = model.simulate(PRICES, n=300, seed=0)
    found = effect(model, PRICES, data, {"price_mean": 4.5}, outcomes=outcomes)["policy"]
    assert found["buy"] == pytest.approx(found["exact"], abs=0.01)


@pytest.mark.parametrize("count", [3, 300])
def test_decisions_are_not_those_of_a_coarse_grid(count):
    states = pd.DataFrame({"period": 0, "price": np.linspace(1.1, 4.3, count)})
    table = buyers(dc.AR1([2, 3, 4])).decisions(PRICES, states).query("choice == 'buy'")
    np.testing.assert_allclose(table["probability"], expit(6 - 2 * states["price"]), atol=0.02)


def test_rouwenhorst_expects_the_right_price_from_beyond_its_nodes():
    process = dc.AR1(np.linspace(-2, 2, 21), method="rouwenhorst")
    model = buyers(
        process,
        periods=range(2),
        utility={"out": 0, "in": lambda x, p: x.price},
        terminal=["out"],
        feasible={"out": lambda x: x.period == 0},
    )
    values = {"price_mean": 0, "price_persistence": 0.95, "price_sd": 0.05} | HELD
    states = pd.DataFrame({"period": 0, "price": [0.4, 1.0, 2.0]})
    found = model.decisions(values, states).query("choice == 'in'")["value"]
    np.testing.assert_allclose(found, states["price"] * (1 + 0.9 * 0.95))
