"""Gaps, late entry and shared processes, against a literal sum over every history."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from small_models import assert_recovers

import bayes_dcdp as dc

PERIODS, HELD = 5, {"discount": 0.9}
TYPED = {"taste": [-2.0, 0.0], "growth": 0.1, "type_shares": [0.5, 0.5]} | HELD


def working(periods=PERIODS, types=2, start=0, **changes):
    years = dc.State(range(periods + 1), start=start, next=lambda x: x.years + x.chose("work"))
    parts = {
        "periods": range(periods),
        "states": {"years": years},
        "utility": {"home": 0, "work": lambda x, p: p.taste + p.growth * x.years},
        "parameters": {
            "taste": dc.Parameter("Normal(0, 3)", by_type=bool(types)),
            "growth": "Normal(0, 1)",
        },
        "types": types and dc.Types(types),
    }
    return dc.DynamicModel(**parts | changes)


def every_history(tastes):
    """Each history's choices, years worked and probability."""
    works = np.array(list(itertools.product([0, 1], repeat=PERIODS)))
    years, total = np.cumsum(works, axis=1) - works, 0
    for taste in tastes:
        value, probability = np.zeros(PERIODS + 2), 1 / len(tastes)
        for t in reversed(range(PERIODS)):
            work = taste + 0.1 * np.arange(PERIODS + 1) + 0.9 * value[1:]
            odds = expit(work - 0.9 * value[:-1])[years[:, t]]
            probability = probability * np.where(works[:, t], odds, 1 - odds)
            value = np.append(np.logaddexp(work, 0.9 * value[:-1]), 0)
        total = total + probability
    return works, years, total


PATTERNS = {
    "dropped rows": lambda data: data.sample(frac=0.6, random_state=0),
    "biennial": lambda data: data[data["period"] % 2 == data["id"] % 2],
    "empty choices": lambda data: data.assign(choice=data["choice"].mask(data.index % 3 == 0)),
    "late entry": lambda data: data[data["period"] >= data["id"] % 4],
    "no states": lambda data: data.sample(frac=0.6, random_state=0).drop(columns="years"),
}


@pytest.mark.parametrize("types", [None, 2])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_likelihood_sums_over_every_history(pattern, types):
    model = working(types=types)
    values = TYPED if types else {"taste": -0.5, "growth": 0.1} | HELD
    data = PATTERNS[pattern](model.simulate(values, n=20, seed=0))
    works, years, probability = every_history(np.atleast_1d(values["taste"]))
    expected = []
    for _, rows in (
        data.sort_values("period")
        .reindex(columns=["id", "period", "choice", "years"])
        .groupby("id")
    ):
        states = [np.isnan(r.years) | (years[:, r.period] == r.years) for r in rows.itertuples()]
        choices = [
            pd.isna(r.choice) | (works[:, r.period] == (r.choice == "work"))
            for r in rows.itertuples()
        ]
        expected.append(
            np.log(probability @ np.all(states + choices, axis=0) / (probability @ states[0]))
        )
    np.testing.assert_allclose(model.loglik(values, data), expected, atol=1e-10)


def test_late_entrants_types_depend_on_the_state_they_enter_with():
    model = working(8)
    data = model.simulate(TYPED, n=6000, seed=0).query("period >= 3")
    assert_recovers(dc.mle(model, data, fixed=HELD, starts=1), {"growth": 0.1})


def test_shares_may_depend_on_the_entry_state_where_the_model_has_no_start():
    data = working().simulate(TYPED, n=30, seed=0).query("period >= 2")
    with pytest.raises(dc.InputError, match=r"'years' has no start.*covariates=\['years'\]"):
        working(start=None).bind(data)
    values = {name: TYPED[name] for name in ("taste", "growth", "discount")} | {
        "type_logit": [-1, 0.8]
    }
    by_state = working(start=None).with_options(types=dc.Types(2, covariates=["years"]))
    by_column = working(start_at_entry=True).with_options(types=dc.Types(2, covariates=["first"]))
    copied = data.assign(first=data.groupby("id")["years"].transform("first"))
    np.testing.assert_allclose(by_state.loglik(values, data), by_column.loglik(values, copied))


def test_with_no_horizon_types_need_to_be_told_how_people_entered():
    model = working(periods=1).with_options(
        periods=None, states={"years": dc.State([0, 1], next=lambda x: x.chose("work"))}
    )
    data = model.simulate(TYPED, people=pd.DataFrame({"years": [0, 1] * 5}), periods=3, seed=0)
    with pytest.raises(dc.InputError, match="steady_state=True"):
        model.bind(data.assign(period=data["period"] + 1990))


def test_rows_that_no_history_explains_name_the_person_and_the_cell():
    rows = pd.DataFrame({"id": 7, "period": [0, 2], "choice": "home", "years": [0, 2]})
    with pytest.raises(dc.InputError, match=r"'years' cannot follow.*person 7, period 2, row 2: 2"):
        working().bind(rows)
    with pytest.raises(dc.InputError, match=r"'years' holds a state.*cannot reach.*person 7"):
        working().bind(rows[1:].assign(years=3))


def test_the_result_says_how_much_was_unseen():
    data = working().simulate(TYPED, n=10, seed=0).query("period != 2")
    assert "Of 50 periods, 10 had no row" in working().bind(data).notes[0]


def test_a_copy_of_the_data_has_their_gaps():
    data = PATTERNS["empty choices"](working().simulate(TYPED, n=10, seed=0).query("period != 2"))
    problem = working().bind(data)
    copy = problem.replicate({k: np.array(v) for k, v in TYPED.items()}, np.random.default_rng(0))
    pd.testing.assert_frame_equal(copy.isna()[list(problem.data)], problem.data.isna())


def buying(process):
    return dc.DynamicModel(
        periods=range(12),
        states={"price": process},
        utility={"wait": 0, "buy": lambda x, p: p.slope * x.price},
        parameters={"slope": "Normal(0, 3)"},
    )


PRICES = {"slope": 0, "price_mean": 0, "price_persistence": 0.7, "price_sd": 0.7} | HELD
CHAIN = {"slope": 0, "price_from_0": [0.6, 0.4], "price_from_1": [0.5, 0.5]} | HELD


def crowd_of(paths):
    return pd.concat(paths.assign(market=paths["id"], id=paths["id"] + 10 * i) for i in range(50))


@pytest.mark.parametrize("markets", [1, 3])
def test_a_shared_price_counts_once_for_its_market(markets):
    model = buying(dc.AR1(np.linspace(-3, 3, 15), start=0))
    paths = model.simulate(PRICES, n=markets, seed=1)
    choices = 49 * len(paths) * np.log(0.5)
    total = model.loglik(PRICES, crowd_of(paths)).sum()
    assert total == pytest.approx(model.loglik(PRICES, paths).sum() + choices)


def test_markets_that_the_values_cannot_tell_apart_must_be_named():
    model = buying(dc.Markov([0, 1], start=0))
    paths = model.simulate(CHAIN, n=4, seed=1)
    with pytest.raises(dc.InputError, match="market='county'"):
        model.bind(crowd_of(paths))
    named = buying(dc.Markov([0, 1], start=0, market="market"))
    total = named.loglik(CHAIN, crowd_of(paths)).sum()
    assert total == pytest.approx(model.loglik(CHAIN, paths).sum() + 49 * 48 * np.log(0.5))
    lives = named.simulate(CHAIN, people=pd.DataFrame({"market": [1, 2] * 5}), seed=0)
    assert lives.groupby(["market", "period"])["price"].nunique().max() == 1
    assert not model.bind(model.simulate(CHAIN, n=3000, periods=3, seed=0)).notes


def test_a_chain_with_names_is_the_chain_with_numbers():
    def model(values, start):
        passed = dc.Outcome(lambda x, p: 0.3 + 0.4 * (x.price == values[1]), distribution="binary")
        buy = lambda x, p: p.slope * (x.price == values[1])  # noqa: E731
        chain = dc.Markov(values, [[0.6, 0.4], [0.2, 0.8]], start=start)
        return buying(chain).with_options(utility={"buy": buy}, outcomes={"passed": passed})

    values, named = {"slope": 1.0} | HELD, model(["low", "high"], "low")
    data = named.simulate(values, n=300, seed=0)
    np.testing.assert_allclose(
        data.groupby("price")["passed"].mean()[["low", "high"]], [0.3, 0.7], atol=0.04
    )
    coded = data.assign(price=1 * (data["price"] == "high"))
    np.testing.assert_allclose(named.loglik(values, data), model([0, 1], 0).loglik(values, coded))


def test_interpolation_over_two_covariates_converges():
    model = working(types=None, covariates=["a", "b"])
    model = model.with_options(utility={"work": lambda x, p: p.taste * x.a + x.b * x.years / 4})
    people = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    values = {"taste": -1, "growth": 0} | HELD
    data = model.simulate(values, people=people, seed=0)
    rough, fine = (
        model.with_options(interpolate={"a": n, "b": n}).loglik(values, data) for n in (2, 7)
    )
    exact = model.loglik(values, data)
    assert (fine - exact).abs().max() < 1e-4 < 1e-2 < (rough - exact).abs().max()


def test_random_coefficients_and_a_covariates_effect_are_recovered():
    model = working(
        8,
        types=None,
        random_coefficients=dc.RandomCoefficients(["taste"]),
        varies={"growth": dc.Varies(covariates={"school": 12})},
    )
    truth = {"taste": -1.0, "taste_sd": 1.0, "growth": 0.1, "growth_effect": [0.05]}
    data = model.simulate(
        truth | HELD, people=pd.DataFrame({"school": [10, 12, 16] * 1000}), seed=0
    )
    assert_recovers(dc.mle(model, data, fixed=HELD, starts=1), truth)
