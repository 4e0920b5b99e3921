"""LOO against exact leave-one-out by quadrature, and what `compare_models` agrees to rank."""

import copy

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit, logsumexp
from small_models import HELD, TRIAL

import bayes_dcdp as dc


def sampled(model, data, **changes):
    return dc.sample(model, data, **TRIAL | {"draws": 60, "neutral": False} | changes)


def market(states, utility=lambda x, p: p.slope * x.price, **changes):
    parameters = {"slope": "Normal(0, 3)"}
    utility = {"out": 0, "in": utility}
    return dc.DynamicModel(
        periods=range(4), states=states, utility=utility, parameters=parameters, **changes
    )


@pytest.fixture(scope="module")
def weighted():
    """One choice each, with a design effect of 4. The first person has no real choice."""
    model = dc.DynamicModel(
        periods=range(1),
        states={},
        covariates=["able"],
        utility={"home": 0, "work": lambda x, p: p.taste},
        feasible={"work": lambda x: x.able == 1},
        parameters={"taste": "Normal(0, 3)"},
    )
    people = pd.DataFrame({"able": [0] + [1] * 199})
    data = model.simulate({"taste": 0.5} | HELD, people=people, seed=0)
    data["w"] = np.where(np.arange(200) % 10 == 1, 15, 1)
    return data, sampled(model, data, draws=1500, weights="w")


def test_weighted_loo_is_that_of_refitting_without_each_person(weighted):
    data, fit = weighted
    weights, taste = (data["w"] / data["w"].mean()).to_numpy(), np.linspace(-3, 3, 601)[:, None]
    logliks = log_expit(np.where(data["choice"] == "work", taste, -taste)) * data["able"].to_numpy()
    without = (logliks @ weights)[:, None] - taste**2 / 18 - weights * logliks
    exact = logsumexp(without + logliks, axis=0) - logsumexp(without, axis=0)
    row = dc.compare_models({"a": fit, "b": fit}).iloc[0]
    penalty = (logliks @ weights).max() - weights @ exact
    assert penalty > 3 and row["elpd"] == pytest.approx(weights @ exact, abs=0.2 * penalty)
    spread = np.linalg.norm(weights * (exact - np.average(exact, weights=weights)))
    assert spread < row["se"] < 1.1 * spread
    assert dc.influence(fit).loc[data["id"].iloc[0], ["elpd", "p"]].tolist() == pytest.approx(
        [0, 0]
    )


def test_a_weighted_fit_whose_sampled_draws_were_not_kept_is_not_ranked(weighted):
    old = copy.copy(weighted[1])
    old.idata = old.idata.drop_nodes(["unspread_posterior", "unspread_log_likelihood"])
    with pytest.raises(dc.InputError, match="Fit it again"):
        dc.compare_models({"a": old, "b": weighted[1]})


def test_without_weights_the_figures_are_arvizs(fit):
    ours, theirs = dc.compare_models({"a": fit, "b": fit}).iloc[0], az.loo(fit.idata)
    assert ours[["elpd", "se", "p"]].tolist() == pytest.approx(
        [theirs.elpd, theirs.se, theirs.p], abs=0.02
    )


def test_a_model_gains_nothing_by_leaving_a_state_unexplained():
    price, cost = dc.Markov([0, 1]), dc.Markov([0, 1])
    full = market({"price": price, "cost": cost}, lambda x, p: p.slope * (x.price - 2 * x.cost))
    truth = {"slope": 1.0} | HELD
    for name in ("price", "cost"):
        truth |= {f"{name}_from_0": [0.7, 0.3], f"{name}_from_1": [0.3, 0.7]}
    firms = pd.DataFrame({"price": [0, 0, 1, 1] * 40, "cost": [0, 1] * 80})
    data = full.simulate(truth, people=firms, seed=0)
    fits = {"true": sampled(full, data), "no cost": sampled(market({"price": price}), data)}
    table = dc.compare_models(fits)
    assert table["verdict"].to_dict() == {"true": "best", "no cost": "worse"}
    assert "price" in table.at["true", "ranked_on"] and "cost" not in table.at["true", "ranked_on"]


@pytest.fixture(scope="module")
def prices():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(100), 4), "period": np.tile(range(4), 100)})
    data["price"] = rng.uniform(-1, 1, 400)
    return data.assign(choice=np.where(rng.logistic(size=400) < 5 * data["price"], "in", "out"))


def binned(count, **changes):
    middles = np.linspace(-1, 1, 2 * count + 1)[1::2]
    chain = dc.Markov(middles, np.full((count, count), 1 / count), binned=True)
    return market({"price": chain}, **changes)


def test_different_bins_are_ranked_on_the_choices_alone(prices):
    """Two bins are far easier to predict than eight."""
    table = dc.compare_models({count: sampled(binned(count), prices) for count in (2, 8)})
    assert table.index[0] == 8 and table.at[8, "ranked_on"] == "choices"


def test_other_rows_or_other_choices_are_refused(prices):
    data = prices.assign(other=prices["choice"].to_numpy()[::-1])
    early = binned(2, counted=lambda rows: rows["period"] < 3)
    late = binned(2, counted=lambda rows: rows["period"] > 0)
    first = sampled(early, data)
    assert "300" in dc.table(first, "text").split("Observations")[1].splitlines()[0]
    for model, cause in [
        (late, "different people or rows"),
        (early.with_options(choice="other"), "choices differ"),
    ]:
        with pytest.raises(dc.InputError, match=f"same observations.*{cause}"):
            dc.compare_models({"a": first, "b": sampled(model, data, draws=4)})
