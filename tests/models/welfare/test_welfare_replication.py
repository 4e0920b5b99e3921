"""The paper's tables and figures, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax
from small_models import CASES

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.models.welfare.experiments import cells
from bayes_dcdp.models.welfare.replication import policy_effects
from bayes_dcdp.results.counterfactual import counterfactual

MODEL = dc.models.Welfare()
ALLOWED = {
    "type1": 0.001, "type2": 0.001, "utility": 50, "gain": 50, "work_change": 0.1, "utility_change": 0.1,
}  # fmt: skip


def plain_lives(p, woman, expected_bias, time_limit=None, workfare=0):
    """Her % of years at work, and F + T, with each state's shocks integrated by 4,096 Sobol points."""
    z = stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(4096)).T
    rho, discount, known = p["shock_correlation"], p["discount"], {}
    welfare_shock, wage_shock = p["welfare_sd"] * z[0], p["wage_sd"] * z[1]
    home_shock = p["home_sd"] * (rho * z[0] + np.sqrt(1 - rho**2) * z[2])

    def ahead(k, age, n, x, last, used):
        """The value that she expects, the one that she gets, and her years at work."""
        if age == 35:
            value = p["terminal_value"].to_numpy() @ [n, n**2, x, x**2, last == 0, last == 1]
            return np.array([value, value, 0])
        if (k, age, n, x, last, used) in known:
            return known[k, age, n, x, last, used]
        home = p["home_production"].iloc[k] + p["home_by_children"].to_numpy() @ [n, n**2]
        welfare = [1, 0.5, 0.5, 0.75][workfare] * home - p["stigma"].iloc[k] * (last != 0)
        welfare += woman.benefit_base + woman.benefit_per_child * n - 1e9 * (used == time_limit)
        skill = p["wage"].to_numpy() @ [woman.schooling, x, x**2, x > 0, last != 1]
        wage = 2500 * np.exp(p["skill"].iloc[k] + skill + wage_shock)
        home += p["home_persistence"].iloc[k] * (last == 2)
        payoff, future = (
            np.array([welfare + welfare_shock, wage, home + home_shock]),
            np.zeros((3, 3)),
        )
        for d in range(3):
            birth = expit(p["fertility"].to_numpy() @ [1, age, n, d == 0, d == 1])
            rest = (
                x + (d == 1 or (d == 0 and workfare > 1)),
                d,
                min(used + (d == 0), time_limit or 0),
            )
            future[d] = (1 - birth) * ahead(k, age + 1, n, *rest)
            future[d] += birth * ahead(k, age + 1, min(n + 1, 4), *rest)
        planned, made = (
            (payoff + bias * discount * future[:, :1]).argmax(axis=0)
            for bias in (expected_bias, p["present_bias"])
        )
        known[k, age, n, x, last, used] = result = np.mean(
            [
                np.choose(planned, payoff) + discount * future[planned, 0],
                np.choose(made, payoff) + discount * future[made, 1],
                (made == 1) + future[made, 2],
            ],
            axis=1,
        )
        return result

    last = ["welfare", "work", "home"].index(woman.previous_choice)
    terms = [1, woman.age, woman.schooling, woman.experience, last == 0, last == 1]
    shares = softmax([0, *p["type_logit"].to_numpy().reshape(2, 6) @ terms])
    by_type = [ahead(k, woman.age, woman.children, woman.experience, last, 0) for k in range(3)]
    _, utility, years = shares @ by_type
    return 100 * years / (35 - woman.age), utility


@pytest.mark.parametrize(
    ("agent", "policy", "changes"),
    [
        ("naive", "time_limit_1", {}),
        ("naive", "workfare_2", {}),
        ("sophisticated", "myopia", {}),
        ("sophisticated", "workfare_1", {"present_bias": 1.5}),
    ],
)
def test_a_named_policy_against_a_plain_recursion(agent, policy, changes):
    model, woman = MODEL.with_options(agent=agent), cells()[2:3].assign(age=30)
    params, named = model.published() | changes, model.policies()[policy]
    problem = model.bind(woman.assign(choice="home", wage=np.nan))
    hers = dc.Policy(options=named.options, parameters=named.parameters, periods=5)
    table = counterfactual(problem, [as_values(problem.parameters, params)], hers)["policy"]
    bias = 1 if agent == "naive" else params["present_bias"]
    work, utility = plain_lives(
        params | dict(named.parameters), woman.iloc[0], bias, **named.options
    )
    assert table["% of years working"] == pytest.approx(work, abs=0.15)
    if policy != "myopia":  # Both arms are discounted at the fitted rate, and the plain one is not.
        assert table["lifetime utility ($)"] == pytest.approx(utility, abs=40)


def test_tables_6_to_8_against_an_independent_computation():
    independent = pd.read_csv(
        CASES / "welfare/tables.csv", dtype={"table": str}, index_col=[0, 1, 2]
    )
    effects = policy_effects(MODEL, independent.index.droplevel("quantity").unique())
    for (table, policy, quantity, cell), figure in independent.stack().items():
        ours = effects.loc[(table, policy, cell), quantity]
        assert ours == pytest.approx(figure, abs=ALLOWED[quantity])
    ending_welfare = effects.loc[("7", "time_limit_0", "cell 5")]
    assert ending_welfare["coherent_change"] < 0 < ending_welfare["utility_change"]


def test_a_users_commitment_at_the_true_values_against_an_independent_computation():
    problem = MODEL.bind(cells().assign(choice="home", wage=np.nan))
    truth = as_values(problem.parameters, MODEL.published())
    change = counterfactual(problem, [truth], "commitment")["difference"]
    work = [13.89, -2.60, 23.51, -2.87, 24.44, -1.31, 24.41, 13.99]
    np.testing.assert_allclose(change.filter(like="working"), work, atol=0.1)
    dollars = [1423, 1654, 1904, 1701, 2159, 1717, 2872, 1969]
    np.testing.assert_allclose(change.filter(like="utility"), dollars, atol=50)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The searches ended")
def test_the_whole_replication():
    table = pd.concat([MODEL.replication(), MODEL.estimated_targets(dc)]).set_index("target")
    assert table.index.is_unique and np.isfinite(table[["paper", "computed"]]).all(axis=None)
    transitions = table.filter(regex="Table B?5, row", axis=0)
    np.testing.assert_allclose(transitions["computed"], transitions["paper"], atol=2)
    assert table.loc["Figure 3, % working at 32, sophisticated", "note"].startswith("miss")
