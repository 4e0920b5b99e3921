"""The options that go beyond the paper, against a Bellman recursion written out in full."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from small_models import assert_gradient, assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.models.giving import closed_form
from bayes_dcdp.models.giving.subsets import subsets
from bayes_dcdp.results.counterfactual import counterfactual, outcomes_at

Giving = dc.models.Giving
# The charities are out of alphabetical order, their rows interleaved and their amounts unlike.
MENU = pd.DataFrame(
    {
        "charity": ["zoo", "art", "zoo", "art", "zoo", "opera", "opera", "art", "opera"],
        "amount": [100, 100, 1000, 500, 2000, 250, 1000, 2000, 3000],
    }
)
CHARITY, AMOUNT = pd.factorize(MENU["charity"])[0], MENU["amount"].to_numpy() / 1000
OPTIONS = {
    "tiers": MENU,
    "by_charity": ["amount", "log_amount"],
    "heaping": [1000],
    "random_generosity": True,
}
TRUTH = {
    "charity": [-0.6, -1.2, -1.6], "amount": [-0.9, -0.5, -0.7], "past_giving": 0.12,
    "log_amount": [0.3, -0.2, 0.1], "heaping": [0.7], "donor": [0.4], "generosity_sd": 0.9,
}  # fmt: skip
BY_WEALTH = {"amount_by": [0.1], "past_giving_by": [-0.08]}


def people(n):
    return pd.DataFrame({"id": range(n), "wealth": np.arange(n) % 3 - 1.0})


def chances_of_every_set(model, wealth, generosity, discount):
    """By the sorted tiers given. The state is the tiers given so far."""
    base = np.take(TRUTH["charity"], CHARITY) + 0.4 * wealth + generosity + 0.7 * (AMOUNT == 1)
    base += (np.take(TRUTH["amount"], CHARITY) + 0.1 * wealth) * AMOUNT
    base += np.take(TRUTH["log_amount"], CHARITY) * np.log(AMOUNT)

    @cache
    def options(occasion, given):
        pull = (0.12 - 0.08 * wealth) * AMOUNT[list(given)].sum()
        flows = {given: 0.0}
        for tier in range(len(MENU)):
            if model.repeat_gifts or CHARITY[tier] not in CHARITY[list(given)]:
                flows[tuple(sorted([*given, tier]))] = base[tier] + pull
        return {after: u + discount * value(occasion + 1, after) for after, u in flows.items()}

    @cache
    def value(occasion, given):
        if occasion == model.occasions:
            return 0.0
        return np.logaddexp.reduce(list(options(occasion, given).values()))

    chances = {(): 1.0}
    for occasion in range(model.occasions):
        before, chances = chances, {}
        for given, chance in before.items():
            for after, worth in options(occasion, given).items():
                step = np.exp(worth - value(occasion, given))
                chances[after] = chances.get(after, 0.0) + chance * step
    return pd.Series(list(chances.values()), index=list(map(str, chances)))


def sets_given(data):
    tiers = data.merge(MENU.reset_index(names="tier"), on=["charity", "amount"])
    given = {who: [] for who in data["id"]}
    for who, tier in zip(tiers["id"], tiers["tier"]):
        given[who].append(tier)
    return pd.Series({who: str(tuple(sorted(mine))) for who, mine in given.items()})


@pytest.mark.parametrize(
    ("repeat_gifts", "occasions", "donors_only", "discount"),
    [(False, 4, False, 1), (False, 2, True, 1), (True, 3, True, 1), (True, 2, False, 0.7)],
)
def test_likelihood_gradient_and_simulator(repeat_gifts, occasions, donors_only, discount):
    model = Giving(
        **OPTIONS,
        generosity_nodes=3,
        interactions="wealth",
        repeat_gifts=repeat_gifts,
        occasions=occasions,
        donors_only=donors_only,
        free_discount=discount < 1,
    )
    params = TRUTH | BY_WEALTH | {"discount": discount}
    data = model.simulate(params, people=people(9000), seed=0)
    given, few = sets_given(data), data[data["id"] < 60]
    found = model.loglik(params, few)
    three_nodes = [(-(3**0.5), 1 / 6), (0, 2 / 3), (3**0.5, 1 / 6)]
    for first, wealth in enumerate([-1, 0, 1]):
        chances = sum(
            weight * chances_of_every_set(model, wealth, 0.9 * node, discount)
            for node, weight in three_nodes
        )
        if donors_only:
            chances = chances.drop("()") / (1 - chances["()"])
        mine = given[first::3]
        np.testing.assert_allclose(found[first::3], np.log(chances[mine[:20]]), atol=1e-10)

        assert set(mine) <= set(chances.index)
        counts, expected = mine.value_counts().reindex(chances.index).fillna(0), 3000 * chances
        cell = chances.index.where(expected > 5, "rare")
        test = stats.chisquare(counts.groupby(cell).sum(), expected.groupby(cell).sum())
        assert test.pvalue > 1e-3
    assert_gradient(model, few, model.usable(params, model.bind(few).parameters))


@pytest.mark.parametrize("spread", [1, 60])
def test_the_sum_over_distinct_charities_equals_its_plain_twin(spread):
    log_sums, arcs = spread * np.random.default_rng(0).normal(size=(2, 6, 5)), subsets(6, 5, 2)
    found = closed_form.sum_subsets(log_sums, arcs.first_subset, arcs.charity, arcs.target)[0]
    for count in range(1, 6):
        orders = np.array(list(itertools.permutations(range(6), count)))
        plain = logsumexp(log_sums[:, orders, range(count)].sum(axis=2), axis=1)
        np.testing.assert_allclose(found[:, count - 1], plain, atol=1e-10)


def test_recovery():
    # Three tiers cannot tell a charity's three terms from the heaping, so here each has five.
    menu = (
        MENU[["charity"]]
        .drop_duplicates()
        .merge(pd.DataFrame({"amount": [100, 250, 500, 1000, 3000]}), how="cross")
    )
    model = Giving(
        **OPTIONS | {"tiers": menu}, repeat_gifts=False, donors_only=False, generosity_nodes=9
    )
    data = model.simulate(TRUTH, people=people(4000), seed=1)
    assert_recovers(dc.mle(model, data, starts=1), TRUTH)


def test_the_default_nodes_integrate_the_normal():
    model = Giving(**OPTIONS, repeat_gifts=False, donors_only=False, covariates="wealth")
    data = model.simulate(TRUTH, people=people(40), seed=0)
    problem = model.bind(data)
    finer = problem.refined().model
    assert finer.generosity_nodes == 45
    np.testing.assert_allclose(model.loglik(TRUTH, data), finer.loglik(TRUTH, data), atol=1e-4)
    assert Giving(tiers=MENU).bind(data).refined() is None


def test_with_nothing_in_them_the_options_leave_the_papers_model():
    paper, data = Giving(), Giving().simulate(Giving().published(), n=30, seed=0)
    richer = Giving(by_charity="amount", log_amount=True, heaping=1000, random_generosity=True)
    zeros = {"log_amount": 0, "heaping": 0, "generosity_sd": 0}
    np.testing.assert_allclose(
        richer.loglik(paper.published() | zeros, data), paper.loglik(paper.published(), data)
    )


def test_a_policy_may_drop_a_round_sum():
    model = Giving(**OPTIONS, repeat_gifts=False)
    problem = model.bind(model.simulate(TRUTH, people=people(2000), seed=0))
    values = as_values(problem.parameters, TRUTH)
    policies = [
        dc.Policy(),
        dc.Policy(parameters={"charity[zoo]": lambda appeal: appeal + 0.001}),
        dc.Policy(options={"tiers": MENU[MENU["amount"] != 1000]}),
    ]
    before, nudged, after = (outcomes_at(problem, p, values) for p in policies)
    observed = problem.summarise(problem.data)["donors", "charity", "zoo"]
    assert before["donors: zoo"] == pytest.approx(observed, rel=0.08)
    assert (nudged - before).filter(like="donors").abs().max() < 1
    assert after["donors: zoo"] < 0.9 * before["donors: zoo"]


def test_a_policys_perks_keep_their_coefficients_by_name():
    model = Giving()
    problem, menu = model.bind(model.simulate(model.published(), n=200, seed=0)), model.menu
    values = as_values(problem.parameters, model.published())

    def under(tiers):
        return outcomes_at(problem, dc.Policy(options={"tiers": tiers}), values)

    pd.testing.assert_series_equal(under(menu[menu.columns[::-1]]), under(menu))
    pd.testing.assert_series_equal(
        under(menu.drop(columns="dinners")), under(menu.assign(dinners=0))
    )
    with pytest.raises(dc.InputError, match=r"No value was given for perks\[parking\]"):
        under(menu.rename(columns={"dinners": "parking"}))


def test_a_policy_uses_more_nodes_where_they_matter():
    truth, policy = (
        TRUTH | {"generosity_sd": 3.0, "discount": 1},
        dc.Policy(covariates={"wealth": 0}),
    )
    data, tables = Giving(**OPTIONS).simulate(truth, people=people(20), seed=0), []
    for nodes in (3, 60):
        problem = Giving(**OPTIONS | {"generosity_nodes": nodes}).bind(data)
        tables.append(counterfactual(problem, [as_values(problem.parameters, truth)], policy))
    np.testing.assert_allclose(tables[0]["policy"], tables[1]["policy"], rtol=0.01)


def test_a_menu_is_not_extended_where_its_largest_tier_would_take_all():
    model = Giving()
    problem = model.bind(model.simulate(model.published(), n=20, seed=0))
    values = as_values(problem.parameters, model.published() | {"past_giving": 0.3})
    larger = dc.Policy(options={"tiers": model.menu.assign(amount=2 * model.menu["amount"])})
    with pytest.raises(dc.InputError, match="where its menu ends"):
        outcomes_at(problem, larger, values)


def test_the_largest_tier_is_judged_charity_by_charity():
    model = Giving(**OPTIONS, repeat_gifts=False)
    problem = model.bind(model.simulate(TRUTH, people=people(20), seed=0))
    calm, rising = (
        as_values(problem.parameters, TRUTH | {"log_amount[art]": slope}) for slope in (0.5, 0.55)
    )  # −0.5 + 2 × 0.12 + slope / 2 changes sign between them.
    assert not problem.audit([calm])
    assert "50% of the draws" in problem.audit([calm, rising])[0].verdict


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"heaping": True}, "amounts in dollars"),
        ({"heaping": "100,round"}, "amounts in dollars"),
        ({"heaping": [-100]}, "amounts in dollars"),
        ({"by_charity": True}, "takes names"),
        ({"by_charity": "amounts"}, "Did you mean 'amount'"),
        ({"random_generosity": True, "types": 2}, "Choose one"),
        ({"repeat_gifts": False, "free_discount": True}, "discount factor of 1"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises(dc.InputError, match=complaint):
        Giving(**options)


def test_data_and_values_that_contradict_the_options_are_refused():
    gifts = pd.DataFrame({"id": "ann", "charity": "zoo", "amount": [100, 1000]})
    once = Giving(tiers=MENU, repeat_gifts=False)
    with pytest.raises(dc.InputError, match=r"repeat_gifts is false.*donor ann"):
        once.bind(gifts)
    with pytest.raises(dc.InputError, match="tier in heaping '50'"):
        Giving(tiers=MENU, heaping=50).bind(gifts)
    params = {"charity": -1, "amount": -1, "past_giving": 0}
    with pytest.raises(dc.InputError, match="discount factor of 1"):
        once.loglik(params | {"discount": 0.9}, gifts[:1])
    many = pd.DataFrame({"charity": ["zoo", *(f"c{i}" for i in range(39))], "amount": 100})
    with pytest.raises(dc.InputError, match="Merge charities"):
        Giving(tiers=many, occasions=12, repeat_gifts=False).loglik(params, gifts[:1])
