"""Counterfactuals of a model so simple that every answer is known."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dcdp as dc
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.scenario import Scenario
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.results import simulation_noise
from bayes_dcdp.results.counterfactual import counterfactual

TRUTH = {"base": np.array(-1.0), "slope": np.array(2.0)}
ARMS = ["baseline", "policy"]


class TwoPeriods(Scenario):
    def __init__(self, population, urban, values):
        self.population, ids = population, population.weights.index
        self.rows = pd.DataFrame({"id": ids.repeat(2), "year": [0, 1] * len(ids)})
        self.rows["urban"] = urban.to_numpy().repeat(2)
        index = values["base"] + values["slope"] * self.rows["urban"] + self.rows["year"]
        self.probability = expit(index).to_numpy()

    def lives(self, rng):
        return self.rows.assign(works=rng.random(len(self.rows)) < self.probability)

    def outcomes(self, rng, copies, by):
        works = (rng.random((copies, len(self.rows))) < self.probability).mean(axis=0)
        return pd.DataFrame({"works": by.mean(self.rows, works)})


class Bound(Problem):
    loglik = replicate = summarise = None
    period_column = "year"

    def __init__(self, model, data):
        self.model, self.data, self.notes = model, data[["id", "urban"]], []
        self.ids = pd.Index(data["id"])
        self.parameters = dict.fromkeys(TRUTH, dc.Parameter("Normal(0, 1)"))

    def scenarios(self, policy):
        people = self.data if policy.people is None else policy.people
        urban = policy.change_data(people, ["urban"])["urban"]
        population = self.population_of(policy.people)
        return lambda v: TwoPeriods(population, urban, policy.change_values(self.parameters, v))


class Logit(Model):
    name, simulate = "logit", None

    def bind(self, data):
        return Bound(self, data)

    def columns(self):
        return {"id": "", "urban": ""}


def survey(rural_weight=None, n=400):
    urban = np.arange(n) % 2
    data = pd.DataFrame({"id": 1000 + np.arange(n), "urban": urban, "Income": np.arange(n)})
    data["region"] = np.where(np.arange(n) < n / 2, "north", "south")
    if rural_weight is None:
        return bind_for_estimation(Logit(), data, None)
    return bind_for_estimation(Logit(), data.assign(w=np.where(urban, 1, rural_weight)), "w")


def works(urban, values=TRUTH, years=(0, 1)):
    return expit(values["base"] + values["slope"] * urban + np.array(years)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [None, lambda lives: {"works": lives["works"].mean()}])
def test_an_interval_is_that_of_the_exact_effect(outcomes):
    """In one simulation of these people, the noise is over twice the spread over draws."""
    shifts = np.random.default_rng(0).normal(0, 0.2, (200, 2))
    draws = [{"base": TRUTH["base"] + a, "slope": TRUTH["slope"] + b} for a, b in shifts]
    policy = dc.Policy(covariates={"urban": lambda urban: urban + 0.05})
    table = counterfactual(survey(n=2000), draws, policy, outcomes=outcomes, summary=False)
    exact = np.array([[works(u, v) for u in (0, 1, 0.05, 1.05)] for v in draws])
    baseline, effect = exact[:, :2].mean(axis=1), (exact[:, 2:] - exact[:, :2]).mean(axis=1)
    assert table["baseline", "works"].std() == pytest.approx(baseline.std(), rel=0.1)
    assert table["difference", "works"].std() == pytest.approx(effect.std(), rel=0.35)
    assert table["difference", "works"].mean() == pytest.approx(effect.mean(), rel=0.05)
    pd.testing.assert_frame_equal(table["policy"] - table["baseline"], table["difference"])


@pytest.mark.parametrize("curvature", [0, 1])
def test_noise_is_taken_out_of_straight_and_curved_outcomes(curvature):
    rng, spreads = np.random.default_rng(0), []
    for _ in range(50):
        parameters = rng.normal(size=(200, 10))
        signal = parameters[:, 0] + curvature * parameters[:, 1] ** 2
        basis = simulation_noise.parameter_basis(parameters)
        kept = simulation_noise.without_noise(signal + rng.normal(0, 2, 200), 4.0, basis)
        spreads.append(kept.std() / signal.std())
    assert np.mean(spreads) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("draws", [40, 200])
def test_noise_that_hides_the_spread_by_chance_does_not_collapse_the_interval(draws):
    rng, spreads = np.random.default_rng(0), []
    for _ in range(200):
        replicates = rng.normal(0, 0.5, (draws, 1)) + rng.normal(0, np.sqrt(2), (draws, 2))
        noise = replicates.var(axis=1, ddof=1).mean() / 2
        spreads.append(simulation_noise.without_noise(replicates.mean(axis=1), noise, None).std())
    assert min(spreads) > 0.2
    assert np.median(spreads) == pytest.approx(0.5, abs=0.12)


def test_a_function_that_ignores_weights_gives_the_populations_figures():
    def outcomes(lives):
        assert lives.groupby("id").size().eq(2).all()
        assert lives["id"].between(1000, 1399).all()
        assert "w" not in lives
        return {
            "urban": lives["urban"].mean(),
            "workers": lives["works"].sum(),
            "people": lives["id"].nunique(),
            "urban share of work": (lives["works"] * lives["urban"]).sum() / lives["works"].sum(),
            "ever works": lives.groupby("id")["works"].max().mean(),
            "quantile": (lives["Income"] + 1000 * lives["urban"]).quantile(0.4),
        }

    table = counterfactual(survey(4), [TRUTH] * 3, {"base": 0}, outcomes=outcomes)["baseline"]
    share = 0.8 * works(0) + 0.2 * works(1)
    never = [(1 - works(u, years=[0])) * (1 - works(u, years=[1])) for u in (0, 1)]
    expected = [0.2, 800 * share, 400, 0.2 * works(1) / share, 1 - np.dot([0.8, 0.2], never), 200]
    np.testing.assert_allclose(table, expected, rtol=0.03)


def test_a_stratum_that_most_samples_lack_has_its_own_mean_share_and_total():
    def outcomes(lives):
        parts = {
            "mean": lives.groupby("urban")["year"].mean(),
            "share": lives["urban"].value_counts(normalize=True),
            "total": lives["urban"].value_counts(),
        }
        return pd.concat(parts, names=["what", "urban"])

    table = counterfactual(survey(799), [TRUTH] * 2, {}, outcomes=outcomes)["policy"]
    assert table.index.names == ["what", "urban"]
    np.testing.assert_allclose(table.xs(1, level="urban"), [0.5, 1 / 800, 1], rtol=0.02)


@pytest.mark.parametrize(
    ("weight", "n", "outcomes", "message"),
    [
        (4, 400, lambda lives: {"log": np.log(len(lives))}, "not a plain total"),
        (1e7, 400, lambda lives: lives.groupby("urban")["works"].mean(), "no weighted sample"),
        (1e7, 400, lambda lives: lives["urban"].value_counts()[1], "pass by="),
        (None, 10, lambda lives: {"name": "Ann"}, "numbers by name"),
    ],
)
def test_outcomes_that_cannot_be_given_are_refused(weight, n, outcomes, message):
    with pytest.raises(dc.InputError, match=message):
        counterfactual(survey(weight, n), [TRUTH], {}, outcomes=outcomes)


@pytest.mark.parametrize("outcomes", [None, lambda lives: {"works": lives["works"].mean()}])
def test_groups_are_by_peoples_columns_without_the_policy(outcomes):
    problem = survey(1e7, n=1000)
    swap = dc.Policy(covariates={"urban": 1 - problem.data.set_index("id")["urban"]})
    table = counterfactual(problem, [TRUTH] * 2, swap, outcomes=outcomes, by=["period", "urban"])
    assert table.index.names == ["period", "urban", "outcome"]
    for (year, urban, _), row in table.iterrows():
        expected = [works(u, years=[year]) for u in (urban, 1 - urban)]
        np.testing.assert_allclose(row[ARMS], expected, atol=0.03)
    with pytest.raises(dc.InputError, match="Did you mean 'region'"):
        counterfactual(problem, [TRUTH], swap, by="regoin")


def test_a_policys_people_count_equally_unless_they_have_the_fits_weights():
    people = pd.DataFrame({"urban": [0, 1] * 50, "Town": ["b", "b", "a", "a"] * 25})
    for given, share in [(people, 0.5), (people.assign(w=1 + 2 * people["urban"]), 0.75)]:
        table = counterfactual(
            survey(4),
            [TRUTH],
            dc.Policy(people=given),
            outcomes=lambda x: x["urban"].mean(),
            by="town",
        )
        assert table.index.tolist() == [("a", "value"), ("b", "value")]
        np.testing.assert_allclose(table[ARMS], share, atol=0.01)


def test_an_executor_gives_the_same_table():
    problem, named = survey(2, n=40), {"by": "region", "outcomes": lambda x: x["Income"].sum()}
    assert pickle.loads(pickle.dumps(problem)).traits.equals(problem.traits)
    with ThreadPoolExecutor(1) as executor:
        remote = counterfactual(problem, [TRUTH] * 2, {}, executor=executor, **named)
    pd.testing.assert_frame_equal(remote, counterfactual(problem, [TRUTH] * 2, {}, **named))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ({"start": 2, "announced": 3}, "after its start"),
        ({"start": 2, "end": 1}, "before its start"),
        ({"announced": 1}, "needs a start"),
        ({"start": 1.5}, "must be a period"),
        ({"end": "2020"}, "must be a period"),
    ],
)
def test_dates_out_of_order_are_refused(dates, message):
    with pytest.raises(dc.InputError, match=message):
        dc.Policy(**dates)
    assert dc.Policy(start=np.int64(4)).announced == 4
