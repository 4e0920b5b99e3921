import dataclasses
import itertools
import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp
from small_models import CASES, assert_gradient, assert_recovers, likelihood_at

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.results.counterfactual import counterfactual, outcomes_at

Giving = dc.models.Giving
TIERS = CASES / "giving/tiers.csv"
MENU = pd.DataFrame(
    {"charity": ["a", "a", "b", "b"], "amount": [500, 2000, 500, 1000], "dinner": [0, 1, 0, 2]}
)
RICH = {
    "charity": [-1.0, -1.5], "amount": -0.8, "past_giving": 0.15, "perks": [0.3], "board_member": 0.6,
    "donor": [0.4], "amount_by": [0.2], "past_giving_by": [-0.1], "perks_by": [0.25],
    "type_generosity": [1.2], "type_shares": [0.7, 0.3],
}  # fmt: skip


def people(n):
    return pd.DataFrame(
        {
            "id": range(n),
            "charity": "b",
            "amount": 0,
            "board_member": np.arange(n) % 2,
            "wealth": np.arange(n) % 5 / 2,
        }
    )


@pytest.mark.parametrize(
    ("column", "donors_only", "discount"),
    [("loglik", False, 1), ("loglik_donors_only", None, 1), ("loglik_discount_090", False, 0.9)],
)
@pytest.mark.parametrize("recursion", [False, True])
def test_known_answers_by_both_routes(column, donors_only, discount, recursion):
    model = Giving(tiers=TIERS, donors_only=donors_only, recursion=recursion)
    found = model.loglik(
        model.published() | {"discount": discount}, dc.read(CASES / "giving/data.csv")
    )
    np.testing.assert_allclose(
        found, pd.read_csv(CASES / "giving/expected.csv")[column], atol=1e-6, rtol=0
    )


def by_enumeration(rows, discount, donors_only, occasions=3):
    wealth, seat, amount = (
        rows["wealth"].iloc[0],
        rows["board_member"].max(),
        MENU["amount"].to_numpy() / 1000,
    )
    given = sorted(
        MENU.index[(MENU["charity"] == r.charity) & (MENU["amount"] == r.amount)][0]
        for r in rows.query("amount > 0").itertuples()
    )
    mine, none = 0, 0
    for share, generosity in [(0.7, 0), (0.3, 1.2)]:
        base = np.array([-1, -1, -1.5 + 0.6 * seat, -1.5 + 0.6 * seat]) + 0.4 * wealth + generosity
        base += (-0.8 + 0.2 * wealth) * amount + (0.3 + 0.25 * wealth) * MENU["dinner"].to_numpy()

        @cache
        def options(t, total, base=tuple(base)):
            ahead = [
                0 if t + 1 == occasions else logsumexp(options(t + 1, total + g))
                for g in [*amount, 0]
            ]
            return np.r_[np.add(base, (0.15 - 0.1 * wealth) * total), 0] + discount * np.array(
                ahead
            )

        for sequence in itertools.product(range(5), repeat=occasions):
            totals = np.cumsum([0, *np.r_[amount, 0][list(sequence)]])
            chance = share * np.exp(
                sum(
                    options(t, totals[t])[j] - logsumexp(options(t, totals[t]))
                    for t, j in enumerate(sequence)
                )
            )
            mine += chance * (sorted(j for j in sequence if j < 4) == given)
            none += chance * (min(sequence) == 4)
    return np.log(mine / (1 - none * donors_only))


@pytest.mark.parametrize("discount", [1, 0.7])
@pytest.mark.parametrize("donors_only", [False, True])
def test_types_interactions_and_repeated_gifts_against_enumeration(discount, donors_only):
    model = Giving(
        tiers=MENU,
        occasions=3,
        types=2,
        interactions="wealth",
        donors_only=donors_only,
        free_discount=discount < 1,
    )
    params = RICH | {"discount": discount}
    data = model.simulate(params, people=people(6000), seed=0)
    few = data[data["id"] < 12]
    assert few[few["amount"] > 0].duplicated(["id", "charity", "amount"]).any()
    expected = [by_enumeration(rows, discount, donors_only) for _, rows in few.groupby("id")]
    np.testing.assert_allclose(model.loglik(params, few), expected, atol=1e-10)
    assert_gradient(model, few, params)

    # The simulator draws from this likelihood: at the truth each score has mean zero.
    likelihood, x = likelihood_at(model, data, params)
    scores = np.array(
        [
            likelihood.pointwise(x + step) - likelihood.pointwise(x - step)
            for step in 1e-5 * np.eye(len(x))
        ]
    )
    assert np.abs(scores.mean(axis=1) / stats.sem(scores, axis=1)).max() < 3.7


def test_the_routes_agree_on_twelve_gifts():
    gifts = MENU.loc[[0, 1, 2, 3] * 3, ["charity", "amount"]].assign(id=1)
    params = {
        "charity": [-1, -2],
        "amount": -0.5,
        "past_giving": 2.0,
        "perks": [0.1],
        "discount": 1,
    }
    with pytest.warns(dc.FitWarning, match="largest tier"):
        closed, recursive = (
            Giving(tiers=MENU, occasions=12, recursion=r).loglik(params, gifts).item()
            for r in (False, True)
        )
    assert closed == pytest.approx(recursive, abs=1e-9)


def test_recovery_at_the_papers_size():
    truth = Giving().published()
    assert_recovers(dc.mle(Giving(), Giving().simulate(truth, n=3512, seed=0), starts=1), truth)


def test_table_13_adds_the_united_way():
    menu = pd.concat(
        [dc.read(TIERS), pd.DataFrame({"charity": ["united_way"], "amount": [1000]})]
    ).fillna(0)
    assert Giving(tiers=menu).published()["charity"]["united_way"] == -4.2028
    assert "united_way" in set(
        Giving(tiers=menu).simulate(Giving(tiers=menu).published(), seed=0)["charity"]
    )


def test_dropping_a_perk_costs_that_charity():
    model = Giving()
    problem = model.bind(model.simulate(model.published(), n=3000, seed=0))
    values = as_values(problem.parameters, model.published())
    before, after = (
        outcomes_at(problem, p, values)
        for p in (dc.Policy(), model.policies()["carnegie_drops_dinners"])
    )
    observed = problem.summarise(problem.data)["donors", "charity", "carnegie"]
    assert before["donors: carnegie"] == pytest.approx(observed, rel=0.15)
    assert after["donors: carnegie"] < 0.85 * before["donors: carnegie"]
    assert after["revenue: carnegie"] < before["revenue: carnegie"]
    assert after["donors: zoo"] == pytest.approx(before["donors: zoo"], rel=0.1)


@pytest.mark.parametrize("options", [{"types": 2}, {"types": 2, "repeat_gifts": False}])
def test_exact_donors_and_revenue_are_those_of_a_weighted_population(options):
    model = Giving(tiers=MENU, occasions=3, interactions="wealth", **options)
    truth = RICH | {"discount": 1}
    sample = model.simulate(truth, people=people(1000), seed=0)
    sample = sample.assign(w=1 + 2 * sample["wealth"])
    problem = bind_for_estimation(model.with_options(covariates="wealth"), sample, "w")
    draws = [as_values(problem.parameters, model.usable(truth, problem.parameters))] * 3
    policy = dc.Policy(covariates={"wealth": 2 - sample.groupby("id")["wealth"].first()})

    def totals(lives):
        at_b = lives[(lives["charity"] == "b") & (lives["amount"] > 0)]
        return {"donors: b": at_b["id"].nunique(), "revenue: b": at_b["amount"].sum()}

    exact = counterfactual(problem, draws, policy)
    simulated = counterfactual(problem, draws, policy, outcomes=totals)
    arms = ["baseline", "policy"]
    np.testing.assert_allclose(simulated[arms], exact.loc[simulated.index, arms], rtol=0.03)
    observed = problem.summarise(problem.data)["donors", "charity", "b"]
    assert exact.at["donors: b", "baseline"] == pytest.approx(observed, rel=0.06)
    by_wealth = counterfactual(problem, draws[:1], policy, by="wealth")
    np.testing.assert_allclose(by_wealth.groupby("outcome", sort=False).sum()[arms], exact[arms])

    if model.repeat_gifts:  # With any discounting at all the outcomes are simulated.
        nearly = counterfactual(problem, draws, {"discount": 1 - 1e-9})
        np.testing.assert_allclose(nearly["policy"], exact["baseline"], rtol=0.03)


@pytest.mark.parametrize("repeat_gifts", [True, False])
def test_donors_at_each_tier_against_a_sum_over_every_set_of_gifts(repeat_gifts):
    options = {"types": 2, "interactions": "wealth", "repeat_gifts": repeat_gifts}
    model = Giving(tiers=MENU, occasions=3, donors_only=False, **options)
    truth = RICH | {"discount": 1}
    sets = [
        MENU.iloc[list(tiers), :2]
        for count in (1, 2, 3)
        for tiers in itertools.combinations_with_replacement(range(4), count)
    ]
    sets = [gifts for gifts in sets if repeat_gifts or gifts["charity"].is_unique]
    rows = pd.concat([gifts.assign(id=i, wealth=1.5) for i, gifts in enumerate(sets)])
    rows["probability"] = rows["id"].map(np.exp(model.loglik(truth, rows)))
    distinct = rows.drop_duplicates(["id", "charity", "amount"])
    expected = np.r_[
        distinct.drop_duplicates(["id", "charity"]).groupby("charity")["probability"].sum(),
        (rows["probability"] * rows["amount"]).groupby(rows["charity"]).sum(),
        distinct.groupby(["charity", "amount"])["probability"].sum(),
    ]
    problem = model.bind(rows.drop(columns="probability"))
    values = as_values(problem.parameters, model.usable(truth, problem.parameters))
    np.testing.assert_allclose(outcomes_at(problem, dc.Policy(), values) / len(sets), expected)

    dearer = dc.Policy(options={"tiers": MENU.replace({1000: 750})})
    table = counterfactual(problem, [values], dearer)
    assert table.at["donors choosing b $1,000", "policy"] == 0
    assert table.at["donors choosing b $750", "baseline"] == 0
    assert table.at["donors choosing b $750", "difference"] > 0


def test_an_estimate_tests_its_tiers_and_scores_people_who_all_gave_and_have_no_seat():
    model = Giving(tiers=MENU, occasions=3)
    truth = {name: value for name, value in RICH.items() if not name.endswith("_by")}
    truth = {name: value for name, value in truth.items() if not name.startswith("type")}
    truth |= {"charity": [-2.5, -3], "discount": 1}
    everyone = model.with_options(donors_only=False)
    data = everyone.simulate(truth, people=people(300), seed=0)
    estimate = dc.mle(model, data, starts=1)
    cells = dc.fit_test(estimate, by="wealth", copies=20).cells.groupby("choice")["count"].sum()
    assert cells["a $2,000"] == len(data.query("charity == 'a' and amount == 2000"))
    assert cells["nothing"] == 300 - data.query("amount > 0")["id"].nunique()

    givers = data.query("id % 2 == 0 and amount > 0").assign(id=lambda rows: rows["id"] + 300)
    expected = everyone.loglik(estimate.params, givers).sum()
    assert estimate.log_score(givers).people["log_score"].sum() == pytest.approx(expected)


def test_the_fit_check_weighs_people_as_it_would_their_copies():
    model = Giving(tiers=MENU, occasions=3, types=2, interactions="wealth")
    data = model.simulate(RICH | {"discount": 1}, people=people(30), seed=0)
    twice = data["id"] % 2 == 0
    weighted = bind_for_estimation(model, data.assign(w=1 + twice), "w")
    copied = model.bind(pd.concat([data, data[twice].assign(id=lambda d: d["id"] + 100)]))
    expected = copied.summarise(copied.data)
    expected[expected.index.isin(["donors", "people"], level=0)] *= 30 / 45
    pd.testing.assert_series_equal(weighted.summarise(weighted.data), expected)


@pytest.mark.parametrize(
    ("count", "seat", "refused"), [(1, 0, True), (30, 1, True), (30, 0, False)]
)
def test_a_few_who_gave_nothing_do_not_switch_the_likelihood(count, seat, refused):
    model = Giving(tiers=MENU)
    gifts = pd.DataFrame({"id": range(100), "charity": "a", "amount": 500, "board_member": 0})
    data = pd.concat(
        [gifts, gifts[:count].assign(id=lambda d: -1 - d["id"], amount=0, board_member=seat)]
    )
    if refused:
        with pytest.raises(dc.InputError, match="too few to tell"):
            bind_for_estimation(model, data, None)
        model = model.with_options(donors_only=False)
    problem = bind_for_estimation(model, data, None)
    assert not problem.donors_only
    assert problem.observations == 100 + count


def test_default_priors_ignore_origins_and_units():
    model = Giving(tiers=MENU, occasions=3, types=2, interactions="wealth")
    data = model.simulate(RICH | {"discount": 1}, people=people(50), seed=0)
    moved = model.with_options(tiers=MENU.assign(dinner=100 * MENU["dinner"]))
    spreads = []
    for own, rows in [(model, data), (moved, data.assign(wealth=1960 + data["wealth"] / 100))]:
        priors = PriorSet(own.bind(rows), {}, {})
        x = pt.tensor(dtype="float64", shape=(priors.space.size,))
        params = priors.space.expand(x)[0]
        expand = interpret([x], list(params.values()))
        draws = [dict(zip(params, expand(x))) for x in priors.draw(50, np.random.default_rng(0))]
        wealth, dinner = rows["wealth"].max(), own.menu["dinner"].max()
        spreads.append(
            [
                p["charity"][0] + p["amount"] + p["past_giving"] + dinner * p["perks"][0]
                + wealth * (p["donor"] + p["amount_by"] + p["past_giving_by"] + dinner * p["perks_by"])[0]
                for p in draws
            ]
        )  # fmt: skip
    np.testing.assert_allclose(*spreads, atol=0.05)


def test_remarks_and_totals_in_the_tiers():
    with pytest.warns(dc.FitWarning, match="'remarks' holds only text"):
        assert Giving(tiers=MENU.assign(remarks="checked")).menu.equals(Giving(tiers=MENU).menu)
    with pytest.raises(dc.InputError, match="row of totals"):
        Giving(tiers=pd.concat([MENU, pd.DataFrame([["Total", 4000, 3]], columns=MENU.columns)]))


def test_errors_name_the_donor():
    params = {
        "charity": [-1, -2],
        "amount": -0.5,
        "past_giving": 0.1,
        "perks": [0.1],
        "discount": 1,
    }
    gifts = pd.DataFrame(
        {
            "id": ["ann", "bo", "bo", "bo"],
            "charity": ["a", "a", "b", "b"],
            "amount": [750, 500, 500, 1000],
        }
    )
    with pytest.raises(dc.InputError, match=r"(?s)tiers.*donor ann.*occasions.*donor bo"):
        Giving(tiers=MENU, occasions=2).loglik(params, gifts)
    kept = Giving(tiers=MENU, occasions=2, excess="largest").loglik(params, gifts[1:])
    assert kept.item() == pytest.approx(
        Giving(tiers=MENU, occasions=2).loglik(params, gifts.iloc[[1, 3]]).item()
    )
    with pytest.raises(dc.InputError, match=r"donors_only.*donor 0"):
        Giving(tiers=MENU, donors_only=True).bind(
            pd.concat([people(1), people(2)[1:].assign(amount=500)])
        )


def test_no_edit_reaches_the_model():
    tiers, names, sums = MENU.copy(), ["wealth"], [500]
    model = Giving(tiers=tiers, covariates=names, interactions=names, heaping=sums)
    for table in (tiers, model.tiers, model.menu, model.options()["tiers"]):
        table.loc[0, "amount"] = 7
    names.append("age")
    sums.append(1000)
    assert model.menu["amount"].tolist() == model.tiers["amount"].tolist() == [500, 2000, 500, 1000]
    assert (model.covariates, model.interactions, model.heaping) == (
        ("wealth",),
        ("wealth",),
        (500,),
    )
    for name in ("tiers", "menu", "occasions"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(model, name, None)
    invented = Giving()
    invented.menu.insert(2, "parking", 1)
    assert "parking" not in invented.menu


def test_pickled_numpy_and_polars_twins_give_the_same_gifts():
    options = {"occasions": 3, "types": 2, "donors_only": False}
    model = Giving(tiers=MENU, interactions="wealth", heaping="500, 1000", **options)
    params = RICH | {"heaping": [0.2, 0.4], "discount": 1}
    data = model.simulate(params, people=people(40), seed=0)
    assert (data.groupby("id")["amount"].sum() == 0).any()
    other = Giving(
        tiers=pl.from_pandas(MENU),
        interactions=pd.Series(["wealth"]),
        heaping=np.array([1000, 500]),
        **{name: np.array(value)[()] for name, value in options.items()},
    )
    for twin in (other, pickle.loads(pickle.dumps(model))):
        assert repr(twin) == repr(model)
        again = twin.simulate(params, people=pl.from_pandas(people(40)), seed=np.int64(0))
        pd.testing.assert_frame_equal(again, data)
        np.testing.assert_array_equal(
            twin.loglik(params, pl.from_pandas(data)), model.loglik(params, data)
        )


def test_values_by_element_simulate_as_whole_vectors_do():
    model, truth = Giving(), Giving().published()
    whole = model.simulate(truth, n=200, seed=0)
    parameters = model.bind(whole).parameters
    elements = pd.Series(by_element(parameters, truth, strict=True))
    pd.testing.assert_frame_equal(model.simulate(elements, n=200, seed=0), whole)
